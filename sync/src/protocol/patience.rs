//! Keeps requests from starving.
//!
//! Only the request that has waited longest spends patience, and only from when it is first denied:
//! refused though permits are free, or passed by a later one. The others are waiting their turn.
//! Those whose nest is busy wait for something else, and have a longest waiter of their own. A declared
//! hold first waits out the first claim that refuses it, unless its own deadline forbids.
//!
//! | Its patience is over, and | Then |
//! |---|---|
//! | its hold fits no gap | It is freed from rule 2 as the widest gap opens. |
//! | it has missed many gaps, or no better one is coming | The same at once, after a second patience. |
//! | a claim for an event refuses it | It is excused from those as a claimant next releases the lock, or after a second patience. |
//! | more urgent requests still come and pass it | It is lent the deadline of the latest. |
//! | a later one that needs more permits still keeps it out | It is lent that one's deadline. |
//! | the other locks of its nest still change hands | It is lent a deadline just ahead of their latest holder's. |

use std::collections::BTreeSet;
use std::time::Duration;

use super::arbiter::{Arbiter, Entrant, Refusal, Standing};
use super::events::{Bound, before};
use super::gaps::Gaps;
use super::queue::{Key, Need, Rank};
use crate::time::{Now, Time};

/// That of a lock which has not been given another.
pub const DEFAULT_PATIENCE: Duration = Duration::from_millis(100);

/// A hold that would fit is let through after it has been refused in this many gaps.
const GAPS_MISSED: u32 = 16;

#[derive(Debug)]
pub(super) struct Patience {
    pub length: Duration,
    /// The requests that are not parked, by [`Wait::since`].
    requests: BTreeSet<(Time, Key)>,
    gaps: Gaps,
    /// When the senior request is to be looked at again.
    pub alarm: Time,
    promotion: Option<Promotion>,
}

/// One request's patience, which can pass to its caller's next. Less is older.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Wait {
    pub(super) since: Time,
    denied: Time,
    gaps_missed: u32,
    last_gap: u32,
    /// The deadline that it has been lent.
    pub(super) promoted: Time,
    /// The horizon of the first claim to have refused it.
    first_horizon: Time,
}

/// A request is to be lent a deadline.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Promotion {
    pub key: Key,
    pub urgency: Time,
}

impl Default for Patience {
    fn default() -> Self {
        Self {
            length: DEFAULT_PATIENCE,
            requests: BTreeSet::new(),
            gaps: Gaps::default(),
            alarm: Time::NEVER,
            promotion: None,
        }
    }
}

impl Wait {
    /// That of a claim, and of any request on a lock whose patience has no end.
    pub(super) const NONE: Self = Self::new(Time::NEVER);

    const fn new(since: Time) -> Self {
        let never = Time::NEVER;
        Self {
            since,
            denied: never,
            gaps_missed: 0,
            last_gap: 0,
            promoted: never,
            first_horizon: never,
        }
    }
}

impl Patience {
    pub(super) fn begin(&mut self, key: Key, kept: Option<Wait>, now: &mut Now) -> Wait {
        if self.length == Duration::MAX {
            return Wait::NONE;
        }
        let mut wait = kept.unwrap_or_else(|| Wait::new(now.get()));
        // It may have given up just before its turn. A deadline that is long past would outrank all.
        let urgency = std::mem::replace(&mut wait.promoted, Time::NEVER);
        if !urgency.is_never() && now.get() <= urgency + self.length {
            self.promotion = Some(Promotion { key, urgency });
        }
        self.list(wait, key);
        wait
    }

    #[inline]
    pub(super) fn list(&mut self, wait: Wait, key: Key) {
        if !wait.since.is_never() {
            self.requests.insert((wait.since, key));
        }
    }

    #[inline]
    pub(super) fn unlist(&mut self, wait: Wait, key: Key) {
        if !wait.since.is_never() {
            self.requests.remove(&(wait.since, key));
        }
    }

    /// For a lock that is idle.
    pub(super) fn reset(&mut self) {
        (self.gaps, self.alarm, self.promotion) = (Gaps::default(), Time::NEVER, None);
    }
}

impl<P: Entrant> Arbiter<P> {
    pub(crate) fn set_patience(&mut self, length: Duration) {
        self.patience.length = length;
    }

    /// Whether patience has freed this request from rule 2.
    pub(crate) fn is_forced(&self, key: Key) -> bool {
        let entry = self.queue.entry(key);
        entry.need == Need::FORCED || entry.bound == Bound::Excused
    }

    pub(crate) fn is_promoted(&self, key: Key) -> bool {
        !self.queue.entry(key).wait.promoted.is_never()
    }

    /// The patience of a request that is giving up.
    pub(crate) fn wait_of(&self, key: Key) -> Option<Wait> {
        Some(self.queue.entry(key).wait).filter(|wait| !wait.since.is_never())
    }

    /// The caller lends that deadline, and settles again.
    #[inline]
    pub(crate) fn take_promotion(&mut self) -> Option<Promotion> {
        self.patience.promotion.take()
    }

    #[inline]
    fn senior(&self) -> Option<Key> {
        self.longest_waiter(true)
    }

    #[inline]
    fn longest_waiter(&self, nest_is_free: bool) -> Option<Key> {
        const LOOKED_AT: usize = 64;
        let mut keys = self.patience.requests.iter().take(LOOKED_AT).map(|request| request.1);
        let key = keys.find(|&key| self.party(key).nest_is_free() == nest_is_free)?;
        (self.queue.entry(key).standing == Standing::Waiting).then_some(key)
    }

    pub(crate) fn refuses_senior(&self, now: &mut Now) -> bool {
        self.senior().is_some_and(|key| self.objection(key, now).is_some())
    }

    /// Returns when its patience is over.
    fn deny(&mut self, key: Key, now: Time) -> Time {
        let wait = &mut self.queue.entry_mut(key).wait;
        wait.denied = wait.denied.min(now);
        wait.denied + self.patience.length
    }

    /// A request has been granted. `asked` is `NEVER` if it has not waited.
    #[inline]
    pub(crate) fn note_grant(&mut self, urgency: Time, asked: Time, now: &mut Now) {
        if let Some(key) = self.senior().filter(|&key| urgency < self.rank(key).urgency) {
            let asked = asked.min(now.get());
            if asked > self.queue.entry(key).wait.since && asked >= self.deny(key, now.get()) {
                self.patience.promotion = Some(Promotion { key, urgency });
            }
        }
    }

    /// For a lock with claims and free permits, before offers are made.
    pub(super) fn weigh_claims(&mut self, now: &mut Now) {
        let end = self.queue.horizon_before(Rank::before(Time::NEVER));
        let opens = !end.is_never() && self.patience.gaps.observe(end, now.get());
        self.weigh_deadlines(now.get());
        let Some(senior) = self.senior() else { return };
        let widest = opens && self.patience.gaps.is_at_widest(now.get());
        if widest {
            self.hurry_most_urgent(now);
        }
        let Some(Refusal::Claimed(_)) = self.objection(senior, now) else { return };
        if let Some(claim) = self.event_passed(senior, now.get()) {
            let due = self.due_to_be_excused(senior, claim, now.get());
            if !self.has_come(due, now.get()) {
                return;
            }
            self.excuse(senior);
        }
        let Some(Refusal::Claimed(claim)) = self.objection(senior, now) else { return };
        let due = self.due_to_be_forced(senior, widest, now.get());
        let due = due.max(self.waits_out(senior, claim, now.get()));
        if self.has_come(due, now.get()) {
            self.force(senior);
        }
    }

    /// If it has not, the alarm is set for it.
    fn has_come(&mut self, due: Time, now: Time) -> bool {
        if due > now {
            self.patience.alarm = self.patience.alarm.min(due);
        }
        due <= now
    }

    /// Returns the horizon of the first claim to have refused it.
    fn refuse(&mut self, key: Key, claim: Key, now: Time) -> Time {
        let horizon = self.horizon_at(claim, now);
        let first = &mut self.queue.entry_mut(key).wait.first_horizon;
        if first.is_never() {
            *first = horizon;
        }
        *first
    }

    /// Until when a declared hold yields to `claim`, whatever its patience. A claimant may come a
    /// little after its horizon, and is given one patience for that.
    fn waits_out(&mut self, key: Key, claim: Key, now: Time) -> Time {
        let (horizon, declared) = (self.horizon(claim), self.queue.entry(key).declared);
        if declared <= Need::room(now, horizon) {
            return Time::DAWN;
        }
        let (first, deadline) = (self.refuse(key, claim, now), self.rank(key).urgency);
        let latest =
            if deadline.is_never() { deadline } else { before(deadline, declared.length()) };
        if horizon <= first && first <= latest {
            latest.min(first + self.patience.length)
        } else {
            Time::DAWN
        }
    }

    fn due_to_be_excused(&mut self, key: Key, claim: Key, now: Time) -> Time {
        let (over, first) = (self.deny(key, now), self.refuse(key, claim, now));
        if self.events.served && over <= now { now } else { over.max(first) + self.patience.length }
    }

    /// The gaps that it has missed meanwhile say nothing of the claims that still bind it.
    pub(super) fn excuse(&mut self, key: Key) {
        self.unbind(key, Bound::Excused);
        self.queue.entry_mut(key).wait.gaps_missed = 0;
    }

    fn fits_a_gap(&self, key: Key) -> bool {
        self.queue.entry(key).need <= Need::of(self.patience.gaps.widest())
    }

    fn due_to_be_forced(&mut self, key: Key, at_widest: bool, now: Time) -> Time {
        let (over, fits) = (self.deny(key, now), self.fits_a_gap(key));
        let Patience { length, ref gaps, .. } = self.patience;
        let wait = &mut self.queue.entry_mut(key).wait;
        wait.gaps_missed +=
            u32::from(std::mem::replace(&mut wait.last_gap, gaps.count) != gaps.count);
        let hope = match () {
            () if !fits && at_widest && over <= now => return now,
            () if wait.gaps_missed >= GAPS_MISSED => now,
            () if fits => gaps.end + length,
            () => gaps.expected_until().min(gaps.end + length),
        };
        hope.max(over + length)
    }

    /// A hold that fits no gap takes the last but one that its own deadline leaves it.
    fn hurry_most_urgent(&mut self, now: &mut Now) {
        let Some(key) = self.first_waiting().filter(|&key| !self.fits_a_gap(key)) else { return };
        let (entry, interval) = (self.queue.entry(key), self.patience.gaps.interval);
        let ends = now.get() + entry.need.length();
        let has_seen_a_gap = entry.wait.since + interval <= now.get() && !interval.is_zero();
        if has_seen_a_gap && (ends..ends + interval + interval).contains(&self.rank(key).urgency) {
            self.force(key);
        }
    }

    /// A lock that some request here has in its nest has been granted to another.
    pub(crate) fn note_grant_in_nest(&mut self, urgency: Time, now: Time) {
        let Some(key) = self.longest_waiter(false) else { return };
        if self.deny(key, now) <= now {
            // Its claims bind for one patience, so a holder that cannot inherit gets the next.
            self.queue.entry_mut(key).wait.denied = now + self.patience.length;
            let urgency = Time::from_nanos(urgency.nanos().saturating_sub(1));
            self.patience.promotion = Some(Promotion { key, urgency });
        }
    }

    /// After offers are made: `large` needs more permits than are free. The senior request may be
    /// of a task that holds some, and needs more before it gives any back.
    pub(super) fn weigh_shortage(&mut self, large: Key, now: &mut Now) {
        let kept_out = |&key: &Key| key.arrival < large.arrival && self.has_permits_for(key);
        let urgency = self.rank(large).urgency;
        if let Some(key) =
            self.senior().filter(kept_out).filter(|&key| urgency < self.rank(key).urgency)
        {
            match self.deny(key, now.get()) {
                over if over <= now.get() => {
                    self.patience.promotion = Some(Promotion { key, urgency })
                }
                over => self.patience.alarm = self.patience.alarm.min(over),
            }
        }
    }

    fn force(&mut self, key: Key) {
        self.queue.entry_mut(key).need = Need::FORCED;
        self.stand(key, Standing::Waiting);
    }
}

//! Decides who may have one lock's permits. A mutex has one permit; a writer asks for all.
//!
//! | Standing | Looks for a grant | Has permits set aside | Its horizon binds others | Lends its deadline, if short of permits |
//! |---|---|---|---|---|
//! | `Waiting` | yes | no | yes | yes |
//! | `Offered` | no | yes | yes | no |
//! | `Parked` | no | no | no | yes |
//! | `Claim`, `Shadow` | no | no | yes | yes |
//! | `Lapsed` | no | no | no | no |
//!
//! Callers make a change and then call [`Arbiter::settle`], which makes the offers that it allows.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::blockers::{Blocker, Blockers};
use super::events::{Bound, Events};
use super::groups::{Groups, Owner};
use super::patience::{Patience, Wait};
use super::queue::{Key, Need, Place, Queue, Rank};
use crate::time::{Now, Time};

/// What the arbiter must know of whoever is behind an entry.
pub(crate) trait Entrant {
    type Lock: Blocker;

    fn task(&self) -> u64;
    fn is_request(&self) -> bool;
    fn has_nest(&self) -> bool;
    /// Rule 1: a lock of it that another job holds.
    fn busy_lock(&self) -> Option<&Self::Lock>;
    fn nest_is_free(&self) -> bool {
        self.busy_lock().is_none()
    }
    /// The occupants that rule 1 does not count.
    fn harmless(&self) -> [usize; 2];
    /// Rule 3: whether holders in its way inherit.
    fn lends(&self) -> bool;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    Waiting,
    Offered,
    Parked,
    Claim,
    Shadow,
    Lapsed,
}

impl Standing {
    pub(super) fn is_claim(self) -> bool {
        matches!(self, Self::Claim | Self::Shadow)
    }
}

/// Where an entry stands among the others.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Precedence {
    pub rank: Rank,
    /// Equally urgent claims bind it if their tie is less than this.
    pub yields_below: Time,
}

impl From<Rank> for Precedence {
    #[inline]
    fn from(rank: Rank) -> Self {
        Self { rank, yields_below: Time::DAWN }
    }
}

/// The terms of a request or claim.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ask {
    pub precedence: Precedence,
    /// It is at least this urgent. A claim lapses then.
    pub due: Time,
    pub permits: u32,
    pub hold: Duration,
    /// As much of that as is no guess.
    pub declared: Option<Duration>,
    pub horizon: Time,
}

impl Ask {
    /// Nothing is declared, and nothing is due.
    pub(crate) fn background(permits: u32) -> Self {
        let (precedence, never) = (Rank::BACKGROUND.into(), Time::NEVER);
        Self {
            precedence,
            due: never,
            permits,
            hold: Duration::ZERO,
            declared: None,
            horizon: never,
        }
    }
}

/// Why a request has no offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// The permits are taken.
    Held,
    /// Rule 1.
    NestBusy,
    /// Rule 2: its hold passes this entry's horizon.
    Claimed(Key),
    /// Rule 5: this entry goes first.
    Behind(Key),
}

#[derive(Debug)]
pub(super) struct Entry<P> {
    pub standing: Standing,
    permits: u32,
    /// Counted in `Arbiter::claimed`.
    constrains: bool,
    pub need: Need,
    /// `FORCED`, which fits anywhere, if no hold is declared.
    pub declared: Need,
    horizon: Time,
    yields_below: Time,
    /// [`Ask::due`], or when a shadow stops binding.
    due: Time,
    pub wait: Wait,
    pub bound: Bound,
    /// Its group has the true `yields_below`.
    pub group: Option<Owner>,
    party: P,
}

#[derive(Debug)]
pub(crate) struct Arbiter<P: Entrant> {
    pub(super) queue: Queue<Entry<P>>,
    /// Permits neither held nor offered.
    free: usize,
    /// Sorted, so that the least urgent offer is the first to be withdrawn.
    offers: VecDeque<(Place, Key)>,
    /// Permits wanted by claims and nested requests. At zero, rules 1 and 2 refuse nobody.
    claimed: u64,
    /// Permits wanted by all entries that have no offer.
    wanted: u64,
    /// The request that is next, but needs more permits than are free.
    short_of_permits: Option<Key>,
    lapses: BTreeSet<(Time, Key)>,
    pub(super) patience: Patience,
    pub(super) events: Events,
    pub(super) groups: Groups,
    blockers: Blockers<P::Lock>,
}

impl<P: Entrant> Arbiter<P> {
    pub(crate) fn new(permits: usize) -> Self {
        Self {
            queue: Queue::new(),
            free: permits,
            offers: VecDeque::new(),
            claimed: 0,
            wanted: 0,
            short_of_permits: None,
            lapses: BTreeSet::new(),
            patience: Patience::default(),
            events: Events::default(),
            groups: Groups::default(),
            blockers: Blockers::new(),
        }
    }

    /// Makes an arbiter without entries ready for another lock, and returns its permits.
    pub(crate) fn reset(&mut self, most_kept: usize) -> usize {
        self.queue.shrink_to(most_kept);
        self.offers.shrink_to(most_kept);
        self.patience.reset();
        std::mem::take(&mut self.free)
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.queue.len() == 0
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> {
        self.queue.keys()
    }

    #[inline]
    pub(crate) fn standing(&self, key: Key) -> Option<Standing> {
        self.queue.contains(key).then(|| self.queue.entry(key).standing)
    }

    #[inline]
    pub(crate) fn party(&self, key: Key) -> &P {
        &self.queue.entry(key).party
    }

    #[inline]
    pub(crate) fn party_mut(&mut self, key: Key) -> &mut P {
        &mut self.queue.entry_mut(key).party
    }

    pub(crate) fn due(&self, key: Key) -> Time {
        self.queue.entry(key).due
    }

    pub(crate) fn horizon(&self, key: Key) -> Time {
        self.queue.entry(key).horizon
    }

    #[inline]
    pub(crate) fn rank(&self, key: Key) -> Rank {
        self.queue.place(key).0
    }

    #[inline]
    pub(crate) fn most_urgent(&self) -> Option<Key> {
        self.queue.first()
    }

    /// The entry behind this one.
    pub(crate) fn after(&self, key: Key) -> Option<Key> {
        self.queue.after(key)
    }

    pub(crate) fn declared(&self, key: Key) -> Option<Duration> {
        Some(self.queue.entry(key).declared).filter(|&need| need != Need::FORCED).map(Need::length)
    }

    /// Follows a new estimate, unless patience has freed the request from rule 2.
    pub(crate) fn set_hold(&mut self, key: Key, hold: Duration) {
        let (entry, need) = (self.queue.entry_mut(key), Need::of(hold));
        if entry.need != need && entry.need != Need::FORCED {
            entry.need = need;
            if entry.standing == Standing::Waiting {
                self.stand(key, Standing::Waiting);
            }
        }
    }

    /// Rule 3: the most urgent entry that has the holders in its way, since the free permits will not
    /// do for it and those ahead of it.
    #[inline]
    pub(crate) fn obstructed(&self) -> Option<Key> {
        /// Beyond this many entries, the next is taken to be obstructed.
        const LOOKED_AT: usize = 32;
        let (mut key, mut spare) = (self.queue.first()?, self.free);
        if self.wanted <= spare as u64 {
            return None;
        }
        for _ in 0..LOOKED_AT {
            let entry = self.queue.entry(key);
            let wants = entry.standing != Standing::Offered && entry.party.lends();
            let wanted = if wants { entry.permits as usize } else { 0 };
            if wanted > spare || self.rank(key).urgency.is_never() {
                break;
            }
            (key, spare) = (self.queue.after(key)?, spare - wanted);
        }
        Some(key)
    }

    pub(super) fn has_permits_for(&self, key: Key) -> bool {
        self.free >= self.queue.entry(key).permits as usize
    }

    /// Permits that nobody holds, has been offered, or is collecting for a larger request.
    pub(crate) fn available(&self) -> usize {
        if self.short_of_permits.is_some() { 0 } else { self.free }
    }

    #[inline]
    pub(crate) fn add_permits(&mut self, permits: usize) {
        self.free += permits;
    }

    /// Removes permits that are known to be available.
    pub(crate) fn remove_permits(&mut self, permits: usize) {
        // Mutual exclusion rests on this, so it is checked in release builds too.
        self.free = self.free.checked_sub(permits).expect("the permits are free");
    }

    /// Grants a request without a nest at once, if no entry could have a say. On `false`, enqueue it.
    #[inline]
    pub(crate) fn take_unopposed(&mut self, rank: Rank, permits: u32) -> bool {
        let unopposed = permits == 0
            || self.queue.first().is_none_or(|first| self.claimed == 0 && rank < self.rank(first));
        unopposed && self.set_aside(rank, permits)
    }

    /// `kept` is the patience of an earlier request that gave up.
    #[inline]
    pub(crate) fn request(&mut self, ask: Ask, kept: Option<Wait>, now: &mut Now, party: P) -> Key {
        let key = self.insert(Standing::Waiting, ask, party);
        self.queue.entry_mut(key).wait = self.patience.begin(key, kept, now);
        self.note_task(key);
        key
    }

    pub(crate) fn claim(&mut self, ask: Ask, party: P) -> Key {
        let key = self.insert(Standing::Claim, ask, party);
        self.lapse_at(key, ask.due)
    }

    /// The claim of a request that waits on another lock of its nest. It does not lapse, but one
    /// patience after its horizon it stops binding: the holder that it waits for may be one that
    /// cannot inherit, and may need this lock first.
    pub(crate) fn shadow(&mut self, ask: Ask, now: Time, party: P) -> Key {
        let key = self.insert(Standing::Shadow, ask, party);
        self.lapse_at(key, ask.horizon.max(now) + self.patience.length)
    }

    fn lapse_at(&mut self, key: Key, at: Time) -> Key {
        self.queue.entry_mut(key).due = at;
        if !at.is_never() {
            self.lapses.insert((at, key));
        }
        key
    }

    #[inline]
    fn insert(&mut self, standing: Standing, ask: Ask, party: P) -> Key {
        let Ask {
            precedence: Precedence { mut rank, yields_below },
            due,
            permits,
            hold,
            declared,
            horizon,
        } = ask;
        rank.urgency = rank.urgency.min(due);
        let constrains = standing.is_claim() || party.has_nest();
        self.claimed += if constrains { u64::from(permits.max(1)) } else { 0 };
        self.wanted += u64::from(permits);
        let need = if standing.is_claim() { Need::ABSENT } else { Need::of(hold) };
        let entry = Entry {
            standing,
            permits,
            constrains,
            need,
            declared: declared.map_or(Need::FORCED, Need::of),
            horizon,
            yields_below,
            due,
            wait: Wait::NONE,
            bound: Bound::ByAll,
            group: None,
            party,
        };
        let key = self.queue.insert(rank, need, horizon, entry);
        if constrains {
            self.queue.index();
        }
        key
    }

    /// Cancels an entry. Permits that it was offered become free.
    #[inline]
    pub(crate) fn remove(&mut self, key: Key) -> P {
        self.end_offer(key);
        self.retire(key);
        if let label @ 1.. = self.queue.label(key) {
            self.blockers.remove(key, label, self.party(key).harmless());
        }
        let entry = self.queue.remove(key);
        self.wanted -= u64::from(entry.permits);
        self.patience.unlist(entry.wait, key);
        self.events.remove(key, entry.bound);
        entry.party
    }

    /// Whether a request has an offer that the rules still allow. If they do not, it goes on waiting.
    #[inline]
    pub(crate) fn confirm(&mut self, key: Key, now: &mut Now) -> bool {
        let offered = self.queue.entry(key).standing == Standing::Offered;
        let refused = offered && self.objection(key, now).is_some();
        if refused {
            self.stand(key, Standing::Waiting);
        }
        offered && !refused
    }

    /// Follows a change of effective deadline.
    pub(crate) fn rerank(&mut self, key: Key, Precedence { mut rank, yields_below }: Precedence) {
        let entry = self.queue.entry_mut(key);
        entry.yields_below = yields_below;
        let standing = entry.standing;
        if standing != Standing::Shadow {
            rank.urgency = rank.urgency.min(entry.due);
        }
        if standing == Standing::Lapsed || rank == self.rank(key) {
            return;
        }
        self.end_offer(key);
        self.queue.rerank(key, rank);
        if standing == Standing::Offered {
            self.begin_offer(key);
        }
    }

    /// As `rerank`. Says whether the entry was as urgent as `lent`, and is now less so.
    pub(crate) fn follow(&mut self, key: Key, precedence: Precedence, lent: Time) -> bool {
        let old = self.rank(key).urgency;
        self.rerank(key, precedence);
        old == lent && self.rank(key).urgency > old
    }

    /// Makes a request at least this urgent from now on.
    pub(crate) fn hasten(&mut self, key: Key, urgency: Time) {
        let (rank, entry) = (self.rank(key), self.queue.entry_mut(key));
        (entry.due, entry.wait.promoted) =
            (entry.due.min(urgency), entry.wait.promoted.min(urgency));
        self.rerank(key, rank.into());
    }

    /// Moves an entry to another row of the table above.
    #[inline]
    pub(crate) fn stand(&mut self, key: Key, standing: Standing) {
        self.end_offer(key);
        let entry = self.queue.entry_mut(key);
        match (std::mem::replace(&mut entry.standing, standing), standing) {
            (_, Standing::Parked) => self.patience.unlist(entry.wait, key),
            (Standing::Parked, _) => self.patience.list(entry.wait, key),
            _ => {}
        }
        let (need, horizon) = match standing {
            Standing::Waiting => (entry.need, entry.horizon),
            Standing::Offered | Standing::Claim | Standing::Shadow => (Need::ABSENT, entry.horizon),
            Standing::Parked | Standing::Lapsed => (Need::ABSENT, Time::NEVER),
        };
        self.queue.update(key, need, horizon);
        // A search for the next waiter must not have to walk past many that are not waiting.
        if standing == Standing::Parked || self.offers.len() > 1 {
            self.queue.index();
        }
        if standing == Standing::Offered {
            self.begin_offer(key);
        }
    }

    /// Applies the passing of time, and offers permits to those whom the rules now allow.
    /// Says whether a claim lapsed.
    #[inline]
    pub(crate) fn settle(&mut self, now: &mut Now, offered: impl FnMut(Key, &mut P)) -> bool {
        self.patience.alarm = Time::NEVER;
        let lapsed = self.claimed > 0 && self.pass_time(now);
        self.short_of_permits = None;
        if self.may_offer_more() {
            self.make_offers(now, offered);
        }
        lapsed
    }

    #[inline(never)]
    fn pass_time(&mut self, now: &mut Now) -> bool {
        let lapsed = self.lapse(now);
        if self.claimed > 0 {
            while let Some(&(_, key)) =
                self.offers.front().filter(|offer| self.objection(offer.1, now).is_some())
            {
                self.stand(key, Standing::Waiting);
            }
            if self.free > 0 {
                self.weigh_claims(now);
            }
        }
        self.events.served = false;
        lapsed
    }

    fn make_offers(&mut self, now: &mut Now, mut offered: impl FnMut(Key, &mut P)) {
        while self.may_offer_more() {
            let Some(key) = self.next_eligible(now) else { break };
            let permits = self.queue.entry(key).permits;
            if !self.set_aside(self.rank(key), permits) {
                self.short_of_permits = Some(key);
                self.weigh_shortage(key, now);
                break;
            }
            self.free += permits as usize;
            self.stand(key, Standing::Offered);
            offered(key, self.party_mut(key));
        }
    }

    /// When time alone could next change a decision.
    #[inline]
    pub(crate) fn next_alarm(&self) -> Time {
        let lapse = self.lapses.first().filter(|_| self.claimed > 0);
        lapse.map_or(Time::NEVER, |lapse| lapse.0).min(self.patience.alarm)
    }

    /// Why the request has no offer.
    pub(crate) fn refusal(&self, key: Key, now: &mut Now) -> Refusal {
        let ahead = self.offers.front().map(|offer| offer.1).or(self.short_of_permits);
        if self.free == 0 && self.offers.is_empty() {
            return Refusal::Held;
        }
        self.objection(key, now)
            .or(ahead.filter(|&ahead| ahead != key).map(Refusal::Behind))
            .unwrap_or(Refusal::Held)
    }

    /// The first request that has no offer and is looking for one.
    #[inline]
    pub(crate) fn first_waiting(&self) -> Option<Key> {
        self.queue.next_within(None, Need::UNLIMITED)
    }

    /// Whether rules 1 and 2 can refuse anyone.
    #[inline]
    pub(crate) fn has_claims(&self) -> bool {
        self.claimed > 0
    }

    /// The claim whose horizon a job of this urgency would pass by holding from `now`.
    pub(crate) fn claim_passed_by(
        &self,
        task: u64,
        urgency: Time,
        hold: Duration,
        now: Time,
    ) -> Option<Key> {
        self.claim_passed(Rank::before(urgency), Need::of(hold), now)
            .or_else(|| self.events.passed(urgency, task, Need::of(hold), now))
    }

    fn claim_passed(&self, bound: Rank, need: Need, now: Time) -> Option<Key> {
        let horizon = self.queue.horizon_before(bound);
        if need > Need::room(now, horizon) { self.queue.first_due_by(horizon) } else { None }
    }

    /// Rules 1 and 2.
    #[inline]
    pub(super) fn objection(&self, key: Key, now: &mut Now) -> Option<Refusal> {
        if self.claimed == 0 { None } else { self.objection_of_claims(key, now) }
    }

    #[inline(never)]
    fn objection_of_claims(&self, key: Key, now: &mut Now) -> Option<Refusal> {
        let entry = self.queue.entry(key);
        if !entry.party.nest_is_free() {
            return Some(Refusal::NestBusy);
        }
        // A grant that leaves enough permits for every claim delays none of them.
        let wanted = if entry.standing == Standing::Offered { 0 } else { entry.permits };
        if self.free as u64 >= self.claimed + u64::from(wanted) {
            return None;
        }
        let group = entry.group.filter(|_| entry.wait.promoted.is_never());
        let tie = group.map_or(entry.yields_below, |owner| self.groups.yields_below(owner));
        let bound = Rank { urgency: self.rank(key).urgency, tie };
        let claim = self.claim_passed(bound, entry.need, now.get());
        claim.or_else(|| self.event_passed(key, now.get())).map(Refusal::Claimed)
    }

    /// Rule 5: the first waiting request that rules 1 and 2 allow.
    #[inline]
    fn next_eligible(&mut self, now: &mut Now) -> Option<Key> {
        let mut key = self.first_waiting()?;
        while let Some(refusal) = self.objection(key, now) {
            if refusal == Refusal::NestBusy {
                self.label(key);
            }
            // Those behind have no more room than this one, so longer holds can be skipped, unless
            // a smaller request would leave enough for every claim.
            let urgency = self.rank(key).urgency;
            let horizon = self.queue.horizon_before(Rank::before(urgency));
            let horizon = horizon.min(self.events.common_horizon(urgency, now.get()));
            let spare = self.free as u64 > self.claimed && self.queue.entry(key).permits > 1;
            let room = if spare { Need::UNLIMITED } else { Need::room(now.get(), horizon) };
            key = self.queue.next_skipping(self.queue.place(key), room, self.blockers.busy())?;
        }
        Some(key)
    }

    /// Notes which lock is in a request's way, so that later searches can skip it.
    fn label(&mut self, key: Key) {
        let party = &self.queue.entry(key).party;
        if let Some(lock) = party.busy_lock() {
            let label = self.blockers.add(key, self.queue.label(key), lock, party.harmless());
            self.queue.set_label(key, label);
        }
    }

    /// False when nothing is free and no waiter can outrank an offer.
    #[inline]
    fn may_offer_more(&self) -> bool {
        self.free > 0 || self.offers.back().is_some_and(|last| Some(last.1) != self.queue.first())
    }

    /// Takes permits out of `free`, withdrawing offers from strictly less urgent requests if needed.
    #[inline]
    fn set_aside(&mut self, rank: Rank, permits: u32) -> bool {
        let permits = permits as usize;
        let enough = self.free >= permits
            || (!self.offers.is_empty() && self.withdraw_offers(rank, permits));
        self.free -= if enough { permits } else { 0 };
        enough
    }

    /// Frees `permits`, or does nothing and says so.
    fn withdraw_offers(&mut self, rank: Rank, permits: usize) -> bool {
        let mut outranked = self.offers.iter().rev().take_while(|offer| offer.0.0 > rank);
        let (mut within_reach, mut withdrawn) = (self.free, 0);
        while within_reach < permits {
            let Some(offer) = outranked.next() else { return false };
            within_reach += self.queue.entry(offer.1).permits as usize;
            withdrawn += 1;
        }
        for _ in 0..withdrawn {
            self.stand(self.offers[self.offers.len() - 1].1, Standing::Waiting);
        }
        true
    }

    #[inline]
    fn begin_offer(&mut self, key: Key) {
        let offer = (self.queue.place(key), key);
        match self.offers.back() {
            Some(last) if offer < *last => {
                self.offers.insert(self.offers.partition_point(|other| *other < offer), offer)
            }
            _ => self.offers.push_back(offer),
        }
        let permits = self.queue.entry(key).permits;
        self.free -= permits as usize;
        self.wanted -= u64::from(permits);
    }

    #[inline]
    fn end_offer(&mut self, key: Key) {
        let entry = self.queue.entry(key);
        if entry.standing == Standing::Offered {
            self.free += entry.permits as usize;
            self.wanted += u64::from(entry.permits);
            if self.offers.front().is_some_and(|first| first.1 == key) {
                self.offers.pop_front();
            } else {
                let at = self.offers.binary_search(&(self.queue.place(key), key));
                self.offers.remove(at.expect("an offer is listed"));
            }
        }
    }

    /// Rule 4.
    fn lapse(&mut self, now: &mut Now) -> bool {
        let mut lapsed = false;
        while let Some(&(_, key)) = self.lapses.first().filter(|lapse| lapse.0 <= now.get()) {
            if self.queue.entry(key).standing == Standing::Shadow {
                self.retire(key);
                self.stand(key, Standing::Parked);
            } else {
                self.end_claim(key);
                lapsed = true;
            }
        }
        lapsed
    }

    /// Leaves a claim's entry, without any effect.
    pub(crate) fn end_claim(&mut self, key: Key) {
        self.retire(key);
        self.stand(key, Standing::Lapsed);
        self.queue.rerank(key, Rank::BACKGROUND);
    }

    /// Takes an entry out of every side table.
    #[inline]
    fn retire(&mut self, key: Key) {
        let entry = self.queue.entry_mut(key);
        if std::mem::take(&mut entry.constrains) {
            self.claimed -= u64::from(entry.permits.max(1));
        }
        let due = std::mem::replace(&mut entry.due, Time::NEVER);
        if entry.standing.is_claim() && !due.is_never() {
            self.lapses.remove(&(due, key));
        }
    }
}

//! Claims for an event that may come at any instant, whose horizon and urgency slide with time.
//!
//! Their entries stand in the queue as background work without a horizon. What they demand is worked
//! out from the time whenever rule 2 is applied, so nothing has to move them. They open no gaps, and
//! patience excuses a request from them alone: the other claims still bind it.

use std::time::Duration;

use super::arbiter::{Arbiter, Ask, Entrant};
use super::queue::{Key, Need, Rank};
use crate::time::Time;

/// An event may come from `earliest` on. Its job needs the lock `within` that, and is due in `respond`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sporadic {
    pub earliest: Time,
    pub within: Duration,
    pub respond: Duration,
}

impl Sporadic {
    fn horizon(&self, now: Time) -> Time {
        self.earliest.max(now) + self.within
    }

    fn urgency(&self, now: Time) -> Time {
        self.earliest.max(now) + self.respond
    }
}

#[derive(Debug)]
struct EventClaim {
    key: Key,
    task: u64,
    terms: Sporadic,
}

#[derive(Debug, Default)]
pub(super) struct Events {
    claims: Vec<EventClaim>,
    /// Requests that are not [`Bound::ByAll`].
    exceptions: usize,
    /// A claimant has just released the lock, so its next event is as far off as it gets.
    pub served: bool,
}

/// Which of these claims bind a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Bound {
    ByAll,
    /// Its task has made one.
    ByOthers,
    /// Its patience has run out.
    Excused,
}

impl Events {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.claims.is_empty()
    }

    #[inline]
    pub(super) fn remove(&mut self, key: Key, bound: Bound) {
        self.exceptions -= usize::from(bound != Bound::ByAll);
        if !self.is_empty() {
            self.claims.retain(|claim| claim.key != key);
        }
    }

    /// The nearest horizon among the more urgent claims of other tasks.
    fn nearest(&self, urgency: Time, task: Option<u64>, now: Time) -> Option<(Time, Key)> {
        let others = self.claims.iter().filter(|claim| Some(claim.task) != task);
        let binding = others.filter(|claim| claim.terms.urgency(now) < urgency);
        binding.map(|claim| (claim.terms.horizon(now), claim.key)).min()
    }

    pub(super) fn passed(&self, urgency: Time, task: u64, need: Need, now: Time) -> Option<Key> {
        let (horizon, key) = self.nearest(urgency, Some(task), now)?;
        (need > Need::room(now, horizon)).then_some(key)
    }

    /// A horizon that binds every request of this urgency or less.
    pub(super) fn common_horizon(&self, urgency: Time, now: Time) -> Time {
        let nearest = self.nearest(urgency, None, now).filter(|_| self.exceptions == 0);
        nearest.map_or(Time::NEVER, |nearest| nearest.0)
    }
}

impl<P: Entrant> Arbiter<P> {
    pub(crate) fn claim_event(&mut self, permits: u32, terms: Sporadic, party: P) -> Key {
        let task = party.task();
        let is_first = !self.expects_event_of(task);
        let key = self.claim(Ask::background(permits), party);
        self.events.claims.push(EventClaim { key, task, terms });
        let mut next = self.queue.first().filter(|_| is_first);
        while let Some(other) = next {
            if self.party(other).task() == task && !self.queue.entry(other).standing.is_claim() {
                self.unbind(other, Bound::ByOthers);
            }
            next = self.queue.after(other);
        }
        key
    }

    #[inline]
    pub(crate) fn expects_event_of(&self, task: u64) -> bool {
        self.events.claims.iter().any(|claim| claim.task == task)
    }

    /// For a request that is new, or has moved to another task.
    #[inline]
    pub(crate) fn note_task(&mut self, key: Key) {
        if !self.events.is_empty() && self.expects_event_of(self.party(key).task()) {
            self.unbind(key, Bound::ByOthers);
        }
    }

    #[inline]
    pub(crate) fn note_release(&mut self, task: u64) {
        self.events.served = self.expects_event_of(task);
    }

    /// As [`Arbiter::horizon`], for any claim.
    pub(crate) fn horizon_at(&self, key: Key, now: Time) -> Time {
        let claim = self.events.claims.iter().find(|claim| claim.key == key);
        claim.map_or(self.horizon(key), |claim| claim.terms.horizon(now))
    }

    pub(super) fn unbind(&mut self, key: Key, to: Bound) {
        let bound = &mut self.queue.entry_mut(key).bound;
        self.events.exceptions += usize::from(*bound == Bound::ByAll);
        *bound = to.max(*bound);
    }

    /// The claim for an event that refuses this request.
    #[inline]
    pub(super) fn event_passed(&self, key: Key, now: Time) -> Option<Key> {
        let entry = self.queue.entry(key);
        if self.events.is_empty() || entry.bound == Bound::Excused {
            return None;
        }
        self.events.passed(self.rank(key).urgency, self.party(key).task(), entry.need, now)
    }

    /// Time alone makes a request with a deadline more urgent than such a claim. That would be too
    /// late for a long hold, which is excused while there is still time for it and for one event.
    pub(super) fn weigh_deadlines(&mut self, now: Time) {
        for at in 0..self.events.claims.len() {
            let terms = self.events.claims[at].terms;
            let behind = (Rank::at(terms.urgency(now)), u64::MAX);
            let Some(key) = self.queue.next_within(Some(behind), Need::UNLIMITED) else { continue };
            let (deadline, entry) = (self.rank(key).urgency, self.queue.entry(key));
            if deadline.is_never() {
                continue;
            }
            let latest = before(deadline, entry.need.length());
            let due = before(latest, terms.respond).max(entry.wait.since + terms.respond);
            let mut alarm = before(deadline, terms.respond);
            if due.max(now) <= latest && entry.need > Need::of(terms.within) {
                if due > now {
                    alarm = alarm.min(due);
                } else if self.event_passed(key, now).is_some() {
                    self.excuse(key);
                }
            }
            self.patience.alarm = self.patience.alarm.min(alarm);
        }
    }
}

pub(super) fn before(time: Time, length: Duration) -> Time {
    let nanos = i64::try_from(length.as_nanos()).unwrap_or(i64::MAX);
    Time::from_nanos(time.nanos().saturating_sub(nanos))
}

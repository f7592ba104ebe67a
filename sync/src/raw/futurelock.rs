//! The cure for a request whose future is alive but no longer polled.
//!
//! Such a request would keep its offer, and so the lock, for ever. Each task therefore lists its
//! requests that were woken, and reviews them as its poll ends. One that was not polled is woken
//! again, since the wake may have come too late for this poll. Passed over twice, it is parked: it
//! keeps its place but gets no offers until it is polled.

use std::sync::Arc;

use smallvec::SmallVec;

use super::core::{Core, Operation};
use super::waiter::Party;
use crate::effects::{Effect, Effects};
use crate::job::{Flag, Job};
use crate::protocol::{Key, Standing};
use crate::trace;

/// A request is parked at this much neglect.
const NEGLECT_LIMIT: u8 = 64;
/// The neglect of a whole poll. One cut short by tokio's yield budget may simply not have reached
/// the request yet, and counts as 1.
const FULL_POLL: u8 = NEGLECT_LIMIT / 2;

/// `Some(neglect)` from a request's wake until its next poll.
#[derive(Debug, Default)]
pub(super) struct Nudge(Option<u8>);

/// A task's requests that were woken, and may not have been polled since.
#[derive(Default)]
pub(crate) struct Nudges(SmallVec<[(Arc<Core>, Key); 1]>);

impl Party {
    pub(super) fn is_woken(&self) -> bool {
        self.nudge.0.is_some()
    }

    /// Wakes a request that has an offer, unless it is still woken from an earlier one.
    #[inline]
    pub(super) fn nudge(&mut self, core: &Arc<Core>, key: Key, effects: &mut Effects) {
        if self.nudge.0.is_none() {
            self.nudge.0 = Some(0);
            self.wake(core, key, effects);
        }
    }

    fn wake(&self, core: &Arc<Core>, key: Key, effects: &mut Effects) {
        let Some(waker) = &self.waker else { return };
        if let Some(task) = self.job().map(|job| job.root()) {
            task.links(|links| {
                links.nudges.0.push((Arc::clone(core), key));
                task.raise(Flag::Nudged);
            });
        }
        effects.push(Effect::Wake(waker.clone()));
    }
}

impl Nudges {
    /// Spares the review in the usual case: the one woken request has left the queue.
    #[inline]
    pub(super) fn forget(&mut self, task: &Job, core: &Arc<Core>, key: Key) {
        if matches!(&self.0[..], [(listed, only)] if *only == key && Arc::ptr_eq(listed, core)) {
            self.0.clear();
            task.lower(Flag::Nudged);
        }
    }

    /// Called as a poll of `task` ends.
    #[cold]
    pub(crate) fn review(task: &Job) {
        let mut listed = task.links(|links| {
            task.lower(Flag::Nudged);
            std::mem::take(&mut links.nudges.0)
        });
        // A request that was polled and woken again is listed twice.
        listed.sort_unstable_by_key(|(core, key)| (*key, Arc::as_ptr(core)));
        listed.dedup_by_key(|(core, key)| (*key, Arc::as_ptr(core)));
        let weight = if tokio::task::coop::has_budget_remaining() { FULL_POLL } else { 1 };
        for (core, key) in listed {
            core.operate(|lock| lock.neglect(key, task, weight));
        }
    }
}

impl Operation<'_> {
    fn neglect(&mut self, key: Key, task: &Job, weight: u8) {
        let arbiter = &mut self.state.arbiter;
        if !matches!(arbiter.standing(key), Some(Standing::Waiting | Standing::Offered)) {
            return;
        }
        let party = arbiter.party_mut(key);
        let Some(neglect) = party.nudge.0.as_mut().filter(|_| party.who.task == task.id()) else {
            return;
        };
        *neglect += weight;
        if *neglect < NEGLECT_LIMIT {
            return party.wake(self.core, key, self.effects);
        }
        let (who, shadows) = (party.who.clone(), party.shadows().map(std::mem::take));
        arbiter.stand(key, Standing::Parked);
        self.state.stats.futurelocks += 1;
        let lock = self.state.info.clone();
        self.effects.call(move || {
            drop(shadows);
            trace::futurelock(&lock, &who.info(), who.site);
        });
    }
}

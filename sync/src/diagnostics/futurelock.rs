//! The cure for a request whose future is alive but no longer polled.
//!
//! Such a request would keep its offer, and so the lock, for ever. Each task therefore lists its
//! requests that were woken, and reviews them as its poll ends. One that was not polled is woken
//! again, since the wake may have come too late for this poll. Passed over twice, it is parked: it
//! keeps its place but gets no offers until it is polled.

use super::events;
use crate::job::Job;
use crate::protocol::{Key, Standing};
use crate::waiters::Operation;

/// A request is parked at this much neglect.
const NEGLECT_LIMIT: u8 = 64;
/// The neglect of a whole poll. One cut short by tokio's yield budget may simply not have reached
/// the request yet, and counts as 1.
const FULL_POLL: u8 = NEGLECT_LIMIT / 2;

/// Says whether the request has been parked.
pub(super) fn neglect(lock: &mut Operation<'_>, key: Key, task: &Job) -> bool {
    let arbiter = &mut lock.state.arbiter;
    if !matches!(arbiter.standing(key), Some(Standing::Waiting | Standing::Offered)) {
        return false;
    }
    let party = arbiter.party_mut(key);
    let Some(neglect) = party.woken.as_mut().filter(|_| party.who.task == task.id()) else {
        return false;
    };
    *neglect += if tokio::task::coop::has_budget_remaining() { FULL_POLL } else { 1 };
    if *neglect < NEGLECT_LIMIT {
        party.wake(lock.core, key, lock.effects);
        return false;
    }
    let (who, shadows) = (party.who.clone(), party.shadows().map(std::mem::take));
    arbiter.stand(key, Standing::Parked);
    let info = lock.info();
    lock.effects.call(move || {
        drop(shadows);
        events::futurelock(&info, &who.info(), who.site);
    });
    true
}

//! The order of a channel's messages, and the deadline that they lend to its receiver.
//!
//! A message is at least as urgent as when it was sent, and follows whatever its sender is lent
//! until it has been handled.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use crate::job::{Awaited, Effect, Effects, Job, Loan};
use crate::protocol::{Key, Need, Queue, Rank};
use crate::sys::Lock;
use crate::time::Time;

pub(super) struct Order(Lock<State>);

struct State {
    /// By urgency, and then by the deadline at sending. Only messages that can be received need
    /// no room.
    queue: Queue<Entry>,
    handling: Option<Key>,
    loan: Loan,
}

struct Entry {
    /// With the edge in its links.
    sender: Option<(Arc<Job>, usize)>,
    /// Where the channel keeps the message, once it has it.
    slot: usize,
}

impl Order {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self(Lock::new(State { queue: Queue::new(), handling: None, loan: Loan::NONE })))
    }

    /// Makes a change, and brings what the receiver inherits up to date.
    fn change<R>(
        &self,
        effects: &mut Effects,
        change: impl FnOnce(&mut State, &mut Effects) -> R,
    ) -> R {
        let state = &mut *self.0.lock();
        let result = change(state, effects);
        let first = state.queue.first().map(|first| state.queue.place(first).0);
        state.loan.set_deadline(first.map_or(Time::NEVER, |rank| rank.urgency), effects);
        result
    }

    /// Adds a message of the current job's. Without a slot, it still waits for room.
    pub(super) fn add(
        self: &Arc<Self>,
        sent: Time,
        slot: Option<usize>,
        effects: &mut Effects,
    ) -> Key {
        self.change(effects, |State { queue, .. }, _| {
            let need = if slot.is_some() { Need::of(Duration::ZERO) } else { Need::ABSENT };
            let entry = Entry { sender: None, slot: slot.unwrap_or_default() };
            let key = queue.insert(Rank { urgency: sent, tie: sent }, need, Time::NEVER, entry);
            if slot.is_none() {
                // A search for the next message must not have to walk past many senders.
                queue.index();
            }
            if let Some(job) = Job::with_current(|job| job.cloned()) {
                let (edge, deadline) = job.add_entry(Arc::clone(self) as _, key);
                queue.entry_mut(key).sender = Some((job, edge));
                if deadline < sent {
                    queue.rerank(key, Rank { urgency: deadline, tie: sent });
                }
            }
            key
        })
    }

    pub(super) fn remove(self: &Arc<Self>, key: Key, effects: &mut Effects) {
        self.change(effects, |state, effects| state.remove(self, key, effects));
    }

    /// Ends the handling of the last message, and has the current job begin that of the next.
    pub(super) fn next(self: &Arc<Self>, effects: &mut Effects) -> Option<usize> {
        self.change(effects, |state, effects| {
            Job::with_current(|job| state.loan.set_borrower(job, effects));
            state.handling.take().inspect(|&last| state.remove(self, last, effects));
            let key = state.queue.next_within(None, Need::UNLIMITED)?;
            state.handling = Some(key);
            Some(state.queue.entry(key).slot)
        })
    }

    pub(super) fn done(self: &Arc<Self>, effects: &mut Effects) {
        self.change(effects, |state, effects| {
            state.handling.take().inspect(|&last| state.remove(self, last, effects));
        });
    }

    /// The receiver has gone.
    pub(super) fn clear(self: &Arc<Self>, effects: &mut Effects) {
        self.change(effects, |state, effects| {
            state.loan.set_borrower(None, effects);
            state.handling = None;
            while let Some(key) = state.queue.next_within(None, Need::UNLIMITED) {
                state.remove(self, key, effects);
            }
        });
    }
}

impl State {
    fn remove(&mut self, order: &Arc<Order>, key: Key, effects: &mut Effects) {
        let urgency = self.queue.place(key).0.urgency;
        if let Some((job, edge)) = self.queue.remove(key).sender {
            job.remove_entry(edge, order, key);
            effects.push(Effect::DropJob(job));
        }
        self.doubt(urgency, effects);
    }

    /// A message no longer has this urgency. One that still does may have it only from the receiver.
    fn doubt(&self, lost: Time, effects: &mut Effects) {
        let first = self.queue.first().map(|first| self.queue.place(first).0);
        if first.is_some_and(|rank| rank.urgency == lost && lost < rank.tie) {
            self.loan.doubt(effects);
        }
    }
}

impl Awaited for Order {
    fn follow(self: Arc<Self>, _: &Arc<Job>, keys: &[Key], deadline: Time, effects: &mut Effects) {
        self.change(effects, |state, effects| {
            let mut lost = Time::NEVER;
            for &key in keys {
                let Some((old, _)) = state.queue.contains(key).then(|| state.queue.place(key))
                else {
                    continue;
                };
                let urgency = deadline.min(old.tie);
                if urgency != old.urgency {
                    state.queue.rerank(key, Rank { urgency, ..old });
                    lost = lost.min(if urgency > old.urgency { old.urgency } else { Time::NEVER });
                }
            }
            state.doubt(lost, effects);
        });
        effects.push(Effect::DropLock(self));
    }

    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync> {
        self
    }
}

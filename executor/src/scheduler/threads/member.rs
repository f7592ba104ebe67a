//! A thread's membership of a pool.

use std::sync::Arc;

use crate::scheduler::Pool;
use crate::scheduler::constants::LONGEST_RETURN;
use crate::scheduler::policy::{Caller, Event, Kind, ThreadId};
use crate::scheduler::slot::Slot;

/// The calling thread is known to the policy while this lives.
pub(crate) struct Member {
    pub pool: Arc<Pool>,
    pub id: ThreadId,
    pub slot: Arc<Slot>,
}

impl Member {
    /// Call it after the thread's start hook, which may block signals.
    pub(crate) fn join(pool: &Arc<Pool>, kind: Kind, number: Option<ThreadId>) -> Self {
        let (config, dispatcher) = (pool.config(), &pool.dispatcher);
        let pinned = config.pinned && number.is_some_and(|number| number < config.workers);
        let slot = Arc::new(Slot::new(pinned, dispatcher.means.gate()));
        let (mut state, now) = (dispatcher.lock(), dispatcher.now());
        let id = state.add(now, kind, number, Arc::clone(&slot));
        dispatcher.decide(state, now, Caller::default());
        Self { pool: Arc::clone(pool), id, slot }
    }

    /// Tells the policy what has happened to this thread.
    pub(crate) fn report(&self, event: fn(ThreadId) -> Event, caller: Caller) {
        let dispatcher = &self.pool.dispatcher;
        let (mut state, now) = (dispatcher.lock(), dispatcher.now());
        self.slot.locate(now);
        state.policy.handle(now, event(self.id));
        dispatcher.decide(state, now, caller);
    }

    /// Waits at the end of `block_in_place`, if the policy wants that.
    pub(crate) fn return_from_blocking(&self) {
        self.report(Event::Returning, Caller::volunteer(self.id));
        if !self.slot.wanted().held {
            return;
        }
        let now = || self.pool.dispatcher.now();
        let until = now() + LONGEST_RETURN;
        while self.slot.wanted().held && now() < until {
            std::thread::park_timeout(until.since(now()));
        }
        self.report(Event::Returned, Caller::default());
    }

    /// Says whether it has left, which it cannot once it has been called, or if it would be replaced.
    pub(crate) fn leave_if_spare(&self) -> bool {
        let (mut state, now) = (self.pool.dispatcher.lock(), self.pool.dispatcher.now());
        let spare = state.policy.can_spare(self.id);
        if spare {
            state.remove(now, self.id);
            self.pool.dispatcher.decide(state, now, Caller::default());
        }
        spare
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        // In a forked child the policy's lock may be held for good, and the threads are not there.
        if self.pool.dispatcher.clock.is_inherited() {
            return;
        }
        self.slot.affinity.retire();
        self.slot.gate.inspect(|gate| gate.open());
        let (mut state, now) = (self.pool.dispatcher.lock(), self.pool.dispatcher.now());
        if state.holds(self.id, &self.slot) {
            state.remove(now, self.id);
            self.pool.dispatcher.decide(state, now, Caller::default());
        }
    }
}

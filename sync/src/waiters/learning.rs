//! How long a request counts as holding the lock, and how waiting ones follow what is learned.
//!
//! A shorter estimate must reach them at once, since the old one may be all that keeps them waiting.
//! A longer one need only reach each at its next poll, where rule 2 is checked again.

use std::time::Duration;

use super::{Operation, Plan, State};
use crate::protocol::{Caller, Extent, Key};

impl State {
    /// For a lock that is measured.
    pub(super) fn estimate(
        &self,
        caller: Caller,
        declared: Option<Duration>,
        plan: Option<&Plan>,
    ) -> Duration {
        let hold = declared.unwrap_or_else(|| self.callers.expected(caller, Extent::Hold));
        // Once it has this lock it may inherit, and no claim on the nest's others can refuse it.
        match plan.filter(|plan| plan.begins && !self.trusts_declarations) {
            Some(_) => hold.max(self.callers.expected(caller, Extent::Nest)),
            None => hold,
        }
    }
}

impl Operation<'_> {
    /// Notes a measured length. One that patience let through starts its caller afresh.
    pub(super) fn learn(
        &mut self,
        caller: Caller,
        task: u64,
        extent: Extent,
        length: Duration,
        forced: bool,
    ) {
        let callers = &mut self.state.callers;
        let old = callers.expected(caller, extent);
        if forced {
            callers.forget(caller, extent);
        }
        callers.record(caller, task, extent, length, self.now.get());
        if self.state.requests > 0 && callers.expected(caller, extent) < old {
            self.estimate_again(caller);
        }
    }

    #[cold]
    fn estimate_again(&mut self, caller: Caller) {
        let state = &mut *self.state;
        let mut next: Option<Key> = state.arbiter.most_urgent();
        while let Some(key) = next {
            let party = state.arbiter.party(key);
            if party.is_request() && party.who.caller().is(caller) {
                let plan = party.plan().map(|plan| &**plan);
                let hold = state.estimate(caller, state.arbiter.declared(key), plan);
                state.arbiter.set_hold(key, hold);
            }
            next = state.arbiter.after(key);
        }
    }
}

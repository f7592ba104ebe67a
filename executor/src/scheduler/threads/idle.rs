//! A thread of our own between spells of work: it sleeps until it is called.

use std::time::Duration;

use presync_sync::__host::{Host, LockGuard, Time};

use super::Worker;
use crate::os::Slice;
use crate::scheduler::Origin;
use crate::scheduler::now;
use crate::scheduler::policy::Window;
use crate::scheduler::pool::{Actions, State};

/// After about this many waits that were each shorter than `SHORT_WAIT`, a thread spins through the
/// next. That costs less than sleeping and being woken, and a light load never gets there.
const SHORT_WAITS: u32 = 3;
const SHORT_WAIT: Duration = Duration::from_micros(30);
/// While another thread is busy, a wait of up to three times the last spell is short too, to here.
const SHORT_WAIT_WHEN_FED: Duration = Duration::from_micros(120);
/// After a longer wait, the tasks to come may be of another kind than the last.
const FORGET_PACE_AFTER: Duration = Duration::from_micros(300);

/// A thread that is still needed then goes back to sleep, so with less it would spin.
const LEAST_KEEP_ALIVE: Duration = Duration::from_millis(10);

/// What ends an idle thread's sleep, besides a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Rest {
    UntilCalled,
    /// It fires the next timer itself, so that the timer's job needs one wake-up and not two.
    AsDeputy,
    /// It was started while polls were blocked, and ends if it is no longer needed.
    UntilKeepAlive,
}

impl Worker {
    /// Puts this thread on the list of those that can be called. That may call it at once.
    pub(super) fn go_idle(&self, mut state: LockGuard<'_, State>) {
        let (pool, mut actions) = (self.pool(), Actions::new());
        state.crew.idle.push(self.index());
        self.idle_since.set(now());
        let fed = !state.roster.entries.is_empty();
        let earned = 3 * self.slot().spell_so_far(self.idle_since.get());
        self.short_wait
            .set(earned.clamp(SHORT_WAIT, if fed { SHORT_WAIT_WHEN_FED } else { SHORT_WAIT }));
        let no_core = state.roster.contenders() >= state.roster.cores;
        self.may_spin.set(!no_core && !state.means.is_real_time());
        let busy = no_core && pool.config.standbys > 0;
        let due = if busy { self.shared.clock().next_due() } else { Time::NEVER };
        self.rest.set(if self.index() > pool.config.threads() {
            Rest::UntilKeepAlive
        } else if !due.is_never() && state.crew.deputy.is_none_or(|deputy| deputy.1 != due) {
            state.crew.deputy = Some((self.index(), due));
            Rest::AsDeputy
        } else {
            Rest::UntilCalled
        });
        if pool.is_stopping() {
            state.dismiss_idle(&mut actions);
        }
        pool.relax_monitor(&state);
        pool.unlock_with(state, Origin::Elsewhere, &mut actions);
    }

    /// Returns once this thread counts as called. Says `false` if it is to end instead.
    pub(super) fn sleep(&self) -> bool {
        let (pool, parker) = (self.pool(), &self.native.parker);
        if self.rest.get() == Rest::AsDeputy || self.index() > pool.config.workers {
            pool.set_slice(&self.native, Slice::Short);
        }
        let (began, loaded) = (self.idle_since.get(), self.short_waits.get() >= SHORT_WAITS);
        let spin =
            if loaded { pool.config.spin.max(self.short_wait.get()) } else { pool.config.spin };
        if !spin.is_zero() && self.may_spin.get() {
            parker.spin(spin);
        }
        match self.rest.get() {
            Rest::UntilCalled => parker.park(),
            Rest::AsDeputy => self.wait_for_timer(),
            Rest::UntilKeepAlive => {
                let until = now() + pool.config.keep_alive.max(LEAST_KEEP_ALIVE);
                while !parker.park_timeout(until.since(now())) {
                    if now() >= until {
                        if self.retire() {
                            return false;
                        }
                        break;
                    }
                }
            }
        }
        self.native.gate.widen(&self.native.os);
        // Its caller has stamped the time of the call.
        let waited_under = |limit: Duration| (began..began + limit).contains(&self.slot().stamp());
        let short = waited_under(self.short_wait.get());
        self.short_waits.set(if short {
            (self.short_waits.get() + 1).min(2 * SHORT_WAITS)
        } else {
            self.short_waits.get() / 2
        });
        if !waited_under(FORGET_PACE_AFTER) {
            self.window.set(Window::ONE);
        }
        true
    }

    fn wait_for_timer(&self) {
        let (pool, clock) = (self.pool(), self.shared.clock());
        let due = clock.deputize();
        let called = self.native.parker.park_timeout(due.since(now()));
        let mut state = pool.lock();
        state.crew.deputy.take_if(|deputy| deputy.0 == self.index());
        self.call_itself(state, called);
        self.native.gate.widen(&self.native.os);
        pool.fire_timers(|| clock.fire_as_deputy(|wake| pool.gather(wake)));
        self.woken.set(0);
    }

    /// For a thread that woke by itself, unless `called`.
    fn call_itself(&self, mut state: LockGuard<'_, State>, called: bool) {
        if state.crew.unlist(self.index()) {
            state.roster.called += 1;
        } else if !called {
            // Its caller may be narrowing its affinity, which no task must see.
            drop(state);
            self.native.parker.park();
        }
    }

    /// Says whether it has left the pool. If not, it counts as called.
    fn retire(&self) -> bool {
        let pool = self.pool();
        let mut state = pool.lock();
        let spare = state.crew.threads > state.threads_needed(&pool.config);
        let retires = spare && state.crew.unlist(self.index());
        if retires {
            state.crew.threads -= 1;
        } else {
            self.call_itself(state, false);
        }
        retires
    }
}

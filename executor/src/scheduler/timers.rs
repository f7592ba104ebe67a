//! What the pool does for a thread that fires timers.
//!
//! Timers that are due together all queue their tasks before any thread is called. That thread might
//! take the caller's core, and leave the other timers unfired for a tick. It calls the next itself.

use std::cell::Cell;

use super::{Origin, Pool};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Firing {
    No,
    Singly,
    /// Only this pool is sure to be looked at afterwards.
    Gathering(*const Pool),
}

thread_local!(static FIRING: Cell<Firing> = const { Cell::new(Firing::No) });

impl Pool {
    /// Runs `fire`, which gives several timers at once to [`Pool::gather`].
    pub(crate) fn fire_timers(&self, fire: impl FnOnce()) {
        FIRING.set(Firing::Singly);
        fire();
        FIRING.set(Firing::No);
    }

    pub(crate) fn gather(&self, wake: &mut dyn FnMut()) {
        FIRING.set(Firing::Gathering(self));
        wake();
        self.stop_gathering();
    }

    /// Calls a thread for the tasks that the calling thread's timers have woken so far.
    pub(crate) fn stop_gathering(&self) {
        if FIRING.get() == Firing::Gathering(self) {
            FIRING.set(Firing::Singly);
            self.review(Origin::Timer);
        }
    }

    /// That of a change which the calling thread makes, unless it has another reason to be known.
    #[inline]
    pub(crate) fn origin(&self) -> Origin {
        match FIRING.get() {
            Firing::No => Origin::Elsewhere,
            firing if firing == Firing::Gathering(self) => Origin::Timers,
            _ => Origin::Timer,
        }
    }
}

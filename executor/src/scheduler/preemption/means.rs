//! The means of preemption that a pool has, and the system calls that apply them.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use presync_sync::__host::Time;

use super::Gate;
use super::priorities::Priorities;
use crate::os::signal::Listener;
use crate::os::{self, Cores, Slice};
use crate::scheduler::policy::{Plan, Roster};
use crate::scheduler::threads::Native;
use crate::scheduler::{Config, Pool};
use crate::{Preemption, PreemptionSupport};

pub(crate) enum Action {
    /// Wakes an idle thread, off these cores and if possible off one more.
    Wake(Arc<Native>, Cores, Option<usize>),
    CallIo,
    /// Signals a thread whose latch is closing.
    Pause(Arc<Native>),
    /// Gives a running thread the default slice. That makes the kernel choose again, so a poll that
    /// is to pause gets the moment that it needs to.
    Lengthen(Arc<Native>),
    /// Lets go a thread whose latch is opening, off these cores.
    Resume(Arc<Native>, Cores),
    /// Has a running thread leave these cores.
    Move(Arc<Native>, Cores),
}

pub(crate) struct Means {
    pub(super) priorities: Option<Priorities>,
    standbys: bool,
    short_slices: bool,
    pub(super) pauses: bool,
    pub(super) plan: Plan,
    /// When a job last began on a crowded core.
    pub(super) crowded_at: Time,
}

impl Means {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            priorities: (config.preemption == Preemption::RealTime)
                .then(|| Priorities::new(config.top_priority)),
            standbys: config.standbys > 0,
            short_slices: false,
            pauses: false,
            plan: Plan::new(config.threads() + config.io_threads() + config.guests()),
            crowded_at: Time::DAWN,
        }
    }

    #[inline]
    pub(crate) fn is_real_time(&self) -> bool {
        self.priorities.is_some()
    }

    /// Whether a change of a running deadline could change who has a core.
    #[inline]
    pub(crate) fn follows_deadlines(&self, roster: &Roster) -> bool {
        self.is_real_time()
            || (self.pauses && roster.is_crowded())
            || roster.entries.iter().any(|entry| entry.paused)
    }

    pub(crate) fn enrol(&mut self, thread: usize) {
        self.priorities.iter_mut().for_each(|priorities| priorities.enrol(thread));
    }

    pub(crate) fn stop_pausing(&mut self) {
        self.pauses = false;
    }

    pub(crate) fn support(&self) -> PreemptionSupport {
        match (self.short_slices, self.pauses) {
            _ if self.is_real_time() => PreemptionSupport::RealTime,
            _ if !self.standbys => PreemptionSupport::Cooperative,
            (true, true) => PreemptionSupport::ShortSlicesAndPauses,
            (true, false) => PreemptionSupport::ShortSlices,
            (false, true) => PreemptionSupport::Pauses,
            (false, false) => PreemptionSupport::OrdinaryThreads,
        }
    }
}

impl Pool {
    /// Called by the timer thread, which starts before the others, to find what the system allows.
    pub(crate) fn probe(&self) {
        if self.config.preemption == Preemption::Auto {
            let thread = os::Thread::current();
            self.lock().means.short_slices = thread.has_short_slice();
            self.model.get_or_init(|| thread);
        }
    }

    pub(in crate::scheduler) fn gate(&self) -> Gate {
        Gate::new(Arc::clone(&self.model))
    }

    pub(super) fn may_pause(&self) -> bool {
        self.config.preemption == Preemption::Auto && self.config.signals
    }

    /// Lets the calling thread be paused, if that is wanted and possible.
    pub(in crate::scheduler) fn listen(&self, native: &Arc<Native>) -> Option<Listener> {
        let listener = (self.may_pause() && native.os.sight().is_some())
            .then(|| Listener::new(Arc::clone(native) as _))??;
        native.gate.listens.store(true, SeqCst);
        let mut state = self.lock();
        state.means.pauses = !self.is_stopping();
        Some(listener)
    }

    pub(in crate::scheduler) fn set_slice(&self, native: &Native, slice: Slice) {
        if self.config.preemption == Preemption::Auto {
            let mut current = native.slice.lock();
            if current.is_some_and(|current| current != slice) {
                native.os.set_slice(slice);
                *current = Some(slice);
            }
        }
    }

    pub(in crate::scheduler) fn act(&self, action: Action) {
        match action {
            Action::Wake(native, avoid, if_possible) => {
                // A thread that is going idle may have called itself.
                if !native.parker.is_spinning() && !native.parker.is_callers() {
                    native.gate.narrow(&native.os, &avoid, if_possible);
                }
                native.parker.unpark();
            }
            Action::Lengthen(native) => self.set_slice(&native, Slice::Default),
            Action::CallIo => self.io.call(),
            Action::Pause(native) => native.signal_pause(),
            Action::Resume(native, avoid) => {
                native.gate.narrow(&native.os, &avoid, None);
                native.gate.latch.finish_opening();
            }
            Action::Move(native, avoid) => native.ask_to_move(&avoid),
        }
    }
}

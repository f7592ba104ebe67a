//! The pool's threads: which there are, which sleep, and which to wake.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, Release};
use std::sync::{Arc, OnceLock};

use presync_sync::__host::{Lock, Time};

use super::Slot;
use super::io::{Visit, Visited};
use super::parker::Parker;
use crate::os::{self, Cores, Slice};
use crate::scheduler::now;
use crate::scheduler::policy::{Call, Standing};
use crate::scheduler::pool::{Actions, State};
use crate::scheduler::preemption::{Action, Gate};
use crate::scheduler::signs::Concern;
use crate::scheduler::{Config, Origin, Pool};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Own,
    /// One of tokio's workers.
    Io,
    /// One of tokio's blocking threads, for the length of one call. It polls nothing.
    Guest,
}

/// A thread, as others act on it.
#[derive(Debug)]
pub(crate) struct Native {
    pub kind: Kind,
    pub os: os::Thread,
    pub parker: Parker,
    pub gate: Gate,
    pub slot: OnceLock<Arc<Slot>>,
    /// `None` once the thread has left, for the kernel may reuse its id.
    pub slice: Lock<Option<Slice>>,
    /// Written with the pool locked.
    pub waits_for_io: AtomicBool,
    pub visited: Visited,
}

impl Native {
    pub(crate) fn new(kind: Kind, os: os::Thread, gate: Gate) -> Arc<Self> {
        Arc::new(Self {
            kind,
            os,
            parker: Parker::new(),
            gate,
            slot: OnceLock::new(),
            slice: Lock::new(Some(Slice::Default)),
            waits_for_io: false.into(),
            visited: Visited::default(),
        })
    }
}

pub(crate) struct Crew {
    /// By slot.
    natives: Vec<Option<Arc<Native>>>,
    free_slots: Vec<usize>,
    /// Threads that sleep, and that nobody has called.
    pub(super) idle: Vec<usize>,
    /// The idle thread that waits for the next timer, and when that is.
    pub(super) deputy: Option<(usize, Time)>,
    /// Threads of our own, with those that are being started.
    pub threads: usize,
    pub visit: Visit,
}

impl Crew {
    pub(crate) fn new(config: &Config) -> Self {
        let (threads, idle) = (config.threads(), Vec::with_capacity(config.threads()));
        Self {
            natives: vec![None; 1 + threads],
            free_slots: Vec::new(),
            idle,
            deputy: None,
            threads,
            visit: Visit::None,
        }
    }

    pub(crate) fn native(&self, thread: usize) -> &Arc<Native> {
        self.natives[thread].as_ref().expect("a thread leaves the roster before the crew")
    }

    /// Takes `thread` off the list of those that can be called. Says whether it was on it.
    pub(super) fn unlist(&mut self, thread: usize) -> bool {
        let at = self.idle.iter().position(|&idle| idle == thread);
        at.map(|at| self.idle.swap_remove(at)).is_some()
    }

    pub(super) fn count(&self, kind: Kind) -> usize {
        self.members().filter(|member| member.1.kind == kind).count()
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = (usize, &Arc<Native>)> {
        self.natives
            .iter()
            .enumerate()
            .filter_map(|(thread, native)| Some((thread, native.as_ref()?)))
    }
}

impl State {
    pub(crate) fn dismiss_idle(&mut self, actions: &mut Actions) {
        while let Some(thread) = self.crew.idle.pop() {
            self.roster.called += 1;
            actions.push(Action::Wake(Arc::clone(self.crew.native(thread)), Cores::NONE, None));
        }
    }

    pub(crate) fn lacks_threads(&self, config: &Config) -> bool {
        self.crew.threads < self.threads_needed(config)
    }

    /// How many threads of our own there should be, so that blocked polls leave enough.
    pub(crate) fn threads_needed(&self, config: &Config) -> usize {
        let away = self.roster.entries.iter().filter(|entry| {
            entry.standing != Standing::Placed && self.crew.native(entry.thread).kind == Kind::Own
        });
        config.threads() + away.count().min(config.extras)
    }
}

impl Pool {
    /// Gives a new thread a slot, if one is left. Those that start with the pool have theirs by `number`.
    pub(in crate::scheduler) fn enrol(
        &self,
        native: &Arc<Native>,
        number: Option<usize>,
    ) -> Option<usize> {
        let mut state = self.lock();
        let crew = &mut state.crew;
        // tokio's threads come and go, and must leave room for ours.
        let most = match native.kind {
            Kind::Own => usize::MAX,
            Kind::Io => self.config.io_threads() + self.config.extras,
            Kind::Guest => self.config.guests(),
        };
        if crew.count(native.kind) >= most {
            return None;
        }
        let reserved =
            number.filter(|&number| number < self.config.threads()).map(|number| 1 + number);
        let thread = reserved.or_else(|| crew.free_slots.pop()).unwrap_or(crew.natives.len());
        self.make_slot(thread)?;
        crew.natives.resize(crew.natives.len().max(thread + 1), None);
        crew.natives[thread] = Some(Arc::clone(native));
        self.slots_used.store(self.slots_used.load(Relaxed).max(thread + 1), Release);
        state.means.enrol(thread);
        Some(thread)
    }

    /// Forgets a thread that is leaving.
    pub(in crate::scheduler) fn discharge(&self, thread: usize) {
        let mut state = self.lock();
        self.end_pause(&mut state, thread);
        state.roster.stand(thread, None);
        let native = state.crew.natives[thread].take();
        if thread > self.config.threads() {
            state.crew.free_slots.push(thread);
        }
        self.unlock(state, Origin::Elsewhere);
        native.inspect(|native| *native.slice.lock() = None);
    }

    /// A thread that was counted has not started. The monitor tries again later.
    pub(in crate::scheduler) fn uncount_thread(&self) {
        self.lock().crew.threads -= 1;
        self.ask_monitor(Concern::Stall);
    }

    /// The monitor starts threads, so that they inherit nothing from a task.
    pub(in crate::scheduler) fn ask_for_threads(&self, state: &State) {
        if state.lacks_threads(&self.config) {
            self.monitor.look_by(Time::DAWN);
        }
    }

    pub(in crate::scheduler) fn choose_thread(
        &self,
        state: &mut State,
        call: Call,
        origin: Origin,
        actions: &mut Actions,
    ) {
        if origin == Origin::Driver && state.io_can_visit() {
            state.set_visit(Visit::Called(now()));
            self.ask_monitor(Concern::Sockets);
            return actions.push(Action::CallIo);
        }
        // The same few threads do the work, so the rest stay cold and extra ones can time out. Those
        // after the workers sleep with a short slice, to win a core that is in use. A deputy that is
        // late for its timer is stuck behind something.
        let no_core = state.roster.contenders() >= state.roster.cores;
        let Crew { idle, deputy, .. } = &mut state.crew;
        let first_standby = 1 + self.config.workers;
        let order = |&(_, &thread): &(usize, &usize)| {
            (
                deputy.is_some_and(|deputy| deputy.0 == thread),
                no_core && thread < first_standby,
                thread,
            )
        };
        let Some((at, &thread)) = idle.iter().enumerate().min_by_key(order) else {
            // A thread that is being started will call itself.
            return self.ask_monitor(Concern::Blocking);
        };
        idle.swap_remove(at);
        state.roster.called += 1;
        self.slot(thread).set_stamp(now());
        // A place can be free while polls that hold none have every core.
        let takes_core = call == Call::ToPreempt || no_core;
        let limit = if takes_core { state.jobs.earliest() } else { Time::NEVER };
        let in_the_way = state.roster.entries.iter().filter(|entry| {
            entry.contends() && !entry.paused && self.slot(entry.thread).deadline() <= limit
        });
        let cores = in_the_way.filter_map(|entry| self.slot(entry.thread).core()).collect();
        // A waker that lost its core to the job would wait for a tick, and the IO thread must not.
        let waker = match origin {
            Origin::Timer => None,
            _ if takes_core || origin == Origin::Driver => os::current_core(),
            _ => {
                let io =
                    state.roster.entries.iter().find(|entry| entry.standing == Standing::Library);
                io.and_then(|entry| self.slot(entry.thread).core())
            }
        };
        actions.push(Action::Wake(Arc::clone(state.crew.native(thread)), cores, waker));
    }
}

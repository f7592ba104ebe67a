//! The state that a runtime's threads share, and what follows every change to it.

use std::sync::atomic::Ordering::{Acquire, Relaxed};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use presync_sync::__host::{Lock, LockGuard, Time};
use smallvec::SmallVec;

use super::policy::{Call, Demand, Roster, Sites, Standing};
use super::preemption::{Action, Guests, Means, Model, Schedule, uninterrupted};
use super::queues::JobQueue;
use super::signs::{Concern, Signs};
use super::threads::{Crew, Slot, io};
use crate::metrics::Load;
use crate::scheduler::Runnable;
use crate::{Preemption, PreemptionSupport};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Config {
    pub workers: usize,
    pub standbys: usize,
    /// How many more threads may be started for polls that block.
    pub extras: usize,
    pub keep_alive: Duration,
    pub cores: usize,
    pub preemption: Preemption,
    pub signals: bool,
    /// The priority of the timer and IO threads, under `Preemption::RealTime`.
    pub top_priority: u8,
    pub background_share: Option<f64>,
    pub stall_threshold: Duration,
    pub spin: Duration,
}

impl Config {
    pub(crate) const MAX_THREADS: usize = 1 << 15;

    /// The threads that are started at once.
    pub(crate) fn threads(&self) -> usize {
        self.workers + self.standbys
    }

    /// One more than libraries would have on tokio, which is left for the sockets.
    pub(crate) fn io_threads(&self) -> usize {
        self.workers + 1
    }

    /// How many guests can be on the roster. Pausing more would take longer than a job gains.
    pub(crate) fn guests(&self) -> usize {
        4 * self.cores.min(self.workers)
    }
}

/// Who has changed the pool's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// One of its threads, in or between brief polls.
    Brief,
    /// A timer has cost one thread's wake-up already, so one more does not change the order.
    Timer,
    /// One of several timers that are due together. A thread is called after the last.
    Timers,
    /// tokio's IO driver, with a brief task that its thread can poll without waking another.
    Driver,
    /// One of its threads that is about to take a background task, and will see to any others.
    Seeker,
    Elsewhere,
}

pub(crate) struct Pool {
    pub(super) config: Config,
    state: CachePadded<Lock<State>>,
    pub(super) signs: CachePadded<Signs>,
    /// The first has no thread: its queue is for background tasks that come from elsewhere.
    pub(super) slots: Box<[OnceLock<Arc<Slot>>]>,
    pub(super) slots_used: AtomicUsize,
    pub(super) monitor: CachePadded<Schedule>,
    pub(super) io: io::Shared,
    pub(super) model: Model,
    pub(super) guests: CachePadded<Guests>,
    pub(super) sites: CachePadded<Sites>,
    pub(super) stalls: AtomicU64,
}

pub(super) struct State {
    pub jobs: JobQueue,
    pub roster: Roster,
    pub crew: Crew,
    pub means: Means,
    pub preemptions: u64,
    /// Timers have woken more jobs than threads have been called for.
    hurried: bool,
    pub closed: bool,
}

/// System calls that were decided under the pool's lock, and are made after it.
pub(super) type Actions = SmallVec<[Action; 4]>;

impl Pool {
    pub(super) const INBOX: usize = 0;

    pub(crate) fn new(config: Config) -> Self {
        let state = State {
            jobs: JobQueue::default(),
            roster: Roster::new(config.workers, config.standbys, config.cores),
            crew: Crew::new(&config),
            means: Means::new(&config),
            preemptions: 0,
            hurried: false,
            closed: false,
        };
        // tokio's threads change over as its `block_in_place` is used.
        let slots =
            1 + config.threads() + config.io_threads() + config.guests() + 2 * config.extras;
        let pool = Self {
            config,
            state: Lock::new(state).into(),
            signs: Signs::new().into(),
            slots: (0..slots).map(|_| OnceLock::new()).collect(),
            slots_used: AtomicUsize::new(1 + config.threads()),
            monitor: Schedule::default().into(),
            io: io::Shared::default(),
            model: Model::default(),
            guests: CachePadded::default(),
            sites: CachePadded::default(),
            stalls: AtomicU64::new(0),
        };
        (0..=config.threads()).for_each(|thread| _ = pool.make_slot(thread));
        pool
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    #[inline]
    pub(super) fn lock(&self) -> LockGuard<'_, State> {
        self.state.lock()
    }

    #[inline]
    pub(super) fn slot(&self, thread: usize) -> &Slot {
        self.slots[thread].get().expect("made before its number is given out")
    }

    /// `None` if there is no room for so many.
    pub(super) fn make_slot(&self, thread: usize) -> Option<&Arc<Slot>> {
        Some(self.slots.get(thread)?.get_or_init(|| Arc::new(Slot::new(thread))))
    }

    pub(super) fn used_slots(&self) -> impl Iterator<Item = &Slot> {
        (0..self.slots_used.load(Acquire)).map(|thread| self.slot(thread))
    }

    /// Whether any queue has background tasks for anyone to take.
    pub(super) fn has_offers(&self) -> bool {
        self.used_slots().any(|slot| slot.offer.get())
    }

    /// Brings the roster up to date with what its threads have gone on to.
    pub(super) fn refresh(&self, roster: &mut Roster) {
        for entry in &mut roster.entries {
            let slot = self.slot(entry.thread);
            (entry.deadline, entry.brief, entry.core) =
                (slot.deadline(), slot.is_brief(), slot.core());
        }
    }

    /// Looks again at who should run.
    pub(super) fn review(&self, origin: Origin) {
        self.unlock(self.lock(), origin);
    }

    /// Ends every change to the state: publishes it, and wakes or resumes whoever it calls for.
    #[inline]
    pub(super) fn unlock(&self, state: LockGuard<'_, State>, origin: Origin) {
        self.unlock_with(state, origin, &mut Actions::new());
    }

    pub(super) fn unlock_with(
        &self,
        mut state: LockGuard<'_, State>,
        origin: Origin,
        actions: &mut Actions,
    ) {
        let crowded = state.roster.is_overfull() || state.means.follows_deadlines(&state.roster);
        self.signs.crowded.set(crowded);
        if crowded {
            self.refresh(&mut state.roster);
        }
        let bar = state.jobs.earliest().min(state.roster.surplus_after());
        self.signs.set_bar(if self.signs.stopping.get() { Time::DAWN } else { bar });
        self.call_thread(&mut state, origin, actions);
        if crowded {
            state.roster.incoming =
                if state.roster.called > 0 { state.jobs.earliest() } else { Time::NEVER };
            self.resume_wanted(&mut state, actions);
            self.ask_monitor(Concern::Blocking);
        }
        if state.means.is_real_time() {
            return self.follow_priorities(state, actions);
        }
        if !actions.is_empty() {
            uninterrupted(|| {
                drop(state);
                actions.drain(..).for_each(|action| self.act(action));
            });
        }
    }

    #[inline]
    fn call_thread(&self, state: &mut State, origin: Origin, actions: &mut Actions) {
        state.recall_io();
        let vacant = |roster: &Roster| roster.free_places() > 0 && roster.called == 0;
        self.signs.vacant.set(vacant(&state.roster));
        let (jobs, full) = (state.jobs.len(), state.roster.free_places() == 0);
        if origin == Origin::Timers {
            return;
        }
        if full && jobs > 0 && origin == Origin::Brief && !state.hurried {
            // It is about to take the job itself, and reading others' deadlines would slow them.
            return self.ask_monitor(Concern::Brief);
        }
        if full && jobs > 0 {
            self.refresh(&mut state.roster);
        }
        let sought = origin == Origin::Seeker || state.roster.called > 0;
        let background = jobs == 0 && !sought && self.has_offers();
        let patient = origin != Origin::Timer && !state.hurried;
        let demand = Demand { jobs, earliest: state.jobs.earliest(), background, patient };
        match state.roster.call(demand) {
            Call::Nobody if jobs > state.roster.called || background => {
                self.ask_monitor(Concern::Blocking)
            }
            Call::Nobody => {}
            Call::Later => self.ask_monitor(Concern::Brief),
            call => {
                self.choose_thread(state, call, origin, actions);
                self.signs.vacant.set(vacant(&state.roster));
            }
        }
        state.hurried = !patient && (1..jobs).contains(&state.roster.called);
    }

    /// Has every thread exit once its present poll is over. Tasks can still be queued.
    pub(crate) fn stop(&self) {
        let (mut state, mut actions) = (self.lock(), Actions::new());
        self.signs.stopping.set(true);
        state.means.stop_pausing();
        state.dismiss_idle(&mut actions);
        self.unlock_with(state, Origin::Elsewhere, &mut actions);
        self.monitor.look_by(Time::DAWN);
    }

    #[inline]
    pub(crate) fn is_stopping(&self) -> bool {
        self.signs.stopping.get()
    }

    /// Has tasks that become ready from now on dropped instead.
    pub(crate) fn close(&self) {
        self.lock().closed = true;
        self.slot(Self::INBOX).lock().closed = true;
    }

    /// For shutdown.
    pub(crate) fn take_any(&self) -> Option<Runnable> {
        let job = self.lock().jobs.pop();
        job.or_else(|| self.used_slots().find_map(|slot| slot.lock().take_any()))
    }

    pub(crate) fn support(&self) -> PreemptionSupport {
        self.lock().means.support()
    }

    pub(crate) fn load(&self, now: Time) -> Load {
        let state = self.lock();
        let (jobs, preemptions) = (state.jobs.len(), state.preemptions);
        drop(state);
        Load {
            workers: self.config.workers,
            queued: jobs + self.used_slots().map(|slot| slot.lock().len()).sum::<usize>(),
            polls: self.used_slots().map(Slot::polls).sum(),
            preemptions,
            stalls: self.stalls.load(Relaxed),
            busy: self.used_slots().map(|slot| slot.time_busy(now)).sum(),
        }
    }

    /// Takes a thread's place away or gives it back, while its poll goes on.
    pub(super) fn restand(&self, thread: usize, standing: Standing) {
        let mut state = self.lock();
        state.roster.stand(thread, Some(standing));
        self.share_all(&mut state, thread);
        self.ask_for_threads(&state);
        self.unlock(state, Origin::Elsewhere);
    }
}

//! Putting tasks into the queues, moving them, and calling a thread to take them.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use presync_sync::__host::{Job, Lock, LockGuard, Time};

use super::idle::{Idle, Need};
use super::lane::{Lane, MAX_LANES, lane_of};
use super::priorities::Priorities;
use super::roster::Roster;
use super::search::Mark;
use super::seat::Seat;
use super::stall::Patrol;
use super::standby::{Bunk, Standbys};
use crate::metrics::Load;
use crate::ready_queue::{Among, ReadyQueue};
use crate::task::Runnable;

#[derive(Clone, Copy, Debug)]
pub(crate) struct PoolConfig {
    pub workers: usize,
    pub standbys: usize,
    /// The highest `SCHED_FIFO` priority of a thread that runs tasks.
    pub real_time: Option<u8>,
    pub background_share: Option<f64>,
    pub stall_threshold: Duration,
}

impl PoolConfig {
    pub(crate) const MAX_THREADS: usize = MAX_LANES;
}

/// Who makes a task ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    /// A poll on this worker.
    Worker(usize),
    Timer,
    /// The IO thread, while it polls. It calls a worker itself if none comes.
    Poller,
    Elsewhere,
}

pub(crate) struct Pool {
    pub(super) config: PoolConfig,
    state: CachePadded<Lock<State>>,
    /// Copies of what is in `state`, for reading without the lock.
    pub(super) signs: CachePadded<Signs>,
    pub(super) lanes: Box<[CachePadded<Lane>]>,
    pub(super) seats: Box<[CachePadded<Seat>]>,
    pub(super) idle: Idle,
    pub(super) bunks: Box<[Bunk]>,
    pub(super) patrol: Patrol,
    stopping: AtomicBool,
}

pub(super) struct State {
    pub ready: ReadyQueue<Time, Runnable>,
    pub roster: Roster,
    pub standbys: Standbys,
    pub priorities: Option<Priorities>,
    pub preemptions: u64,
    closed: bool,
}

pub(super) struct Signs {
    /// A thread whose task has a later deadline than this should come to the queue.
    bar: AtomicI64,
    pub mark: Mark,
    /// The roster is full, so waking a worker would not help.
    full: AtomicBool,
}

impl Signs {
    #[inline]
    pub(super) fn bar(&self) -> Time {
        Time::from_nanos(self.bar.load(Relaxed))
    }

    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.full.load(SeqCst)
    }
}

impl State {
    /// Queues a task under its present deadline, or gives it back if it has none.
    #[inline]
    pub(super) fn insert(&mut self, task: Runnable, among: Among) -> Result<(), Runnable> {
        let job = task.metadata();
        let deadline = job.urgency();
        if deadline.is_never() || self.closed {
            return Err(task);
        }
        let place = self.ready.reserve(deadline, among);
        job.place_key.store(deadline.nanos(), Relaxed);
        job.place.store((place.1 << 1) as u64, Relaxed);
        self.ready.insert(place, task);
        Ok(())
    }
}

impl Pool {
    pub(crate) fn new(config: PoolConfig) -> Self {
        let threads = config.workers + config.standbys;
        let state = State {
            ready: ReadyQueue::new(),
            roster: Roster::new(config.workers, threads),
            standbys: Standbys::new(config.workers..threads),
            priorities: config.real_time.map(|top| Priorities::new(threads, top)),
            preemptions: 0,
            closed: false,
        };
        let signs =
            Signs { bar: AtomicI64::new(i64::MAX), mark: Mark::default(), full: false.into() };
        Self {
            config,
            state: Lock::new(state).into(),
            signs: signs.into(),
            lanes: (0..config.workers).map(|index| Lane::new(index).into()).collect(),
            seats: (0..threads).map(|_| Seat::new().into()).collect(),
            idle: Idle::new(config.workers),
            bunks: (0..config.standbys).map(|_| Bunk::default()).collect(),
            patrol: Patrol::default(),
            stopping: AtomicBool::new(false),
        }
    }

    pub(crate) fn workers(&self) -> usize {
        self.config.workers
    }

    pub(crate) fn threads(&self) -> usize {
        self.seats.len()
    }

    #[inline]
    pub(super) fn lock(&self) -> LockGuard<'_, State> {
        self.state.lock()
    }

    /// Makes a task ready. After shutdown it is dropped instead.
    #[inline]
    pub(crate) fn push(&self, mut task: Runnable, among: Among, origin: Origin) {
        loop {
            let closed;
            (task, closed) = if task.metadata().urgency().is_never() {
                match self.push_background(task, among, origin) {
                    Ok(()) => return,
                    Err(refused) => refused,
                }
            } else {
                let mut state = self.lock();
                match state.insert(task, among) {
                    Ok(()) => return self.unlock(state, origin),
                    Err(task) => (task, state.closed),
                }
            };
            if closed {
                return drop(task);
            }
        }
    }

    #[inline]
    fn push_background(
        &self,
        task: Runnable,
        among: Among,
        origin: Origin,
    ) -> Result<(), (Runnable, bool)> {
        // Tasks from elsewhere share a lane, which keeps them in order.
        let lane = &self.lanes[if let Origin::Worker(worker) = origin { worker } else { 0 }];
        let mut tasks = lane.lock();
        tasks.push(task, among).map_err(|task| (task, tasks.closed))?;
        let need = need(origin, tasks.len());
        lane.mark.set(tasks.len(), need, tasks.head());
        drop(tasks);
        self.call_worker_for(need, origin);
        Ok(())
    }

    #[inline]
    pub(super) fn call_worker(&self, need: Need) {
        if self.idle.wants_notice(need) && !self.signs.is_full() {
            self.idle
                .notify(self.seats[..self.config.workers].iter().filter_map(|seat| seat.cpu()));
        }
    }

    #[inline]
    fn call_worker_for(&self, need: Need, origin: Origin) {
        if origin != Origin::Poller || self.awake() == 0 {
            self.call_worker(need);
        }
    }

    pub(crate) fn call_any_worker(&self) {
        self.call_worker(Need::Now);
    }

    /// Ends every change to `state`: publishes it, and calls a thread for the first job in line.
    #[inline]
    pub(super) fn unlock(&self, mut state: LockGuard<'_, State>, origin: Origin) {
        let first = state.ready.first();
        let (len, full) = (state.ready.len(), state.roster.is_full());
        let need = need(origin, len);
        let bar = state.roster.surplus_after().min(first.map_or(Time::NEVER, |first| first.0));
        if self.signs.bar() != bar {
            self.signs.bar.store(bar.nanos(), Relaxed);
        }
        self.signs.mark.set(len, need, first.map_or(0, |first| first.1 as u64));
        if self.signs.is_full() != full {
            self.signs.full.store(full, SeqCst);
        }
        let State { standbys, roster, priorities, .. } = &mut *state;
        let standby =
            first.filter(|_| full).and_then(|first| standbys.call(roster, first.0, origin));
        if let Some(priorities) = priorities {
            // Called first: lowering its own priority may cost this thread its core.
            standby.inspect(|&thread| self.bunk(thread).parker.unpark());
            if first.is_some() {
                self.call_worker(Need::Now);
            }
            return priorities.follow(roster);
        }
        drop(state);
        match standby {
            Some(thread) => self.wake_standby(thread, bar, origin),
            None if first.is_some() && !full => self.call_worker_for(need, origin),
            None => {}
        }
    }

    /// Moves a task whose deadline has changed, whether it is queued or running.
    pub(crate) fn reprioritize(&self, job: &Job, origin: Origin) {
        let place = job.place.load(SeqCst);
        if let Some(lane) =
            lane_of(place).filter(|_| !job.urgency().is_never()).map(|lane| &self.lanes[lane])
        {
            let mut tasks = lane.lock();
            if let Some(task) = tasks.remove(job) {
                lane.mark.set(tasks.len(), Need::Now, 0);
                drop(tasks);
                return self.push(task, Among::Last, origin);
            }
        }
        let mut state = self.lock();
        let (place, deadline) = (job.place.load(Relaxed), job.urgency());
        let queued_under = Time::from_nanos(job.place_key.load(Relaxed));
        let mut background = None;
        if lane_of(place).is_none() && queued_under != deadline {
            let task = state.ready.remove((queued_under, place as i64 >> 1));
            background = task.and_then(|task| state.insert(task, Among::Last).err());
        }
        for (thread, seat) in self.seats.iter().enumerate() {
            if let Some(old) = state.roster.get(thread).filter(|_| seat.task() == job.number()) {
                seat.set_deadline(deadline);
                // A worker goes from one background task to the next without the lock. If it has,
                // and neither of us notices, its entry is wrong until that poll ends.
                let deadline = if seat.task() == job.number() { deadline } else { old };
                self.assign(&mut state, thread, Some(deadline));
            }
        }
        self.unlock(state, origin);
        if let Some(task) = background {
            self.push(task, Among::Last, origin);
        }
    }

    #[inline]
    pub(super) fn assign(&self, state: &mut State, thread: usize, deadline: Option<Time>) {
        state.roster.set(thread, deadline);
        if let Some(deadline) = deadline {
            self.seats[thread].set_deadline(deadline);
        }
    }

    /// How many tasks are ready and not running.
    pub(crate) fn queued(&self) -> usize {
        let urgent = if self.signs.mark.is_empty() { 0 } else { self.lock().ready.len() };
        urgent
            + self
                .lanes
                .iter()
                .filter(|lane| !lane.mark.is_empty())
                .map(|lane| lane.lock().len())
                .sum::<usize>()
    }

    /// How many workers are using a core, to run tasks or to look for them.
    pub(crate) fn awake(&self) -> usize {
        self.config.workers - self.idle.asleep()
    }

    pub(super) fn has_background(&self) -> bool {
        self.lanes.iter().any(|lane| !lane.mark.is_empty())
    }

    #[inline]
    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// Has every thread exit once its present poll is over. Tasks can still be queued.
    pub(crate) fn stop(&self) {
        self.stopping.store(true, SeqCst);
        self.idle.wake_all();
        self.bunks.iter().for_each(|bunk| bunk.parker.unpark());
    }

    /// Has tasks that become ready from now on dropped instead.
    pub(crate) fn close(&self) {
        self.lock().closed = true;
        self.lanes.iter().for_each(|lane| lane.lock().closed = true);
    }

    /// For shutdown.
    pub(crate) fn take_any(&self) -> Option<Runnable> {
        let urgent = self.lock().ready.pop();
        urgent
            .map(|(_, task)| task)
            .or_else(|| self.lanes.iter().find_map(|lane| lane.lock().pop()))
    }

    pub(crate) fn load(&self, now: Time) -> Load {
        let preemptions = self.lock().preemptions;
        Load {
            workers: self.config.workers,
            queued: self.queued(),
            polls: self.seats.iter().map(|seat| seat.polls()).sum(),
            preemptions,
            stalls: self.patrol.stalls(),
            busy: self.seats.iter().map(|seat| seat.time_busy(now)).sum(),
        }
    }
}

/// A lone task woken by a worker's poll is most likely that worker's next.
#[inline]
fn need(origin: Origin, queued: usize) -> Need {
    if matches!(origin, Origin::Worker(_)) && queued == 1 { Need::HandOff } else { Need::Now }
}

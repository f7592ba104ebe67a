//! The state machine itself.

use std::time::Duration;

use presync_sync::__host::Time;
use smallvec::SmallVec;

use super::calls::Calls;
use super::event::{Caller, Event, Kind, Order, Signs, ThreadId, Waiting, Wanted};
use super::looks::{self, Looks};
use super::placement::Placement;
use super::priorities;
use super::share::Scene;
use super::thread::{Sleep, State, Thread};
use crate::os::Cores;
use crate::scheduler::Config;
use crate::scheduler::constants::{MOST_SIGHTED, ORDER_LAG};

/// Give it events with [`Policy::handle`], have it [`decide`](Policy::decide), and then read what it
/// wants. Only [`Policy::join`] and [`Policy::set_cores`] allocate.
#[derive(Debug)]
pub(crate) struct Policy {
    config: Config,
    threads: Vec<Thread>,
    /// The threads that are not idle, most urgent first.
    ranked: Vec<ThreadId>,
    calls: Calls,
    placement: Placement,
    looks: Looks,
    /// Threads of the pool's own that have been started, and have yet to join.
    starting: usize,
    /// The thread of the pool's own that went idle last.
    timekeeper: Option<ThreadId>,
    signs: Signs,
    stopped: bool,
    /// The time that workers have spent with a thread, up to the latest decision.
    busy: Duration,
    decided: Time,
}

impl Policy {
    pub(crate) fn new(config: Config, now: Time) -> Self {
        Self {
            config,
            threads: vec![Thread::new(Kind::Permanent, State::Absent, now); config.threads()],
            ranked: Vec::new(),
            calls: Calls::new(config.workers),
            placement: Placement::default(),
            looks: Looks::new(),
            starting: config.threads(),
            timekeeper: None,
            signs: Signs { free: true, ..Signs::default() },
            stopped: false,
            busy: Duration::ZERO,
            decided: now,
        }
    }

    /// Adds a thread. A permanent one brings its number.
    pub(crate) fn join(&mut self, now: Time, kind: Kind, number: Option<ThreadId>) -> ThreadId {
        let vacant = |&id: &ThreadId| self.threads[id].state == State::Absent;
        let id = number.or_else(|| (self.config.threads()..self.threads.len()).find(vacant));
        let id = id.unwrap_or(self.threads.len());
        let mut thread = Thread::new(kind, State::Idle, now);
        if thread.is_own() {
            self.starting -= 1;
        } else {
            (thread.state, thread.sleep) = (State::Foreign, Sleep::Blocked);
        }
        if id == self.threads.len() {
            self.threads.push(thread)
        } else {
            self.threads[id] = thread
        }
        self.ranked.reserve(self.threads.len());
        self.calls.make_room(self.threads.len());
        id
    }

    /// Says which cores the runtime may use.
    pub(crate) fn set_cores(&mut self, cores: &Cores) {
        self.placement.set_cores(cores);
    }

    pub(crate) fn handle(&mut self, now: Time, event: Event) {
        let threads = &mut self.threads;
        match event {
            Event::Queue(worker, waiting) => self.calls.set_queue(worker, waiting),
            Event::Kept => self.looks.keeping = true,
            Event::Started(id) => threads[id].enter(State::Polling, now),
            Event::Polling(id, poll) => threads[id].observe(poll),
            Event::Located(id, core, at) => threads[id].locate(Some(core), at),
            Event::Idle(id) => self.rest(id, now),
            Event::Foreign(id) => threads[id].enter(State::Foreign, now),
            Event::CallBegan(id) => {
                threads[id].enter(State::Polling, now);
                (threads[id].kind, threads[id].aside) = (Kind::Guest, true);
            }
            Event::CallEnded(id) => {
                threads[id].enter(State::Foreign, now);
                threads[id].sleep = Sleep::Blocked;
            }
            Event::Recalled => self.recall(Duration::ZERO, now),
            Event::Blocking(id) => {
                let thread = &mut threads[id];
                (thread.aside, thread.has_blocked) = (true, true);
            }
            Event::Returning(id) => {
                (threads[id].wanted.held, threads[id].sleep) = (true, Sleep::Blocked)
            }
            Event::Returned(id) => threads[id].return_from_blocking(now),
            Event::Sighted(id, sighting, at) => {
                threads[id].sight(sighting, at, self.config.blocked_after());
            }
            Event::Timed(id, used, at) => self.looks.suspicious |= !threads[id].time(used, at),
            Event::Retimed(id, used, at) => threads[id].timed = Some((used, at)),
            Event::Unmovable(id) => threads[id].unmovable = true,
            Event::Looked => self.looks.looked(threads, now),
            Event::Starting => self.starting += 1,
            Event::NotStarted => self.starting -= 1,
            Event::Left(id) => threads[id] = Thread::new(Kind::Guest, State::Absent, now),
            Event::Stop => {
                self.stopped = true;
                let waiting = threads.iter_mut().filter(|it| it.is_own() || it.wanted.held);
                waiting.for_each(|thread| thread.order(Order::Wake(None)));
            }
        }
    }

    fn rest(&mut self, id: ThreadId, now: Time) {
        let thread = &mut self.threads[id];
        if thread.is_busy() {
            thread.enter(State::Idle, now);
        }
        thread.set_paused(None);
        if thread.is_own() {
            self.timekeeper = Some(id);
        } else {
            // tokio starts its workers and its blocking threads alike. Only a worker says it is idle.
            thread.kind = Kind::Io;
        }
    }

    /// Stops waiting for an IO thread that was called this long ago.
    fn recall(&mut self, after: Duration, now: Time) {
        let io = self.threads.iter_mut().filter(|thread| thread.kind == Kind::Io);
        for thread in io.filter(|thread| thread.is_called() && now.since(thread.since) >= after) {
            thread.enter(State::Foreign, now);
        }
    }

    pub(crate) fn decide(&mut self, now: Time, caller: Caller) {
        self.busy = self.busy_time(now);
        self.decided = now;
        if self.stopped {
            return self.dismiss();
        }
        self.recall(ORDER_LAG, now);
        let Self { config, threads, ranked, calls, placement, .. } = self;
        calls.decide(config, threads, caller, now);

        ranked.clear();
        ranked.extend((0..threads.len()).filter(|&id| threads[id].is_busy()));
        ranked.sort_unstable_by_key(|&id| (threads[id].poll.deadline, threads[id].displaced, id));

        calls.fresh.retain(|&id| caller.volunteer != Some(id));
        if config.moves() {
            if !calls.fresh.is_empty() {
                placement.wake(threads, ranked, &calls.fresh, now);
            }
            placement.settle(config, threads, ranked, now);
            // That costs four system calls for each event, and is of use only beside a busy thread.
            if ranked.iter().any(|&id| threads[id].can_run() && threads[id].is_settled(now)) {
                let waiting = threads.iter_mut().filter(|it| it.kind == Kind::Io && !it.is_busy());
                for thread in waiting.filter(|thread| !thread.hastened) {
                    thread.hastened = true;
                    thread.order(Order::Hasten);
                }
            }
        } else {
            calls.fresh.iter().for_each(|&id| threads[id].order(Order::Wake(None)));
        }

        let running = ranked.iter().filter(|&&id| threads[id].can_run()).count();
        self.employ_idle_threads(running, now);
        let Self { config, threads, ranked, calls, placement, looks, .. } = self;
        if config.is_real_time() {
            priorities::assign(threads, ranked, config.top_priority, placement.cores(), now);
        }
        looks.plan(config, threads, calls.deferred, now);
        let (free, contested) = (calls.active < config.workers, running > placement.cores());
        self.signs = Signs { free, watched: looks.is_watching(), contested };
    }

    /// Lets idle threads spin on the cores that are free. If none is, one waits for the next timer,
    /// since the timer thread would have to win a core first, and then win one for this thread too.
    fn employ_idle_threads(&mut self, running: usize, now: Time) {
        let free_workers = self.config.workers.saturating_sub(self.calls.active);
        let free = free_workers.min(self.placement.cores().saturating_sub(running));
        let mut spinners = 0;
        for (id, thread) in self.threads.iter_mut().enumerate() {
            let idle = thread.state == State::Idle;
            let may_spin = idle && thread.kind == Kind::Permanent && spinners < free;
            let spins = may_spin && now.since(thread.since) < self.config.spin;
            if !std::mem::replace(&mut thread.wanted.spin, spins) && spins {
                thread.order(Order::Wake(None));
            }
            spinners += usize::from(thread.wanted.spin);
            thread.wanted.timers = idle && free == 0 && self.timekeeper == Some(id);
        }
    }

    fn dismiss(&mut self) {
        self.looks = Looks::new();
        self.looks.next = self.decided;
        for thread in &mut self.threads {
            thread.set_paused(None);
            let Wanted { priority, .. } = thread.wanted;
            thread.wanted = Wanted {
                check_in_from: Some(Time::DAWN),
                outranked: true,
                priority,
                ..Wanted::default()
            };
        }
    }

    pub(crate) fn wanted(&self, id: ThreadId) -> Wanted {
        let thread = &self.threads[id];
        let call = if let State::Called(call) = thread.state { Some(call) } else { None };
        Wanted { call, ..thread.wanted }
    }

    /// What it was last told of a worker's queue.
    pub(crate) fn queue(&self, worker: usize) -> Option<Waiting> {
        self.calls.queue(worker)
    }

    pub(crate) fn is_starting(&self) -> bool {
        self.starting > 0
    }

    pub(crate) fn active_threads(&self) -> impl Iterator<Item = ThreadId> {
        let is_active = |it: &Thread| (it.is_own() || it.state == State::Polling) && !it.aside;
        (0..self.threads.len()).filter(move |&id| is_active(&self.threads[id]))
    }

    pub(crate) fn is_polling(&self, id: ThreadId) -> bool {
        self.threads[id].state == State::Polling
    }

    /// Whether the pool can do without this thread.
    pub(crate) fn can_spare(&self, id: ThreadId) -> bool {
        self.threads[id].state == State::Idle && !self.lacks_thread(Some(id))
    }

    pub(crate) fn signs(&self) -> Signs {
        self.signs
    }

    pub(crate) fn orders(&self) -> impl Iterator<Item = &Order> {
        self.threads.iter().flat_map(Thread::orders)
    }

    /// Whoever takes an order must carry it out.
    pub(crate) fn take_order(&mut self, can: impl Fn(&Order) -> bool) -> Option<(ThreadId, Order)> {
        let mut threads = self.threads.iter_mut().enumerate();
        threads.find_map(|(id, thread)| Some((id, thread.take_order(&can)?)))
    }

    /// Where the monitor should wake, if that matters.
    pub(crate) fn monitor_cores(&self) -> Option<Cores> {
        self.placement.monitor_cores()
    }

    /// `NEVER` if no look is due. After a stop, the monitor must wake to end.
    pub(crate) fn next_look(&self) -> Time {
        self.looks.next
    }

    /// The jobs whose processor time this look should read first. While they have their cores, it can
    /// leave out most of the sightings, each of which costs ten times as much.
    pub(crate) fn choose_timings(&self) -> SmallVec<[ThreadId; 2 * MOST_SIGHTED]> {
        self.ranked
            .iter()
            .copied()
            .filter(|&id| self.threads[id].alone)
            .take(2 * MOST_SIGHTED)
            .collect()
    }

    /// The threads that this look should ask the kernel about.
    pub(crate) fn choose_sights(&mut self, now: Time) -> SmallVec<[ThreadId; 2 * MOST_SIGHTED]> {
        let mut chosen = SmallVec::new();
        self.looks.choose_sights(&self.config, &mut self.threads, now, |id| chosen.push(id));
        chosen
    }

    /// The polls that have workers, for the background share.
    pub(crate) fn scene(&self, now: Time) -> Scene {
        let mut scene = Scene::new(now);
        let polls = self.threads.iter().filter(|it| it.has_worker()).map(|it| it.poll);
        polls.for_each(|poll| scene.add_poll(poll.began, poll.deadline, poll.origin));
        scene
    }

    /// Says, once, that another IO thread must be woken to wait for sockets.
    pub(crate) fn take_relief(&mut self) -> bool {
        std::mem::take(&mut self.looks.relieve)
    }

    /// Gives, once, each thread whose poll is past the stall threshold, and how long that has lasted.
    pub(crate) fn take_stall(&mut self, now: Time) -> Option<(ThreadId, Duration)> {
        let ages =
            looks::stallable(&self.threads).map(|(id, of)| (id, now.since(of.running_since)));
        let stall = ages.into_iter().find(|age| age.1 >= self.config.stall_threshold)?;
        self.threads[stall.0].stalled = true;
        Some(stall)
    }

    /// Whether an IO thread is in one of our polls.
    pub(crate) fn io_is_polling(&self) -> bool {
        self.threads.iter().any(|thread| thread.kind == Kind::Io && thread.state == State::Polling)
    }

    /// Whether polls that have blocked leave no idle thread, and another may be started.
    pub(crate) fn needs_thread(&self) -> bool {
        self.starting == 0 && !self.stopped && self.lacks_thread(None)
    }

    fn lacks_thread(&self, without: Option<ThreadId>) -> bool {
        let others = || self.threads.iter().enumerate().filter(|(id, _)| Some(*id) != without);
        let own = || others().map(|(_, thread)| thread).filter(|thread| thread.is_own());
        own().all(Thread::is_busy)
            && own().filter(|thread| thread.is_counted()).count() < self.config.threads()
            && own().count() < self.config.threads() + self.config.extras
    }

    pub(crate) fn preemptions(&self) -> u64 {
        self.calls.preemptions
    }

    pub(crate) fn busy_time(&self, now: Time) -> Duration {
        self.busy + now.since(self.decided) * self.calls.active.min(self.config.workers) as u32
    }
}

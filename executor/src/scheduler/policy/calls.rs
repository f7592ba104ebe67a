//! Which threads poll. The polls in progress and the queued tasks are ranked by deadline, and with
//! m workers the first m run.

use presync_sync::__host::Time;

use super::event::{Call, Caller, Kind, Order, Rank, ThreadId, Waiting};
use super::thread::{State, Thread};
use crate::scheduler::constants::{MOST_POLLS, ORDER_LAG};
use crate::scheduler::{Config, Preemption};

#[derive(Clone, Copy, Debug, Default)]
struct Worker {
    waiting: Option<Waiting>,
    /// How many threads poll from its queue. That is more than one during a preemption.
    threads: usize,
    /// One of them will be back at the queue in a moment.
    brief: bool,
}

#[derive(Debug)]
pub(super) struct Calls {
    workers: Vec<Worker>,
    /// The first task of each queue that needs a thread, and its worker, most urgent first.
    firsts: Vec<(Rank, usize)>,
    /// The deadlines of the polls that have a worker, in order.
    polls: Vec<(Time, ThreadId)>,
    /// The threads that the latest decision called.
    pub fresh: Vec<ThreadId>,
    /// How many threads have a worker.
    pub active: usize,
    /// A task was left to a brief poll's thread, so a look must check that it was taken.
    pub deferred: bool,
    pub preemptions: u64,
}

impl Calls {
    pub(super) fn new(workers: usize) -> Self {
        Self {
            workers: vec![Worker::default(); workers],
            firsts: Vec::with_capacity(workers),
            polls: Vec::new(),
            fresh: Vec::with_capacity(2 * workers),
            active: 0,
            deferred: false,
            preemptions: 0,
        }
    }

    pub(super) fn make_room(&mut self, threads: usize) {
        self.polls.reserve(threads);
    }

    pub(super) fn queue(&self, worker: usize) -> Option<Waiting> {
        self.workers[worker].waiting
    }

    pub(super) fn set_queue(&mut self, worker: usize, waiting: Option<Waiting>) {
        self.workers[worker].waiting = waiting;
    }

    pub(super) fn decide(
        &mut self,
        config: &Config,
        threads: &mut [Thread],
        caller: Caller,
        now: Time,
    ) {
        release_held_polls(config, threads, caller, now);
        self.count_threads(threads, now);
        let mut tasks = self.count_tasks(threads, caller, now);
        // A thread that is on its way will take the most urgent task, whichever it was called for.
        let mut called = 0;
        for thread in threads.iter_mut().filter(|thread| thread.is_called()) {
            if let Some((first, _)) = self.firsts.get(called) {
                thread.poll.deadline = thread.poll.deadline.min(first.deadline);
            }
            called += 1;
        }
        self.fresh.clear();
        while called < tasks {
            let (first, worker) = self.firsts[called.min(self.firsts.len() - 1)];
            // One thread too many then polls, until a brief poll ends and its thread gives way.
            let replaces = caller.dense
                && (self.active, called) == (config.workers, 0)
                && self.workers.iter().all(|worker| worker.brief)
                && choose(config, threads, caller) == caller.volunteer;
            let preempts = self.active >= config.workers && !replaces;
            let allowed = !preempts || self.may_preempt(config, threads, called, caller, now);
            let Some(id) = allowed.then(|| choose(config, threads, caller)).flatten() else {
                break;
            };
            self.call(&mut threads[id], worker, preempts, now);
            threads[id].poll.deadline = first.deadline;
            self.fresh.push(id);
            called += 1;
            if threads[id].kind == Kind::Io {
                tasks = self.count_tasks(threads, caller, now);
            }
        }
        self.mark_polls(config, threads);
    }

    fn count_threads(&mut self, threads: &[Thread], now: Time) {
        self.workers.iter_mut().for_each(|worker| (worker.threads, worker.brief) = (0, false));
        self.polls.clear();
        self.active = 0;
        for (id, thread) in threads.iter().enumerate().filter(|(_, thread)| thread.has_worker()) {
            self.active += 1;
            self.workers[thread.worker].threads += 1;
            if thread.state == State::Polling {
                self.workers[thread.worker].brief |= thread.is_brief(now);
                self.polls.push((thread.poll.deadline, id));
            }
        }
        self.polls.sort_unstable();
    }

    /// Returns how many queued tasks could use a thread.
    fn count_tasks(&mut self, threads: &[Thread], caller: Caller, now: Time) -> usize {
        // Waking a thread costs as much as several sockets' tasks, and an IO thread's spell is short.
        let io_polls = |it: &Thread| it.kind == Kind::Io && it.has_worker() && it.is_brief(now);
        let in_spell = !caller.urgent && threads.iter().any(io_polls);
        self.firsts.clear();
        self.deferred = false;
        let mut total = 0;
        for (number, worker) in self.workers.iter().enumerate() {
            let Some(Waiting { first, tasks }) = worker.waiting else { continue };
            if in_spell && first.deadline.is_never() {
                self.deferred = true;
                continue;
            }
            let kept = worker.brief && !caller.urgent && now.since(first.turn) <= ORDER_LAG;
            self.deferred |= kept;
            if tasks > usize::from(kept) {
                total += tasks - usize::from(kept);
                self.firsts.push((first, number));
            }
        }
        self.firsts.sort_unstable();
        // A thread that makes brief polls may go on to a less urgent task before its next scan.
        let job_waits = self.firsts.first().is_some_and(|first| !first.0.deadline.is_never());
        self.deferred |= job_waits && self.workers.iter().any(|worker| worker.brief);
        total
    }

    /// Whether the most urgent task that no called thread will take is to start at once.
    fn may_preempt(
        &mut self,
        config: &Config,
        threads: &[Thread],
        called: usize,
        caller: Caller,
        now: Time,
    ) -> bool {
        let Some((first, _)) = self.firsts.get(called) else { return false };
        let ahead = self.polls.partition_point(|poll| poll.0 <= first.deadline);
        if first.deadline.is_never() || called + ahead >= config.workers {
            return false;
        }
        // Another thread would cost more than a short wait for one that makes brief polls.
        let fresh = now.since(first.turn) <= ORDER_LAG;
        let soon = |(at, poll): (usize, &(Time, ThreadId))| {
            let thread = &threads[poll.1];
            (thread.is_brief(now) && (fresh || at >= ahead)) || (thread.poll.in_burst && fresh)
        };
        if !caller.urgent && self.polls.iter().enumerate().any(soon) {
            self.deferred = true;
            return false;
        }
        let counted = threads.iter().filter(|thread| thread.has_worker() && thread.is_counted());
        config.preemption != Preemption::Off && counted.count() < config.threads()
    }

    fn call(&mut self, thread: &mut Thread, near: usize, preempts: bool, now: Time) {
        let crowding = |&worker: &usize| (self.workers[worker].threads, worker != near);
        let worker = (0..self.workers.len()).min_by_key(crowding).expect("there is a worker");
        // A thread that has only checked in between two polls goes on with the same preemption.
        let preempts = preempts && thread.wanted.check_in_from.is_none();
        self.preemptions += u64::from(preempts);
        self.workers[worker].threads += 1;
        self.active += 1;
        thread.enter(State::Called(Call { worker, preempts }), now);
        thread.worker = worker;
    }

    fn mark_polls(&self, config: &Config, threads: &mut [Thread]) {
        // While a poll is preempted, the others may go on only to tasks that are more urgent.
        let preempted = self.polls.last().filter(|_| self.active > config.workers).map(|it| it.0);
        let preempted = self.polls.get(config.workers).map(|poll| poll.0).or(preempted);
        for thread in threads.iter_mut() {
            // Priorities must follow each poll, and no queue may be left without a thread.
            let shares = preempted.is_none() && self.workers[thread.worker].threads > 1;
            let always = shares || config.is_real_time() || !thread.has_worker();
            let from = if always { Some(Time::DAWN) } else { preempted };
            thread.wanted.check_in_from = match thread.state {
                State::Polling => from,
                // Another thread may take the job that it was called for.
                State::Called(_) if thread.is_own() => preempted,
                _ => None,
            };
            thread.wanted.outranked = false;
        }
        for (polls_ahead, &(deadline, id)) in self.polls.iter().enumerate() {
            let tasks_ahead = self.firsts.partition_point(|first| first.0.deadline < deadline);
            if polls_ahead + tasks_ahead >= config.workers {
                threads[id].wanted.outranked = true;
                threads[id].wanted.check_in_from = Some(Time::DAWN);
            }
        }
    }
}

/// Lets polls return from `block_in_place`, most urgent first, unless too many would then go ahead of
/// them. The kernel spreads a crowd of threads over all the cores, those of jobs too.
fn release_held_polls(config: &Config, threads: &mut [Thread], caller: Caller, now: Time) {
    loop {
        let held = threads.iter().enumerate().filter(|(_, thread)| thread.wanted.held);
        let first = held.map(|(id, thread)| (thread.poll.deadline, thread.poll.began, id)).min();
        let Some((deadline, _, id)) = first else { return };
        let ahead = threads.iter().filter(|it| it.has_worker() && it.poll.deadline <= deadline);
        if config.moves() && ahead.count() >= MOST_POLLS * config.workers {
            return;
        }
        threads[id].return_from_blocking(now);
        if caller.volunteer != Some(id) {
            threads[id].order(Order::Wake(None));
        }
    }
}

/// The idle thread that is cheapest to call. Low numbers go first, so that extra threads can end.
fn choose(config: &Config, threads: &[Thread], caller: Caller) -> Option<ThreadId> {
    // One tokio task polls for us, so one IO thread at a time can.
    let io_is_taken = |thread: &Thread| {
        thread.kind == Kind::Io && (thread.is_called() || thread.state == State::Polling)
    };
    let can_poll = |&id: &ThreadId| {
        let io_can = || !config.is_real_time() && !threads.iter().any(io_is_taken);
        threads[id].state == State::Idle && (threads[id].is_own() || io_can())
    };
    let idle = (0..threads.len()).filter(|&id| threads[id].is_own() && !threads[id].is_busy());
    caller.volunteer.filter(can_poll).or_else(|| idle.min_by_key(|&id| !threads[id].wanted.spin))
}

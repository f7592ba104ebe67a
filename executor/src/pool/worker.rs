//! A thread's loop: poll a task, then choose the next.

use std::cell::Cell;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use presync_sync::__host::{Host, Job, Scoped, Time};

use super::balance::Balance;
use super::idle::Need;
use super::seat::Seat;
use super::share::Share;
use super::{Origin, Pool};
use crate::os::ThreadId;
use crate::ready_queue::Among;
use crate::runtime::Shared;
use crate::task::Runnable;

thread_local!(static WORKER: Scoped<Worker> = const { Scoped::unset() });

/// A task, and the deadline under which it was taken.
pub(super) type Next = (Runnable, Time);

/// The state of a worker or standby thread that only it touches.
pub(crate) struct Worker {
    pub(super) shared: Arc<Shared>,
    pool: Arc<Pool>,
    pub(super) index: usize,
    /// The task just polled, if it was woken meanwhile.
    again: Cell<Option<Runnable>>,
    among: Cell<Among>,
    pub(super) fires_timers: Cell<bool>,
    pub(super) balance: Balance,
    pub(super) share: Option<Share>,
}

impl Worker {
    /// Claims the calling thread's place in the pool. Precedes any task.
    pub(crate) fn new(shared: Arc<Shared>, index: usize) -> Self {
        let pool = shared.pool();
        match index.checked_sub(pool.config.workers) {
            None => pool.idle.bind(index),
            Some(_) => pool.bunk(index).bind(),
        }
        if let Some(priorities) = &mut pool.lock().priorities {
            priorities.enrol(index, ThreadId::current());
        }
        Self {
            share: pool.config.background_share.map(Share::new),
            pool: Arc::clone(pool),
            shared,
            index,
            again: Cell::new(None),
            among: Cell::new(Among::Last),
            fires_timers: Cell::new(false),
            balance: Balance::new(index),
        }
    }

    /// Lends out the calling thread's worker.
    #[inline]
    pub(crate) fn with<R>(read: impl FnOnce(Option<&Worker>) -> R) -> R {
        Scoped::with(&WORKER, read)
    }

    #[inline]
    pub(super) fn pool(&self) -> &Pool {
        &self.pool
    }

    #[inline]
    fn seat(&self) -> &Seat {
        &self.pool().seats[self.index]
    }

    #[inline]
    pub(crate) fn index(&self) -> usize {
        self.index
    }

    #[inline]
    pub(crate) fn serves(&self, host: &dyn Host) -> bool {
        std::ptr::addr_eq(Arc::as_ptr(&self.shared), host)
    }

    #[inline]
    pub(super) fn is_standby(&self) -> bool {
        self.index >= self.pool().config.workers
    }

    #[inline]
    pub(crate) fn origin(&self) -> Origin {
        match self.is_standby() {
            false => Origin::Worker(self.index),
            true if self.fires_timers.get() => Origin::Timer,
            true => Origin::Elsewhere,
        }
    }

    /// Makes a task ready. The one being polled is kept back, for it may well be next again.
    #[inline]
    pub(crate) fn schedule(&self, task: Runnable, woken_while_running: bool) {
        if woken_while_running {
            self.again.set(Some(task));
        } else {
            self.pool().push(task, Among::Last, self.origin());
        }
    }

    /// Whether the running task should step aside. If so, it keeps its turn among its equals.
    #[inline]
    pub(crate) fn steps_aside(&self) -> bool {
        let deadline = self.seat().deadline();
        let outranked = self.pool().signs.bar() < deadline
            || self.owes_background(deadline)
            || self.share.as_ref().is_some_and(Share::turn_is_over)
            || self.pool().is_stopping();
        if outranked {
            self.among.set(Among::First);
        }
        outranked
    }

    /// Runs tasks until shutdown.
    pub(crate) fn run(&self, tokio: &tokio::runtime::Handle) {
        let mut seen = vec![0; self.pool().config.workers + 1];
        let mut next = None;
        // tokio renews its yield budget for each poll of a `block_on`, and in no other public way.
        let one_task = poll_fn(|cx| {
            let Some((task, deadline)) = next.take().or_else(|| self.wait_for_task(&mut seen))
            else {
                return Poll::Ready(());
            };
            self.poll(task, deadline);
            next = self.choose_next();
            if next.is_none() {
                self.seat().end_spell();
                if self.pool().is_stopping() {
                    // Shutdown's wake may have come just before that poll, which used it up.
                    self.shared.registry.wake_all();
                }
            }
            cx.waker().wake_by_ref();
            Poll::Pending
        });
        Scoped::set(&WORKER, self, || tokio.block_on(one_task));
        if let Some(priorities) = &mut self.pool().lock().priorities {
            priorities.dismiss(self.index);
        }
    }

    fn wait_for_task(&self, seen: &mut [u64]) -> Option<Next> {
        let next = if self.is_standby() { self.stand_by() } else { self.search(seen) }?;
        self.seat().note_cpu();
        self.seat().begin_spell();
        self.pool().patrol.begin(&self.shared);
        Some(next)
    }

    #[inline]
    fn poll(&self, task: Runnable, taken_under: Time) {
        let (seat, job): (&Seat, &Job) = (self.seat(), task.metadata());
        seat.begin_poll(job);
        let borrowed_turn = self.share.as_ref().is_some_and(Share::is_running);
        if job.urgency() != taken_under || (seat.deadline() != taken_under && !borrowed_turn) {
            self.pool().reprioritize(job, self.origin());
        }
        self.among.set(Among::Last);
        task.run();
        if let Some(share) = &self.share {
            share.end_turn();
        }
    }

    #[inline]
    fn choose_next(&self) -> Option<Next> {
        let pool = self.pool();
        let mut again = self.again.take();
        if !self.is_standby() && !pool.is_stopping() {
            let (deadline, bar) = (self.seat().deadline(), pool.signs.bar());
            if again.as_ref().is_none_or(|task| task.metadata().urgency() == deadline) {
                if deadline.is_never() && bar.is_never() {
                    match self.next_in_lane(again) {
                        Ok(task) => return Some((task, Time::NEVER)),
                        Err(task) => again = task,
                    }
                } else if deadline < bar && again.is_some() && !self.owes_background(deadline) {
                    // Still the most urgent: the queue would only give it back.
                    return again.map(|task| (task, deadline));
                }
            }
        }
        self.exchange(again, || ())
    }

    /// From one background task to the next, touching nothing that other workers do.
    #[inline]
    fn next_in_lane(&self, again: Option<Runnable>) -> Result<Runnable, Option<Runnable>> {
        self.keep_balance();
        let lane = &self.pool().lanes[self.index];
        let mut tasks = lane.lock();
        let requeued = again.is_some();
        if let Some(task) = again {
            tasks.push(task, self.among.get()).map_err(Some)?;
        }
        let task = tasks.pop();
        task.as_ref().inspect(|task| self.seat().show(Some(task.metadata())));
        let left = tasks.len();
        lane.mark.set(left, Need::Now, 0);
        drop(tasks);
        if requeued && left > 0 {
            self.pool().call_worker(Need::Now);
        }
        task.ok_or(None)
    }

    /// For a searcher: takes the most urgent task that it may. If it gets one, its search has ended.
    pub(super) fn take(&self) -> Option<Next> {
        let searching = Cell::new(true);
        // Before the roster is published: a real-time thread may lose its core to that.
        let next = self.exchange(None, || {
            searching.set(false);
            self.seat().note_cpu();
            self.pool().idle.end_search();
        });
        if next.is_none() && !searching.get() {
            self.pool().idle.begin_search();
        }
        next
    }

    /// Queues `again`, and takes the most urgent task that this thread may run.
    fn exchange(&self, again: Option<Runnable>, on_roster: impl FnOnce()) -> Option<Next> {
        let (pool, among) = (self.pool(), self.among.get());
        let mut state = pool.lock();
        if let Some(Err(background)) = again.map(|task| state.insert(task, among)) {
            drop(state);
            pool.push(background, among, self.origin());
            state = pool.lock();
        }
        state.roster.set(self.index, None);
        // A standby thread is only for preempting, and leaves the rest to workers.
        let allowed = !pool.is_stopping() && (state.roster.is_full() || !self.is_standby());
        let first = state.ready.first().map(|first| first.0);
        let deadline = first.unwrap_or(Time::NEVER);
        let allowed = allowed && state.roster.admits(deadline);
        let background =
            allowed && (first.is_none() || self.owes_background(deadline)) && pool.has_background();
        let next = if allowed && !background { state.ready.pop() } else { None };
        if background || next.is_some() {
            // A background task on its share keeps the late job's deadline, or a standby thread
            // would preempt it at once.
            pool.assign(&mut state, self.index, Some(deadline));
            self.seat().show(next.as_ref().map(|(_, task)| &**task.metadata()));
            on_roster();
        }
        pool.unlock(state, Origin::Elsewhere);
        if background {
            return self.take_background(first.is_some());
        }
        if next.is_none() && self.is_standby() && pool.has_background() {
            pool.call_worker(Need::Now);
        }
        next.map(|(deadline, task)| (task, deadline))
    }

    fn take_background(&self, on_share: bool) -> Option<Next> {
        let (pool, workers) = (self.pool(), self.pool().config.workers);
        let mut task = self.next_in_lane(None).ok();
        for other in (1..workers).map(|step| (self.index + step) % workers) {
            if task.is_none() && self.steal(other, 0) {
                task = self.next_in_lane(None).ok();
            }
        }
        match (task, &self.share) {
            (Some(task), share) => {
                share.iter().filter(|_| on_share).for_each(Share::begin_turn);
                Some((task, Time::NEVER))
            }
            (None, _) => {
                // Another worker was quicker.
                let mut state = pool.lock();
                state.roster.set(self.index, None);
                pool.unlock(state, Origin::Elsewhere);
                None
            }
        }
    }
}

//! A thread's loop: poll a task, then choose the next.

use std::cell::Cell;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use presync_sync::__host::{Among, Host, Job, Scoped, Time};
use tokio::task::coop;

use super::idle::Rest;
use super::share::Share;
use super::{Kind, Native, Slot};
use crate::host::Shared;
use crate::os::signal::Listener;
use crate::os::{self, Slice};
use crate::scheduler::Runnable;
use crate::scheduler::now;
use crate::scheduler::policy::{Standing, Window};
use crate::scheduler::queues::{Balance, Batch, Handed};
use crate::scheduler::{Origin, Pool};

thread_local!(static WORKER: Scoped<Worker> = const { Scoped::unset() });

/// The state of a polling thread that only it touches.
pub(crate) struct Worker {
    pub(super) shared: Arc<Shared>,
    pool: Arc<Pool>,
    index: usize,
    slot: Arc<Slot>,
    pub(super) native: Arc<Native>,
    _listener: Option<Listener>,
    /// It holds a place, as far as it knows.
    pub(super) placed: Cell<bool>,
    /// The task just polled, if it was woken meanwhile.
    pub(super) again: Cell<Option<Runnable>>,
    pub(super) among: Cell<Among>,
    /// The task being polled has finished, and will only wake whoever awaits it.
    pub(super) ending: Cell<bool>,
    /// How many jobs the present poll has made ready.
    pub(in crate::scheduler) woken: Cell<u32>,
    pub(in crate::scheduler) handed: Cell<Option<Handed>>,
    /// When the present poll began, if it is being timed.
    pub(super) timed_from: Cell<Option<Time>>,
    pub(super) window: Cell<Window>,
    pub(super) window_left: Cell<u32>,
    pub(super) window_began: Cell<Time>,
    pub(super) shared_at: Cell<Time>,
    pub(super) rest: Cell<Rest>,
    /// It has had the monitor check on its present spell.
    pub(in crate::scheduler) checked_on: Cell<bool>,
    /// There was a core to spare as it went idle.
    pub(super) may_spin: Cell<bool>,
    pub(super) idle_since: Cell<Time>,
    /// How long the present wait may be and count as short, and how many such it has had.
    pub(super) short_wait: Cell<Duration>,
    pub(super) short_waits: Cell<u32>,
    pub(in crate::scheduler) balance: Balance,
    pub(in crate::scheduler) batch: Batch,
    pub(super) share: Option<Share>,
}

impl Worker {
    /// Adds the calling thread to the pool, as one of its own. That fails if a thread that is
    /// ending still has the last slot.
    pub(crate) fn join(shared: &Arc<Shared>, number: usize) -> Option<Self> {
        let worker = Self::new(shared, Kind::Own, Some(number));
        if worker.is_none() {
            shared.pool().uncount_thread();
        }
        worker
    }

    pub(super) fn new(shared: &Arc<Shared>, kind: Kind, number: Option<usize>) -> Option<Self> {
        let pool = shared.pool();
        let native = Native::new(kind, os::Thread::current(), pool.gate());
        let index = pool.enrol(&native, number)?;
        let slot = pool.make_slot(index)?;
        // For its signal handler. A guest has none here, since its slot changes.
        native.slot.get_or_init(|| Arc::clone(slot));
        Some(Self {
            _listener: pool.listen(&native),
            index,
            slot: Arc::clone(slot),
            native,
            share: pool.config.background_share.map(Share::new),
            pool: Arc::clone(pool),
            shared: Arc::clone(shared),
            placed: Cell::new(false),
            again: Cell::new(None),
            among: Cell::new(Among::Last),
            ending: Cell::new(false),
            woken: Cell::new(0),
            handed: Cell::new(None),
            timed_from: Cell::new(None),
            window: Cell::new(Window::ONE),
            window_left: Cell::new(1),
            window_began: Cell::new(Time::DAWN),
            shared_at: Cell::new(Time::DAWN),
            rest: Cell::new(Rest::UntilCalled),
            checked_on: Cell::new(false),
            may_spin: Cell::new(false),
            idle_since: Cell::new(Time::DAWN),
            short_wait: Cell::new(Duration::ZERO),
            short_waits: Cell::new(0),
            balance: Balance::default(),
            batch: Batch::default(),
        })
    }

    /// Lends out the calling thread's worker.
    #[inline]
    pub(crate) fn with<R>(read: impl FnOnce(Option<&Worker>) -> R) -> R {
        Scoped::with(&WORKER, read)
    }

    pub(super) fn as_current<R>(&self, work: impl FnOnce() -> R) -> R {
        Scoped::set(&WORKER, self, work)
    }

    #[inline]
    pub(in crate::scheduler) fn pool(&self) -> &Pool {
        &self.pool
    }

    #[inline]
    pub(in crate::scheduler) fn slot(&self) -> &Slot {
        &self.slot
    }

    #[inline]
    pub(in crate::scheduler) fn index(&self) -> usize {
        self.index
    }

    #[inline]
    pub(in crate::scheduler) fn window(&self) -> Window {
        self.window.get()
    }

    /// Whether its polls are so short that it does not time each.
    #[inline]
    pub(crate) fn is_brisk(&self) -> bool {
        self.window.get().is_brisk()
    }

    /// Its number in events, from zero.
    #[inline]
    pub(crate) fn number(&self) -> usize {
        self.index - 1
    }

    #[inline]
    pub(crate) fn serves(&self, host: &dyn Host) -> bool {
        std::ptr::addr_eq(Arc::as_ptr(&self.shared), host)
    }

    #[inline]
    pub(in crate::scheduler) fn is_placed(&self) -> bool {
        self.placed.get()
    }

    #[inline]
    pub(in crate::scheduler) fn poll_is_ending(&self) -> bool {
        self.ending.get()
    }

    #[inline]
    pub(crate) fn origin(&self) -> Origin {
        let brief = self.placed.get() && (self.slot().is_brief() || self.is_in_burst());
        if brief { Origin::Brief } else { self.pool.origin() }
    }

    /// Makes a task ready. The one being polled is kept back, for it may well be next again.
    #[inline]
    pub(crate) fn schedule(&self, task: Runnable, woken_while_running: bool) {
        if woken_while_running { self.again.set(Some(task)) } else { self.push(task) }
    }

    /// Whether the running task should step aside. If so, it keeps its turn among its equals.
    #[inline]
    pub(crate) fn steps_aside(&self) -> bool {
        let (slot, pool) = (self.slot(), self.pool());
        let deadline = slot.deadline();
        let outranked = pool.signs.bar().min(self.earliest_kept()) < deadline
            || self.owes_background(deadline)
            || self.share.as_ref().is_some_and(Share::turn_is_over);
        if outranked {
            self.among.set(Among::First);
        }
        outranked
    }

    /// Called before an unclaimed output is dropped, which is more of the task's code.
    #[inline]
    pub(crate) fn note_unfinished() {
        Self::with(|worker| _ = worker.inspect(|worker| worker.ending.set(false)));
    }

    /// Runs `work` without a place.
    pub(crate) fn step_aside<R>(&self, work: impl FnOnce() -> R) -> R {
        struct Return<'a>(&'a Worker);
        impl Drop for Return<'_> {
            fn drop(&mut self) {
                self.0.placed.set(true);
                self.0.slot().note_overrun();
                self.0.pool.restand(self.0.index, Standing::Placed);
            }
        }
        let _return = self.placed.replace(false).then(|| {
            self.pool.restand(self.index, Standing::Aside);
            Return(self)
        });
        work()
    }

    /// Runs tasks until shutdown, or until the pool has threads to spare.
    pub(crate) fn run(&self, tokio: &tokio::runtime::Handle) {
        self.go_idle(self.pool.lock());
        let mut next = None;
        // tokio renews its yield budget for each poll of a `block_on`.
        let some_tasks = poll_fn(|cx| {
            while let Some(task) = next.take().or_else(|| self.wait_for_task()) {
                // For one unit of that budget, this renews it in a third of the time as it drops.
                let refill = self.window.get().is_brisk().then(|| coop::poll_proceed(cx));
                self.poll(task);
                next = self.choose_next();
                if refill.is_none() {
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
            }
            Poll::Ready(())
        });
        self.as_current(|| tokio.block_on(some_tasks));
    }

    #[cold]
    fn wait_for_task(&self) -> Option<Runnable> {
        while self.sleep() && !self.pool.is_stopping() {
            if let Some(task) = self.begin_spell() {
                return Some(task);
            }
        }
        None
    }

    #[inline]
    pub(super) fn poll(&self, task: Runnable) {
        let untimed = self.slot().is_brief() && self.window.get().is_brisk();
        self.timed_from.set(if untimed { None } else { Some(self.prepare(task.metadata())) });
        self.among.set(Among::Last);
        task.run();
        self.ending.set(false);
        self.woken.set(0);
        if let Some(share) = &self.share {
            share.end_turn();
        }
    }

    /// Readies the thread for a poll that may be long, and returns the time.
    #[inline(never)]
    fn prepare(&self, task: &Job) -> Time {
        let (pool, slot) = (self.pool(), self.slot());
        slot.set_core(os::current_core());

        let (history, deadline) = (self.expected(task), slot.deadline());
        let (long, background) = (history.is_long(), deadline.is_never());
        if long && !background {
            self.clear_core();
        }
        // A short slice wins a core on waking, and would keep others from winning it in turn.
        if long || (background && !slot.is_brief()) {
            pool.set_slice(&self.native, Slice::Default);
        }
        let now = now();
        if !background {
            pool.note_job(now);
        }
        slot.set_stamp(now);
        slot.expect_end(now + history.allowance(deadline.since(now)));
        now
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.pool.discharge(self.index);
    }
}

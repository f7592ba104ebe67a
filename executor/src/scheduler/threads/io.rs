//! The embedded tokio runtime's workers, which wait for sockets and run libraries' tasks.
//!
//! Waking a second thread for each event would cost more than handling a small message. So when a
//! socket wakes a task that is not long and a place is free, the IO thread takes that place and
//! polls for a short spell.
//!
//! Nobody waits for sockets while that thread is busy, with our polls or a library's. If that
//! lasts, the monitor wakes another of tokio's workers to.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Duration;

use presync_sync::__host::{Among, Job, Lock, LockGuard, Time};
use smallvec::SmallVec;
use tokio::sync::Notify;
use tokio::task::coop;

use super::{Kind, Worker};
use crate::os::{self, Slice};
use crate::runtime;
use crate::scheduler::now;
use crate::scheduler::policy::{History, Standing, Window};
use crate::scheduler::pool::State;
use crate::scheduler::signs::Concern;
use crate::scheduler::{Origin, Pool};

/// How long an IO thread polls before it goes back to the sockets.
const SPELL: Duration = Duration::from_micros(200);
/// Events are dense once this many in a row have each come within `GAP` of the last.
const STREAK: u32 = 8;
const GAP: Duration = Duration::from_micros(100);
/// A tokio task that is woken by another waits in a slot that no other thread can take from, so a
/// long poll of ours would trap it. tokio stops using that slot after this many such wakes in a row.
const HOPS: u8 = 3;

/// Where an IO thread is in taking a place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Visit {
    None,
    /// Since then a place has been kept for it to take at the next event. It counts as called.
    Reserved(Time),
    /// It is on its way, and counts as called.
    Called(Time),
    /// It is polling, or has yet to find that it is no longer called.
    Busy,
}

#[derive(Debug, Default)]
pub(crate) struct Shared {
    /// Two tokio tasks wake each other through these, and the last one woken polls for us.
    relay: [Notify; 2],
    hops: AtomicU8,
    /// Events are dense, and each takes a core from a worker for a moment. It would be cheaper for
    /// the IO thread to have that worker's place.
    wants_place: AtomicBool,
    /// A hint of [`Visit::Reserved`].
    reserved: AtomicBool,
    /// Wakes a tokio task that does nothing, and so a worker that then waits for sockets.
    relief: Notify,
    /// A worker has woken since one last went to sleep, so none may be waiting for sockets.
    unwatched: AtomicBool,
}

/// The tasks that an IO thread has polled since it last slept. tokio holds back the wakes of those
/// that yielded to it until then, so if the thread is kept busy, the monitor wakes them all.
#[derive(Debug, Default)]
pub(crate) struct Visited(Lock<SmallVec<[Waker; 8]>>);

impl Visited {
    fn take(&self) -> SmallVec<[Waker; 8]> {
        std::mem::take(&mut *self.0.lock())
    }

    pub(in crate::scheduler) fn wake(&self) {
        self.take().into_iter().for_each(Waker::wake);
    }
}

thread_local! {
    static WORKER: RefCell<Option<Worker>> = const { RefCell::new(None) };
    /// The address of the pool whose IO thread this is, while tokio has it waiting for events.
    static WAITING_FOR: Cell<usize> = const { Cell::new(0) };
    /// The length of the present streak of events, and when the last came.
    static EVENTS: Cell<(u32, Time)> = const { Cell::new((0, Time::DAWN)) };
}

impl Shared {
    /// For the thread that is in tokio's driver, so that the relay runs there.
    pub(in crate::scheduler) fn call(&self) {
        self.hops.store(0, Relaxed);
        self.relay[0].notify_one();
    }

    /// For the monitor, when an IO thread has been busy for long.
    pub(in crate::scheduler) fn relieve(&self) {
        if self.unwatched.swap(false, SeqCst) {
            self.relief.notify_one();
        }
    }
}

fn suits_io_thread(task: &Job) -> bool {
    let history = History::of(task);
    !history.is_unknown() && !history.is_long()
}

/// The origin of a wake of `task`, if it comes from a socket and the IO thread could poll it.
#[inline]
pub(crate) fn origin(pool: &Pool, task: &Job) -> Option<Origin> {
    if WAITING_FOR.get() != std::ptr::from_ref(pool).addr() || !suits_io_thread(task) {
        return None;
    }
    if pool.io.reserved.load(Relaxed) && pool.io.reserved.swap(false, Relaxed) {
        let mut state = pool.lock();
        if let Visit::Reserved(_) = state.crew.visit {
            state.set_visit(Visit::Called(now()));
            drop(state);
            pool.io.call();
        }
    } else if !pool.signs.vacant.get() {
        let ((streak, last), now) = (EVENTS.get(), now());
        let streak = if now.since(last) < GAP { streak + 1 } else { 0 };
        EVENTS.set((streak % STREAK, now));
        if streak == STREAK {
            pool.io.wants_place.store(true, Relaxed);
        }
    }
    Some(Origin::Driver)
}

/// Has tokio's workers tell the pool when they sleep and wake.
pub(crate) fn configure(tokio: &mut tokio::runtime::Builder, shared: &Arc<runtime::Shared>) {
    let weak = Arc::downgrade(shared);
    tokio.worker_threads(shared.pool().config.io_threads());
    tokio.on_thread_park(move || going_to_sleep(&weak)).on_thread_unpark(woken);
}

pub(crate) fn start(tokio: &tokio::runtime::Runtime, pool: &Arc<Pool>) {
    for side in [0, 1] {
        tokio.spawn(relay(Arc::clone(pool), side));
    }
    let pool = Arc::clone(pool);
    tokio.spawn(async move {
        loop {
            pool.io.relief.notified().await;
        }
    });
}

/// Waits for tokio's workers to join the pool, which each does as it first sleeps. A library's task
/// that one took before that would go unwatched.
pub(crate) fn await_workers(pool: &Pool) {
    // A start hook may keep them for as long as it likes.
    let until = now() + Duration::from_millis(100);
    while pool.lock().crew.io_threads() < pool.config.io_threads() && now() < until {
        std::thread::sleep(Duration::from_micros(50));
    }
}

/// For a thread of tokio's that is ending.
pub(crate) fn leave() {
    drop(WORKER.take());
}

/// The role goes with the sleep, since tokio's `block_in_place` moves a worker to another thread.
fn going_to_sleep(shared: &Weak<runtime::Shared>) {
    if WORKER.with_borrow(Option::is_none) {
        WORKER.set(shared.upgrade().and_then(|shared| Worker::new(&shared, Kind::Io, None)));
        os::tighten_timers();
    }
    with_worker(|worker| {
        let pool = worker.pool();
        drop(worker.native.visited.take());
        pool.set_slice(&worker.native, Slice::Short);
        let mut state = pool.lock();
        worker.native.waits_for_io.store(true, Relaxed);
        pool.end_pause(&mut state, worker.index());
        state.roster.stand(worker.index(), None);
        pool.io.unwatched.store(false, SeqCst);
        pool.relax_monitor(&state);
        pool.unlock(state, Origin::Elsewhere);
        WAITING_FOR.set(std::ptr::from_ref(pool).addr());
    });
}

fn woken() {
    WAITING_FOR.set(0);
    with_worker(|worker| {
        let pool = worker.pool();
        worker.slot().set_core(os::current_core());
        worker.slot().set_stamp(now());
        let mut state = pool.lock();
        worker.native.waits_for_io.store(false, Relaxed);
        state.roster.stand(worker.index(), Some(Standing::Library));
        pool.io.unwatched.store(true, SeqCst);
        pool.ask_monitor(Concern::Sockets);
        pool.unlock(state, Origin::Elsewhere);
    });
}

fn with_worker<R>(run: impl FnOnce(&Worker) -> R) -> Option<R> {
    WORKER.with_borrow(|worker| worker.as_ref().map(run))
}

/// It never yields, since tokio would answer that by waking another of its workers.
async fn relay(pool: Arc<Pool>, side: usize) {
    let io = &pool.io;
    loop {
        io.relay[side].notified().await;
        if io.hops.fetch_add(1, Relaxed) < HOPS {
            io.relay[1 - side].notify_one();
        } else if with_worker(Worker::visit).is_none() {
            let mut state = pool.lock();
            state.set_visit(Visit::None);
            pool.unlock(state, Origin::Elsewhere);
        }
    }
}

impl Visit {
    pub(in crate::scheduler) fn called_since(self) -> Option<Time> {
        match self {
            Self::Reserved(since) | Self::Called(since) => Some(since),
            Self::None | Self::Busy => None,
        }
    }
}

impl State {
    pub(super) fn set_visit(&mut self, to: Visit) {
        let from = std::mem::replace(&mut self.crew.visit, to);
        self.roster.called += usize::from(to.called_since().is_some());
        self.roster.called -= usize::from(from.called_since().is_some());
    }

    pub(super) fn io_can_visit(&self) -> bool {
        self.crew.visit == Visit::None && !self.means.is_real_time()
    }

    /// Stops waiting for an IO thread that has no event, or is in a library's long poll.
    #[inline]
    pub(in crate::scheduler) fn recall_io(&mut self) {
        match self.crew.visit {
            Visit::Reserved(since) if now().since(since) > GAP => self.set_visit(Visit::None),
            Visit::Called(since) if now().since(since) > SPELL => self.set_visit(Visit::Busy),
            _ => {}
        }
    }
}

impl Worker {
    /// Whether this thread, between two brief polls, is to leave its place to the IO thread.
    #[inline]
    pub(super) fn makes_way_for_io(&self, state: &mut State) -> bool {
        let io = &self.pool().io;
        let wanted = io.wants_place.load(Relaxed) && self.slot().is_brief();
        let makes_way = wanted && io.wants_place.swap(false, Relaxed) && state.io_can_visit();
        if makes_way {
            self.reserve_place(state);
        }
        makes_way
    }

    fn reserve_place(&self, state: &mut State) {
        state.set_visit(Visit::Reserved(now()));
        self.pool().io.reserved.store(true, Relaxed);
        self.pool().ask_monitor(Concern::Brief);
    }

    /// Polls for a spell, if this thread is still wanted for that.
    fn visit(&self) {
        let (pool, mut state) = (self.pool(), self.pool().lock());
        if !matches!(state.crew.visit, Visit::Called(_)) {
            return state.set_visit(Visit::None);
        }
        // It counts as called until the spell begins.
        state.crew.visit = Visit::Busy;
        drop(state);
        pool.io.wants_place.store(false, Relaxed);
        // Its polls make system calls, beside which timing each is cheap.
        self.window.set(Window::ONE);
        let until = now() + SPELL;
        self.as_current(|| {
            let mut next = self.begin_spell();
            while let Some(task) = next.take() {
                if !suits_io_thread(task.metadata()) {
                    return self.give_back(Some(task), Among::First, pool.lock());
                }
                let waker = task.waker();
                self.poll_only(task);
                self.native.visited.0.lock().push(waker);
                if !coop::has_budget_remaining() || now() >= until {
                    let mut state = pool.lock();
                    // If events are dense, the next is at hand. If not, another poller will notice.
                    if state.roster.placed().any(|entry| {
                        entry.thread != self.index() && pool.slot(entry.thread).is_brief()
                    }) {
                        self.reserve_place(&mut state);
                    }
                    return self.give_back(self.again.take(), self.among.get(), state);
                }
                next = self.choose_next();
            }
        });
    }

    pub(super) fn return_to_tokio(&self, mut state: LockGuard<'_, State>) {
        let pool = self.pool();
        if state.crew.visit == Visit::Busy {
            state.set_visit(Visit::None);
        }
        pool.end_pause(&mut state, self.index());
        // A fresh entry, so that the monitor does not take its spells for one long poll.
        state.roster.stand(self.index(), None);
        state.roster.stand(self.index(), Some(Standing::Library));
        pool.unlock(state, Origin::Elsewhere);
    }
}

//! The embedded tokio runtime's workers, which wait for sockets and run libraries' tasks.
//!
//! Waking a second thread for each event would cost more than handling a small message. So when a
//! socket wakes a task that is not long and is due a place, the IO thread takes that place and polls
//! for a short spell. While events keep coming it keeps the place, and looks at the sockets between
//! spells, so that no event has to wake anyone.
//!
//! Nobody waits for sockets while that thread is busy, with our polls or a library's. If that
//! lasts, the monitor wakes another of tokio's workers to.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, OnceLock, Weak};
use std::task::Waker;
use std::time::Duration;

use presync_sync::__host::{Among, Job, Lock, LockGuard, Time};
use smallvec::SmallVec;
use tokio::sync::Notify;
use tokio::task::coop;

use super::{Kind, Worker};
use crate::host;
use crate::os::{self, Doorbell, Slice};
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
    /// Calls the IO thread from outside the driver.
    doorbell: OnceLock<Doorbell>,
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
    /// A socket has woken a task since this thread's last spell began.
    static HAD_EVENT: Cell<bool> = const { Cell::new(false) };
}

impl Shared {
    /// For the thread that is in tokio's driver, so that the relay runs there.
    pub(in crate::scheduler) fn call(&self) {
        self.start_relay(0);
    }

    fn start_relay(&self, hops_made: u8) {
        self.hops.store(hops_made, Relaxed);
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
    HAD_EVENT.set(true);
    if !pool.signs.vacant.get() {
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
pub(crate) fn configure(tokio: &mut tokio::runtime::Builder, shared: &Arc<host::Shared>) {
    let weak = Arc::downgrade(shared);
    tokio.worker_threads(shared.pool().config.io_threads());
    tokio.on_thread_park(move || going_to_sleep(&weak)).on_thread_unpark(woken);
}

pub(crate) fn start(tokio: &tokio::runtime::Runtime, pool: &Arc<Pool>) {
    for side in [0, 1] {
        tokio.spawn(relay(Arc::clone(pool), side));
    }
    let answering = Arc::clone(pool);
    if let Some(doorbell) = Doorbell::new(tokio.handle(), move || answering.io.start_relay(1)) {
        pool.io.doorbell.get_or_init(|| doorbell);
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
    while pool.lock().crew.count(Kind::Io) < pool.config.io_threads() && now() < until {
        std::thread::sleep(Duration::from_micros(50));
    }
}

/// For a thread of tokio's that is ending, or has gone on to blocking calls.
pub(crate) fn leave() {
    WORKER.take().inspect(|worker| worker.pool().set_slice(&worker.native, Slice::Default));
}

/// The role goes with the sleep, since tokio's `block_in_place` moves a worker to another thread.
fn going_to_sleep(shared: &Weak<host::Shared>) {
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
    pub(in crate::scheduler) fn is_called(self) -> bool {
        matches!(self, Self::Called(_))
    }
}

impl State {
    pub(super) fn set_visit(&mut self, to: Visit) {
        let from = std::mem::replace(&mut self.crew.visit, to);
        self.roster.called += usize::from(to.is_called());
        self.roster.called -= usize::from(from.is_called());
    }

    pub(super) fn io_can_visit(&self) -> bool {
        self.crew.visit == Visit::None && !self.means.is_real_time()
    }

    /// Stops waiting for an IO thread that is in a library's long poll.
    #[inline]
    pub(in crate::scheduler) fn recall_io(&mut self) {
        if matches!(self.crew.visit, Visit::Called(since) if now().since(since) > SPELL) {
            self.set_visit(Visit::Busy);
        }
    }
}

impl Worker {
    /// Whether this thread, between two brief polls, is to leave its place to the IO thread.
    #[inline]
    pub(super) fn makes_way_for_io(&self, state: &mut State) -> bool {
        let io = &self.pool().io;
        let wanted = io.wants_place.load(Relaxed) && self.slot().is_brief();
        wanted
            && io.wants_place.swap(false, Relaxed)
            && state.io_can_visit()
            && self.keep_place_for_io(state)
    }

    /// Says whether it could. The caller is about to leave that place.
    fn keep_place_for_io(&self, state: &mut State) -> bool {
        let Some(doorbell) = self.pool().io.doorbell.get() else { return false };
        state.set_visit(Visit::Called(now()));
        self.pool().ask_monitor(Concern::Brief);
        doorbell.ring();
        true
    }

    /// Polls for a spell, if this thread is still wanted for that.
    fn visit(&self) {
        let (pool, mut state) = (self.pool(), self.pool().lock());
        if !state.crew.visit.is_called() {
            return state.set_visit(Visit::None);
        }
        // It counts as called until the spell begins.
        state.crew.visit = Visit::Busy;
        drop(state);
        pool.io.wants_place.store(false, Relaxed);
        // Its polls make system calls, beside which timing each is cheap.
        self.window.set(Window::ONE);
        let (until, had_event) = (now() + SPELL, HAD_EVENT.take());
        self.as_current(|| {
            let mut next = self.begin_spell();
            while let Some(task) = next.take() {
                if !suits_io_thread(task.metadata()) {
                    return self.give_back(Some(task), Among::First, pool.lock());
                }
                let waker = task.waker();
                self.poll(task);
                self.native.visited.0.lock().push(waker);
                if !coop::has_budget_remaining() || self.slot().stamp() >= until {
                    let mut state = pool.lock();
                    if had_event {
                        self.keep_place_for_io(&mut state);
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

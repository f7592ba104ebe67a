//! The embedded tokio runtime's workers, which wait for sockets and run libraries' tasks.
//!
//! Waking a second thread for each event would cost more than handling a small message. So when a
//! socket wakes a brief task, the IO thread offers to poll it. If it is called, it polls brief tasks
//! for [`ORDER_LAG`] at most, and then goes back to the sockets. While events keep coming it keeps its
//! worker meanwhile. No thread then sleeps on the sockets, so no event has to wake one.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use presync_sync::__host::Time;

use super::guest;
use super::poller::Poller;
use super::wakes::{Source, set_source};
use crate::os::Doorbell;
use crate::scheduler::Pool;
use crate::scheduler::constants::{BRIEF, ORDER_LAG};
use crate::scheduler::policy::{Caller, Event, History, News};
#[cfg(feature = "tower")]
use crate::scheduler::queues::{Runnable, set_history};

thread_local! {
    static POLLER: RefCell<Option<Rc<Poller>>> = const { RefCell::new(None) };
    /// When a socket last woke a brief task on this thread.
    static LAST_EVENT: Cell<Time> = const { Cell::new(Time::DAWN) };
    /// It has rung the doorbell, and so will not sleep.
    static KEEPS_WORKER: Cell<bool> = const { Cell::new(false) };
}

fn poller() -> Option<Rc<Poller>> {
    POLLER.try_with(|poller| poller.borrow().clone()).ok().flatten()
}

/// Has tokio's workers tell the pool when they sleep and wake.
pub(crate) fn configure(tokio: &mut tokio::runtime::Builder, pool: &Arc<Pool>) {
    tokio.worker_threads(pool.config().io_threads());
    let pool = Arc::downgrade(pool);
    tokio.on_thread_park(move || _ = pool.upgrade().inspect(going_to_sleep));
    tokio.on_thread_unpark(woken);
}

pub(crate) fn start(tokio: &tokio::runtime::Runtime, pool: &Arc<Pool>) {
    for side in [0, 1] {
        let pool = Arc::clone(pool);
        tokio.spawn(async move { pool.relay.run(side, || poll_if_called(&pool)).await });
    }
    let answering = Arc::clone(pool);
    if let Some(doorbell) = Doorbell::new(tokio.handle(), move || answering.relay.start(1)) {
        pool.relay.doorbell.get_or_init(|| doorbell);
    }
    let pool = Arc::clone(pool);
    tokio.spawn(async move { pool.relay.await_reliefs().await });
}

/// For a thread of tokio's that is ending.
pub(crate) fn leave() {
    if let Some(poller) = POLLER.take() {
        drop(poller.pool().relay.take_polled(|id| id == poller.member.id));
    }
    guest::leave();
}

/// Any of tokio's threads may become a worker, when `block_in_place` takes another away.
fn going_to_sleep(pool: &Arc<Pool>) {
    let poller = poller().unwrap_or_else(|| {
        let poller = Rc::new(Poller::new(guest::join(pool)));
        POLLER.set(Some(Rc::clone(&poller)));
        poller
    });
    let member = &poller.member;
    drop(pool.relay.take_polled(|id| id == member.id));
    member.slot.slice.going_to_sleep();
    if !KEEPS_WORKER.take() {
        member.report(Event::Idle, Caller::default());
    }
    set_source(pool, Some(Source::Sockets));
}

fn woken() {
    let Some(poller) = poller() else { return };
    let (pool, member) = (poller.pool(), &poller.member);
    set_source(pool, None);
    member.slot.slice.woken(&member.slot.os);
    if member.slot.wanted().call.is_none() {
        member.report(Event::Foreign, Caller::default());
    }
}

/// For an IO thread on which a socket has woken a brief task.
pub(super) fn offer(news: News) {
    let Some(poller) = poller() else { return };
    let (pool, member) = (poller.pool(), &poller.member);
    let is_called = || member.slot.wanted().call.is_some();
    let now = poller.now();
    let dense = now.since(LAST_EVENT.replace(now)) < BRIEF;
    // Once it is called, the policy hears of all these tasks as it starts.
    if !is_called() && (dense || news != News::None) {
        // It says again that it is idle, for a thread that was recalled may not have woken since.
        member.report(Event::Idle, Caller { dense, ..Caller::volunteer(member.id) });
        if is_called() {
            pool.relay.start(0);
        }
    }
}

/// Makes a new task's first poll inside the library's poll that has spawned it, and without a worker.
/// That is for a task that is known to be brief, for which waking two threads would cost more than
/// its own work. Gives the task back if this is no IO thread, or cannot be spared.
///
/// The policy takes such a poll for the library's. So it is not made where background work can be
/// stopped, with the task's locks held, and one IO thread is always left in case the others' turn out long.
#[cfg(feature = "tower")]
pub(crate) fn poll_in_place(pool: &Pool, task: Runnable) -> Result<(), Runnable> {
    use std::sync::atomic::Ordering::Relaxed;

    let (config, in_place) = (pool.config(), &pool.relay.in_place);
    let is_ours = poller().is_some_and(|poller| std::ptr::eq(poller.pool(), pool));
    let can =
        is_ours && Poller::with(|it| it.is_none()) && !config.is_real_time() && !config.pauses;
    let enter = |polls: usize| (polls + 1 < config.io_threads()).then_some(polls + 1);
    if !can || in_place.fetch_update(Relaxed, Relaxed, enter).is_err() {
        return Err(task);
    }
    set_history(task.metadata(), History::default().after(BRIEF));
    task.run();
    in_place.fetch_sub(1, Relaxed);
    Ok(())
}

fn poll_if_called(pool: &Pool) {
    let called = poller().and_then(|poller| Some((poller.member.slot.wanted().call?, poller)));
    let Some((call, poller)) = called else {
        // Another of tokio's threads has taken the relay from the one that was called.
        return pool.dispatcher.tell(Some(Event::Recalled), Caller::default());
    };
    KEEPS_WORKER.set(false);
    let mut next = poller.answer(call, History::is_brief);
    let until = poller.now() + ORDER_LAG;
    let had_event = poller.now().since(LAST_EVENT.get()) < ORDER_LAG;
    while let Some(task) = next {
        pool.relay.note_polled(poller.member.id, task.waker());
        poller.poll(task);
        next = (poller.now() < until).then(|| poller.next(History::is_brief)).flatten();
    }
    poller.finish();
    let member = &poller.member;
    if let Some(doorbell) =
        pool.relay.doorbell.get().filter(|_| had_event && poller.has_brief_task())
    {
        member.report(Event::Idle, Caller { urgent: true, ..Caller::volunteer(member.id) });
        if member.slot.wanted().call.is_some() {
            KEEPS_WORKER.set(true);
            return doorbell.ring();
        }
    }
    member.report(Event::Foreign, Caller::default());
}

//! The current-thread runtime, on real or virtual time.
//!
//! One task of a tokio `current_thread` runtime polls all of ours. So they, libraries' tasks and
//! the future of `block_on` take turns on the thread that calls it.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use presync_sync::__host::{Among, Host, Job, Lock, Time};
use tokio::sync::Notify;

use super::{Backend, Shared};
use crate::metrics::Load;
use crate::scheduler::JobQueue;
use crate::sim::Stepper;
use crate::task::Runnable;
use crate::yield_now;

/// How the rest of a runtime reaches the tokio task that polls for it.
#[derive(Debug, Default)]
pub(crate) struct Driver {
    wake: Notify,
    /// tokio had nothing to do, and no `block_on` future has been polled since.
    idle: AtomicBool,
    /// Calls of `spawn_blocking` in progress, which virtual time waits for.
    blocking: AtomicUsize,
}

impl Driver {
    pub(super) fn wake(&self) {
        self.wake.notify_one();
    }

    pub(super) fn note_activity(&self) {
        self.idle.store(false, SeqCst);
    }
}

/// Keeps virtual time from moving while it lives.
pub(crate) struct HoldTime(Arc<Driver>);

impl HoldTime {
    pub(crate) fn new(driver: &Arc<Driver>) -> Self {
        driver.blocking.fetch_add(1, SeqCst);
        Self(Arc::clone(driver))
    }
}

impl Drop for HoldTime {
    fn drop(&mut self) {
        self.0.note_activity();
        self.0.blocking.fetch_sub(1, SeqCst);
        self.0.wake();
    }
}

/// The run queue on real time. Background tasks are in it too, last.
pub(crate) struct OneThreadQueue(Lock<State>);

struct State {
    ready: JobQueue,
    /// Where the task being polled goes if it is woken meanwhile.
    running: Option<(u64, Among)>,
    polls: u64,
    busy: Duration,
    closed: bool,
}

impl OneThreadQueue {
    pub(super) fn new() -> Self {
        let (ready, busy) = (JobQueue::default(), Duration::ZERO);
        Self(Lock::new(State { ready, running: None, polls: 0, busy, closed: false }))
    }

    /// After shutdown the task is dropped instead.
    pub(super) fn push(&self, task: Runnable) {
        let mut state = self.0.lock();
        if state.closed {
            drop(state);
            return drop(task);
        }
        let own = state.running.filter(|running| running.0 == task.metadata().number());
        state.ready.push(task, own.map_or(Among::Last, |running| running.1));
    }

    pub(super) fn reprioritize(&self, job: &Job) {
        let mut state = self.0.lock();
        if let Some(task) = state.ready.take_outdated(job) {
            state.ready.push(task, Among::Last);
        }
    }

    /// Whether the running task should step aside. If so, it keeps its turn among its equals.
    pub(super) fn steps_aside(&self, task: &Job) -> bool {
        let mut state = self.0.lock();
        let outranked = state.ready.earliest() < task.urgency();
        if outranked {
            state.running = Some((task.number(), Among::First));
        }
        outranked
    }

    pub(super) fn pop(&self) -> Option<Runnable> {
        let mut state = self.0.lock();
        let task = state.ready.pop()?;
        (state.running, state.polls) = (None, state.polls + 1);
        Some(task)
    }

    pub(super) fn close(&self) {
        self.0.lock().closed = true;
    }

    pub(super) fn load(&self) -> Load {
        let state = self.0.lock();
        let State { polls, busy, .. } = *state;
        Load { workers: 1, queued: state.ready.len(), polls, preemptions: 0, stalls: 0, busy }
    }
}

/// Builds the tokio runtime, with the task that polls for `shared` on it.
pub(super) fn start(
    mut tokio: tokio::runtime::Builder,
    shared: &Arc<Shared>,
) -> io::Result<tokio::runtime::Runtime> {
    let parked = Arc::downgrade(shared);
    tokio.on_thread_park(move || _ = parked.upgrade().inspect(|shared| note_idle(shared)));
    let (tokio, shared) = (tokio.build()?, Arc::clone(shared));
    tokio.spawn(async move {
        let driver = shared.driver.as_ref().expect("a current-thread runtime has one");
        match &shared.backend {
            Backend::Local(queue) => run_on_real_time(&shared, queue, driver).await,
            _ => run_on_virtual_time(&shared, driver).await,
        }
    });
    Ok(tokio)
}

async fn run_on_real_time(shared: &Shared, queue: &OneThreadQueue, driver: &Driver) {
    loop {
        driver.wake.notified().await;
        let began = shared.clock().now();
        while let Some(task) = queue.pop() {
            task.run();
            // For tokio to renew its yield budget, and give the others their turn.
            yield_now().await;
        }
        queue.0.lock().busy += shared.clock().now().since(began);
    }
}

async fn run_on_virtual_time(shared: &Shared, driver: &Driver) {
    let mut stepper = Stepper::new(shared, 1);
    loop {
        if stepper.poll_next() {
            driver.note_activity();
        } else if driver.idle.swap(false, SeqCst) && driver.blocking.load(SeqCst) == 0 {
            stepper.move_time(Time::NEVER, |_, _, _| {});
        } else {
            driver.wake.notified().await;
        }
        yield_now().await;
    }
}

/// tokio is about to sleep, so virtual time can move if anything waits for that.
fn note_idle(shared: &Shared) {
    let (Backend::Simulated(machine), Some(driver)) = (&shared.backend, &shared.driver) else {
        return;
    };
    let awaited = machine.has_tasks() || !shared.clock().next_due().is_never();
    if awaited && driver.blocking.load(SeqCst) == 0 {
        driver.idle.store(true, SeqCst);
        driver.wake();
    }
}

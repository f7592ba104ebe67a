//! The run queue of a current-thread runtime on real time.

use std::time::Duration;

use presync_sync::__host::{Among, Job, Lock};

use crate::metrics::Load;
use crate::scheduler::{JobQueue, Runnable};

/// Background tasks are in it too, last.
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
    pub(crate) fn new() -> Self {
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

    pub(crate) fn pop(&self) -> Option<Runnable> {
        let mut state = self.0.lock();
        let task = state.ready.pop()?;
        (state.running, state.polls) = (None, state.polls + 1);
        Some(task)
    }

    pub(crate) fn add_busy(&self, time: Duration) {
        self.0.lock().busy += time;
    }

    pub(crate) fn close(&self) {
        self.0.lock().closed = true;
    }

    pub(super) fn load(&self) -> Load {
        let state = self.0.lock();
        let State { polls, busy, .. } = *state;
        Load { workers: 1, queued: state.ready.len(), polls, preemptions: 0, stalls: 0, busy }
    }
}

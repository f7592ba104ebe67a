//! The run queue of a current-thread runtime on real time.

use std::time::Duration;

use presync_sync::__host::{Job, Lock, Time};

use crate::metrics::Load;
use crate::scheduler::{Runnable, TaskQueue};

/// Background tasks are in it too, last.
pub(crate) struct OneThreadQueue(Lock<State>);

struct State {
    ready: TaskQueue,
    /// The turn that the task being polled had.
    turn: Time,
    /// That task's number, if it is to keep its turn.
    stepping_aside: Option<u64>,
    polls: u64,
    busy: Duration,
    closed: bool,
}

impl OneThreadQueue {
    pub(crate) fn new() -> Self {
        let (ready, busy) = (TaskQueue::new(0), Duration::ZERO);
        Self(Lock::new(State {
            ready,
            turn: Time::DAWN,
            stepping_aside: None,
            polls: 0,
            busy,
            closed: false,
        }))
    }

    /// After shutdown the task is dropped instead.
    pub(super) fn push(&self, task: Runnable) {
        let mut state = self.0.lock();
        if state.closed {
            drop(state);
            return drop(task);
        }
        let keeps_turn = state.stepping_aside == Some(task.metadata().number());
        let turn = if keeps_turn { state.turn } else { state.ready.new_turn(Time::DAWN) };
        state.ready.insert(task, turn);
    }

    pub(super) fn reprioritize(&self, job: &Job) {
        let mut state = self.0.lock();
        if let Some(task) = state.ready.take_outdated(job) {
            let turn = state.ready.new_turn(Time::DAWN);
            state.ready.insert(task, turn);
        }
    }

    /// Whether the running task should step aside. If so, it keeps its turn among its equals.
    pub(super) fn steps_aside(&self, task: &Job) -> bool {
        let mut state = self.0.lock();
        let outranked = state.ready.first().is_some_and(|first| first.deadline < task.urgency());
        if outranked {
            state.stepping_aside = Some(task.number());
        }
        outranked
    }

    pub(crate) fn pop(&self) -> Option<Runnable> {
        let mut state = self.0.lock();
        state.turn = state.ready.first()?.turn;
        (state.stepping_aside, state.polls) = (None, state.polls + 1);
        state.ready.pop()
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

//! The run queue of a current-thread runtime on real time.

use std::sync::Arc;
use std::time::Duration;

use presync_sync::__host::{Clock, Job, Lock, LockGuard, Time};

use crate::metrics::Load;
use crate::quietly::quietly;
use crate::scheduler::{
    Lane, Origin, Runnable, Scene, Share, TaskQueue, history, origin, set_history,
};
use crate::trace;

/// Background tasks are in it too, last.
pub(crate) struct OneThreadQueue {
    clock: Arc<Clock>,
    state: Lock<State>,
}

struct State {
    ready: TaskQueue,
    share: Share,
    /// When the latest poll began, and the turn that its task had.
    began: Time,
    turn: Time,
    /// That task's lane, if the poll began in a window of the background share.
    on_share: Option<Lane>,
    /// That task's number, if it is to keep its turn.
    stepping_aside: Option<u64>,
    polls: u64,
    busy: Duration,
    closed: bool,
}

impl OneThreadQueue {
    pub(crate) fn new(clock: Arc<Clock>, background_share: Option<f64>) -> Self {
        let state = State {
            ready: TaskQueue::new(0),
            share: Share::new(1, background_share),
            began: Time::DAWN,
            turn: Time::DAWN,
            on_share: None,
            stepping_aside: None,
            polls: 0,
            busy: Duration::ZERO,
            closed: false,
        };
        Self { clock, state: Lock::new(state) }
    }

    /// After shutdown the task is dropped instead.
    pub(super) fn push(&self, task: Runnable) {
        let mut state = self.state.lock();
        if state.closed {
            drop(state);
            return drop(task);
        }
        let keeps_turn = state.stepping_aside == Some(task.metadata().number());
        let turn = if keeps_turn { state.turn } else { state.ready.new_turn(self.clock.now()) };
        state.ready.insert(task, turn);
    }

    pub(super) fn reprioritize(&self, job: &Job) {
        let mut state = self.state.lock();
        if let Some(task) = state.ready.take_outdated(job) {
            let turn = state.ready.new_turn(self.clock.now());
            state.ready.insert(task, turn);
        }
    }

    /// Called by a task whose poll is about to return `Pending`.
    pub(super) fn note_suspended(&self, task: &Job) {
        let length = self.clock.now().since(self.state.lock().began);
        set_history(task, history(task).after(length));
    }

    /// Whether the running task should step aside. If so, it keeps its turn among its equals.
    pub(super) fn steps_aside(&self, task: &Job) -> bool {
        let mut state = self.lock_and_share(Some(task));
        let lifted = state.on_share.map_or(Time::NEVER, |lane| state.share.lift().of(lane));
        let deadline = task.urgency().min(lifted);
        let outranked = state.ready.first().is_some_and(|first| first.deadline < deadline);
        if outranked && state.on_share.is_none() {
            state.stepping_aside = Some(task.number());
        }
        outranked
    }

    /// The next task to poll.
    pub(crate) fn next(&self) -> Option<Runnable> {
        let mut state = self.lock_and_share(None);
        state.on_share = None;
        state.turn = state.ready.first()?.turn;
        let (task, origin) = state.ready.pop()?;
        if let Origin::Share(lane) = origin {
            state.on_share = Some(lane);
        }
        (state.began, state.stepping_aside) = (self.clock.now(), None);
        state.polls += 1;
        Some(task)
    }

    /// Brings the background share up to date, during a poll of `running` or else between polls.
    fn lock_and_share(&self, running: Option<&Job>) -> LockGuard<'_, State> {
        let mut guard = self.state.lock();
        let State { ready, share, began, on_share, .. } = &mut *guard;
        let oldest = Lane::ALL.map(|lane| ready.oldest(lane));
        if oldest.iter().all(Option::is_none) && !share.is_in_use() {
            return guard;
        }
        let now = self.clock.now();
        let mut scene = Scene::new(now);
        for (lane, oldest) in Lane::ALL.into_iter().zip(oldest) {
            oldest.inspect(|oldest| scene.add_waiting(lane, oldest.0));
        }
        on_share.inspect(|&lane| scene.add_poll(*began, Time::NEVER, Origin::Share(lane)));
        let job = running.into_iter().chain(ready.first_job()).min_by_key(|job| job.urgency());
        job.inspect(|job| scene.add_poll(now, job.urgency(), origin(job)));
        share.update(scene);
        let starving = share.take_starving().and_then(|(lane, _)| oldest[lane as usize]);
        let starving = starving.map(|(since, task)| (task.info(), now.since(since)));
        ready.set_lift(share.lift());
        if let Some((task, waited)) = starving {
            drop(guard);
            quietly(|| trace::starving(&task, waited));
            guard = self.state.lock();
        }
        guard
    }

    /// For shutdown.
    pub(super) fn take_any(&self) -> Option<Runnable> {
        self.state.lock().ready.pop().map(|first| first.0)
    }

    pub(crate) fn add_busy(&self, time: Duration) {
        self.state.lock().busy += time;
    }

    pub(crate) fn close(&self) {
        self.state.lock().closed = true;
    }

    pub(super) fn load(&self) -> Load {
        let state = self.state.lock();
        let State { polls, busy, .. } = *state;
        Load { workers: 1, queued: state.ready.len(), polls, preemptions: 0, stalls: 0, busy }
    }
}

//! An event-driven task as a series of jobs, each from a wake to the task's next idle wait.
//!
//! The task's future is polled with a waker of ours, which releases the job before it wakes the
//! task. So the task is queued under that job's deadline.
//!
//! | `Phase` | Meaning | A wake | Left by |
//! |---|---|---|---|
//! | `Idle` | No job. | Releases one. | That wake. |
//! | `Releasing` | A waker is setting the job up, outside the lock. | Is part of it. | That waker, which then wakes the task. |
//! | `Active` | A job is queued, running or waiting for a lock. | Is passed on. One that the present poll may have missed is kept. | The poll that ends the job, which releases the next if a wake was kept. |
//! | `Ended` | The task has gone. | Does nothing. | |

use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use presync_sync::__host::{Activation, Host, Job, Lock, Outcome, Recurrence, Time};
use presync_sync::Deadline;

use crate::analysis::admission::Reservation;
use crate::cell::{self, JoinHandle, Options};
use crate::host::{Budget, JobClaims, Shared, Sporadic, Supervision, Watch};
use crate::quietly::quietly;
use crate::scheduler::Runnable;

/// What an event-driven task is started with, beside the time in which it responds.
#[derive(Default)]
pub(super) struct Terms {
    pub gap: Option<Duration>,
    pub budget: Option<Duration>,
    pub claims: JobClaims,
    pub reservation: Option<Reservation>,
}

/// The capacity is reserved for one task, so the copy is not admitted.
impl Clone for Terms {
    fn clone(&self) -> Self {
        Self { claims: self.claims.clone(), reservation: None, ..*self }
    }
}

/// Wraps the task's future.
struct Responding<T> {
    /// First, so that its guards are released before the last job ends.
    future: Pin<Box<dyn Future<Output = T> + Send>>,
    jobs: Jobs,
}

/// The part that only the task's polls use.
struct Jobs {
    responder: Arc<Responder>,
    waker: Waker,
    claims: JobClaims,
    /// `None` until the task's first job, which no event has released, has begun.
    gap: Option<Duration>,
    least_gap: Duration,
    /// The job in progress, from its first poll.
    running: Option<Release>,
    _reservation: Option<Reservation>,
}

/// The part that wakers use too.
struct Responder {
    response: Duration,
    recurrence: Recurrence,
    /// Set before the task is first queued.
    task: OnceLock<Task>,
    state: Lock<State>,
}

struct Task {
    job: Arc<Job>,
    watch: Option<Arc<Watch>>,
    budget: Option<Arc<Budget<Sporadic>>>,
}

struct State {
    phase: Phase,
    /// A job that has not been polled yet.
    released: Option<Release>,
    /// The first wake from outside since the latest poll began.
    woken: Option<Time>,
    /// That poll has woken its own task, as a yield does.
    yielded: bool,
    waker: Option<Waker>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Idle,
    Releasing,
    Active,
    Ended,
}

struct Release {
    at: Time,
    activation: Option<Activation>,
}

#[track_caller]
pub(super) fn start<T: Send + 'static>(
    host: Arc<dyn Host>,
    options: Options,
    response: Duration,
    Terms { gap, budget, claims, reservation }: Terms,
    future: Pin<Box<dyn Future<Output = T> + Send>>,
) -> JoinHandle<T> {
    let phase = Phase::Releasing;
    let state =
        Lock::new(State { phase, released: None, woken: None, yielded: false, waker: None });
    let responder = Arc::new(Responder {
        response,
        recurrence: Recurrence::Events(gap),
        task: OnceLock::new(),
        state,
    });
    let admitted = reservation.is_some();
    let jobs = Jobs {
        responder: Arc::clone(&responder),
        waker: Arc::clone(&responder).into(),
        claims,
        gap: None,
        least_gap: gap.unwrap_or_default(),
        running: None,
        _reservation: reservation,
    };
    let dispatch = |shared: &Shared, task: Runnable| {
        let job = Arc::clone(task.metadata());
        job.mark_event_driven(response);
        let budget = budget.map(|budget| {
            let server = Sporadic::new(budget, gap.unwrap_or(response), response);
            let budget = Budget::new(&job, server, admitted);
            Supervision::get_or_attach(&job).add_budget(Arc::clone(&budget) as _);
            budget
        });
        let watch = Supervision::watch(&job);
        responder.release(responder.task.get_or_init(|| Task { job, watch, budget }), shared.now());
        shared.push(task);
    };
    // Spawned without a deadline, so that its jobs are only those that are released here.
    let options = Options { deadline: Deadline::NEVER, ..options };
    cell::start_with(host, options, Responding { future, jobs }, dispatch)
}

impl<T> Future for Responding<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let Self { future, jobs } = self.get_mut();
        if !jobs.begin_poll(cx.waker()) {
            return Poll::Pending;
        }
        let polled = future.as_mut().poll(&mut Context::from_waker(&jobs.waker));
        match polled {
            Poll::Ready(_) => jobs.end_job(Outcome::Finished),
            Poll::Pending => jobs.end_poll(),
        }
        polled
    }
}

impl Jobs {
    /// Says whether there is a job. If not, the wake that this poll answers has been dealt with.
    fn begin_poll(&mut self, waker: &Waker) -> bool {
        let (responder, mut waker) = (&*self.responder, Some(waker.clone()));
        let mut state = responder.state.lock();
        std::mem::swap(&mut state.waker, &mut waker);
        (state.woken, state.yielded) = (None, false);
        let (phase, released) = (state.phase, state.released.take());
        drop(state);
        if let Some(Release { at, activation }) = released.map(|it| self.running.insert(it)) {
            let job = &responder.task().job;
            activation.iter_mut().for_each(|it| it.start(job, Shared::of_task(job).now()));
            if !self.claims.is_empty() {
                self.claims.claim_job(*at, *at + responder.response);
                let gap = self.gap.replace(self.least_gap).unwrap_or_default();
                self.claims.claim_next_event(*at + gap, responder.response);
            }
        }
        phase == Phase::Active
    }

    fn end_poll(&mut self) {
        let responder = Arc::clone(&self.responder);
        let task = responder.task();
        if responder.state.lock().yielded || task.job.is_busy() {
            return;
        }
        self.end_job(Outcome::Finished);
        let mut state = responder.state.lock();
        let woken = state.woken.take();
        state.phase = if woken.is_some() { Phase::Releasing } else { Phase::Idle };
        drop(state);
        woken.inspect(|&at| responder.release(task, at));
    }

    fn end_job(&mut self, outcome: Outcome) {
        if let Some(release) = self.running.take() {
            self.claims.drop_job();
            self.responder.task().end(release, outcome);
        }
    }
}

impl Drop for Jobs {
    fn drop(&mut self) {
        let mut state = self.responder.state.lock();
        state.phase = Phase::Ended;
        let (released, _waker) = (state.released.take(), state.waker.take());
        drop(state);
        self.running = self.running.take().or(released);
        self.end_job(Outcome::Cancelled);
    }
}

impl Responder {
    fn task(&self) -> &Task {
        self.task.get().expect("it has been queued")
    }

    /// For whoever has made the phase `Releasing`.
    fn release(&self, task: &Task, at: Time) {
        let (Task { job, watch, budget }, deadline) = (task, at + self.response);
        let mut activation = None;
        // A subscriber's panic must not leave the task asleep for good.
        quietly(|| match budget {
            Some(budget) => budget.between_jobs(|server| server.release(at)),
            None => job.set_deadline(deadline),
        });
        quietly(|| activation = Activation::recur(job, at, deadline, self.recurrence));
        activation.iter_mut().for_each(|activation| activation.watch(job));
        watch.as_ref().inspect(|watch| watch.arm(job, deadline));

        let (mut state, release) = (self.state.lock(), Release { at, activation });
        if state.phase == Phase::Ended {
            drop(state);
            return task.end(release, Outcome::Cancelled);
        }
        (state.phase, state.released) = (Phase::Active, Some(release));
        let waker = state.waker.clone();
        drop(state);
        waker.into_iter().for_each(Waker::wake);
    }
}

impl Task {
    fn end(&self, Release { activation, .. }: Release, outcome: Outcome) {
        let now = Shared::of_task(&self.job).now();
        self.watch.as_ref().inspect(|watch| watch.disarm(now));
        activation.into_iter().for_each(|activation| activation.end(&self.job, now, outcome));
        // Last, for a task that loses its deadline may lose its core too.
        match &self.budget {
            Some(budget) => budget.between_jobs(Sporadic::finish),
            None => self.job.set_deadline(Time::NEVER),
        }
    }
}

impl Wake for Responder {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let task = self.task();
        let is_own = |job: &Arc<Job>| std::ptr::eq(job.root(), &*task.job);
        let (yields, now) =
            (Job::with_current(|job| job.is_some_and(is_own)), Shared::of_task(&task.job).now());
        let mut state = self.state.lock();
        match state.phase {
            Phase::Releasing | Phase::Ended => {}
            Phase::Idle => {
                state.phase = Phase::Releasing;
                drop(state);
                self.release(task, now);
            }
            Phase::Active => {
                state.yielded |= yields;
                state.woken.get_or_insert(now);
                let waker = state.waker.clone();
                drop(state);
                waker.into_iter().for_each(Waker::wake);
            }
        }
    }
}

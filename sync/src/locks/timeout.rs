//! A request that gives up, and its error.

use std::error::Error;
use std::fmt;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project::pin_project;
use tokio::task::coop::unconstrained;

use super::Request;
use super::access::{Grant, Source};
use crate::job::{Job, LockInfo, Obstacle, TaskInfo};
use crate::time::{Timer, now};

/// The future of [`Request::timeout`].
#[pin_project]
#[must_use = "futures do nothing unless awaited"]
pub struct TimedRequest<L: Source, G> {
    #[pin]
    request: Request<L, G>,
    timer: Timer,
    duration: Duration,
}

impl<L: Source, G> TimedRequest<L, G> {
    pub(super) fn new(request: Request<L, G>, duration: Duration) -> Self {
        Self { request, timer: Timer::new(now() + duration), duration }
    }
}

impl<L: Source, G: Grant> Future for TimedRequest<L, G> {
    type Output = Result<G, LockTimeoutError>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        if let Poll::Ready(guard) = this.request.as_mut().poll(cx) {
            return Poll::Ready(Ok(guard));
        }
        ready!(this.timer.poll(cx));
        // An empty yield budget is no reason to fail.
        if let Poll::Ready(guard) = pin!(unconstrained(this.request.as_mut())).poll(cx) {
            return Poll::Ready(Ok(guard));
        }
        let (lock, obstacle) = this.request.give_up();
        let own_task = Job::with_current(|job| job.map(|job| job.id()));
        let same_task = own_task.is_some() && obstacle.task().map(|task| task.id) == own_task;
        let details = Details { lock, obstacle, same_task, waited: *this.duration };
        Poll::Ready(Err(LockTimeoutError(Box::new(details))))
    }
}

impl<L: Source, G> fmt::Debug for TimedRequest<L, G> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TimedRequest").field("request", &self.request).finish_non_exhaustive()
    }
}

/// A lock was not granted in time. The message names the holder, or the claim that refused it.
#[derive(Clone)]
pub struct LockTimeoutError(Box<Details>);

#[derive(Clone)]
struct Details {
    lock: LockInfo,
    obstacle: Obstacle,
    same_task: bool,
    waited: Duration,
}

impl LockTimeoutError {
    /// The task that had taken the lock, or another lock of the request's nest. Its guard may
    /// since have been sent elsewhere.
    pub fn holder(&self) -> Option<&TaskInfo> {
        let held = matches!(self.0.obstacle, Obstacle::Held { .. } | Obstacle::NestHeld { .. });
        self.0.obstacle.task().filter(|_| held)
    }

    /// The more urgent task whose claim the request's hold did not fit.
    pub fn claimant(&self) -> Option<&TaskInfo> {
        self.0.obstacle.task().filter(|_| matches!(self.0.obstacle, Obstacle::Claimed { .. }))
    }
}

impl fmt::Display for LockTimeoutError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Details { lock, obstacle, same_task, waited } = &*self.0;
        write!(f, "timed out after {waited:?} waiting for {lock}: {obstacle}")?;
        if *same_task { f.write_str("; that is the same task that was waiting") } else { Ok(()) }
    }
}

impl fmt::Debug for LockTimeoutError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LockTimeoutError({self})")
    }
}

impl Error for LockTimeoutError {}

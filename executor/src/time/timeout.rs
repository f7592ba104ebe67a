//! Giving up on a future.

use std::error::Error;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};
use std::{fmt, io};

use pin_project::pin_project;
use presync_sync::__host::Timer;

use super::sleep::{sleep, sleep_until, wait};

/// Waits for `future`, but no longer than `duration`. A future that is ready wins, however late.
///
/// It does not make the work more urgent; [`with_deadline`](presync_sync::with_deadline) does.
pub fn timeout<F: IntoFuture>(duration: Duration, future: F) -> Timeout<F::IntoFuture> {
    Timeout { future: future.into_future(), timer: sleep(duration).0 }
}

/// As [`timeout`], until an instant.
pub fn timeout_at<F: IntoFuture>(instant: Instant, future: F) -> Timeout<F::IntoFuture> {
    Timeout { future: future.into_future(), timer: sleep_until(instant).0 }
}

/// The future of [`timeout`] and [`timeout_at`].
#[pin_project]
#[derive(Debug)]
#[must_use = "futures do nothing unless awaited"]
pub struct Timeout<F> {
    #[pin]
    future: F,
    timer: Timer,
}

impl<F> Timeout<F> {
    /// The future that it waits for.
    pub fn get_ref(&self) -> &F {
        &self.future
    }

    /// As [`Timeout::get_ref`], to change.
    pub fn get_mut(&mut self) -> &mut F {
        &mut self.future
    }

    /// Gives up the time-out, and returns that future.
    pub fn into_inner(self) -> F {
        self.future
    }
}

impl<F: Future> Future for Timeout<F> {
    type Output = Result<F::Output, Elapsed>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let had_budget = tokio::task::coop::has_budget_remaining();
        match this.future.poll(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            // The future has had no real chance yet.
            Poll::Pending if !had_budget => {
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            Poll::Pending => wait(this.timer, cx).map(|_| Err(Elapsed(()))),
        }
    }
}

/// A [`timeout`] ran out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Elapsed(());

impl fmt::Display for Elapsed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the time-out has elapsed")
    }
}

impl Error for Elapsed {}

impl From<Elapsed> for io::Error {
    fn from(elapsed: Elapsed) -> Self {
        Self::new(io::ErrorKind::TimedOut, elapsed)
    }
}

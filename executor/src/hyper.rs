//! hyper's [`Executor`](rt::Executor) and [`Timer`](rt::Timer), on presync.
//!
//! hyper hands its executor opaque futures, so no request's deadline is known here. To give each
//! request one, wrap the service in `presync::tower::DeadlineLayer`.

use std::pin::Pin;
use std::time::{Duration, Instant};

use hyper::rt;
use presync_sync::__host::now;

use crate::runtime::Handle;
use crate::time;

/// Runs hyper's connection and stream futures as tasks.
#[derive(Clone, Debug)]
pub struct Executor {
    runtime: Handle,
    ahead_of_jobs: bool,
}

impl Executor {
    /// Spawns them as background tasks of `runtime`.
    pub fn new(runtime: Handle) -> Self {
        Self { runtime, ahead_of_jobs: false }
    }

    /// Runs them ahead of every job that is not yet late, so that an urgent request is read and
    /// answered while the workers are busy. Use it only if the real work is in jobs of its own, as
    /// under `DeadlineLayer`. These tasks are not counted as jobs.
    #[must_use]
    pub fn ahead_of_jobs(self) -> Self {
        Self { ahead_of_jobs: true, ..self }
    }
}

impl<F: Future<Output: Send + 'static> + Send + 'static> rt::Executor<F> for Executor {
    fn execute(&self, future: F) {
        let task = self.runtime.spawn(future);
        if self.ahead_of_jobs {
            task.job().inherit(now());
        }
    }
}

/// Gives hyper presync's timers.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Timer;

impl Timer {
    /// The timer.
    pub fn new() -> Self {
        Self
    }
}

impl rt::Sleep for time::Sleep {}

impl rt::Timer for Timer {
    fn sleep(&self, duration: Duration) -> Pin<Box<dyn rt::Sleep>> {
        Box::pin(time::sleep(duration))
    }

    fn sleep_until(&self, instant: Instant) -> Pin<Box<dyn rt::Sleep>> {
        Box::pin(time::sleep_until(instant))
    }

    fn now(&self) -> Instant {
        time::now()
    }
}

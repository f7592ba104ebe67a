//! Waiting for an instant.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use presync_sync::__host::{Time, Timer, now};
use tokio::task::coop;

/// Waits for `duration`, counted from this call.
///
/// ```
/// # use presync_executor::{Runtime, time::sleep};
/// # use std::time::{Duration, Instant};
/// # Runtime::new().unwrap().block_on(async {
/// let began = Instant::now();
/// sleep(Duration::from_micros(250)).await;
/// assert!(began.elapsed() >= Duration::from_micros(250));
/// # });
/// ```
pub fn sleep(duration: Duration) -> Sleep {
    Sleep(Timer::new(now() + duration))
}

/// Waits until `instant`.
pub fn sleep_until(instant: Instant) -> Sleep {
    Sleep(Timer::new(instant.into()))
}

/// The future of [`sleep`] and [`sleep_until`]. Dropping it cancels the timer.
#[derive(Debug)]
#[must_use = "futures do nothing unless awaited"]
pub struct Sleep(pub(super) Timer);

impl Sleep {
    /// When it ends.
    pub fn deadline(&self) -> Instant {
        self.0.at().instant()
    }

    /// Whether that has come.
    pub fn is_elapsed(&self) -> bool {
        self.0.at() <= now()
    }

    /// Moves the end, even if it has already come.
    pub fn reset(&mut self, instant: Instant) {
        self.0.reset(Time::from(instant));
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        // So that a loop of sleeps that are already over still yields.
        let budget = ready!(coop::poll_proceed(cx));
        self.0.poll(cx).map(|_| budget.made_progress())
    }
}

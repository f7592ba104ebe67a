//! Waiting for an instant.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use presync_sync::__host::{Time, Timer, now, with_host};
use tokio::task::coop;

use crate::host::context;

/// Half of tokio's yield budget.
const OVERDUE_COST: u8 = 64;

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
        let waited = self.0.is_armed();
        ready!(wait(&mut self.0, cx));
        budget.made_progress();
        // A loop that is behind its timer may compute for long between two of these.
        if !waited && !with_host(|host| host.is_some_and(|host| host.clock().is_simulated())) {
            let mut cx = Context::from_waker(Waker::noop());
            for _ in (1..OVERDUE_COST).take_while(|_| coop::has_budget_remaining()) {
                let _ = coop::poll_proceed(&mut cx).map(|unit| unit.made_progress());
            }
        }
        Poll::Ready(())
    }
}

/// Polls a timer.
///
/// # Panics
///
/// As tokio's do, rather than keep a runtime from shutting down for good.
pub(super) fn wait(timer: &mut Timer, cx: &Context<'_>) -> Poll<Time> {
    let polled = timer.poll(cx);
    assert!(
        polled.is_ready() || !context::holds_up_shutdown(),
        "this thread's presync runtime has shut down, so it cannot wait for a timer any longer"
    );
    polled
}

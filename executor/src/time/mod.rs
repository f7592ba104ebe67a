//! Timers that are never early, and are not rounded to a millisecond.
//!
//! They use the runtime's timer thread, or virtual time in a [simulation](crate::sim). On any other
//! executor they start one thread for the process. `Duration::MAX` means never.

mod cadence;
mod interval;
pub(crate) mod periodic;
mod sleep;
mod timeout;

#[doc(no_inline)]
pub use std::time::{Duration, Instant};

/// [`Missed`], by tokio's name.
pub use cadence::Missed as MissedTickBehavior;
pub use cadence::Missed;
pub use interval::{Interval, interval, interval_at};
use presync_sync::__host::with_host;
pub use sleep::{Sleep, sleep, sleep_until};
pub use timeout::{Elapsed, Timeout, timeout, timeout_at};

/// The errors of this module, where tokio has them.
pub mod error {
    pub use super::Elapsed;
}

/// Moves virtual time forward at once, fires the timers that it passes, and yields.
///
/// # Panics
///
/// On real time: it needs `start_paused` or a [simulation](crate::sim).
pub async fn advance(duration: Duration) {
    let clock = with_host(|host| host.map(|host| std::sync::Arc::clone(host.clock())));
    let clock = clock.filter(|clock| clock.is_simulated());
    let clock = clock.expect("`time::advance` needs virtual time: use `start_paused = true`");
    clock.advance(clock.now() + duration);
    clock.fire(clock.now());
    crate::cell::yield_now().await;
}

/// `Instant::now()`, or the virtual time in a simulation.
pub fn now() -> Instant {
    presync_sync::__host::now().instant()
}

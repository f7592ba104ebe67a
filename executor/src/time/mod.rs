//! Timers that are never early, and are not rounded to a millisecond.
//!
//! They use the runtime's timer thread, or virtual time in a [simulation](crate::sim). On any other
//! executor they start one thread for the process. `Duration::MAX` means never.

mod cadence;
mod interval;
pub(crate) mod periodic;
mod sleep;
mod timeout;

use std::time::Instant;

pub use cadence::Missed;
pub use interval::{Interval, interval, interval_at};
pub use sleep::{Sleep, sleep, sleep_until};
pub use timeout::{Elapsed, Timeout, timeout, timeout_at};

/// `Instant::now()`, or the virtual time in a simulation.
pub fn now() -> Instant {
    presync_sync::__host::now().instant()
}

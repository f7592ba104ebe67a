//! Every tracing call of this crate. `docs/tracing.md` lists the events and their fields.

mod console;
mod jobs;
mod locks;
mod throttle;

use std::time::Duration;

pub(crate) use console::*;
pub(crate) use jobs::*;
pub(crate) use locks::*;
pub use throttle::admit;

/// Whether a subscriber wants events of this target and level.
#[doc(hidden)]
#[macro_export]
macro_rules! __wanted {
    ($target:literal, $level:ident) => {
        tracing::event_enabled!(target: $target, tracing::Level::$level)
    };
}

/// A rate-limited warning. Those held back are still given at `DEBUG`, so a timeline has them all.
#[doc(hidden)]
#[macro_export]
macro_rules! __warning {
    ($target:literal, $event:literal, $source:expr, $($fields:tt)*) => {
        if $crate::__wanted!($target, WARN) {
            match $crate::__host::admit(($event, $source)) {
                Some(suppressed) => tracing::warn!(target: $target, event = $event, suppressed, $($fields)*),
                None => tracing::debug!(target: $target, event = $event, $($fields)*),
            }
        }
    };
}

/// A duration as a field.
pub fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

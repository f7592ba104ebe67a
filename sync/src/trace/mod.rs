//! What every tracing call goes through. `docs/tracing.md` lists the events and their fields.

mod throttle;
mod watching;

use std::time::Duration;

use crate::time::Time;
pub use throttle::admit;
pub(crate) use watching::*;

/// Whether a subscriber may want events, or a `SPAN`, of this target and level.
///
/// It reads the call site's cached interest, and must never ask `Subscriber::enabled` as
/// `tracing::enabled!` does: per-layer filters keep that answer for the thread's next event, and a
/// layer that refused ours would lose the application's.
#[doc(hidden)]
#[macro_export]
macro_rules! __wanted {
    ($target:literal, $level:ident) => {
        $crate::__wanted!($target, $level, EVENT)
    };
    ($target:literal, $level:ident, $kind:ident) => {{
        use tracing::level_filters::{LevelFilter, STATIC_MAX_LEVEL};
        use $crate::__host::tracing_core::{Kind, Level, Metadata, callsite, metadata};
        static SITE: callsite::DefaultCallsite = callsite::DefaultCallsite::new(&QUESTION);
        static QUESTION: Metadata<'static> = metadata! {
            name: "wanted",
            target: $target,
            level: Level::$level,
            fields: &[],
            callsite: &SITE,
            kind: Kind::$kind.hint(),
        };
        Level::$level <= STATIC_MAX_LEVEL
            && Level::$level <= LevelFilter::current()
            && !SITE.interest().is_never()
    }};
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

/// A deadline as a field, which is left out if there is none.
pub(crate) fn deadline_nanos(deadline: Time) -> Option<i64> {
    (!deadline.is_never()).then_some(deadline.nanos())
}

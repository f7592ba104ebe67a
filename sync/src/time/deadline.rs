//! The public deadline type.

use std::fmt;
use std::time::{Duration, Instant};

use super::{Time, now};

/// The instant by which a job should finish. Earlier deadlines compare as less, and are more urgent.
///
/// Functions that take `impl Into<Deadline>` accept an [`Instant`], a [`Duration`] from now, a
/// `Deadline`, or the `Option` that [`Deadline::current`] returns. `Duration::MAX`, like anything
/// a century or more away, and `None` mean [`Deadline::NEVER`]. A deadline in the past is valid.
///
/// ```
/// # use presync_sync::Deadline;
/// # use std::time::Duration;
/// let soon = Deadline::from(Duration::from_millis(5));
/// assert!(soon.remaining() <= Duration::from_millis(5));
/// assert!(soon < Deadline::from(Duration::MAX));
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Deadline(Time);

impl Deadline {
    /// No deadline: the job is background work, and runs after all jobs that have one.
    pub const NEVER: Self = Self(Time::NEVER);

    /// The deadline as an instant; about a century away for [`Deadline::NEVER`].
    pub fn instant(self) -> Instant {
        self.0.instant()
    }

    /// The time left: zero once the deadline has passed, `Duration::MAX` for [`Deadline::NEVER`].
    pub fn remaining(self) -> Duration {
        if self.0.is_never() { Duration::MAX } else { self.0.since(now()) }
    }
}

impl fmt::Debug for Deadline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NEVER => f.write_str("Deadline(never)"),
            _ => f.debug_tuple("Deadline").field(&self.instant()).finish(),
        }
    }
}

impl From<Instant> for Deadline {
    #[inline]
    fn from(instant: Instant) -> Self {
        Self(Time::from(instant))
    }
}

impl From<Duration> for Deadline {
    #[inline]
    fn from(duration: Duration) -> Self {
        Self(now() + duration)
    }
}

impl From<Option<Deadline>> for Deadline {
    fn from(deadline: Option<Deadline>) -> Self {
        deadline.unwrap_or(Self::NEVER)
    }
}

#[doc(hidden)]
impl From<Time> for Deadline {
    #[inline]
    fn from(time: Time) -> Self {
        Self(time)
    }
}

#[doc(hidden)]
impl From<Deadline> for Time {
    #[inline]
    fn from(deadline: Deadline) -> Self {
        deadline.0
    }
}

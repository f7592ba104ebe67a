//! The public deadline type.

use std::fmt;
use std::time::{Duration, Instant};

use super::{Time, now};
use crate::job::Job;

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

    /// The effective deadline of the running job: the earliest of its own and those it inherits.
    /// `None` in background work and outside any job.
    ///
    /// It says how urgent the job is at this moment. To limit or pass on its time, use
    /// [`Deadline::own`].
    pub fn current() -> Option<Self> {
        Job::with_current(|job| job.map(|job| job.effective()))
            .filter(|time| !time.is_never())
            .map(Self)
    }

    /// When the running job itself is due: the earliest deadline of its task and of the
    /// [`with_deadline`](crate::with_deadline) scopes around the caller. `None` if it has none.
    ///
    /// It leaves out inherited deadlines, which end without notice and may already have passed.
    ///
    /// ```
    /// # use presync_sync::{Deadline, with_deadline};
    /// # use std::time::Duration;
    /// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
    /// let due = Deadline::from(Duration::from_secs(30));
    /// assert_eq!(with_deadline(due, async { Deadline::own() }).await, Some(due));
    /// # });
    /// ```
    pub fn own() -> Option<Self> {
        Job::with_current(|job| job.map(|job| job.due())).filter(|time| !time.is_never()).map(Self)
    }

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

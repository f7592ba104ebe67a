//! An instant in one word, so that it compares fast and fits an atomic.

use std::ops::Add;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use crate::sys::atomic::{AtomicI64, Ordering};

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Signed nanoseconds from an instant early in the process. Arithmetic saturates.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(i64);

impl Time {
    /// After every other time. As a deadline, it means background.
    pub const NEVER: Self = Self(i64::MAX);
    /// Before every other time.
    pub const DAWN: Self = Self(i64::MIN);

    /// Stands for [`Time::NEVER`] as an `Instant`; every platform can represent it.
    const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

    /// The inverse of [`Time::nanos`].
    #[inline]
    pub const fn from_nanos(nanos: i64) -> Self {
        Self(nanos)
    }

    /// The raw count.
    #[inline]
    pub const fn nanos(self) -> i64 {
        self.0
    }

    /// Whether this is [`Time::NEVER`].
    #[inline]
    pub const fn is_never(self) -> bool {
        self.0 == i64::MAX
    }

    /// The time since `earlier`, or zero if that is later.
    #[inline]
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0).max(0) as u64)
    }

    /// The same moment as an `Instant`.
    pub fn instant(self) -> Instant {
        let offset = Duration::from_nanos(self.0.unsigned_abs()).min(Self::CENTURY);
        if self.0 < 0 { EPOCH.checked_sub(offset).unwrap_or(*EPOCH) } else { *EPOCH + offset }
    }
}

impl From<Instant> for Time {
    #[inline]
    fn from(instant: Instant) -> Self {
        match instant.checked_duration_since(*EPOCH) {
            Some(after) => Self(0) + after,
            None => Self(-(Self(0) + (*EPOCH - instant)).0),
        }
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        if duration.as_secs() >= Self::CENTURY.as_secs() {
            return Self::NEVER;
        }
        Self(self.0.saturating_add(duration.as_nanos() as i64))
    }
}

/// A [`Time`] shared between threads. Sequentially consistent, because the run queue pairs these
/// accesses with its own.
#[derive(Debug)]
pub(crate) struct AtomicTime(AtomicI64);

impl AtomicTime {
    #[inline]
    pub(crate) fn new(time: Time) -> Self {
        Self(AtomicI64::new(time.0))
    }

    #[inline]
    pub(crate) fn get(&self) -> Time {
        Time(self.0.load(Ordering::SeqCst))
    }

    #[inline]
    pub(crate) fn set(&self, time: Time) {
        self.0.store(time.0, Ordering::SeqCst);
    }
}

/// `Duration::from_nanos` for a wider count. It saturates.
pub fn from_nanos(nanos: u128) -> Duration {
    const SECOND: u128 = 1_000_000_000;
    u64::try_from(nanos / SECOND)
        .map_or(Duration::MAX, |seconds| Duration::new(seconds, (nanos % SECOND) as u32))
}

//! The instants of a repeating timer, and what becomes of those that are missed.

use std::time::Duration;

use presync_sync::__host::Time;

/// What a repeating timer does about instants that passed while its task was busy.
///
/// With a period of 10 and a task that is stalled from 0 to 35, it next fires at:
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Missed {
    /// 35, 40, 50: once for the latest, and the rest are counted as skipped.
    #[default]
    Skip,
    /// 35, 45, 55: the schedule starts again from now.
    Delay,
    /// 35, 35, 35, 40: once for each.
    Burst,
}

#[derive(Debug)]
pub(super) struct Cadence {
    pub period: Duration,
    pub missed: Missed,
    /// The instant to fire for next.
    pub next: Time,
}

impl Cadence {
    #[track_caller]
    pub(super) fn new(first: Time, period: Duration) -> Self {
        let mut cadence = Self { period, missed: Missed::Skip, next: first };
        cadence.set_period(period);
        cadence
    }

    #[track_caller]
    pub(super) fn set_period(&mut self, period: Duration) {
        assert!(!period.is_zero(), "the period must be longer than zero");
        self.period = period;
    }

    pub(super) fn advance(&mut self) {
        self.next = self.next + self.period;
    }

    /// The task has come back to wait, at `now`. Returns how many instants are skipped.
    pub(super) fn arrive(&mut self, now: Time) -> u64 {
        if self.missed == Missed::Delay {
            self.next = self.next.max(now);
        }
        self.wake(now)
    }

    /// The task has been woken, at `now`. Less than a period late is only jitter.
    pub(super) fn wake(&mut self, now: Time) -> u64 {
        let (late, period) = (now.since(self.next).as_nanos(), self.period.as_nanos());
        match self.missed {
            Missed::Skip if late >= period => {
                self.next = self.next + Duration::from_nanos((late - late % period) as u64);
                return (late / period) as u64;
            }
            Missed::Delay if late >= period => self.next = now,
            _ => {}
        }
        0
    }
}

//! Whether a thread that may make any system call is computing, and so can be signalled.

use std::time::Duration;

use presync_sync::__host::Time;

/// A thread that has used this much processor time without sleeping is computing.
const COMPUTING: Duration = Duration::from_micros(400);
/// The time between looks at one that might be...
pub(crate) const SOONEST_LOOK: Duration = Duration::from_millis(1);
/// ...which grows to this for one that keeps sleeping.
const RAREST_LOOK: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Probation {
    began: Time,
    /// When to look next.
    pub due: Time,
    /// The thread's processor time and count of sleeps, when the count was last read.
    used: Duration,
    sleeps: Option<u64>,
}

impl Probation {
    pub(crate) fn begin(now: Time, used: Duration, sleeps: Option<u64>) -> Self {
        Self { began: now, due: now + SOONEST_LOOK, used, sleeps }
    }

    /// If the thread is computing, its count of sleeps. That costs much more to read than `used`.
    pub(crate) fn look(
        &mut self,
        now: Time,
        used: Duration,
        sleeps: impl FnOnce() -> Option<u64>,
    ) -> Option<u64> {
        let ran = used.saturating_sub(self.used);
        // One that has run for long may have begun to compute since it last slept.
        let patience = if ran < SOONEST_LOOK { now.since(self.began) } else { Duration::ZERO };
        self.due = now + patience.clamp(SOONEST_LOOK, RAREST_LOOK);
        if ran < COMPUTING {
            return None;
        }
        self.used = used;
        let before = std::mem::replace(&mut self.sleeps, sleeps());
        before.filter(|_| before == self.sleeps)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Time {
        Time::from_nanos(0) + Duration::from_millis(millis)
    }

    #[test]
    fn only_a_thread_that_runs_without_sleeping_is_computing() {
        let mut probation = Probation::begin(at(0), Duration::ZERO, Some(7));
        let mut look = |millis, micros, sleeps| {
            probation.look(at(millis), Duration::from_micros(micros), || sleeps).is_some()
        };
        assert!(!look(1, 50, Some(7)), "it has only waited for a core");
        assert!(!look(2, 900, Some(8)), "it has slept");
        assert!(!look(3, 1800, None) && !look(4, 2700, None), "the system does not say");
        assert!(!look(5, 3600, Some(8)) && look(6, 4500, Some(8)));
    }

    #[test]
    fn a_sleeper_is_looked_at_seldom_until_it_runs() {
        let mut probation = Probation::begin(at(0), Duration::ZERO, Some(0));
        let mut looks = 0;
        while probation.due < at(1000) {
            assert_eq!(probation.look(probation.due, Duration::ZERO, || unreachable!()), None);
            looks += 1;
        }
        assert!(looks < 60, "{looks}");
        assert_eq!(probation.look(at(1020), Duration::from_millis(5), || Some(1)), None);
        assert_eq!(probation.due, at(1021));
    }
}

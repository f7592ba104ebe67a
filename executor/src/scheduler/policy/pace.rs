//! How long polls take, which decides whether a wake is worth another thread.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use presync_sync::__host::Job;

/// About what it takes to wake a thread, and for it to go back to sleep.
const BRIEF: Duration = Duration::from_micros(50);
/// A little more than a short time slice protects.
const LONG: Duration = Duration::from_micros(150);

/// A little less. A task this near the limit that has once lost its core would soon do so again.
const STILL_LONG: Duration = Duration::from_micros(85);
/// The unit of [`History::usual`], which so reaches 10 ms.
const STEP: Duration = Duration::from_micros(40);

/// A task's last eight polls, the latest in the lowest bit. One poll is no habit: the kernel may
/// have taken its core.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct History {
    known: bool,
    not_brief: u8,
    long: u8,
    /// How long its long polls take, or zero.
    usual: u8,
}

impl History {
    /// For a task whose first poll was not timed, because it was among many brief ones.
    pub(crate) const BRIEF: Self = Self { known: true, not_brief: 0, long: 0, usual: 0 };

    #[inline]
    pub(crate) fn of(task: &Job) -> Self {
        Self::from_bits(task.pace.load(Relaxed))
    }

    pub(crate) fn save(self, task: &Job) {
        task.pace.store(self.bits(), Relaxed);
    }

    #[inline]
    pub(super) fn from_bits(bits: u32) -> Self {
        let [known, not_brief, long, usual] = bits.to_le_bytes();
        Self { known: known != 0, not_brief, long, usual }
    }

    pub(super) fn bits(self) -> u32 {
        u32::from_le_bytes([self.known.into(), self.not_brief, self.long, self.usual])
    }

    pub(super) fn has_long_poll(self) -> bool {
        self.long != 0
    }

    #[inline]
    pub(crate) fn is_unknown(self) -> bool {
        !self.known
    }

    #[inline]
    pub(crate) fn is_brief(self) -> bool {
        self.known && !twice(self.not_brief)
    }

    #[inline]
    pub(crate) fn is_long(self) -> bool {
        twice(self.long)
    }

    pub(crate) fn after(self, poll: Duration) -> Self {
        // A new task is given the benefit of no doubt: it takes two brief polls, or one long one.
        let before = if self.known {
            self
        } else {
            Self { known: true, not_brief: 0b0110_0000, long: 0b0001_0000, usual: 0 }
        };
        let note = |history: u8, limit: Duration| history << 1 | u8::from(poll > limit);
        Self {
            known: true,
            not_brief: note(before.not_brief, BRIEF),
            long: note(before.long, if self.is_long() { STILL_LONG } else { LONG }),
            usual: before.usual,
        }
    }

    /// Learns how long its long polls take. One that `may_have_spun` on a lock cannot raise that,
    /// or each such wait would let the next be longer.
    pub(crate) fn with_length(self, poll: Duration, may_have_spun: bool) -> Self {
        let steps = u8::try_from(poll.as_micros() / STEP.as_micros()).unwrap_or(u8::MAX);
        let usual = match self.usual {
            usual if poll <= LONG => usual,
            0 => steps,
            usual if may_have_spun => usual.min(steps),
            usual => steps.max(usual - usual.div_ceil(16)),
        };
        Self { usual, ..self }
    }

    /// How long a poll can run before it is suspected of spinning, if it is due in `window`.
    pub(crate) fn allowance(self, window: Duration) -> Duration {
        match self.usual {
            0 => (window / 3).min(Duration::from_millis(2)),
            usual => (STEP * u32::from(usual) * 5 / 4).min(window),
        }
    }
}

#[inline]
fn twice(polls: u8) -> bool {
    polls & polls.wrapping_sub(1) != 0
}

/// How many polls a thread makes between two readings of the clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Window(pub u32);

impl Window {
    pub(crate) const ONE: Self = Self(1);
    /// Unoptimised polls are slower, and should take the same paths.
    const BRISK: u32 = if cfg!(debug_assertions) { 4 } else { 16 };
    /// A window should last from this long to twice as long.
    pub(crate) const SPAN: Duration = Duration::from_micros(50);
    /// How long a thread in brief polls keeps a job from the others: two windows.
    pub(crate) const KEEPS_FOR: Duration = Self::SPAN.saturating_mul(4);

    /// The next window, given how long this one lasted.
    pub(crate) fn after(self, lasted: Duration) -> Self {
        match lasted {
            _ if lasted > BRIEF * self.0 || lasted > 4 * Self::SPAN => Self::ONE,
            _ if lasted > 2 * Self::SPAN => Self(self.0.div_ceil(2)),
            _ if lasted > Self::SPAN => self,
            _ => Self((self.0 * 2).min(256)),
        }
    }

    /// Polls are so short that timing each would show, and a new task is taken to be brief too.
    #[inline]
    pub(crate) fn is_brisk(self) -> bool {
        self.0 >= Self::BRISK
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_habit_makes_a_task_brief_or_long() {
        let after = |polls: &[u64]| {
            let new = History { known: false, ..History::BRIEF };
            polls.iter().fold(new, |history, &micros| history.after(Duration::from_micros(micros)))
        };
        assert!(!after(&[]).is_brief() && !after(&[1]).is_brief() && after(&[1, 1]).is_brief());
        assert!(
            after(&[2000]).is_long() && !after(&[100; 9]).is_long() && !after(&[100; 9]).is_brief()
        );
        assert!(after(&[1, 1, 1, 1, 1, 2000]).is_brief());
        let later = |poll: u64| after(&[&[2000][..], &[poll; 20]].concat());
        assert!(later(100).is_long() && !later(60).is_long());
        assert!(after(&[1, 1, 1, 1, 2000, 1, 1, 1, 2000, 1, 1]).is_long());
    }

    #[test]
    fn waiting_for_a_lock_does_not_teach_a_task_to_wait_longer() {
        let ms = Duration::from_millis;
        let usual = History::BRIEF.with_length(ms(4), true);
        assert_eq!(usual.allowance(ms(100)), ms(5));
        assert_eq!(usual.with_length(ms(8), true).allowance(ms(100)), ms(5));
        assert_eq!(usual.with_length(ms(8), false).allowance(ms(100)), ms(10));
        assert_eq!((usual.allowance(ms(3)), History::BRIEF.allowance(ms(3))), (ms(3), ms(1)));
    }
}

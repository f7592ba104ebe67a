//! A repeating timer, without deadlines.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use presync_sync::__host::{Time, Timer, now};

use super::cadence::Cadence;
use super::{Missed, Sleep};

/// Ticks now, and then every `period`. For work with deadlines, use [`Periodic`](crate::Periodic).
///
/// # Panics
///
/// If `period` is zero.
#[track_caller]
pub fn interval(period: Duration) -> Interval {
    interval_at(super::now(), period)
}

/// As [`interval`], with the first tick at `start`.
#[track_caller]
pub fn interval_at(start: Instant, period: Duration) -> Interval {
    let cadence = Cadence::new(start.into(), period);
    Interval { sleep: Some(Sleep(Timer::new(cadence.next))), cadence }
}

/// The timer of [`interval`]. Missed ticks are skipped by default, where tokio's would burst.
#[derive(Debug)]
pub struct Interval {
    cadence: Cadence,
    sleep: Option<Sleep>,
}

impl Interval {
    /// Chooses what becomes of missed ticks.
    #[must_use]
    pub fn missed(mut self, missed: Missed) -> Self {
        self.cadence.missed = missed;
        self
    }

    /// As [`Interval::missed`], by tokio's name.
    pub fn set_missed_tick_behavior(&mut self, missed: Missed) {
        self.cadence.missed = missed;
    }

    /// What becomes of missed ticks.
    pub fn missed_tick_behavior(&self) -> Missed {
        self.cadence.missed
    }

    /// Moves the next tick to one period from now.
    pub fn reset(&mut self) {
        self.reset_after(self.cadence.period);
    }

    /// Moves the next tick to now.
    pub fn reset_immediately(&mut self) {
        self.reset_after(Duration::ZERO);
    }

    /// Moves the next tick to this long from now.
    pub fn reset_after(&mut self, after: Duration) {
        self.move_to(now() + after);
    }

    /// Moves the next tick to `instant`.
    pub fn reset_at(&mut self, instant: Instant) {
        self.move_to(instant.into());
    }

    fn move_to(&mut self, next: Time) {
        self.cadence.next = next;
        self.sleep.get_or_insert_with(|| Sleep(Timer::new(next))).0.reset(next);
    }

    /// The time between ticks.
    pub fn period(&self) -> Duration {
        self.cadence.period
    }

    /// Waits for the next tick, and returns when it was due. Dropping the future loses no tick.
    pub async fn tick(&mut self) -> Instant {
        poll_fn(|cx| self.poll_tick(cx)).await
    }

    /// [`Interval::tick`], for code that polls by hand.
    pub fn poll_tick(&mut self, cx: &mut Context<'_>) -> Poll<Instant> {
        let sleep = self.sleep.get_or_insert_with(|| {
            self.cadence.arrive(now());
            Sleep(Timer::new(self.cadence.next))
        });
        ready!(Pin::new(sleep).poll(cx));
        self.sleep = None;
        self.cadence.wake(now());
        let due = self.cadence.next.instant();
        self.cadence.advance();
        Poll::Ready(due)
    }
}

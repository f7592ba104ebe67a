//! Waiting for an instant, on any executor.

use std::task::{Context, Poll, Waker};

use super::{Alarm, Time, now};

/// The part of a future that waits for an instant. It is never ready early.
#[derive(Debug)]
pub struct Timer {
    at: Time,
    armed: Option<(Alarm, Waker)>,
}

impl Timer {
    /// A timer for `at`. It is registered when first polled.
    pub fn new(at: Time) -> Self {
        Self { at, armed: None }
    }

    /// The instant waited for.
    pub fn at(&self) -> Time {
        self.at
    }

    /// Whether it has had to wait.
    pub fn is_armed(&self) -> bool {
        self.armed.is_some()
    }

    /// Moves the instant. A task that waits for it goes on waiting.
    pub fn reset(&mut self, at: Time) {
        self.at = at;
        self.armed = self.armed.take().map(|(_, waker)| (Alarm::new(at, waker.clone()), waker));
    }

    /// The present time, once it is not before [`Timer::at`].
    pub fn poll(&mut self, cx: &Context<'_>) -> Poll<Time> {
        let now = now();
        if now >= self.at {
            self.armed = None;
            return Poll::Ready(now);
        }
        let stale =
            |(alarm, waker): &(Alarm, Waker)| !waker.will_wake(cx.waker()) || alarm.is_orphaned();
        if self.armed.as_ref().is_none_or(stale) {
            self.armed = Some((Alarm::new(self.at, cx.waker().clone()), cx.waker().clone()));
        }
        Poll::Pending
    }
}

//! The background share: a part of each thread's time that late jobs cannot take.

use std::time::Duration;

use presync_sync::__host::Time;

use crate::scheduler::constants::{SHARE_TURN, SHARE_WINDOW};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Share {
    fraction: f64,
    /// Background work has had its share of all time up to here.
    paid_until: Time,
    turn_began: Option<Time>,
}

impl Share {
    pub(crate) fn new(fraction: f64) -> Self {
        Self { fraction, paid_until: Time::DAWN, turn_began: None }
    }

    /// Whether a job with this deadline must let a background task go first.
    pub(crate) fn is_owed(&self, deadline: Time, now: Time) -> bool {
        self.turn_began.is_none() && deadline.max(self.paid_until) < now
    }

    pub(crate) fn with_turn_begun(self, now: Time) -> Self {
        Self { turn_began: Some(now), ..self }
    }

    pub(crate) fn turn_is_over(&self, now: Time) -> bool {
        self.turn_began.is_some_and(|began| began + SHARE_TURN <= now)
    }

    pub(crate) fn with_turn_ended(mut self, now: Time) -> Self {
        let Some(began) = self.turn_began.take() else { return self };
        let earliest = Time::from_nanos(began.nanos() - SHARE_WINDOW.as_nanos() as i64);
        let covered = Duration::try_from_secs_f64(now.since(began).as_secs_f64() / self.fraction);
        self.paid_until = self.paid_until.max(earliest) + covered.unwrap_or(Duration::MAX);
        self
    }
}

//! The background share: a part of each thread's time that late jobs cannot take.

use std::cell::Cell;
use std::time::Duration;

use presync_sync::__host::Time;

use super::Worker;
use crate::scheduler::now;

/// The share of at most this much time can be saved up.
const WINDOW: Duration = Duration::from_millis(100);

/// A task on the share has a late deadline that nothing outranks, so its checkpoints yield after this.
const TURN: Duration = Duration::from_micros(500);

pub(super) struct Share {
    fraction: f64,
    /// Background work has had its share of all time up to here.
    paid_until: Cell<Time>,
    turn_began: Cell<Option<Time>>,
}

impl Share {
    pub(super) fn new(fraction: f64) -> Self {
        Self { fraction, paid_until: Cell::new(Time::DAWN), turn_began: Cell::new(None) }
    }

    pub(super) fn begin_turn(&self) {
        self.turn_began.set(Some(now()));
    }

    pub(super) fn is_running(&self) -> bool {
        self.turn_began.get().is_some()
    }

    pub(super) fn turn_is_over(&self) -> bool {
        self.turn_began.get().is_some_and(|began| began + TURN <= now())
    }

    pub(super) fn end_turn(&self) {
        if let Some(began) = self.turn_began.take() {
            let earliest = Time::from_nanos(began.nanos() - WINDOW.as_nanos() as i64);
            let covered =
                Duration::try_from_secs_f64(now().since(began).as_secs_f64() / self.fraction);
            self.paid_until
                .set(self.paid_until.get().max(earliest) + covered.unwrap_or(Duration::MAX));
        }
    }
}

impl Worker {
    /// Whether a job with this deadline must let a background task go first.
    #[inline]
    pub(super) fn owes_background(&self, deadline: Time) -> bool {
        self.share.as_ref().is_some_and(|share| {
            !deadline.is_never()
                && !share.is_running()
                && deadline.max(share.paid_until.get()) < now()
                && self.pool().has_offers()
        })
    }
}

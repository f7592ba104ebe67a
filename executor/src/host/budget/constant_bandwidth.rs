//! A periodic task's budget, as a constant-bandwidth server.
//!
//! Each time the budget is used up, it is refilled and the deadline moves one period later. So the
//! task's demand up to any deadline is what it declared, whatever it really does.

use std::time::Duration;

use presync_sync::__host::Time;

use super::{Server, Standing};

pub(crate) struct ConstantBandwidth {
    budget: Duration,
    period: Duration,
    standing: Standing,
    left: Duration,
}

impl ConstantBandwidth {
    /// It limits nothing until the first release.
    pub(crate) const UNLIMITED: Self = Self {
        budget: Duration::MAX,
        period: Duration::MAX,
        standing: Standing::IDLE,
        left: Duration::MAX,
    };

    /// Begins a job. It runs under a later deadline while the task is still paying for an overrun.
    pub(crate) fn release(&mut self, budget: Duration, period: Duration, deadline: Time) {
        if !self.standing.is_overdrawn || self.standing.deadline < deadline {
            let standing = Standing { deadline, is_overdrawn: false };
            *self = Self { budget, period, standing, left: budget };
        }
    }
}

impl Server for ConstantBandwidth {
    fn charge(&mut self, used: Duration, running: bool, _: Time) {
        // Ending with exactly nothing left is no overrun; going on is.
        if used < self.left || (used == self.left && !running) {
            self.left -= used;
            return;
        }
        let (over, budget) = ((used - self.left).as_nanos(), self.budget.as_nanos());
        let refills = u32::try_from(over / budget + 1).unwrap_or(u32::MAX);
        self.left = self.budget - Duration::from_nanos((over % budget) as u64);
        let deadline = self.standing.deadline + self.period.saturating_mul(refills);
        self.standing = Standing { deadline, is_overdrawn: true };
    }

    fn left(&self) -> Duration {
        self.left
    }

    fn next_refill(&self) -> Time {
        Time::NEVER
    }

    fn standing(&self) -> Standing {
        self.standing
    }
}

//! Limits on work. They count steps and not time, so that an answer is the same on every machine.

use std::cell::Cell;

use super::sporadic::Sporadic;

/// A test was stopped before it had an answer.
#[derive(Debug)]
pub(super) struct GaveUp;

pub(super) type Verdict = Result<bool, GaveUp>;

/// Bounds the running time of work that grows with the set, or with the ratio of its periods.
pub(super) struct Effort {
    left: Cell<u64>,
    fell_short: Cell<bool>,
}

impl Effort {
    /// About as many steps as take a second.
    pub(super) const SECOND: u64 = 100_000_000;

    pub(super) fn new() -> Self {
        Self::of(Self::SECOND)
    }

    pub(super) fn of(steps: u64) -> Self {
        Self { left: Cell::new(steps), fell_short: Cell::new(false) }
    }

    /// Pays for one pass over the tasks.
    pub(super) fn spend(&self, tasks: &[Sporadic]) -> Result<(), GaveUp> {
        self.spend_steps(tasks.len() + 4)
    }

    /// What cannot be paid for in full costs nothing, so a cheaper way may still be taken.
    pub(super) fn spend_steps(&self, steps: usize) -> Result<(), GaveUp> {
        self.afford(steps)?;
        self.left.set(self.left.get() - steps as u64);
        Ok(())
    }

    /// Whether it is worth beginning on something that takes at least this much.
    pub(super) fn afford(&self, steps: usize) -> Result<(), GaveUp> {
        if steps as u64 > self.left.get() {
            self.fell_short.set(true);
            return Err(GaveUp);
        }
        Ok(())
    }

    /// Lets `attempt` spend `most` of it. An attempt that fails for want of more is remembered.
    pub(super) fn attempt(&self, most: u64, attempt: impl FnOnce(&Self) -> bool) -> bool {
        let lent: u64 = most.min(self.left.get());
        let part: Self = Self::of(lent);
        let succeeded: bool = attempt(&part);
        self.left.set(self.left.get() - (lent - part.left.get()));
        self.fell_short.set(self.fell_short() || (part.fell_short() && !succeeded));
        succeeded
    }

    /// Whether more effort might have given a better answer.
    pub(super) fn fell_short(&self) -> bool {
        self.fell_short.get()
    }
}

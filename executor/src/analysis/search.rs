//! Asks whether changed sets are proved, within a limit of work.
//!
//! A proof of one set does not imply a proof of every easier one, so a search reports only what it
//! has tried.

use super::change::Change;
use super::effort::Effort;
use super::problem::Problem;
use super::report::{Options, prove};
use crate::taskset::{InvalidTaskSet, TaskSet};

pub(super) struct Search<'a> {
    set: &'a TaskSet,
    options: &'a Options,
    effort: Effort,
    /// The work of copying and preparing the set.
    steps: usize,
}

impl<'a> Search<'a> {
    pub(super) fn new(set: &'a TaskSet, options: &'a Options) -> Result<Self, InvalidTaskSet> {
        Problem::new(set, options)?;
        let steps: u64 = set.tasks.iter().map(|task| 60 * (task.cost() + 4)).sum();
        Ok(Self { set, options, effort: Effort::of(Effort::SECOND * 3 / 2), steps: steps as usize })
    }

    /// Whether it can go on.
    pub(super) fn has_time(&self) -> bool {
        self.effort.afford(self.steps).is_ok()
    }

    pub(super) fn was_cut_short(&self) -> bool {
        self.effort.fell_short()
    }

    pub(super) fn proves(&self, changes: impl IntoIterator<Item = Change>) -> bool {
        self.effort.spend_steps(self.steps).is_ok()
            && self.effort.attempt(Effort::SECOND / 10, |effort| {
                let mut set: TaskSet = self.set.clone();
                changes.into_iter().for_each(|change| change.apply(&mut set));
                prove(&set, self.options, effort).is_ok()
            })
    }
}

/// The value nearest to `bad` that is found to hold, between it and `good`, which does.
pub(super) fn bisect(mut good: u128, mut bad: u128, holds: impl Fn(u128) -> bool) -> u128 {
    while good.abs_diff(bad) > 1 {
        let (low, high): (u128, u128) = (good.min(bad), good.max(bad));
        // Over a wide range, the order of magnitude comes first.
        let middle: u128 = match high / low.max(16) > 4 {
            true => low.max(16).saturating_mul(high).isqrt(),
            false => (low + high) / 2,
        };
        *(if holds(middle) { &mut good } else { &mut bad }) = middle;
    }
    good
}

/// The unit of the third digit of so many nanoseconds. Searches go in such steps, so their answers
/// are short to write and need no rounding.
pub(super) fn third_digit(nanos: u128) -> u128 {
    10u128.pow(nanos.max(100).ilog10() - 2)
}

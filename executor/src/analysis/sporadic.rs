//! The task model of the tests, and the functions that several of them share.
//!
//! Times are whole nanoseconds, or steps of a grid, below 2^60 and there are at most 2^12 tasks, so `i128` has room for
//! their sums and products. Sums of fractions are kept exact with big integers.

use std::time::Duration;

use num_bigint::BigInt;
use presync_sync::__host::from_nanos;

use super::effort::{GaveUp, Verdict};
use crate::taskset::plan::gcd;

/// Stands for the period of a task with one job: longer than any interval that is examined.
pub(super) const ONCE: i128 = 1 << 100;
/// No test examines an interval longer than this.
pub(super) const LONGEST_INTERVAL: i128 = 1 << 90;

pub(super) fn nanos(time: Duration) -> i128 {
    time.as_nanos() as i128
}

pub(super) fn time(nanos: i128) -> Duration {
    from_nanos(nanos as u128)
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Sporadic {
    pub wcet: i128,
    pub deadline: i128,
    pub period: i128,
}

impl Sporadic {
    /// The work of jobs both released and due within an interval.
    pub(super) fn demand(self, interval: i128) -> i128 {
        if interval < self.deadline {
            0
        } else {
            (divide(interval - self.deadline, self.period).0 + 1) * self.wcet
        }
    }

    /// The work in an interval of jobs due within it, if each ends `slack` before its deadline.
    pub(super) fn carried_demand(self, interval: i128, slack: i128) -> i128 {
        let (jobs, rest): (i128, i128) = divide(interval, self.period);
        jobs * self.wcet + (rest - slack).clamp(0, self.wcet)
    }

    /// The work in an interval of all jobs, if each ends `slack` before its deadline.
    pub(super) fn workload(self, interval: i128, slack: i128) -> i128 {
        self.carried_demand(interval + (self.deadline - self.wcet - slack).max(0), 0)
    }
}

/// An exact fraction with a positive denominator.
#[derive(Clone, Debug)]
pub(super) struct Fraction {
    pub above: BigInt,
    pub below: BigInt,
}

impl Fraction {
    /// Sums over the same denominators get the same denominator.
    pub(super) fn sum(terms: impl Iterator<Item = (BigInt, i128)>) -> Self {
        terms.fold(Self { above: 0.into(), below: 1.into() }, |sum, (above, below)| {
            let rest = u128::try_from(&sum.below % below).expect("less than `below`");
            let common = gcd(below as u128, rest) as i128;
            Self {
                above: sum.above * (below / common) + above * (&sum.below / common),
                below: sum.below * (below / common),
            }
        })
    }

    pub(super) fn utilisation(tasks: &[Sporadic]) -> Self {
        Self::sum(tasks.iter().map(|task| (task.wcet.into(), task.period)))
    }

    /// The sum of (period - deadline) * utilisation, over the denominator of the utilisation.
    pub(super) fn backlog(tasks: &[Sporadic]) -> BigInt {
        Self::sum(
            tasks
                .iter()
                .map(|task| (BigInt::from(task.period - task.deadline) * task.wcet, task.period)),
        )
        .above
    }

    /// `processors` less this, over the same denominator.
    pub(super) fn short_of(&self, processors: i128) -> BigInt {
        &self.below * processors - &self.above
    }
}

/// Whether a sum of fractions is at most `limit`. Big integers are slow, so they settle only close calls.
pub(super) fn sum_is_within(
    terms: impl Iterator<Item = (i128, i128)> + Clone,
    limit: i128,
) -> bool {
    let roughly: f64 = terms.clone().map(|(above, below)| above as f64 / below as f64).sum();
    if (roughly / limit as f64 - 1.0).abs() > 1e-9 {
        return roughly < limit as f64;
    }
    Fraction::sum(terms.map(|(above, below)| (above.into(), below))).short_of(limit) >= BigInt::ZERO
}

/// The quotient and remainder of times. Most fit in 64 bits, which divide several times faster.
fn divide(time: i128, by: i128) -> (i128, i128) {
    match (u64::try_from(time), u64::try_from(by)) {
        (Ok(time), Ok(by)) => ((time / by).into(), (time % by).into()),
        _ => (time / by, time % by),
    }
}

/// The tasks but one, each with its index.
pub(super) fn others(tasks: &[Sporadic], but: usize) -> impl Iterator<Item = (usize, Sporadic)> {
    tasks.iter().copied().enumerate().filter(move |(index, _)| *index != but)
}

/// Improves every task's slack in turn until none improves. `bound` gives a task's slack, given
/// the others', or `None` if it may miss. Returns what it last gave for each.
pub(super) fn refine_slack(
    tasks: &[Sporadic],
    wanted: Wanted,
    mut bound: impl FnMut(usize, &[i128]) -> Result<Option<i128>, GaveUp>,
) -> (Verdict, Vec<i128>) {
    let (mut slack, mut proved) = (vec![0; tasks.len()], vec![false; tasks.len()]);
    let mut refine = || loop {
        let mut improved = false;
        for (index, task) in tasks.iter().enumerate() {
            if let Some(found) = bound(index, &slack)? {
                // Two tasks could otherwise gain a nanosecond from each other in every round.
                improved |= found - slack[index] > task.deadline.min(task.period) >> 16;
                (slack[index], proved[index]) = (slack[index].max(found), true);
            }
        }
        if !improved || (wanted == Wanted::Proof && !proved.contains(&false)) {
            return Ok(false);
        }
    };
    let unproved = refine();
    (if proved.contains(&false) { unproved } else { Ok(true) }, slack)
}

/// How far to go on once a set is proved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wanted {
    Proof,
    Bounds,
}

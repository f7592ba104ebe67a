//! The task model of the tests, and the functions that several of them share.
//!
//! Times are whole units below 2^60 and there are at most 2^12 tasks, so `i128` has room for
//! their sums and products. Sums of fractions are kept exact with big integers.

use std::cell::Cell;

use num_bigint::BigInt;

use crate::taskset::plan::gcd;

/// Stands for the period of a task with one job: longer than any interval that is examined.
pub(super) const ONCE: i128 = 1 << 100;
/// No test examines an interval longer than this.
pub(super) const LONGEST_INTERVAL: i128 = 1 << 90;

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
            ((interval - self.deadline) / self.period + 1) * self.wcet
        }
    }

    /// The work in an interval of jobs due within it, if each ends `slack` before its deadline.
    pub(super) fn carried_demand(self, interval: i128, slack: i128) -> i128 {
        interval / self.period * self.wcet + (interval % self.period - slack).clamp(0, self.wcet)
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

/// A test was stopped before it had an answer.
#[derive(Debug)]
pub(super) struct GaveUp;

pub(super) type Verdict = Result<bool, GaveUp>;

/// Bounds the running time of tests whose steps grow with the ratio of the periods.
pub(super) struct Effort(Cell<u64>);

impl Effort {
    /// About a second.
    pub(super) fn new() -> Self {
        Self(Cell::new(100_000_000))
    }

    /// Pays for one pass over the tasks.
    pub(super) fn spend(&self, tasks: &[Sporadic]) -> Result<(), GaveUp> {
        self.spend_steps(tasks.len() + 4)
    }

    pub(super) fn spend_steps(&self, steps: usize) -> Result<(), GaveUp> {
        self.0.set(self.0.get().checked_sub(steps as u64).ok_or(GaveUp)?);
        Ok(())
    }
}

/// The tasks but one, each with its index.
pub(super) fn others(tasks: &[Sporadic], but: usize) -> impl Iterator<Item = (usize, Sporadic)> {
    tasks.iter().copied().enumerate().filter(move |(index, _)| *index != but)
}

/// Improves every task's slack in turn until none improves. `bound` gives a task's slack, given
/// the others', or `None` if it may miss. Returns what it last gave for each.
pub(super) fn refine_slack(
    tasks: usize,
    mut bound: impl FnMut(usize, &[i128]) -> Result<Option<i128>, GaveUp>,
) -> (Verdict, Vec<i128>) {
    let (mut slack, mut proved) = (vec![0; tasks], vec![false; tasks]);
    let mut refine = || loop {
        let mut improved = false;
        for task in 0..tasks {
            if let Some(found) = bound(task, &slack)? {
                improved |= found > slack[task];
                (slack[task], proved[task]) = (slack[task].max(found), true);
            }
        }
        if !improved {
            return Ok(false);
        }
    };
    let unproved = refine();
    (if proved.contains(&false) { unproved } else { Ok(true) }, slack)
}

//! What locks can cost a job. `docs/analysis.md` has the argument for each bound.

mod claims;
mod crowd;
mod flat;
mod general;
mod patience;
pub(super) mod response;
mod stand_in;

use super::effort::Effort;
use super::sporadic::{Sporadic, nanos};
use crate::taskset::plan::Plan;
pub(super) use flat::Flat;
use general::General;

/// One term of a bound.
#[derive(Clone, Copy, Debug)]
pub(super) struct Charge {
    pub time: i128,
    pub cause: Cause,
}

/// Tasks and locks are given by index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// A less urgent job has this lock when it is asked for.
    LaterHold { lock: usize },
    /// This task's sections, on locks that the job may wait for.
    Sections { task: usize },
    /// The job yields to this task's claims.
    Claims { task: usize },
    /// This task's sections on other locks, which may run on an inherited deadline.
    Inherited { task: usize },
    /// The sections and claims of a set that is too large to tell them apart.
    Crowd,
    /// More urgent work has every processor.
    Processors,
}

impl Cause {
    fn costs(self, time: i128) -> Charge {
        Charge { time, cause: self }
    }
}

/// The sum of some charges, and the largest of them.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Bound {
    pub total: i128,
    /// The part of that which is not for [`Cause::Processors`].
    pub for_locks: i128,
    pub largest: Option<Charge>,
}

impl FromIterator<Charge> for Bound {
    fn from_iter<I: IntoIterator<Item = Charge>>(charges: I) -> Self {
        let mut bound = Self::default();
        for charge in charges {
            bound.total = bound.total.saturating_add(charge.time);
            if charge.cause != Cause::Processors {
                bound.for_locks = bound.for_locks.saturating_add(charge.time);
            }
            if charge.time > bound.largest.map_or(0, |largest| largest.time) {
                bound.largest = Some(charge);
            }
        }
        bound
    }
}

impl Bound {
    fn or_less(self, other: Option<Self>) -> Self {
        other.filter(|other| other.total < self.total).unwrap_or(self)
    }
}

/// The order in which requests are taken to be granted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Order {
    /// No patience runs out.
    ByRules,
    /// Any request may go ahead of others, and past claims.
    Any,
}

/// How a set uses its locks.
pub(super) struct Locks {
    general: General,
    /// `None` if any task nests them.
    pub flat: Option<Flat>,
    patience: Option<i128>,
}

impl Locks {
    /// Each hold, and the time up to each request, may be `overrun` longer than is declared.
    pub(super) fn new(plan: &Plan, overrun: i128) -> Self {
        Self {
            general: General::new(plan, overrun),
            flat: Flat::new(plan, overrun),
            patience: plan.patience.filter(|_| !plan.locks.is_empty()).map(nanos),
        }
    }

    /// Bounds how long a job of each task is among the m most urgent, and neither runs nor sleeps.
    /// With that added to its run time, any test for independent tasks applies.
    pub(super) fn blocking(
        &self,
        tasks: &[Sporadic],
        processors: usize,
        order: Order,
        effort: &Effort,
    ) -> Vec<Bound> {
        let sections: usize = self.general.uses.iter().map(Vec::len).sum();
        if sections == 0 {
            return vec![Bound::default(); tasks.len()];
        }
        let unannounced =
            self.flat.as_ref().filter(|flat| !flat.has_claims && order == Order::ByRules);
        if effort.spend_steps(tasks.len() * (2 * tasks.len() + sections / 2)).is_err() {
            let closer: Vec<Bound> =
                unannounced.map_or_else(Vec::new, |flat| crowd::stand_in(flat, tasks, processors));
            let general = crowd::general(&self.general, tasks, processors).into_iter().enumerate();
            return general
                .map(|(index, bound)| bound.or_less(closer.get(index).copied()))
                .collect();
        }
        let bound = |index: usize| {
            let closer = unannounced.map(|flat| stand_in::bound(flat, tasks, index, processors));
            self.general.bound(tasks, index, processors).or_less(closer)
        };
        (0..tasks.len()).map(bound).collect()
    }

    /// Whether bounds for [`Order::ByRules`] need the check below. Those for nests hold in any order.
    pub(super) fn depend_on_patience(&self) -> bool {
        self.patience.is_some() && self.flat.is_some()
    }

    /// A task that can break that order, if until then each job ends `slack` before its deadline.
    pub(super) fn impatient_task(&self, tasks: &[Sporadic], slack: &[i128]) -> Option<usize> {
        patience::first_to_lose_it(self.flat.as_ref()?, tasks, slack, self.patience?)
    }
}

//! What locks can cost a job. `docs/analysis.md` has the argument for each bound.

mod flat;
mod general;
pub(super) mod response;
mod stand_in;

use std::time::Duration;

use super::sporadic::Sporadic;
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

/// How a set uses its locks.
pub(super) struct Locks {
    general: General,
    /// `None` if any task nests them.
    pub flat: Option<Flat>,
}

impl Locks {
    /// Each hold, and the time up to each request, may be `overrun` longer than is declared.
    pub(super) fn new(plan: &Plan, overrun: i128, units: impl Fn(Duration) -> i128) -> Self {
        Self {
            general: General::new(plan, overrun, &units),
            flat: Flat::new(plan, overrun, &units),
        }
    }

    /// Bounds how long a job of task `index` is among the m most urgent, and neither runs nor
    /// sleeps. With that added to its run time, any test for independent tasks applies.
    pub(super) fn blocking(&self, tasks: &[Sporadic], index: usize, processors: usize) -> Bound {
        let unannounced = self.flat.as_ref().filter(|flat| !flat.has_claims);
        let closer = unannounced.map(|flat| stand_in::bound(flat, tasks, index, processors));
        self.general.bound(tasks, index, processors).or_less(closer)
    }
}

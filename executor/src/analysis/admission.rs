//! Admitting periodic and event-driven tasks to a runtime only while the set of them stays schedulable.

use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use presync_sync::__host::{Lock, Site};
use slab::Slab;

use super::effort::Effort;
use super::report::{Options, prove};
use crate::taskset::{Task, TaskSet};

/// A task was not admitted. The message says why.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AdmissionError(pub(crate) String);

impl fmt::Display for AdmissionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the task was not admitted: {}", self.0)
    }
}

impl Error for AdmissionError {}

/// A runtime's admitted tasks, and how many it has ever admitted.
#[derive(Debug, Default)]
pub(crate) struct Admitted(Lock<(Slab<Task>, u64)>);

/// A task's capacity, given back on drop.
#[derive(Debug)]
pub struct Reservation(Arc<Admitted>, usize);

/// What [`Handle::admit`](crate::Handle::admit) takes: a [`Periodic`](crate::Periodic), or a
/// [`task::Builder`](crate::task::Builder) of an event-driven task.
pub trait Admissible: Candidate {}

/// Nobody else can name this, and so implement `Admissible`.
pub trait Candidate {
    /// What admission knows of it.
    fn as_task(&self) -> Result<Task, AdmissionError>;
    fn set_reservation(&mut self, reservation: Option<Reservation>);
}

/// A task whose jobs are at least `period` apart.
pub(crate) fn candidate(
    site: Site,
    period: Duration,
    deadline: Duration,
    budget: Option<Duration>,
) -> Result<Task, AdmissionError> {
    let budget = budget
        .ok_or_else(|| AdmissionError("it has no `budget` to take as its run time".into()))?;
    let task = Task::periodic(site.to_string(), period.min(TaskSet::MAX_TIME), budget);
    Ok(Task { deadline: deadline.min(TaskSet::MAX_TIME), ..task })
}

impl Admitted {
    pub(crate) fn admit(
        self: &Arc<Self>,
        processors: usize,
        mut task: Task,
    ) -> Result<Reservation, AdmissionError> {
        let site = std::mem::take(&mut task.name);
        // The analysis can take a while, so it runs unlocked, and again if another task got in.
        loop {
            let (mut tasks, admissions): (Vec<Task>, u64) = {
                let admitted = self.0.lock();
                (admitted.0.iter().map(|(_, task)| task.clone()).collect(), admitted.1)
            };
            let others = tasks.len();
            task.name = format!("{site} #{}", admissions + 1);
            tasks.push(task.clone());
            // Releases can come at any instant.
            let set = TaskSet { tick: Duration::from_nanos(1), ..TaskSet::new(processors, tasks) };
            prove(&set, &Options::default(), &Effort::new()).map_err(|why| {
                AdmissionError(format!("beside the {others} already admitted, {why}"))
            })?;
            let mut admitted = self.0.lock();
            if admitted.1 == admissions {
                admitted.1 += 1;
                return Ok(Reservation(Arc::clone(self), admitted.0.insert(task)));
            }
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.0.0.lock().0.remove(self.1);
    }
}

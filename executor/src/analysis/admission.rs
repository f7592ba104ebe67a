//! Admitting periodic tasks to a runtime only while the set of them stays schedulable.

use std::error::Error;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use presync_sync::__host::Lock;
use slab::Slab;

use super::report::prove;
use crate::taskset::{Task, TaskSet};

/// A periodic task was not admitted. The message says why.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AdmissionError(pub(crate) String);

impl fmt::Display for AdmissionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the periodic task was not admitted: {}", self.0)
    }
}

impl Error for AdmissionError {}

/// A runtime's admitted tasks, and how many it has ever admitted.
#[derive(Debug, Default)]
pub(crate) struct Admitted(Lock<(Slab<Task>, u64)>);

/// A task's capacity, given back on drop.
#[derive(Debug)]
pub(crate) struct Reservation(Arc<Admitted>, usize);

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
            prove(&set).map_err(|why| {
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

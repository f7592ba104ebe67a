//! Waits that do not end an event-driven task's job: those for a lock, or for a simulated processor.

use std::sync::Arc;
use std::time::Duration;

use super::Job;

/// While it lives, the task is in the middle of a job.
#[derive(Debug)]
pub struct Busy(Arc<Job>);

impl Busy {
    /// Keeps `slot` marking the task that `job` is part of, if that is event-driven.
    #[inline]
    pub fn mark(slot: &mut Option<Self>, job: Option<&Arc<Job>>) {
        let job = job.filter(|job| job.root().is_periodic());
        if slot.as_ref().map(|busy| Arc::as_ptr(&busy.0)) != job.map(|job| job.root() as _) {
            *slot = job.and_then(|job| Self::new(job.shared_root()));
        }
    }

    fn new(task: Arc<Job>) -> Option<Self> {
        let marked = task.links(|links| links.responds_within.inspect(|_| links.busy += 1));
        marked.map(|_| Self(task))
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.links(|links| links.busy -= 1);
    }
}

impl Job {
    /// Notes that each wake of the task starts a job, which is due `response` later.
    pub fn mark_event_driven(&self, response: Duration) {
        self.links(|links| links.responds_within = Some(response));
        self.mark_periodic();
    }

    /// The time that each job of its task has, if that is event-driven.
    pub(crate) fn response(&self) -> Option<Duration> {
        let task = Some(self.root()).filter(|task| task.is_periodic())?;
        task.links(|links| links.responds_within)
    }

    /// Whether any [`Busy`] marks the task.
    pub fn is_busy(&self) -> bool {
        self.links(|links| links.busy > 0)
    }
}

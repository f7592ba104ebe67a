//! Ready tasks in deadline order.

use presync_sync::__host::{Agenda, Among, Job, Time};

use super::Place;
use crate::scheduler::Runnable;

#[derive(Debug, Default)]
pub(crate) struct JobQueue {
    jobs: Agenda<Runnable>,
}

impl JobQueue {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.jobs.len()
    }

    #[inline]
    pub(crate) fn earliest(&self) -> Time {
        self.jobs.earliest()
    }

    /// Gives a task back if it has no deadline.
    #[inline]
    pub(crate) fn push_job(&mut self, task: Runnable, among: Among) -> Result<(), Runnable> {
        match self.enter(&task) {
            Time::NEVER => Err(task),
            deadline => {
                self.jobs.insert(deadline, among, task);
                Ok(())
            }
        }
    }

    /// Takes background tasks too.
    pub(crate) fn push(&mut self, task: Runnable, among: Among) {
        self.jobs.insert(self.enter(&task), among, task);
    }

    #[inline]
    fn enter(&self, task: &Runnable) -> Time {
        Place::Shared { slot: self.jobs.next_slot() }.enter(task.metadata())
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Runnable> {
        self.jobs.pop()
    }

    /// Takes `job` out, if it is here under a deadline that it no longer has.
    pub(crate) fn take_outdated(&mut self, job: &Job) -> Option<Runnable> {
        let Place::Shared { slot } = Place::of(job) else { return None };
        let (ticket, task) = self.jobs.in_slot(slot)?;
        let outdated = std::ptr::eq(&**task.metadata(), job) && ticket.time != job.urgency();
        Some(*ticket).filter(|_| outdated).and_then(|ticket| self.jobs.remove(ticket))
    }
}

//! One job's release, first poll and end.

use super::{Breakdown, Job, Sample};
use crate::time::Time;
use crate::trace;

/// How a job ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It ran to its end.
    Finished,
    /// It was dropped, or it panicked. That is a miss only if its deadline had passed.
    Cancelled,
    /// It was not started, because it could not have finished in time.
    Shed,
}

/// One activation of a task, with a deadline.
#[derive(Debug)]
pub struct Activation {
    release: Time,
    deadline: Time,
    /// `NEVER` until the first poll.
    started: Time,
    /// The task's ledger at the first poll, if misses are being explained.
    opening: Option<Box<Breakdown>>,
}

impl Activation {
    /// Opens the account. Background work has none.
    #[inline]
    pub fn release(job: &Job, release: Time, deadline: Time) -> Option<Self> {
        if deadline.is_never() {
            return None;
        }
        trace::release(job, release, deadline);
        Some(Self { release, deadline, started: Time::NEVER, opening: None })
    }

    /// When the job is due.
    #[inline]
    pub fn deadline(&self) -> Time {
        self.deadline
    }

    /// Notes the first poll.
    #[inline]
    pub fn start(&mut self, job: &Job, now: Time) {
        self.started = now.max(self.release);
        if trace::explains_misses() {
            self.opening = Some(job.root().open_ledger(self.started));
        }
    }

    /// Closes the account without counting the job.
    pub fn abandon(self, job: &Job) {
        if let Some(opening) = self.opening {
            job.root().close_ledger(opening, self.started);
        }
    }

    /// Counts the job, and reports it if it is late.
    #[inline]
    pub fn end(self, job: &Job, now: Time, outcome: Outcome) {
        let jitter = (!self.started.is_never()).then(|| self.started.since(self.release));
        let response = now.since(self.release);
        let missed = match outcome {
            Outcome::Finished => now > self.deadline,
            Outcome::Cancelled => now >= self.deadline,
            Outcome::Shed => false,
        };
        let tardiness = missed.then(|| now.since(self.deadline));
        let parts = self.opening.map(|opening| job.root().close_ledger(opening, now));
        job.record(Sample::Job { outcome, jitter, response, tardiness });
        trace::finish(job, outcome, self.deadline, jitter, response);
        if let Some(tardiness) = tardiness {
            let mut parts: Breakdown = parts.unwrap_or_default();
            parts.queued += jitter.unwrap_or(response);
            parts.other = response.saturating_sub(parts.running + parts.queued + parts.lock);
            trace::miss(job, self.deadline, response, tardiness, &parts);
        }
    }
}

//! One job's release, first poll and end.

use std::sync::Arc;
use std::time::Duration;

use super::{Breakdown, Job, Sample, Watched, events};
use crate::sys::Scoped;
use crate::time::Time;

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

thread_local!(static DROPPED: Scoped<Outcome> = const { Scoped::unset() });

impl Outcome {
    /// Runs `drop`, which drops the future of a task that has ended in this way.
    #[inline]
    pub fn during<R>(self, drop: impl FnOnce() -> R) -> R {
        Scoped::set(&DROPPED, &self, drop)
    }

    /// How the task ended whose future the calling thread is dropping, if it is dropping one.
    pub(crate) fn of_dropped_task() -> Option<Self> {
        Scoped::with(&DROPPED, |outcome| outcome.copied())
    }
}

/// What releases a task's jobs, for traces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recurrence {
    /// The program does, by a spawn or a scope.
    Once,
    /// A timer, with this period.
    Periodic(Duration),
    /// Events, with the least gap between them if that is stated.
    Events(Option<Duration>),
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
    watched: Option<Watched>,
    /// Its miss was counted while it was in another task.
    counted: bool,
}

impl Activation {
    /// Opens the account. Background work has none.
    #[inline]
    pub fn release(job: &Job, release: Time, deadline: Time) -> Option<Self> {
        Self::recur(job, release, deadline, Recurrence::Once)
    }

    /// As [`release`](Self::release), for one of a series.
    #[inline]
    pub fn recur(job: &Job, release: Time, deadline: Time, how: Recurrence) -> Option<Self> {
        if deadline.is_never() {
            return None;
        }
        events::release(job, release, deadline, how);
        Some(Self {
            release,
            deadline,
            started: Time::NEVER,
            opening: None,
            watched: None,
            counted: false,
        })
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
        if events::explains_misses() {
            self.opening = Some(job.root().open_ledger(self.started));
        }
    }

    /// Has a miss counted and reported while the job goes on.
    #[inline]
    pub fn watch(&mut self, job: &Arc<Job>) {
        if self.watched.is_none() && !self.counted {
            self.watched = job.host().map(|host| host.watch(job, self.deadline));
        }
    }

    /// Takes over a watch that began before its release.
    pub fn keep_watch(&mut self, watched: Option<Watched>) {
        self.watched = watched;
    }

    /// Says whether its miss has been counted.
    #[inline]
    fn unwatch(&self, job: &Job) -> bool {
        self.counted
            || self
                .watched
                .is_some_and(|watched| job.host().is_some_and(|host| host.unwatch(job, watched)))
    }

    /// Leaves `job`, to be started again as part of another task.
    pub(super) fn leave(&mut self, job: &Job) {
        (self.counted, self.watched) = (self.unwatch(job), None);
        if let Some(opening) = self.opening.take() {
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
        if !self.unwatch(job) && missed {
            job.record(Sample::Missed);
        }
        let parts = self.opening.map(|opening| job.root().close_ledger(opening, now));
        job.record(Sample::Job { outcome, jitter, response, tardiness });
        events::finish(job, outcome, self.deadline, jitter, response);
        if let Some(tardiness) = tardiness {
            let mut parts: Breakdown = parts.unwrap_or_default();
            parts.queued += jitter.unwrap_or(response);
            parts.other = response.saturating_sub(parts.running + parts.queued + parts.lock);
            events::miss(job, self.deadline, response, tardiness, &parts);
        }
    }
}

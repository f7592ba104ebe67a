//! Events about jobs.

use std::time::Duration;

use super::{Breakdown, Job, LockInfo, Outcome, Recurrence, Subject};
use crate::time::Time;
use crate::trace::{deadline_nanos, nanos};
use crate::{__wanted as wanted, __warning as warning};

#[inline]
pub(super) fn explains_misses() -> bool {
    wanted!("presync::deadline", WARN)
}

#[inline]
pub(super) fn release(job: &Job, release: Time, deadline: Time, how: Recurrence) {
    if wanted!("presync::task", DEBUG) {
        let (recurs, period, least_gap) = match how {
            Recurrence::Once => (None, None, None),
            Recurrence::Periodic(period) => (Some("periodic"), Some(period), None),
            Recurrence::Events(gap) => (Some("event_driven"), None, gap),
        };
        tracing::debug!(
            target: "presync::task",
            event = "release",
            task.id = job.number(),
            task.name = job.name().as_deref(),
            release_ns = release.nanos(),
            deadline_ns = deadline.nanos(),
            recurs,
            period_ns = period.map(nanos),
            least_gap_ns = least_gap.map(nanos),
        );
    }
}

#[inline]
pub(super) fn join(job: &Job, joined: &Job) {
    if wanted!("presync::task", TRACE) {
        tracing::trace!(
            target: "presync::task",
            event = "join",
            task.id = job.number(),
            task.name = job.name().as_deref(),
            joined.id = joined.number(),
            joined.name = joined.name().as_deref(),
        );
    }
}

/// A claim by the current task. `due` is the deadline of the job that it is made ahead of, if any.
#[inline]
pub(crate) fn claim(lock: impl FnOnce() -> Option<LockInfo>, horizon: Time, due: Option<Time>) {
    if wanted!("presync::lock", TRACE) {
        let Some((lock, task)) = lock().zip(Job::with_current(|job| job.map(|job| job.info())))
        else {
            return;
        };
        tracing::trace!(
            target: "presync::lock",
            event = "claim",
            lock.id = lock.id,
            lock.name = lock.name.as_deref(),
            lock.location = %lock.created,
            task.id = task.id(),
            task.name = task.name(),
            horizon_ns = horizon.nanos(),
            deadline_ns = due.and_then(deadline_nanos),
        );
    }
}

#[inline]
pub(super) fn finish(
    job: &Job,
    outcome: Outcome,
    deadline: Time,
    jitter: Option<Duration>,
    response: Duration,
) {
    if wanted!("presync::task", DEBUG) {
        tracing::debug!(
            target: "presync::task",
            event = "finish",
            task.id = job.number(),
            task.name = job.name().as_deref(),
            outcome = match outcome {
                Outcome::Finished => "finished",
                Outcome::Cancelled => "cancelled",
                Outcome::Shed => "shed",
            },
            deadline_ns = deadline.nanos(),
            jitter_ns = jitter.map(nanos),
            response_ns = nanos(response),
        );
    }
}

#[inline]
pub(super) fn inherit(job: &Job) {
    if wanted!("presync::task", DEBUG) {
        let effective = job.effective();
        tracing::debug!(
            target: "presync::task",
            event = "inherit",
            task.id = job.number(),
            task.name = job.name().as_deref(),
            inherited = effective < job.own(),
            deadline_ns = deadline_nanos(effective),
        );
    }
}

#[cold]
pub(super) fn miss(
    job: &Job,
    deadline: Time,
    response: Duration,
    late: Duration,
    parts: &Breakdown,
) {
    if !explains_misses() {
        return;
    }
    let (task, subject) = (job.info(), job.subject());
    let _entered = subject.as_ref().map(|subject| subject.span.enter());
    let wait = parts.longest_wait.as_ref().map(|(_, wait)| wait);
    let blocker = wait.and_then(|wait| wait.obstacle.task());
    let cause =
        || wait.map_or_else(String::new, |wait| format!(" ({}: {})", wait.lock, wait.obstacle));
    let sharing = || match parts.shared {
        // Less than this is the runtime's own threads, which come and go in microseconds.
        shared if shared <= late.min(parts.running / 4) => String::new(),
        shared => format!(
            ". It shared its core, and lost {shared:.1?} of its run to another thread. If that is \
             the program's, give the runtime more cores, have the thread call \
             `Handle::register_background_thread`, or set `Builder::pause_by_signal(true)`. \
             `Preemption::RealTime` also holds against other programs"
        ),
    };
    warning!(
        "presync::deadline",
        "miss",
        (job.site(), task.name()),
        task.id = task.id(),
        task.name = task.name(),
        location = %job.site(),
        request = subject.as_ref().map(|subject| subject.request.as_str()),
        deadline_ns = deadline.nanos(),
        response_ns = nanos(response),
        tardiness_ns = nanos(late),
        running_ns = nanos(parts.running),
        shared_ns = nanos(parts.shared),
        queued_ns = nanos(parts.queued),
        lock_ns = nanos(parts.lock),
        other_ns = nanos(parts.other),
        lock.id = wait.map(|wait| wait.lock.id),
        lock.name = wait.and_then(|wait| wait.lock.name.as_deref()),
        lock.location = wait.map(|wait| display(wait.lock.created)),
        rule = wait.map(|wait| wait.obstacle.rule()),
        blocker.id = blocker.map(|task| task.id()),
        blocker.name = blocker.and_then(|task| task.name()),
        "{task}{} missed its deadline by {late:.1?}: it ran for {:.1?}, was queued for {:.1?}, \
         waited {:.1?} for locks{} and {:.1?} for other things{}",
        Subject::clause(subject.as_deref()),
        parts.running,
        parts.queued,
        parts.lock,
        cause(),
        parts.other,
        sharing(),
    );
}

//! Every tracing call of this crate. `docs/tracing.md` lists the events and their fields.

use std::time::Duration;

use presync_sync::__host::{Job, Site, Subject, Time, nanos};
use presync_sync::{__wanted as wanted, __warning as warning, TaskInfo};
use tracing::span::Entered;
use tracing::{Id, Level, Span};

/// An event with the fields that name a task.
macro_rules! task_event {
    ($target:literal, $level:ident, $event:literal, $job:expr, $($rest:tt)*) => {
        if wanted!($target, $level) {
            tracing::event!(
                target: $target,
                Level::$level,
                event = $event,
                task.id = $job.number(),
                task.name = $job.name().as_deref(),
                $($rest)*
            );
        }
    };
}

/// A task's span, and the one that tokio-console knows it by. Both are entered for each poll.
#[derive(Clone)]
pub(crate) struct TaskSpan([Span; 2]);

impl TaskSpan {
    /// `keep` is given the id of the console's span, which [`wake`] needs.
    #[inline]
    pub(crate) fn new(job: &Job, keep: impl FnOnce(Id)) -> Option<Self> {
        let wanted = wanted!("presync::task", INFO, SPAN);
        (wanted || console_listens()).then(|| Self([console_span(job, keep), task_span(job)]))
    }

    #[inline]
    pub(crate) fn enter(&self) -> (Entered<'_>, Entered<'_>) {
        let outer = self.0[0].enter();
        (self.0[1].enter(), outer)
    }
}

fn task_span(job: &Job) -> Span {
    // Not a child: a task may outlive its spawner, and would keep that span open.
    let span = tracing::info_span!(
        target: "presync::task",
        parent: None,
        "task",
        id = job.number(),
        name = job.name().as_deref(),
        location = %job.site(),
    );
    span.follows_from(Span::current());
    span
}

#[inline]
fn console_listens() -> bool {
    cfg!(feature = "console") && wanted!("runtime::waker", TRACE)
}

/// In the form that console-subscriber recognises.
fn console_span(job: &Job, keep: impl FnOnce(Id)) -> Span {
    if !console_listens() {
        return Span::none();
    }
    let left = presync_sync::Deadline::from(job.own()).remaining();
    let span = tracing::trace_span!(
        target: "runtime::task",
        parent: None,
        "runtime.spawn",
        kind = "presync",
        task.name = job.name().as_deref(),
        task.id = job.number(),
        deadline = if left == Duration::MAX { "none".into() } else { format!("{left:.1?}") },
        loc.file = job.site().file(),
        loc.line = job.site().line(),
        loc.col = job.site().column(),
    );
    if let Some(id) = span.id() {
        // async-task has no waker hooks. This stands for the waker that the registry keeps, so
        // the console never takes a waiting task for one that has lost its waker.
        tracing::trace!(target: "runtime::waker", op = "waker.clone", task.id = id.into_u64());
        keep(id);
    }
    span
}

/// Shows a periodic task's timing in tokio-console, since a task's own fields cannot change there.
pub(crate) fn console_periodic(
    job: &Job,
    site: Site,
    period: Duration,
    deadline: Duration,
) -> Option<Span> {
    console_listens().then(|| {
        let span = tracing::trace_span!(
            target: "runtime::resource",
            parent: None,
            "runtime.resource",
            concrete_type = "Periodic",
            kind = "timer",
            loc.file = site.file(),
            loc.line = site.line(),
            loc.col = site.column(),
        );
        span.in_scope(|| {
            tracing::trace!(target: "runtime::resource::state_update", task = job.info().to_string());
            tracing::trace!(target: "runtime::resource::state_update", period = format!("{period:?}"));
            tracing::trace!(target: "runtime::resource::state_update", deadline = format!("{deadline:?}"));
        });
        span
    })
}

#[inline]
pub(crate) fn watches_polls() -> bool {
    wanted!("presync::task", TRACE)
}

/// Reports the beginning of a poll, and on drop its end.
pub(crate) struct Poll<'a>(&'a Job, Option<usize>);

impl<'a> Poll<'a> {
    #[inline]
    pub(crate) fn begin(job: &'a Job, worker: impl FnOnce() -> Option<usize>) -> Option<Self> {
        watches_polls().then(|| {
            let worker = worker();
            poll(job, worker);
            Self(job, worker)
        })
    }
}

impl Drop for Poll<'_> {
    fn drop(&mut self) {
        polled(self.0, self.1);
    }
}

pub(crate) fn poll(job: &Job, worker: Option<usize>) {
    let deadline = Some(job.urgency()).filter(|deadline| !deadline.is_never());
    task_event!(
        "presync::task",
        TRACE,
        "poll",
        job,
        worker,
        deadline_ns = deadline.map(Time::nanos)
    );
}

pub(crate) fn polled(job: &Job, worker: Option<usize>) {
    task_event!("presync::task", TRACE, "polled", job, worker);
}

#[inline]
pub(crate) fn wake(job: &Job, during_poll: bool, console_span: impl FnOnce() -> Option<Id>) {
    task_event!("presync::task", TRACE, "wake", job, during_poll);
    if let Some(id) = console_listens().then(console_span).flatten() {
        tracing::trace!(target: "runtime::waker", op = "waker.wake_by_ref", task.id = id.into_u64());
    }
}

pub(crate) fn preempt(job: &Job, worker: usize) {
    task_event!("presync::task", DEBUG, "preempt", job, worker);
}

pub(crate) fn postpone(job: &Job, deadline: Time) {
    let deadline_ns = (!deadline.is_never()).then_some(deadline.nanos());
    task_event!("presync::deadline", DEBUG, "postpone", job, deadline_ns);
}

pub(crate) fn skip(job: &Job, releases: u64) {
    task_event!("presync::deadline", DEBUG, "skip", job, releases);
}

#[inline]
pub(crate) fn reports_late() -> bool {
    wanted!("presync::deadline", WARN)
}

pub(crate) fn late(job: &Job, deadline: Time, late: Duration) {
    let (task, subject) = (job.info(), job.subject());
    let _entered = subject.as_ref().map(|subject| subject.span.enter());
    warning!(
        "presync::deadline",
        "late",
        (job.site(), task.name()),
        task.id = task.id(),
        task.name = task.name(),
        location = %job.site(),
        request = subject.as_ref().map(|subject| subject.request.as_str()),
        deadline_ns = deadline.nanos(),
        tardiness_ns = nanos(late),
        "{task}{} is {late:.1?} past its deadline, and has not ended",
        Subject::clause(subject.as_deref()),
    );
}

/// Whether any subscriber takes warnings. This runs none of their code.
pub(crate) fn may_warn() -> bool {
    tracing::level_filters::LevelFilter::current() >= Level::WARN
}

pub(crate) fn stall(task: &TaskInfo, worker: usize, lasted: Duration) {
    let (id, name, Some(site)) = (task.id(), task.name(), task.location()) else { return };
    let named = name.map(|name| format!(" {name:?}")).unwrap_or_default();
    warning!(
        "presync::task",
        "stall",
        (site, name),
        task.id = id,
        task.name = name,
        location = %site,
        worker,
        lasted_ns = nanos(lasted),
        "task {id}{named} ({site}) has been inside one poll for over {lasted:.1?}"
    );
}

pub(crate) fn library_stall(worker: usize, lasted: Duration) {
    warning!(
        "presync::task",
        "stall",
        "library",
        worker,
        lasted_ns = nanos(lasted),
        "a tokio task, spawned with `tokio::spawn`, has kept its thread for over {lasted:.1?}"
    );
}

pub(crate) fn starving(task: &TaskInfo, waited: Duration) {
    warning!(
        "presync::task",
        "starving",
        (task.location(), task.name()),
        task.id = task.id(),
        task.name = task.name(),
        location = task.location().map(display),
        waited_ns = nanos(waited),
        "{task} has no deadline, and has waited {waited:.1?} to run because jobs keep every worker \
         busy. Give it a deadline, add workers, or set `Builder::background_share`"
    );
}

pub(crate) fn priority_lost(error: &std::io::Error) {
    warning!(
        "presync::task",
        "priority_lost",
        (),
        "a real-time priority was refused ({error}), so all tasks now run on ordinary threads: \
         keep CAP_SYS_NICE or an RLIMIT_RTPRIO after giving up root"
    );
}

pub(crate) fn preemption_weakened(effect: &'static str, error: &std::io::Error) {
    warning!("presync::task", "preemption_weakened", effect, "{effect}: {error}");
}

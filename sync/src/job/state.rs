//! The state that a task or a `with_deadline` scope shares with locks and with its executor.

use std::any::Any;
use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::awaited::Woken;
use super::inheritance::Inheritance;
use super::ledger::Ledger;
use super::probe::Probe;
use super::{Awaited, Host, Loans, Sample, Subject, TaskId, TaskInfo};
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use crate::sys::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};
use crate::sys::{Lock, Site};
use crate::time::{AtomicTime, Time};

/// A task, or a scope within one.
pub struct Job {
    /// A scope has its task's id.
    id: TaskId,
    site: Site,
    parent: Parent,
    // The three deadlines are written only with `links` locked.
    pub(super) own: AtomicTime,
    /// The earliest of `own` and what it inherits.
    pub(super) effective: AtomicTime,
    /// For a task: the earliest of `effective` and that of each scope inside it.
    pub(super) urgency: AtomicTime,
    rules: Rules,
    flags: AtomicU8,
    /// Read with the lock of its loans held, which whoever changes it takes afterwards.
    refuses_loans: AtomicBool,
    /// Allocated on first use, which most tasks never reach.
    links: Lock<Option<Box<Links>>>,
    /// The address of [`Links::plain`], or zero. Written with `links` locked.
    pub(super) plain_lock: AtomicUsize,
    pub(super) plain_state: AtomicU32,
    /// For the executor: where the task is queued...
    pub place: AtomicU64,
    /// ...how long its polls take...
    pub pace: AtomicU32,
    /// ...and its cancellation state.
    pub control: AtomicU32,
}

enum Parent {
    Host(Arc<dyn Host>),
    /// `None` for an outermost scope on another executor.
    Job(Option<Arc<Job>>),
}

/// Which rules a job's requests follow. The simulator compares ours with two baselines.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rules {
    /// Requests go in arrival order, and nothing is inherited.
    pub ignore_deadlines: bool,
    /// Claims, holds and nests have no effect.
    pub ignore_claims: bool,
    /// Equal effective deadlines are ordered by the jobs' own, as in the reference model.
    pub ties_by_own_deadline: bool,
}

/// Hints that spare a poll from locking `links`. Each is set with `links` locked.
#[derive(Clone, Copy)]
#[repr(u8)]
pub(crate) enum Flag {
    Named = 1,
    /// Has a running ledger.
    Timed = 2,
    /// Has requests that were woken.
    Woken = 4,
    /// Is suspected of deadlock.
    Probed = 8,
    Attached = 16,
    /// Is a scope that has ended, and left what it held to its parent.
    Ended = 32,
    Periodic = 64,
    HasSubject = 128,
}

#[derive(Default)]
pub(crate) struct Links {
    pub inheritance: Inheritance,
    /// The lock of its latest plain request.
    pub(super) plain: Option<Arc<dyn Awaited>>,
    pub(super) woken: Woken,
    pub(super) probe: Probe,
    pub(super) ledger: Option<Box<Ledger>>,
    /// Set once it has asked for a message.
    pub(super) loans: Option<Arc<Loans>>,
    /// For a task: those, and the loans of its scopes.
    pub(super) all_loans: Vec<Weak<Loans>>,
    /// For an event-driven task: the time that each job has, and how many `Busy`s mark it.
    pub(super) responds_within: Option<Duration>,
    pub(super) busy: u32,
    name: Option<Arc<str>>,
    subject: Option<Arc<Subject>>,
    attachment: Option<Arc<dyn Any + Send + Sync>>,
}

impl Job {
    /// A task of `host`, spawned at `site`.
    #[inline]
    pub fn task(host: Arc<dyn Host>, deadline: Time, site: Site, rules: Rules) -> Arc<Self> {
        Self::new(TaskId::next(), Parent::Host(host), deadline, site, rules)
    }

    /// A scope, as yet without a deadline.
    pub fn scope(parent: Option<&Arc<Job>>, site: Site) -> Arc<Self> {
        let id = parent.map_or_else(TaskId::next, |parent| parent.id);
        let rules = parent.map(|parent| parent.rules).unwrap_or_default();
        Self::new(id, Parent::Job(parent.cloned()), Time::NEVER, site, rules)
    }

    /// A background job for code that runs outside any.
    pub(crate) fn stand_in(id: TaskId, site: Site) -> Arc<Self> {
        Self::new(id, Parent::Job(None), Time::NEVER, site, Rules::default())
    }

    #[inline]
    fn new(id: TaskId, parent: Parent, deadline: Time, site: Site, rules: Rules) -> Arc<Self> {
        Arc::new(Self {
            id,
            site,
            parent,
            own: AtomicTime::new(deadline),
            effective: AtomicTime::new(deadline),
            urgency: AtomicTime::new(deadline),
            rules,
            flags: AtomicU8::new(0),
            refuses_loans: AtomicBool::new(false),
            links: Lock::new(None),
            plain_lock: AtomicUsize::new(0),
            plain_state: AtomicU32::new(0),
            place: AtomicU64::new(0),
            pace: AtomicU32::new(0),
            control: AtomicU32::new(0),
        })
    }

    #[inline]
    pub(crate) fn id(&self) -> TaskId {
        self.id
    }

    /// The task's number.
    #[inline]
    pub fn number(&self) -> u64 {
        self.id.0
    }

    /// Where the task was spawned, or the scope made.
    #[inline]
    pub fn site(&self) -> Site {
        self.site
    }

    /// The job's own deadline.
    #[inline]
    pub fn own(&self) -> Time {
        self.own.get()
    }

    /// The earliest of its own deadline and those of the scopes and task around it.
    pub(crate) fn due(&self) -> Time {
        self.lineage().map(Job::own).fold(Time::NEVER, Time::min)
    }

    /// The earliest of its own deadline and those it inherits.
    #[inline]
    pub fn effective(&self) -> Time {
        self.effective.get()
    }

    /// The deadline under which a task is scheduled.
    #[inline]
    pub fn urgency(&self) -> Time {
        self.urgency.get()
    }

    #[inline]
    pub(crate) fn rules(&self) -> Rules {
        self.rules
    }

    #[inline]
    pub(crate) fn parent(&self) -> Option<&Arc<Job>> {
        match &self.parent {
            Parent::Job(parent) => parent.as_ref(),
            Parent::Host(_) => None,
        }
    }

    /// This job and the scopes and task around it, innermost first.
    #[inline]
    pub(crate) fn lineage(&self) -> impl Iterator<Item = &Job> {
        std::iter::successors(Some(self), |job| job.parent().map(|parent| &**parent))
    }

    /// The task that this job is part of.
    #[inline]
    pub fn root(&self) -> &Job {
        let mut job = self;
        while let Some(parent) = job.parent() {
            job = parent;
        }
        job
    }

    /// As [`Job::root`], to keep.
    pub fn shared_root(self: &Arc<Self>) -> Arc<Job> {
        Arc::clone(std::iter::successors(Some(self), |job| job.parent()).last().unwrap_or(self))
    }

    /// The executor that schedules it, unless that is a foreign one.
    #[inline]
    pub fn host(&self) -> Option<&Arc<dyn Host>> {
        match &self.root().parent {
            Parent::Host(host) => Some(host),
            Parent::Job(_) => None,
        }
    }

    /// Adds to the executor's statistics.
    pub fn record(&self, sample: Sample) {
        if let Some(host) = self.host() {
            host.record(self.root(), sample);
        }
    }

    /// Names a task.
    pub fn set_name(&self, name: Arc<str>) {
        self.links(|links| {
            links.name = Some(name);
            self.raise(Flag::Named);
        });
    }

    /// The task's name.
    #[inline]
    pub fn name(&self) -> Option<Arc<str>> {
        let root = self.root();
        if root.has(Flag::Named) { root.stored_name() } else { None }
    }

    fn stored_name(&self) -> Option<Arc<str>> {
        self.links(|links| links.name.clone())
    }

    /// Describes the task.
    #[inline]
    pub fn info(&self) -> TaskInfo {
        TaskInfo { id: self.id, name: self.name(), site: Some(self.root().site) }
    }

    /// Says which request the task serves, until [`Job::forget_subject`]. Call it once.
    pub fn set_subject(&self, subject: Subject) {
        self.links(|links| {
            links.subject = Some(Arc::new(subject));
            self.raise(Flag::HasSubject);
        });
    }

    /// The request that the task serves.
    pub fn subject(&self) -> Option<Arc<Subject>> {
        let root = self.root();
        root.has(Flag::HasSubject).then(|| root.links(|links| links.subject.clone()))?
    }

    /// For a task that has ended. A lock may know of it for long after, and must not keep a span open.
    #[inline]
    pub fn forget_subject(&self) {
        if self.has(Flag::HasSubject) {
            drop(self.links(|links| links.subject.take()));
        }
    }

    /// Notes that the task is a series of jobs, each of which sets its deadline.
    pub fn mark_periodic(&self) {
        self.links(|_| self.raise(Flag::Periodic));
    }

    /// Whether [`Job::mark_periodic`] was called.
    #[inline]
    pub fn is_periodic(&self) -> bool {
        self.has(Flag::Periodic)
    }

    pub(super) fn refuses_loans(&self) -> bool {
        self.refuses_loans.load(SeqCst)
    }

    /// Returns what it was before.
    pub(super) fn set_refuses_loans(&self, refuses: bool) -> bool {
        self.refuses_loans.swap(refuses, SeqCst)
    }

    /// Keeps the executor's optional data with the task. Call it once.
    pub fn attach(&self, data: Arc<dyn Any + Send + Sync>) {
        self.links(|links| {
            links.attachment = Some(data);
            self.raise(Flag::Attached);
        });
    }

    /// Whether [`Job::attach`] was called.
    #[inline]
    pub fn has_attachment(&self) -> bool {
        self.has(Flag::Attached)
    }

    /// What [`Job::attach`] was given, if it is a `T`.
    #[inline]
    pub fn attachment<T: Any + Send + Sync>(&self) -> Option<Arc<T>> {
        if !self.has(Flag::Attached) {
            return None;
        }
        self.links(|links| links.attachment.clone())?.downcast().ok()
    }

    #[inline]
    pub(crate) fn links<R>(&self, change: impl FnOnce(&mut Links) -> R) -> R {
        change(self.links.lock().get_or_insert_default())
    }

    #[inline]
    pub(crate) fn has(&self, flag: Flag) -> bool {
        self.flags.load(Acquire) & flag as u8 != 0
    }

    /// The caller has `links` locked, so a load and a store do not race with another change.
    #[inline]
    pub(crate) fn raise(&self, flag: Flag) {
        self.flags.store(self.flags.load(Relaxed) | flag as u8, Release);
    }

    /// As [`Job::raise`].
    #[inline]
    pub(crate) fn lower(&self, flag: Flag) {
        self.flags.store(self.flags.load(Relaxed) & !(flag as u8), Release);
    }
}

impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job").field("id", &self.id.0).finish_non_exhaustive()
    }
}

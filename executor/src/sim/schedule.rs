//! What came of simulating a task set.

use std::time::Duration;

/// The result of [`simulate`](super::simulate). Times count from the start.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Schedule {
    /// Whether it ended because no job could ever move again.
    pub deadlock: bool,
    /// The horizon, or the deadlock, or the last finish if no job was left.
    pub end: Duration,
    /// In task order, then release order. A job that waits behind an unfinished one is not listed.
    pub jobs: Vec<JobRecord>,
    /// The names of the locks, in order of first use.
    pub locks: Vec<String>,
    /// Who had or wanted what, from [`Options::detail_from`](super::Options::detail_from) to
    /// [`Options::detail_until`](super::Options::detail_until).
    pub spans: Vec<Span>,
    /// The parts of those waits in which the lock was free, and the hold did not fit a claim.
    pub yields: Vec<Span>,
    /// The claims that were announced, or were for the rest of a nest, in the same time.
    pub claims: Vec<ClaimSpan>,
    /// The holds and waits that had not ended when the run did.
    pub open: Vec<Span>,
    /// The set's chains, in order of first use. Their latencies are the responses of their last stages.
    pub chains: Vec<ChainRecord>,
}

/// What one chain of a set has counted.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChainRecord {
    /// Its name.
    pub name: String,
    /// From origin to end.
    pub deadline: Duration,
    /// Messages that were still on their way at their deadline, even if they never became a job.
    pub misses: u64,
    /// Messages that were replaced by newer ones, or whose stage had ended.
    pub lost: u64,
}

/// A claim, from when it was placed until its job's next grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClaimSpan {
    /// The task's index in the set.
    pub task: usize,
    /// An index into [`Schedule::locks`].
    pub lock: usize,
    /// When it was placed.
    pub from: Duration,
    /// When it was answered, or the run ended.
    pub to: Duration,
    /// When the lock was to be free.
    pub horizon: Duration,
}

/// One job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct JobRecord {
    /// Its task's index in the set.
    pub task: usize,
    /// When it was released. For a stage of a chain, this is its origin.
    pub release: Duration,
    /// When it was due.
    pub deadline: Duration,
    /// When it first had a processor.
    pub start: Option<Duration>,
    /// When it finished, if it did.
    pub finish: Option<Duration>,
    /// The time from asking to going on, over all its locks and joins.
    pub waited: Duration,
    /// Whether it finished late, was unfinished at its deadline, or is in the deadlock.
    pub missed: bool,
}

/// A stretch of time in which a task had or wanted one thing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Span {
    /// The task's index in the set.
    pub task: usize,
    /// What it had or wanted.
    pub activity: Activity,
    /// When that began.
    pub from: Duration,
    /// When it ended.
    pub to: Duration,
}

/// What a [`Span`] is of. Locks are indices into [`Schedule::locks`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Activity {
    /// It ran on this processor.
    Running(usize),
    /// It held this lock.
    Holding(usize),
    /// It waited for this lock.
    Waiting(usize),
    /// It waited for another task.
    Joining,
}

impl Schedule {
    /// How many jobs missed their deadlines.
    pub fn misses(&self) -> usize {
        self.jobs.iter().filter(|job| job.missed).count()
    }
}

//! How tasks are told apart and named in reports.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::sys::Site;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct TaskId(pub u64);

impl TaskId {
    /// A holder that took the lock outside any job, without contention.
    pub(crate) const UNKNOWN: Self = Self(0);
    /// Ids of others' tasks and threads are kept apart from ours, and below 2^53 for JSON readers.
    const TOKIO_TASK: u64 = 1 << 52;
    const THREAD: u64 = 1 << 51;

    #[inline]
    pub(crate) fn next() -> Self {
        static ISSUED: AtomicU64 = AtomicU64::new(1);
        Self(ISSUED.fetch_add(1, Ordering::Relaxed))
    }

    /// Identifies code that runs outside any job: its tokio task, or else its thread.
    #[inline]
    pub(crate) fn foreign() -> Self {
        thread_local!(static THREAD: u64 = number_in(std::thread::current().id()));
        Self(foreign_task().unwrap_or_else(|| Self::THREAD | THREAD.with(|number| *number)))
    }
}

/// The number that reports give the calling tokio task.
#[inline]
pub fn foreign_task() -> Option<u64> {
    tokio::task::try_id().map(|id| TaskId::TOKIO_TASK | number_in(id))
}

/// tokio's and the standard library's ids show their number only to a hasher.
fn number_in(id: impl Hash) -> u64 {
    struct Capture(u64);
    impl Hasher for Capture {
        fn write(&mut self, bytes: &[u8]) {
            self.0 = bytes.iter().fold(self.0, |sum, &byte| sum.rotate_left(8) ^ u64::from(byte));
        }
        fn write_u64(&mut self, number: u64) {
            self.0 ^= number;
        }
        fn finish(&self) -> u64 {
            self.0
        }
    }
    let mut capture = Capture(0);
    id.hash(&mut capture);
    capture.finish()
}

/// The request that a task serves, for warnings about the task.
#[derive(Debug)]
pub struct Subject {
    /// The warnings are given inside it.
    pub span: tracing::Span,
    /// Such as `GET /quote`.
    pub request: String,
}

impl Subject {
    /// What follows the task in a warning's text.
    pub fn clause(subject: Option<&Self>) -> String {
        subject.map_or_else(String::new, |subject| format!(", serving {},", subject.request))
    }
}

/// Describes a task in an error or a report.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TaskInfo {
    pub(crate) id: TaskId,
    pub(crate) name: Option<Arc<str>>,
    pub(crate) site: Option<Site>,
}

impl TaskInfo {
    pub(crate) fn foreign(id: TaskId) -> Self {
        Self { id, name: None, site: None }
    }

    /// The number that tracing events give as `task.id`; 0 if the task is not known.
    pub fn id(&self) -> u64 {
        self.id.0
    }

    /// The name given when the task was spawned.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// Where the task was spawned or, on another executor, where `with_deadline` was called.
    pub fn location(&self) -> Option<&'static Location<'static>> {
        self.site
    }
}

impl fmt::Display for TaskInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.id.0 {
            0 => f.write_str("code outside any job")?,
            id if id >= TaskId::TOKIO_TASK => write!(f, "tokio task {}", id ^ TaskId::TOKIO_TASK)?,
            id if id >= TaskId::THREAD => write!(f, "thread {}", id ^ TaskId::THREAD)?,
            id => write!(f, "task {id}")?,
        }
        if let Some(name) = &self.name {
            write!(f, " {name:?}")?;
        }
        self.site.map_or(Ok(()), |site| write!(f, " ({site})"))
    }
}

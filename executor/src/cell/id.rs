//! Telling tasks apart.

use std::cell::Cell;
use std::fmt;

use presync_sync::__host::{Job, foreign_task};

use crate::host::Control;

/// Identifies a task within the process. It prints as the `task.id` of tracing events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub(super) u64);

thread_local! {
    /// The task whose destructors or blocking call this thread is running.
    static ON_BEHALF_OF: Cell<Option<Id>> = const { Cell::new(None) };
}

impl Id {
    #[inline]
    pub(super) fn of(job: &Job) -> Self {
        Self(job.number())
    }

    /// Makes this the answer of [`id`] for code that runs outside any poll.
    #[inline]
    pub(super) fn during<R>(self, work: impl FnOnce() -> R) -> R {
        struct Restore(Option<Id>);
        impl Drop for Restore {
            #[inline]
            fn drop(&mut self) {
                ON_BEHALF_OF.set(self.0);
            }
        }
        let _restore = Restore(ON_BEHALF_OF.replace(Some(self)));
        work()
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The id of the calling task, which may also be one of tokio's.
///
/// ```
/// # use presync_executor::{Runtime, spawn, task};
/// # Runtime::new().unwrap().block_on(async {
/// let child = spawn(async { task::id() });
/// assert_eq!(child.id(), child.await.unwrap());
/// # });
/// ```
///
/// # Panics
///
/// Outside a task. The future of `block_on` is not one.
#[track_caller]
pub fn id() -> Id {
    try_id().expect("`task::id` was called outside a task")
}

/// As [`id`], or `None`.
pub fn try_id() -> Option<Id> {
    let polled = Job::with_current(|job| {
        let task = job?.root();
        (task.host().is_some() && !Control::of(task).is_outside_queue()).then(|| Id::of(task))
    });
    polled.or(ON_BEHALF_OF.get()).or_else(|| foreign_task().map(Id))
}

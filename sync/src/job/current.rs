//! The job that the calling thread is polling.

use std::sync::Arc;
use std::task::{Context, Poll};

use super::{Flag, Job, Phase};
use crate::sys::Scoped;
use crate::time::Deadline;

thread_local!(static CURRENT: Scoped<Arc<Job>> = const { Scoped::unset() });

impl Job {
    /// Lends out the innermost job being polled on this thread.
    #[inline(always)]
    pub fn with_current<R>(read: impl FnOnce(Option<&Arc<Job>>) -> R) -> R {
        Scoped::with(&CURRENT, read)
    }

    /// Runs `work` on this job's behalf.
    pub fn as_current<R>(self: &Arc<Self>, work: impl FnOnce() -> R) -> R {
        Scoped::set(&CURRENT, self, work)
    }

    /// Runs `work` as a background job of its own.
    #[track_caller]
    pub(crate) fn as_bystander<R>(work: impl FnOnce() -> R) -> R {
        Job::scope(None, std::panic::Location::caller()).as_current(work)
    }

    /// Runs one poll as this job.
    #[inline]
    pub fn poll<T>(
        self: &Arc<Self>,
        cx: &mut Context<'_>,
        poll: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<T> {
        // Only tasks carry these flags, so a scope inside one does nothing but become current.
        self.enter_phase(Phase::Running);
        let probe = self.has(Flag::Probed).then(|| self.begin_probe(cx.waker())).flatten();
        let result = if let Some(probe) = probe {
            Scoped::set(&CURRENT, self, || poll(&mut Context::from_waker(&probe)))
        } else {
            Scoped::set(&CURRENT, self, || poll(cx))
        };
        self.review_requests();
        if result.is_pending() {
            self.enter_phase(Phase::Suspended);
        }
        result
    }
}

impl Deadline {
    /// The effective deadline of the running job: the earliest of its own and those it inherits.
    /// `None` in background work and outside any job.
    ///
    /// It says how urgent the job is at this moment. To limit or pass on its time, use
    /// [`Deadline::own`].
    pub fn current() -> Option<Self> {
        Job::with_current(|job| job.map(|job| job.effective()))
            .filter(|time| !time.is_never())
            .map(Self::from)
    }

    /// When the running job itself is due: the earliest deadline of its task and of the
    /// [`with_deadline`](crate::with_deadline) scopes around the caller. `None` if it has none.
    ///
    /// It leaves out inherited deadlines, which end without notice and may already have passed.
    ///
    /// ```
    /// # use presync_sync::{Deadline, with_deadline};
    /// # use std::time::Duration;
    /// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
    /// let due = Deadline::from(Duration::from_secs(30));
    /// assert_eq!(with_deadline(due, async { Deadline::own() }).await, Some(due));
    /// # });
    /// ```
    pub fn own() -> Option<Self> {
        Job::with_current(|job| job.map(|job| job.due()))
            .filter(|time| !time.is_never())
            .map(Self::from)
    }
}

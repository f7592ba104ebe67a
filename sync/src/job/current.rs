//! The job that the calling thread is polling.

use std::sync::Arc;
use std::task::{Context, Poll};

use super::{Flag, Job, Phase};
use crate::raw::{Nudges, Probe};
use crate::sys::Scoped;

thread_local!(static CURRENT: Scoped<Arc<Job>> = const { Scoped::unset() });

impl Job {
    /// Lends out the innermost job being polled on this thread.
    #[inline]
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
        let probe = self.has(Flag::Probed).then(|| Probe::begin(self, cx.waker())).flatten();
        let result = if let Some(probe) = probe {
            Scoped::set(&CURRENT, self, || poll(&mut Context::from_waker(&probe)))
        } else {
            Scoped::set(&CURRENT, self, || poll(cx))
        };
        if self.has(Flag::Nudged) {
            Nudges::review(self);
        }
        if result.is_pending() {
            self.enter_phase(Phase::Suspended);
        }
        result
    }
}

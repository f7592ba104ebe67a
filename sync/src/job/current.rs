//! The job that the calling thread is polling.

use std::sync::Arc;
use std::task::{Context, Poll};

use super::{Flag, Job, Phase};
use crate::raw::{Nudges, Probe};

scoped_tls::scoped_thread_local!(static CURRENT: Arc<Job>);

impl Job {
    /// Lends out the innermost job being polled on this thread.
    #[inline]
    pub fn with_current<R>(read: impl FnOnce(Option<&Arc<Job>>) -> R) -> R {
        if CURRENT.is_set() { CURRENT.with(|job| read(Some(job))) } else { read(None) }
    }

    /// Runs `work` as a background job of its own.
    #[track_caller]
    pub(crate) fn as_bystander<R>(work: impl FnOnce() -> R) -> R {
        CURRENT.set(&Job::scope(None, std::panic::Location::caller()), work)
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
        let probe = if self.has(Flag::Probed) { Probe::begin(self, cx.waker()) } else { None };
        let result = CURRENT.set(self, || match &probe {
            Some(probe) => poll(&mut Context::from_waker(probe)),
            None => poll(cx),
        });
        if self.has(Flag::Nudged) {
            Nudges::review(self);
        }
        if result.is_pending() {
            self.enter_phase(Phase::Suspended);
        }
        result
    }
}

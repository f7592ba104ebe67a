//! Waiting for a task, and aborting it.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use async_task::FallibleTask;
use presync_sync::__host::{Dependency, Job};
use presync_sync::TaskInfo;
use tokio::task::coop;

use super::Id;
use super::error::{Cause, JoinError};
use super::wrapper::Output;
use crate::host::{Control, Reason};

/// Awaits a task's result. Dropping it lets the task run on.
///
/// From when a job first waits on the handle until the task ends or the handle is dropped, the
/// task inherits that job's deadline.
pub struct JoinHandle<T> {
    /// `None` once the result has been taken.
    task: Option<FallibleTask<Output<T>, Arc<Job>>>,
    abort: AbortHandle,
    joiner: Option<Dependency>,
}

impl<T> JoinHandle<T> {
    #[inline]
    pub(super) fn new(task: FallibleTask<Output<T>, Arc<Job>>, job: Arc<Job>) -> Self {
        Self { task: Some(task), abort: AbortHandle(job), joiner: None }
    }

    /// Has the task dropped at its next `.await`, or now if it is waiting. A task that finishes
    /// first still gives its value.
    pub fn abort(&self) {
        self.abort.abort();
    }

    /// A handle that can abort the task, but not await it.
    pub fn abort_handle(&self) -> AbortHandle {
        self.abort.clone()
    }

    /// Whether the task has ended, so that awaiting it would not wait.
    pub fn is_finished(&self) -> bool {
        self.task.as_ref().is_none_or(FallibleTask::is_finished)
    }

    /// The task's id, name and spawn location.
    pub fn task(&self) -> TaskInfo {
        self.abort.0.info()
    }

    /// The task's id.
    pub fn id(&self) -> Id {
        self.abort.id()
    }
    pub(crate) fn job(&self) -> &Arc<Job> {
        &self.abort.0
    }

    #[inline]
    pub(crate) fn poll_without_lending(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<T, JoinError>> {
        let budget = ready!(coop::poll_proceed(cx));
        let result = ready!(self.poll_result(cx));
        budget.made_progress();
        Poll::Ready(result)
    }

    #[inline]
    pub(crate) fn poll_result(&mut self, cx: &mut Context<'_>) -> Poll<Result<T, JoinError>> {
        let task = self.task.as_mut().expect("JoinHandle polled after completion");
        let output = ready!(Pin::new(task).poll(cx));
        self.task = None;
        Poll::Ready(
            output
                .map_or_else(|| Err(JoinError::new(&self.abort.0, Cause::Shutdown)), Output::take),
        )
    }
}

impl<T> Future for JoinHandle<T> {
    type Output = Result<T, JoinError>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.get_mut();
        let polled = this.poll_without_lending(cx);
        match polled {
            Poll::Ready(_) => this.joiner.take().into_iter().for_each(Dependency::finish),
            Poll::Pending if this.is_finished() => {}
            Poll::Pending => Dependency::join(&mut this.joiner, &this.abort.0),
        }
        polled
    }
}

impl<T> Drop for JoinHandle<T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(task) = self.task.take() {
            task.detach();
        }
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").field("id", &self.abort.0.number()).finish()
    }
}

/// Aborts a task. Dropping it does nothing.
#[derive(Clone, Debug)]
pub struct AbortHandle(Arc<Job>);

impl AbortHandle {
    /// See [`JoinHandle::abort`].
    pub fn abort(&self) {
        Control::cancel(&self.0, Reason::Aborted);
    }

    /// The task's id.
    pub fn id(&self) -> Id {
        Id::of(&self.0)
    }

    /// Whether the task has ended.
    pub fn is_finished(&self) -> bool {
        Control::of(&self.0).has_ended()
    }
}

// As tokio's: a panic cannot leave a handle half changed.
impl<T> UnwindSafe for JoinHandle<T> {}
impl<T> RefUnwindSafe for JoinHandle<T> {}
impl UnwindSafe for AbortHandle {}
impl RefUnwindSafe for AbortHandle {}

//! The ways to spawn a task.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use presync_sync::Deadline;

use crate::cell::{self, JoinHandle, Options, boxed_if_large};
use crate::host::{Miss, MissPolicy, NO_RUNTIME, current};
use crate::runtime::Handle;
use crate::time::periodic::Periodic;

/// Starts a background task: it runs when no job with a deadline is ready, or when one awaits it.
///
/// It does not get the caller's deadline, or a long-lived child would be the most urgent task for
/// ever. To share that, pass [`Deadline::own()`] to [`spawn_with_deadline`].
///
/// # Panics
///
/// Outside a runtime.
#[inline]
#[track_caller]
pub fn spawn<F>(future: F) -> JoinHandle<F::Output>
where
    F: Future<Output: Send + 'static> + Send + 'static,
{
    boxed_if_large!(future: F => Builder::new().spawn(future))
}

/// Starts a task that is due at `when`: an `Instant`, a `Duration` from now, or a [`Deadline`].
///
/// ```
/// # use presync_executor::{Runtime, spawn_with_deadline};
/// # use std::time::Duration;
/// # Runtime::new().unwrap().block_on(async {
/// let answer = spawn_with_deadline(Duration::from_millis(5), async { 6 * 7 });
/// assert_eq!(answer.await.unwrap(), 42);
/// # });
/// ```
///
/// # Panics
///
/// Outside a runtime.
#[inline]
#[track_caller]
pub fn spawn_with_deadline<F>(when: impl Into<Deadline>, future: F) -> JoinHandle<F::Output>
where
    F: Future<Output: Send + 'static> + Send + 'static,
{
    boxed_if_large!(future: F => Builder::new().deadline(when).spawn(future))
}

/// Spawns a task with a name, a deadline, and what to do if it is late.
///
/// ```
/// # use presync_executor::{Runtime, task::{Builder, MissPolicy}};
/// # use std::time::Duration;
/// # Runtime::new().unwrap().block_on(async {
/// let frame = Builder::new()
///     .name("frame")
///     .deadline(Duration::from_millis(1))
///     .on_miss(MissPolicy::Cancel)
///     .spawn(std::future::pending::<()>());
/// assert!(frame.await.unwrap_err().is_deadline_missed());
/// # });
/// ```
#[derive(Clone)]
#[must_use]
pub struct Builder {
    options: Options,
}

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}

impl Builder {
    /// An unnamed background task.
    #[inline]
    pub fn new() -> Self {
        Self { options: Options::new() }
    }

    /// Names it in tracing events and errors. Metrics are kept by name, so name the kind of task,
    /// not the instance.
    pub fn name(mut self, name: impl AsRef<str>) -> Self {
        self.options.name = Some(name.as_ref().into());
        self
    }

    /// When it is due. A duration counts from this call.
    #[inline]
    pub fn deadline(mut self, when: impl Into<Deadline>) -> Self {
        self.options.deadline = when.into();
        self
    }

    /// What happens at its deadline if it has not finished. If the task goes on to use a
    /// [`Periodic`], this applies to each of its jobs.
    pub fn on_miss(mut self, policy: MissPolicy) -> Self {
        self.options.policy = policy;
        self
    }

    /// Has `handler` called once for each miss, at the deadline, even if the job is still running
    /// or queued. It usually runs on the timer thread, so it must be brief and must not block.
    pub fn miss_handler(mut self, handler: impl Fn(&Miss) + Send + Sync + 'static) -> Self {
        self.options.handler = Some(Arc::new(handler));
        self
    }

    /// Declares that the task needs about `cost` to run, and sheds it if less than that is left
    /// when its turn comes. It is then dropped unpolled, with [`JoinError::is_shed`](super::JoinError::is_shed).
    pub fn shed_unless_fits(mut self, cost: Duration) -> Self {
        self.options.cost = Some(cost);
        self
    }

    /// Starts the task on the current runtime.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    #[inline]
    #[track_caller]
    pub fn spawn<F>(self, future: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        let host = current().expect(NO_RUNTIME);
        boxed_if_large!(future: F => cell::start(host, self.options, future))
    }

    /// As [`Periodic::spawn`], with this builder's name, miss policy and handler.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    #[track_caller]
    pub fn spawn_periodic<B, F>(self, cycle: Periodic, body: B) -> JoinHandle<F::Output>
    where
        B: FnOnce(Periodic) -> F + Send + 'static,
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        cycle.spawn_with(self.options, body)
    }

    /// Starts the task on `handle`'s runtime.
    #[inline]
    #[track_caller]
    pub fn spawn_on<F>(self, future: F, handle: &Handle) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        boxed_if_large!(future: F => cell::start(Arc::clone(handle.shared()) as _, self.options, future))
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Options { name, deadline, policy, cost, .. } = &self.options;
        let mut fields = f.debug_struct("Builder");
        fields.field("name", name).field("deadline", deadline).field("policy", policy);
        fields.field("cost", cost).finish_non_exhaustive()
    }
}

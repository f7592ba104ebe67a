//! A runtime as seen from any thread.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use futures_task::{FutureObj, Spawn, SpawnError};
use presync_sync::__host::with_host;
use presync_sync::Deadline;

use super::Shared;
use crate::Periodic;
use crate::analysis::AdmissionError;
use crate::metrics::Metrics;
use crate::task::{self, JoinHandle};

/// Spawns tasks on a runtime from any thread. It does not keep the runtime running: after
/// shutdown, a spawned task is dropped at once and its [`JoinHandle`] says so.
#[derive(Clone)]
pub struct Handle(Arc<Shared>);

impl Handle {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self(shared)
    }

    pub(crate) fn shared(&self) -> &Arc<Shared> {
        &self.0
    }

    /// The runtime or simulation that the caller is running in.
    ///
    /// # Panics
    ///
    /// If there is none.
    #[track_caller]
    pub fn current() -> Self {
        Self::try_current().expect(task::NO_RUNTIME)
    }

    /// As [`Handle::current`], or `None`.
    pub fn try_current() -> Option<Self> {
        with_host(|host| host.cloned())?.into_any().downcast().ok().map(Self)
    }

    /// Starts a background task. See [`spawn`](crate::spawn).
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        task::Builder::new().spawn_on(future, self)
    }

    /// Starts a task that is due at `when`. See [`spawn_with_deadline`](crate::spawn_with_deadline).
    #[track_caller]
    pub fn spawn_with_deadline<F>(
        &self,
        when: impl Into<Deadline>,
        future: F,
    ) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        // A duration counts from now on this runtime's clock, which may be simulated.
        let simulated = matches!(self.0.backend, super::Backend::Simulated(_));
        let _host =
            simulated.then(|| presync_sync::__host::HostGuard::enter(Arc::clone(&self.0) as _));
        task::Builder::new().deadline(when).spawn_on(future, self)
    }

    /// Reserves capacity for a periodic task, if it and those already admitted can be proved to
    /// meet their deadlines on this runtime's workers. The capacity returns when `cycle` is dropped.
    ///
    /// Its [`budget`](Periodic::budget) is taken as its run time, so that should cover overheads
    /// and waits for locks. Tasks that were not admitted are not accounted for.
    ///
    /// ```
    /// # use presync_executor::{Builder, Periodic};
    /// # use std::time::Duration;
    /// let runtime = Builder::new().worker_threads(1).build()?;
    /// let heavy = || Periodic::new(Duration::from_millis(10)).budget(Duration::from_millis(6));
    /// let first = runtime.handle().admit(heavy()).unwrap();
    /// assert!(runtime.handle().admit(heavy()).is_err());
    /// drop(first);
    /// assert!(runtime.handle().admit(heavy()).is_ok());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If there is no proof, or `cycle` has no budget.
    pub fn admit(&self, mut cycle: Periodic) -> Result<Periodic, AdmissionError> {
        cycle.reservation = None;
        cycle.reservation = Some(self.0.admitted.admit(self.0.workers(), cycle.as_task()?)?);
        Ok(cycle)
    }

    /// What the runtime has counted since it started.
    pub fn metrics(&self) -> Metrics {
        self.0.metrics()
    }
}

/// Spawns background tasks.
impl Spawn for Handle {
    fn spawn_obj(&self, future: FutureObj<'static, ()>) -> Result<(), SpawnError> {
        self.status().map(|()| drop(self.spawn(future)))
    }

    fn status(&self) -> Result<(), SpawnError> {
        if self.0.registry.is_closed() { Err(SpawnError::shutdown()) } else { Ok(()) }
    }
}

// A panic ends only its own task.
impl UnwindSafe for Handle {}
impl RefUnwindSafe for Handle {}
impl UnwindSafe for super::Runtime {}
impl RefUnwindSafe for super::Runtime {}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").field("workers", &self.0.workers()).finish_non_exhaustive()
    }
}

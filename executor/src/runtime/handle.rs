//! A runtime as seen from any thread.

use std::fmt;
use std::future::poll_fn;
use std::panic::{Location, RefUnwindSafe, UnwindSafe};
use std::pin::{Pin, pin};
use std::sync::Arc;

use futures_task::{FutureObj, Spawn, SpawnError};
use presync_sync::__host::{HostGuard, Job, Time};
use presync_sync::Deadline;
use tokio::runtime::RuntimeFlavor;

use crate::analysis::{Admissible, AdmissionError};
use crate::cell::{self, JoinHandle, Options, boxed_if_large};
use crate::host::{self, Backend, Control, EnterGuard, NO_RUNTIME, Shared, context};
use crate::metrics::Metrics;
use crate::scheduler::guest;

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
        Self::try_current().expect(NO_RUNTIME)
    }

    /// As [`Handle::current`], or `None`.
    pub fn try_current() -> Option<Self> {
        host::current()?.into_any().downcast().ok().map(Self)
    }

    /// Puts the calling thread in this runtime, and in its tokio runtime, until the guard is dropped.
    ///
    /// ```
    /// let runtime = presync_executor::Runtime::new()?;
    /// let _entered = runtime.enter();
    /// let task = presync_executor::spawn(async { 7 });
    /// assert_eq!(runtime.block_on(task)?, 7);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn enter(&self) -> EnterGuard<'_> {
        EnterGuard::new(&self.0)
    }

    /// As [`Runtime::block_on`](super::Runtime::block_on), from any thread. The tasks, sockets and
    /// virtual time of a current-thread runtime move only while some thread is in that other call.
    ///
    /// # Panics
    ///
    /// In async code, or for the handle of a `Simulation`.
    #[track_caller]
    pub fn block_on<F: IntoFuture>(&self, future: F) -> F::Output {
        let future = future.into_future();
        boxed_if_large!(future: F::IntoFuture => self.run(pin!(future), None))
    }

    /// Polls `future` as a job, in the `block_on` of `tokio` or else of its handle.
    #[track_caller]
    pub(super) fn run<F: Future>(
        &self,
        mut future: Pin<&mut F>,
        tokio: Option<&tokio::runtime::Runtime>,
    ) -> F::Output {
        let _host = HostGuard::enter(Arc::clone(&self.0) as _);
        let job =
            Job::task(Arc::clone(&self.0) as _, Time::NEVER, Location::caller(), self.0.rules);
        Control::mark_outside_queue(&job);
        let main = poll_fn(|cx| {
            self.0.driver.as_ref().inspect(|driver| driver.note_activity());
            job.poll(cx, |cx| future.as_mut().poll(cx))
        });
        match tokio {
            Some(tokio) => tokio.block_on(main),
            None => self.0.tokio_for("block_on").block_on(main),
        }
    }

    /// See [`spawn_blocking`](crate::task::spawn_blocking).
    #[track_caller]
    pub fn spawn_blocking<F, R>(&self, work: F) -> JoinHandle<R>
    where
        F: FnOnce() -> R + Send + 'static,
        R: Send + 'static,
    {
        cell::start_blocking(&self.0, work)
    }

    /// Has the calling thread treated as background work for the rest of its life: under
    /// [`Preemption::Auto`](crate::Preemption::Auto), it is moved off the cores of jobs, and paused
    /// if [pauses](super::Builder::pause_by_signal) are on. In the other modes this does nothing.
    ///
    /// It is for threads that compute beside the runtime. For rayon's, pass
    /// `move |_| handle.register_background_thread()` to `ThreadPoolBuilder::start_handler`.
    ///
    /// ```
    /// let runtime = presync_executor::Runtime::new()?;
    /// let handle = runtime.handle().clone();
    /// let sum = std::thread::spawn(move || {
    ///     handle.register_background_thread();
    ///     (1..=1000).sum::<u64>()
    /// });
    /// assert_eq!(sum.join().unwrap(), 500_500);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn register_background_thread(&self) {
        // The runtime's own threads are known to it already, with the deadlines of their polls.
        if let (Backend::Threads(pool), false) = (&self.0.backend, context::belongs_to(&self.0)) {
            guest::register(pool);
        }
    }

    /// Identifies it among the process's runtimes, except from others on one `tokio_handle`.
    ///
    /// # Panics
    ///
    /// For the handle of a `Simulation`.
    #[track_caller]
    pub fn id(&self) -> tokio::runtime::Id {
        self.0.tokio_for("id").id()
    }

    /// What [`Builder::name`](super::Builder::name) was given, or a borrowed tokio runtime's name.
    pub fn name(&self) -> Option<&str> {
        self.0.tokio.get()?.name()
    }

    /// Whether its tasks run on workers, or on the thread that drives it.
    pub fn runtime_flavor(&self) -> RuntimeFlavor {
        match self.0.backend {
            Backend::Threads(_) => RuntimeFlavor::MultiThread,
            _ => RuntimeFlavor::CurrentThread,
        }
    }

    pub(crate) fn is_shut_down(&self) -> bool {
        self.0.registry.is_closed()
    }

    /// Starts a background task. See [`spawn`](crate::spawn).
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        boxed_if_large!(future: F => cell::start(Arc::clone(&self.0) as _, Options::new(), future))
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
        let options = Options { deadline: self.resolve(when), ..Options::new() };
        boxed_if_large!(future: F => cell::start(Arc::clone(&self.0) as _, options, future))
    }

    /// A duration counts from now on this runtime's clock, which may be simulated.
    pub(crate) fn resolve(&self, when: impl Into<Deadline>) -> Deadline {
        let simulated = matches!(self.0.backend, Backend::Simulated(_));
        let _host = simulated.then(|| HostGuard::enter(Arc::clone(&self.0) as _));
        when.into()
    }

    /// Reserves capacity for a periodic or [event-driven](crate::task::Builder::respond_within)
    /// task, if it and those already admitted can be proved to meet their deadlines on this runtime's
    /// workers. The capacity returns when the `Periodic` is dropped, or the event-driven task ends.
    ///
    /// Its [`budget`](crate::Periodic::budget) is taken as its run time, so that should cover
    /// overheads and waits for locks. Tasks that were not admitted are not accounted for. So that the
    /// proof holds, an admitted task inherits no deadline from messages.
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
    /// If there is no proof, or `task` has no budget, or is event-driven and has no
    /// [`least_gap`](crate::task::Builder::least_gap).
    pub fn admit<T: Admissible>(&self, mut task: T) -> Result<T, AdmissionError> {
        task.set_reservation(None);
        task.set_reservation(Some(self.0.admitted.admit(self.0.workers(), task.as_task()?)?));
        Ok(task)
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
        if self.is_shut_down() { Err(SpawnError::shutdown()) } else { Ok(()) }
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

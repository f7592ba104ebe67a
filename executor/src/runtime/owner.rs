//! The value that owns a runtime.

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use presync_sync::__host::{Clock, Process, Rules, Time};
use presync_sync::Deadline;

use super::local::LocalQueue;
use super::shutdown::Parts;
use super::threads::{Threads, explain};
use super::{
    Backend, Builder, EnterGuard, Handle, PreemptionSupport, Shared, context, local, reactor,
};
use crate::metrics::Metrics;
use crate::os;
use crate::pool::{Pool, PoolConfig};
use crate::sim::Machine;
use crate::task::{JoinHandle, boxed_if_large};

/// An executor that runs the tasks with the earliest deadlines, with tokio beside it for IO.
///
/// Dropping it drops every task, and waits for polls and `spawn_blocking` calls in progress. In
/// async code it waits for a second at most, and in its own tasks not at all; a thread finishes
/// the shutdown.
pub struct Runtime {
    handle: Handle,
    support: PreemptionSupport,
    /// `None` once it has shut down.
    parts: Option<Parts>,
}

impl Runtime {
    /// A runtime with the [`Builder`]'s defaults.
    ///
    /// # Errors
    ///
    /// If its threads cannot be started.
    pub fn new() -> io::Result<Self> {
        Builder::new().build()
    }

    pub(super) fn start(settings: &Builder, config: PoolConfig) -> io::Result<Self> {
        let shared = Self::share(settings, config);
        let embedded = match &settings.tokio {
            Some(tokio) => {
                context::add_guest(tokio, &shared);
                None
            }
            None => Some(Self::start_tokio(settings, &shared)?),
        };
        let tokio = embedded.as_ref().map(|tokio| tokio.handle()).or(settings.tokio.as_ref());
        shared.tokio.get_or_init(|| tokio.expect("given or started").clone());
        let mut threads = Threads::none();
        let support = threads.start(settings, &shared);
        // Made before any error is returned, so that its drop stops the threads.
        let mut runtime = Self {
            handle: Handle::new(Arc::clone(&shared)),
            support: PreemptionSupport::Cooperative,
            parts: Some(Parts { shared, embedded, threads, process: Process::current() }),
        };
        runtime.support = support?;
        if settings.lock_memory {
            let advice =
                "lock_memory needs CAP_IPC_LOCK or a higher `ulimit -l` (LimitMEMLOCK in systemd)";
            os::lock_memory().map_err(|error| explain(error, advice))?;
        }
        Ok(runtime)
    }

    fn share(settings: &Builder, config: PoolConfig) -> Arc<Shared> {
        let (clock, backend, threads) = if settings.paused {
            let start = Time::from(std::time::Instant::now());
            let machine = Machine::new(config.workers, start, false);
            (Clock::simulated(start), Backend::Simulated(Box::new(machine)), 0)
        } else if settings.is_local() {
            (Clock::real(), Backend::Local(LocalQueue::new()), 0)
        } else {
            let pool = Arc::new(Pool::new(config));
            (Clock::real(), Backend::Threads(Arc::clone(&pool)), pool.threads())
        };
        Shared::new(
            clock,
            backend,
            threads,
            Rules::default(),
            settings.is_local().then(Arc::default),
        )
    }

    fn start_tokio(
        settings: &Builder,
        shared: &Arc<Shared>,
    ) -> io::Result<tokio::runtime::Runtime> {
        let mut tokio = match settings.is_local() {
            true => tokio::runtime::Builder::new_current_thread(),
            false => tokio::runtime::Builder::new_multi_thread(),
        };
        settings.threads.apply_to(&mut tokio, shared);
        match settings.is_local() {
            true => local::start(tokio, shared),
            false => reactor::start(tokio, settings, shared),
        }
    }

    /// Runs a future on the calling thread until it is done.
    ///
    /// That thread is not a worker, so deadlines do not decide when this future runs. They do count
    /// for its locks and for the tasks that it awaits. Spawn whatever must be on time.
    ///
    /// # Panics
    ///
    /// At once, if called from async code, on presync or on tokio.
    #[track_caller]
    pub fn block_on<F: IntoFuture>(&self, future: F) -> F::Output {
        let tokio = self.parts.as_ref().and_then(|parts| parts.embedded.as_ref());
        let future = future.into_future();
        boxed_if_large!(future: F::IntoFuture => self.handle.run(std::pin::pin!(future), tokio))
    }

    /// See [`Handle::spawn`].
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        boxed_if_large!(future: F => self.handle.spawn(future))
    }

    /// See [`Handle::spawn_with_deadline`].
    #[track_caller]
    pub fn spawn_with_deadline<F>(
        &self,
        when: impl Into<Deadline>,
        future: F,
    ) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        boxed_if_large!(future: F => self.handle.spawn_with_deadline(when, future))
    }

    /// See [`spawn_blocking`](crate::task::spawn_blocking).
    #[track_caller]
    pub fn spawn_blocking<F, R>(&self, work: F) -> JoinHandle<R>
    where
        F: FnOnce() -> R + Send + 'static,
        R: Send + 'static,
    {
        self.handle.spawn_blocking(work)
    }

    /// See [`Handle::enter`].
    pub fn enter(&self) -> EnterGuard<'_> {
        self.handle.enter()
    }

    /// A handle, which can be cloned and sent to any thread.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// What the runtime has counted since it started.
    pub fn metrics(&self) -> Metrics {
        self.handle.metrics()
    }

    /// The preemption that this system gave it.
    pub fn preemption(&self) -> PreemptionSupport {
        self.support
    }

    /// Drops every task, and waits at most `timeout` for polls and `spawn_blocking` calls in
    /// progress. A task whose poll outlasts that is dropped when the poll returns.
    pub fn shutdown_timeout(mut self, timeout: Duration) {
        self.shut_down(timeout);
    }

    /// Shuts down without waiting for polls or `spawn_blocking` calls in progress.
    pub fn shutdown_background(self) {
        self.shutdown_timeout(Duration::ZERO);
    }

    fn shut_down(&mut self, timeout: Duration) {
        if let Some(parts) = self.parts.take() {
            parts.shut_down(timeout);
        }
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        self.shut_down(Duration::MAX);
    }
}

impl fmt::Debug for Runtime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Runtime")
            .field("handle", &self.handle)
            .field("preemption", &self.support)
            .finish()
    }
}

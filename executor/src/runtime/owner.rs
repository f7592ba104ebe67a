//! The value that owns a runtime.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use presync_sync::__host::{Clock, Process, Rules, Time};
use presync_sync::Deadline;

use super::shutdown::Parts;
use super::threads::{self, Threads, explain, no_thread};
use super::{Builder, Handle, local};
use crate::cell::{JoinHandle, boxed_if_large};
use crate::host::{Backend, EnterGuard, Machine, OneThreadQueue, Shared, context};
use crate::metrics::Metrics;
use crate::os;
use crate::scheduler::{self, Config, Pool, PreemptionSupport, Share};

/// How long `build` waits for threads that are in their start hooks.
const START_HOOK_WAIT: Duration = Duration::from_millis(100);

/// An executor that runs the tasks with the earliest deadlines, with tokio beside it for IO.
///
/// Dropping it drops every task, and waits for polls and `spawn_blocking` calls in progress. In
/// async code it waits for a second at most, and in its own tasks not at all; a thread finishes
/// the shutdown.
pub struct Runtime {
    handle: Handle,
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

    pub(super) fn start(settings: &Builder, config: Config) -> io::Result<Self> {
        let shared = Self::share(settings, config);
        if let Backend::Threads(pool) = &shared.backend {
            pool.serve(&*shared);
        }
        let parts = Parts {
            shared: Arc::clone(&shared),
            embedded: None,
            threads: Threads::none(),
            settings: settings.threads.clone(),
            process: Process::current(),
        };
        // Made before any error is returned, so that its drop stops the threads.
        let mut runtime = Self { handle: Handle::new(Arc::clone(&shared)), parts: Some(parts) };
        let Parts { embedded, threads, .. } = runtime.parts.as_mut().expect("set above");
        let tokio = match &settings.tokio {
            Some(tokio) => {
                context::add_guest(tokio, &shared);
                tokio
            }
            None => embedded.insert(Self::start_tokio(settings, &shared)?).handle(),
        };
        shared.tokio.get_or_init(|| tokio.clone());
        threads.start(settings, &shared)?;
        if let Backend::Threads(pool) = &shared.backend {
            pool.await_threads(START_HOOK_WAIT);
        }
        if settings.lock_memory {
            let advice =
                "lock_memory needs CAP_IPC_LOCK or a higher `ulimit -l` (LimitMEMLOCK in systemd)";
            os::lock_memory().map_err(|error| explain(error, advice))?;
        }
        Ok(runtime)
    }

    fn share(settings: &Builder, config: Config) -> Arc<Shared> {
        let (clock, backend, threads) = if settings.paused {
            let start = Time::from(std::time::Instant::now());
            let share = Share::simulated(config.workers, config.background_share);
            let machine = Machine::new(config.workers, start, false, Some(share));
            (Arc::new(Clock::simulated(start)), Backend::Simulated(Box::new(machine)), 0)
        } else if settings.is_local() {
            let clock = Arc::new(Clock::real());
            let queue = OneThreadQueue::new(Arc::clone(&clock), config.background_share);
            (clock, Backend::Local(Box::new(queue)), 0)
        } else {
            let threads = config.threads() + config.io_threads();
            let clock = Arc::new(Clock::real());
            (Arc::clone(&clock), Backend::Threads(Arc::new(Pool::new(config, clock))), threads)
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
        settings.name.as_ref().map(|name| tokio.name(name));
        if settings.is_local() {
            return local::start(tokio, shared);
        }
        scheduler::io::configure(&mut tokio, shared.pool());
        // tokio panics if it cannot start its first thread, and hangs if it cannot start a later one.
        // Ours need as many again, which covers those of the trial that are slow to go.
        threads::try_starting(settings, 2 * shared.pool().config().io_threads())?;
        let tokio = catch_unwind(AssertUnwindSafe(|| tokio.build()))
            .unwrap_or_else(|_| Err(no_thread(io::ErrorKind::WouldBlock.into())))?;
        scheduler::io::start(&tokio, shared.pool());
        Ok(tokio)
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

    /// The preemption that this system gives it. That falls, with a warning, if the runtime is
    /// found to have lost something that it needs.
    pub fn preemption(&self) -> PreemptionSupport {
        match &self.handle.shared().backend {
            Backend::Threads(pool) => pool.support(),
            _ => PreemptionSupport::Cooperative,
        }
    }

    /// Drops every task, and waits at most `timeout` for destructors, polls and `spawn_blocking`
    /// calls, and for the threads to end. What outlasts that goes on in the background.
    pub fn shutdown_timeout(mut self, timeout: Duration) {
        self.shut_down(timeout);
    }

    /// Shuts down without waiting for anything. A current-thread runtime first drops its tasks.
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
            .field("preemption", &self.preemption())
            .finish()
    }
}

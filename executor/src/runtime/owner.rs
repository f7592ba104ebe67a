//! The value that owns a runtime, and shuts it down.

use std::panic::Location;
use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{fmt, io, thread};

use presync_sync::__host::{Clock, Host, HostGuard, Job, Lock, Rules, Time};
use presync_sync::Deadline;

use super::threads::{Threads, explain};
use super::{Backend, Builder, Handle, PreemptionSupport, Shared};
use crate::metrics::Metrics;
use crate::os;
use crate::pool::{Pool, PoolConfig};
use crate::task::JoinHandle;

/// How long a drop inside another runtime's async code waits, before it leaves the rest to a thread.
const ASYNC_DROP_WAIT: Duration = Duration::from_secs(1);

/// An executor that runs the tasks with the earliest deadlines, with tokio beside it for IO.
///
/// Dropping it drops every task, and waits for polls and `spawn_blocking` calls in progress. In
/// async code it waits for a second at most, and in its own tasks not at all; a thread finishes
/// the shutdown.
pub struct Runtime {
    handle: Handle,
    tokio: tokio::runtime::Handle,
    support: PreemptionSupport,
    /// Locked only so that the runtime is `Sync`.
    parts: Lock<Option<Parts>>,
}

/// What shutdown takes apart.
struct Parts {
    shared: Arc<Shared>,
    tokio: tokio::runtime::Handle,
    embedded: Option<tokio::runtime::Runtime>,
    threads: Threads,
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
        let backend = Backend::Threads(Arc::new(Pool::new(config)));
        let shared =
            Shared::new(Clock::real(), backend, config.workers + config.standbys, Rules::default());
        let (tokio, embedded) = match &settings.tokio {
            Some(handle) => (handle.clone(), None),
            None => super::reactor::start(settings, &shared)
                .map(|runtime| (runtime.handle().clone(), Some(runtime)))?,
        };
        let mut threads = Threads::none();
        let support = threads.start(settings, config, &shared, &tokio);
        // Made before any error is returned, so that its drop stops the threads.
        let mut runtime = Self {
            handle: Handle::new(Arc::clone(&shared)),
            tokio: tokio.clone(),
            support: PreemptionSupport::Cooperative,
            parts: Lock::new(Some(Parts { shared, tokio, embedded, threads })),
        };
        runtime.support = support?;
        if settings.lock_memory {
            let advice =
                "lock_memory needs CAP_IPC_LOCK or a higher `ulimit -l` (LimitMEMLOCK in systemd)";
            os::lock_memory().map_err(|error| explain(error, advice))?;
        }
        Ok(runtime)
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
        let host: Arc<dyn Host> = Arc::clone(self.handle.shared()) as _;
        let _host = HostGuard::enter(Arc::clone(&host));
        let job = Job::task(host, Time::NEVER, Location::caller(), Rules::default());
        let mut future = pin!(future.into_future());
        self.tokio.block_on(std::future::poll_fn(|cx| job.poll(cx, |cx| future.as_mut().poll(cx))))
    }

    /// See [`Handle::spawn`].
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        self.handle.spawn(future)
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
        self.handle.spawn_with_deadline(when, future)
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
    pub fn shutdown_timeout(self, timeout: Duration) {
        self.shut_down(timeout);
    }

    fn shut_down(&self, timeout: Duration) {
        let Some(parts) = self.parts.lock().take() else { return };
        parts.shared.pool().stop();
        let own_thread = parts.shared.is_current();
        if !own_thread
            && tokio::runtime::Handle::try_current().is_err_and(|error| error.is_missing_context())
        {
            return parts.dismantle(timeout);
        }
        // tokio forbids waiting for its shutdown here, and a thread cannot wait for itself.
        parts.shared.registry.close();
        let (done, finished) = mpsc::channel::<()>();
        let mut parts = std::mem::ManuallyDrop::new(Some(parts));
        // If no thread can be had, the parts leak: dropping them here would panic.
        let _ = thread::Builder::new().name("presync-shutdown".into()).spawn(move || {
            parts.take().expect("set above").dismantle(timeout);
            drop(done);
        });
        if !own_thread {
            let _ = finished.recv_timeout(timeout.min(ASYNC_DROP_WAIT));
        }
    }
}

impl Parts {
    fn dismantle(self, timeout: Duration) {
        let Self { shared, tokio, embedded, threads } = self;
        let began = Instant::now();
        let left = || timeout.saturating_sub(began.elapsed());
        let ended = {
            // Destructors may spawn, or use tokio.
            let (_host, _tokio) = (HostGuard::enter(Arc::clone(&shared) as _), tokio.enter());
            shared.drop_tasks();
            // A poll in progress may be waiting for a task that another has just requeued.
            let ended = loop {
                let ended = threads.ended.recv_timeout(left().min(Duration::from_millis(1)));
                shared.drop_tasks();
                let ended = ended == Err(mpsc::RecvTimeoutError::Disconnected);
                // A wake from another thread may not have reached the queue yet.
                if (ended && shared.registry.is_empty()) || left().is_zero() {
                    break ended;
                }
                thread::yield_now();
            };
            shared.pool().close();
            shared.drop_tasks();
            ended
        };
        shared.clock().close();
        if let Some(embedded) = embedded {
            embedded.shutdown_timeout(left());
        }
        if ended && timeout == Duration::MAX {
            threads.handles.into_iter().for_each(|thread| drop(thread.join()));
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

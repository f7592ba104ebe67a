//! A runtime's settings.

use std::io;
use std::num::NonZeroUsize;
use std::time::Duration;

use super::Runtime;
use super::thread_settings::{Callback, ThreadSettings};
use crate::scheduler::{Config, Preemption};

const WORKERS_VARIABLE: &str = "TOKIO_WORKER_THREADS";

/// Where a runtime's tasks run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flavor {
    MultiThread,
    CurrentThread,
}

/// Sets up a [`Runtime`].
///
/// ```
/// # use presync_executor::{Builder, Preemption};
/// let runtime = Builder::new().worker_threads(2).preemption(Preemption::Auto).build()?;
/// assert_eq!(runtime.block_on(async { 1 + 1 }), 2);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    pub(super) flavor: Flavor,
    pub(super) paused: bool,
    pub(super) name: Option<String>,
    workers: Option<usize>,
    standbys: Option<usize>,
    pub(super) preemption: Preemption,
    signals: bool,
    spin: Duration,
    pub(super) priority: u8,

    pub(super) lock_memory: bool,
    background_share: Option<f64>,
    stall_threshold: Duration,
    pub(super) tokio: Option<tokio::runtime::Handle>,
    pub(super) threads: ThreadSettings,
}

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}

impl Builder {
    /// The defaults: a worker per core, and [`Preemption::Auto`].
    pub fn new() -> Self {
        Self {
            flavor: Flavor::MultiThread,
            paused: false,
            name: None,
            workers: None,
            standbys: None,
            preemption: Preemption::Auto,
            signals: false,
            spin: Duration::ZERO,
            priority: 49,

            lock_memory: false,
            background_share: None,
            stall_threshold: Duration::from_millis(100),
            tokio: None,
            threads: ThreadSettings { prefix: "presync".into(), ..ThreadSettings::default() },
        }
    }

    /// A runtime in which nothing runs in parallel. Its tasks run in deadline order on the thread
    /// that calls [`Runtime::block_on`], and only during that call. It has no workers, and so no
    /// preemption or stall warnings.
    pub fn new_current_thread() -> Self {
        Self { flavor: Flavor::CurrentThread, preemption: Preemption::Off, ..Self::new() }
    }

    /// Makes it a current-thread runtime on the [simulator](crate::sim)'s virtual time, which jumps
    /// to the next timer whenever no task can run. It simulates one processor, or
    /// [`worker_threads`](Self::worker_threads) of them.
    ///
    /// Read the time with [`time::now`](crate::time::now). `Instant::now` and tokio's own timers
    /// stay on the real clock.
    ///
    /// ```
    /// # use presync_executor::{Builder, time::{Duration, now, sleep}};
    /// Builder::new().start_paused(true).build()?.block_on(async {
    ///     let began = now();
    ///     sleep(Duration::from_secs(3600)).await;
    ///     assert_eq!(now() - began, Duration::from_secs(3600));
    /// });
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn start_paused(mut self, paused: bool) -> Self {
        self.paused = paused;
        self
    }

    /// How many tasks run at once, preemption aside. The default is the number in the environment
    /// variable `TOKIO_WORKER_THREADS`, or else one for each core.
    pub fn worker_threads(mut self, workers: usize) -> Self {
        self.workers = Some(workers);
        self
    }

    /// Chooses how urgent jobs get past long polls.
    pub fn preemption(mut self, preemption: Preemption) -> Self {
        self.preemption = preemption;
        self
    }

    /// Whether [`Preemption::Auto`] may pause a thread, by sending it `SIGURG`, when it is in a long
    /// job's way and has no core to move to. That gives jobs the last core too, or a machine's only
    /// one. It is off by default.
    ///
    /// Only a thread that is running is signalled. But if it is entering `poll`, `epoll_wait`, a
    /// sleep or a socket call with a time-out, the call fails with `EINTR`, and a large `write` can
    /// come back short. A `SIGURG` handler that was installed earlier still gets its own signals.
    ///
    /// ```
    /// let runtime = presync_executor::Builder::new().pause_by_signal(true).build()?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn pause_by_signal(mut self, allowed: bool) -> Self {
        self.signals = allowed;
        self
    }

    /// Has a thread that runs out of tasks keep its core for this long before it sleeps, which
    /// saves the next task a wake-up. Only as many spin as there are free workers and free cores.
    /// The default is zero, and `Duration::MAX` spends those cores for good.
    pub fn idle_spin(mut self, time: Duration) -> Self {
        self.spin = time;
        self
    }

    /// How many preemptions can be in progress at once. The default is two more than the workers.
    pub fn standby_threads(mut self, standbys: usize) -> Self {
        self.standbys = Some(standbys);
        self
    }

    /// The highest priority that [`Preemption::RealTime`] uses, from 3 to 99. The default, 49, is
    /// just below the kernel's interrupt threads.
    pub fn real_time_priority(mut self, highest: u8) -> Self {
        self.priority = highest;
        self
    }

    /// Keeps the runtime's threads on these CPUs, each worker on one of them (Linux). Under
    /// [`Preemption::Auto`] a worker is moved to another of them to make way for a job. Unless set,
    /// there is a worker for each.
    pub fn pin_to_cpus(mut self, cpus: impl IntoIterator<Item = usize>) -> Self {
        self.threads.cpus = Some(cpus.into_iter().collect());
        self
    }

    /// Keeps all of the process's memory, present and future, from being paged out (Linux). That
    /// outlasts the runtime.
    pub fn lock_memory(mut self) -> Self {
        self.lock_memory = true;
        self
    }

    /// The fraction of the time, from 0 to 1, that background tasks get while jobs keep every worker
    /// busy. They take it from jobs that are due more than 50 ms later, or when all are more than 50 ms late.
    ///
    /// By default they get 5%, and none of it from late jobs. With 0, every job goes before them.
    pub fn background_share(mut self, fraction: f64) -> Self {
        self.background_share = Some(fraction);
        self
    }

    /// How long one poll may last before a warning names its task (100 ms by default).
    pub fn stall_threshold(mut self, threshold: Duration) -> Self {
        self.stall_threshold = threshold;
        self
    }

    /// Uses this tokio runtime for IO, tokio's timers and `spawn_blocking`, instead of starting
    /// one. If it is a `current_thread` runtime, some thread must be inside its `block_on`. Its
    /// threads keep their own settings and hooks.
    pub fn tokio_handle(mut self, handle: tokio::runtime::Handle) -> Self {
        self.tokio = Some(handle);
        self
    }

    /// Names the runtime, for [`Handle::name`](super::Handle::name).
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// What the names of the runtime's threads begin with.
    pub fn thread_name(mut self, prefix: impl Into<String>) -> Self {
        (self.threads.prefix, self.threads.name) = (prefix.into(), None);
        self
    }

    /// Has `name` give each of the runtime's threads its whole name.
    pub fn thread_name_fn(mut self, name: impl Fn() -> String + Send + Sync + 'static) -> Self {
        self.threads.name = Callback::new(name);
        self
    }

    /// Has `hook` called on each of the runtime's threads, before it does any work.
    pub fn on_thread_start(mut self, hook: impl Fn() + Send + Sync + 'static) -> Self {
        self.threads.on_start = Callback::new(hook);
        self
    }

    /// Has `hook` called on each of the runtime's threads, just before it ends.
    pub fn on_thread_stop(mut self, hook: impl Fn() + Send + Sync + 'static) -> Self {
        self.threads.on_stop = Callback::new(hook);
        self
    }

    /// How many `spawn_blocking` calls can run at once (512 by default), and how many polls can
    /// be blocked with another thread in their place. Further ones wait.
    pub fn max_blocking_threads(mut self, threads: usize) -> Self {
        self.threads.max_blocking = Some(threads);
        self
    }

    /// How long a thread for blocking work is kept while it has none (10 s by default).
    pub fn thread_keep_alive(mut self, time: Duration) -> Self {
        self.threads.keep_alive = Some(time);
        self
    }

    /// The stack size in bytes of the runtime's threads, those of `spawn_blocking` included.
    pub fn thread_stack_size(mut self, bytes: usize) -> Self {
        self.threads.stack_size = Some(bytes);
        self
    }

    /// Starts the runtime.
    ///
    /// # Errors
    ///
    /// If a setting is out of range, a privilege is missing, or a thread cannot be started. The
    /// message says what to change.
    pub fn build(&self) -> io::Result<Runtime> {
        Runtime::start(self, self.pool_config()?)
    }

    /// How many cores the runtime can use.
    pub(super) fn cores(&self) -> usize {
        let available = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        self.threads.cpus.as_ref().map_or_else(available, Vec::len)
    }

    pub(super) fn is_local(&self) -> bool {
        self.paused || self.flavor == Flavor::CurrentThread
    }

    fn default_workers(&self) -> io::Result<usize> {
        match std::env::var_os(WORKERS_VARIABLE) {
            _ if self.is_local() => Ok(1),
            Some(value) if self.threads.cpus.is_none() => {
                let workers = value.to_str().and_then(|value| value.parse().ok());
                workers.map(NonZeroUsize::get).ok_or_else(|| {
                    let problem =
                        format!("{WORKERS_VARIABLE} must be a number above 0, not {value:?}");
                    io::Error::new(io::ErrorKind::InvalidInput, problem)
                })
            }
            _ => Ok(self.cores()),
        }
    }

    fn pool_config(&self) -> io::Result<Config> {
        let workers = self.workers.map_or_else(|| self.default_workers(), Ok)?;
        let standbys = match self.preemption {
            Preemption::Off => 0,
            _ => self.standbys.unwrap_or(workers.saturating_add(2)),
        };
        let problem = if self.threads.cpus.as_ref().is_some_and(Vec::is_empty) {
            "pin_to_cpus needs at least one CPU".into()
        } else if workers == 0 {
            "worker_threads must be at least 1".into()
        } else if workers.saturating_add(standbys) > Config::MAX_THREADS {
            format!(
                "worker_threads and standby_threads may add up to {} at most",
                Config::MAX_THREADS
            )
        } else if !(3..=99).contains(&self.priority) {
            format!("real_time_priority must be from 3 to 99, not {}", self.priority)
        } else if let Some(share) = self.background_share.filter(|it| !(0.0..=1.0).contains(it)) {
            format!("background_share must be from 0 to 1, not {share}")
        } else if self.name.as_ref().is_some_and(|name| name.trim().is_empty()) {
            "the runtime's name must not be empty".into()
        } else if self.threads.max_blocking == Some(0) {
            "max_blocking_threads must be at least 1".into()
        } else if self.is_local() && self.tokio.is_some() {
            "tokio_handle needs a multi-threaded runtime that is not paused".into()
        } else if self.is_local() && self.preemption == Preemption::RealTime {
            "Preemption::RealTime needs a multi-threaded runtime that is not paused".into()
        } else if self.threads.prefix.contains('\0') {
            "thread_name must not contain a NUL".into()
        } else {
            return Ok(Config {
                workers,
                standbys,
                extras: self.threads.max_blocking.unwrap_or(512).min(Config::MAX_THREADS),
                keep_alive: self.threads.keep_alive.unwrap_or(Duration::from_secs(10)),
                pinned: self.threads.cpus.is_some(),
                preemption: self.preemption,
                pauses: self.signals && self.preemption == Preemption::Auto,
                spin: self.spin,
                top_priority: self.priority,
                background_share: self.background_share,
                stall_threshold: self.stall_threshold,
            });
        };
        Err(io::Error::new(io::ErrorKind::InvalidInput, problem))
    }
}

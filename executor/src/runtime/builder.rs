//! A runtime's settings.

use std::io;
use std::num::NonZeroUsize;
use std::time::Duration;

use super::Runtime;
use crate::pool::PoolConfig;

/// What happens when an urgent job is ready and every worker is inside a less urgent poll.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Preemption {
    /// A standby thread starts the job, and on Linux 6.12 or later takes a core at once. It needs
    /// no privilege. A job that runs for longer than about 100 us then shares that core.
    #[default]
    Auto,
    /// As `Auto`, with `SCHED_FIFO` priorities in deadline order, so the job keeps the core.
    /// It needs Linux, and `CAP_SYS_NICE` or an `RLIMIT_RTPRIO`.
    RealTime,
    /// The job waits for a poll to end or reach a [`checkpoint`](crate::checkpoint).
    Off,
}

/// The preemption that a runtime really has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PreemptionSupport {
    /// None.
    Cooperative,
    /// Standby threads, which compete for a core as any thread does: that can take milliseconds.
    OrdinaryThreads,
    /// Standby threads with a short time slice, which the kernel prefers as they wake.
    ShortSlices,
    /// `SCHED_FIFO` priorities.
    RealTime,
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
    workers: Option<usize>,
    standbys: Option<usize>,
    pub(super) preemption: Preemption,
    pub(super) priority: u8,
    pub(super) cpus: Option<Vec<usize>>,
    pub(super) lock_memory: bool,
    background_share: f64,
    stall_threshold: Duration,
    pub(super) tokio: Option<tokio::runtime::Handle>,
    pub(super) thread_name: String,
    pub(super) stack_size: Option<usize>,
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
            workers: None,
            standbys: None,
            preemption: Preemption::Auto,
            priority: 49,
            cpus: None,
            lock_memory: false,
            background_share: 0.0,
            stall_threshold: Duration::from_millis(100),
            tokio: None,
            thread_name: "presync".into(),
            stack_size: None,
        }
    }

    /// How many tasks run at once, preemption aside.
    pub fn worker_threads(mut self, workers: usize) -> Self {
        self.workers = Some(workers);
        self
    }

    /// Chooses how urgent jobs get past long polls.
    pub fn preemption(mut self, preemption: Preemption) -> Self {
        self.preemption = preemption;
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

    /// Keeps the runtime's threads on these CPUs, each worker on one of them (Linux). Unless set,
    /// there is a worker for each.
    pub fn pin_to_cpus(mut self, cpus: impl IntoIterator<Item = usize>) -> Self {
        self.cpus = Some(cpus.into_iter().collect());
        self
    }

    /// Keeps all of the process's memory, present and future, from being paged out (Linux). That
    /// outlasts the runtime.
    pub fn lock_memory(mut self) -> Self {
        self.lock_memory = true;
        self
    }

    /// The fraction of each worker's time, from 0 (the default) to 1, that background tasks get
    /// ahead of jobs that are already late.
    pub fn background_share(mut self, fraction: f64) -> Self {
        self.background_share = fraction;
        self
    }

    /// How long one poll may last before a warning names its task (100 ms by default).
    pub fn stall_threshold(mut self, threshold: Duration) -> Self {
        self.stall_threshold = threshold;
        self
    }

    /// Uses this tokio runtime for IO, tokio's timers and `spawn_blocking`, instead of starting
    /// one. If it is a `current_thread` runtime, some thread must be inside its `block_on`.
    pub fn tokio_handle(mut self, handle: tokio::runtime::Handle) -> Self {
        self.tokio = Some(handle);
        self
    }

    /// What the names of the runtime's threads begin with.
    pub fn thread_name(mut self, prefix: impl Into<String>) -> Self {
        self.thread_name = prefix.into();
        self
    }

    /// The stack size in bytes of the threads that run tasks.
    pub fn thread_stack_size(mut self, bytes: usize) -> Self {
        self.stack_size = Some(bytes);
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
        self.cpus.as_ref().map_or_else(available, Vec::len)
    }

    fn pool_config(&self) -> io::Result<PoolConfig> {
        let workers = self.workers.unwrap_or_else(|| self.cores());
        let standbys = match self.preemption {
            Preemption::Off => 0,
            _ => self.standbys.unwrap_or(workers.saturating_add(2)),
        };
        let problem = if self.cpus.as_ref().is_some_and(Vec::is_empty) {
            "pin_to_cpus needs at least one CPU".into()
        } else if workers == 0 {
            "worker_threads must be at least 1".into()
        } else if workers.saturating_add(standbys) > PoolConfig::MAX_THREADS {
            format!(
                "worker_threads and standby_threads may add up to {} at most",
                PoolConfig::MAX_THREADS
            )
        } else if !(3..=99).contains(&self.priority) {
            format!("real_time_priority must be from 3 to 99, not {}", self.priority)
        } else if !(0.0..=1.0).contains(&self.background_share) {
            format!("background_share must be from 0 to 1, not {}", self.background_share)
        } else if self.thread_name.contains('\0') {
            "thread_name must not contain a NUL".into()
        } else {
            return Ok(PoolConfig {
                workers,
                standbys,
                // The timer and IO threads are one above.
                real_time: (self.preemption == Preemption::RealTime).then(|| self.priority - 1),
                background_share: Some(self.background_share).filter(|&share| share > 0.0),
                stall_threshold: self.stall_threshold,
            });
        };
        Err(io::Error::new(io::ErrorKind::InvalidInput, problem))
    }
}

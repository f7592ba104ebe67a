//! Task sets: workloads described as data, to [simulate](crate::sim::simulate) and
//! [analyse](crate::analysis::analyze).
//!
//! ```
//! use presync_executor::taskset::{Step, Task, TaskSet};
//! use std::time::Duration;
//!
//! let ms = Duration::from_millis;
//! let mut control = Task::periodic("control", ms(10), ms(1));
//! control.steps = vec![Step::Lock("state".into()), Step::Run(ms(1)), Step::Unlock("state".into())];
//! let set = TaskSet::new(2, vec![control, Task::periodic("log", ms(50), ms(5))]);
//! assert!(set.validate().is_ok());
//! ```

mod check;
#[doc(hidden)]
pub mod graph;
#[doc(hidden)]
pub mod plan;
#[doc(hidden)]
pub mod script;
mod wiring;

use std::time::Duration;

pub use check::InvalidTaskSet;

/// Tasks, and the identical processors that they share.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TaskSet {
    /// How many tasks can run at once.
    pub processors: usize,
    /// In the order in which equal deadlines are served.
    pub tasks: Vec<Task>,
    /// How long to simulate. The default is 10,000 ticks.
    pub horizon: Option<Duration>,
    /// The unit of reported times (1 ms by default). Some proofs need releases to fall on multiples of
    /// the largest unit that divides this and every other time in the set, and then say so.
    pub tick: Duration,
    /// The patience of its locks. By default it has no end, and a hold that fits no gap starves.
    pub patience: Option<Duration>,
}

/// A series of jobs, or a single one. A late job runs on, and the next waits for it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Task {
    /// Unique in its set.
    pub name: String,
    /// The first job's release.
    pub offset: Duration,
    /// From a job's release to its deadline. With [`after`](Self::after), it counts from the origin.
    pub deadline: Duration,
    /// From one release to the next; `None` for a single job.
    pub period: Option<Duration>,
    /// The tolerance of its requests. The default is the longest hold by another task of a lock
    /// that this one uses.
    pub tolerance: Option<Duration>,
    /// Whether it claims the locks of its next request ahead of time, even before its release.
    pub announce: bool,
    /// Makes it a stage of a chain: a job is released once each of these tasks, which come before it
    /// in the set, has ended one. Only the newest end of each is kept meanwhile. The job's **origin**
    /// is the earliest of theirs, and that of a task without `after` is its release.
    pub after: Vec<String>,
    /// The name of a stage's chain. The default is the chain of the first stage that it is after and
    /// has the deadline of, or else its own name.
    pub chain: Option<String>,
    /// What each job does.
    pub steps: Vec<Step>,
}

/// One thing that a job does. Holds and nests are worked out from the steps.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Step {
    /// Uses a processor for this long.
    Run(Duration),
    /// Waits for this long without one.
    Sleep(Duration),
    /// Takes the lock of this name.
    Lock(String),
    /// Releases the lock of this name.
    Unlock(String),
    /// Waits until the first job of the named task has finished.
    Join(String),
}

impl TaskSet {
    /// The most tasks in a set.
    pub const MAX_TASKS: usize = 4096;
    /// The most processors.
    pub const MAX_PROCESSORS: usize = 4096;
    /// The most steps in a task.
    pub const MAX_STEPS: usize = 1000;
    /// The longest time: ten years.
    pub const MAX_TIME: Duration = Duration::from_secs(3650 * 86_400);
    /// The most that one job of each task may cost in all: a simulation takes on no more.
    pub(crate) const MAX_COST: u64 = 50_000_000;

    /// A set with the default tick and horizon.
    pub fn new(processors: usize, tasks: Vec<Task>) -> Self {
        Self { processors, tasks, horizon: None, tick: Duration::from_millis(1), patience: None }
    }

    /// Checks that the set can be simulated and analysed.
    ///
    /// # Errors
    ///
    /// With the first problem: unbalanced locks, an unknown or circular join or `after`, a duplicate name, a
    /// zero period, or something beyond the limits above.
    pub fn validate(&self) -> Result<(), InvalidTaskSet> {
        check::check(self)
    }
}

impl Task {
    /// The sum of its `run` steps. Not public API.
    #[doc(hidden)]
    pub fn run_time(&self) -> Duration {
        self.steps.iter().filter(|step| matches!(step, Step::Run(_))).map(Step::length).sum()
    }

    /// A single job, released at zero.
    pub fn once(name: impl Into<String>, deadline: Duration, steps: Vec<Step>) -> Self {
        let name = name.into();
        Self {
            name,
            offset: Duration::ZERO,
            deadline,
            period: None,
            tolerance: None,
            announce: false,
            after: Vec::new(),
            chain: None,
            steps,
        }
    }

    /// A job every `period` that runs for `wcet`, and is due at the next one's release.
    pub fn periodic(name: impl Into<String>, period: Duration, wcet: Duration) -> Self {
        Self { period: Some(period), ..Self::once(name, period, vec![Step::Run(wcet)]) }
    }

    /// The work of simulating one job, in steps. Each request claims all the rest of its nest, which
    /// in a long one outweighs the steps themselves.
    #[doc(hidden)]
    pub fn cost(&self) -> u64 {
        const FREE: u64 = 8;
        let (mut held, mut in_nest, mut claims) = (0u64, 0u64, 0);
        for step in &self.steps {
            match step {
                Step::Lock(_) => {
                    in_nest = if held == 0 { 0 } else { in_nest + 1 };
                    (held, claims) = (held + 1, claims + in_nest.saturating_sub(FREE));
                }
                Step::Unlock(_) => held = held.saturating_sub(1),
                _ => {}
            }
        }
        self.steps.len() as u64 + 4 * claims
    }

    /// Its times other than those of its steps. One that is not set is zero.
    pub(crate) fn times(&self) -> [Duration; 4] {
        [
            self.offset,
            self.deadline,
            self.period.unwrap_or_default(),
            self.tolerance.unwrap_or_default(),
        ]
    }
}

impl Step {
    /// How long it takes, waits aside.
    pub(crate) fn length(&self) -> Duration {
        match self {
            Self::Run(length) | Self::Sleep(length) => *length,
            _ => Duration::ZERO,
        }
    }
}

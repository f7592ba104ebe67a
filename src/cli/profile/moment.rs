//! One thing that happens to one task.

use std::rc::Rc;
use std::time::Duration;

use presync::taskset::TaskSet;

pub type Name = Rc<str>;
/// An instant of the trace, in nanoseconds.
pub type At = i64;

/// Zero if `to` comes first.
pub fn between(from: At, to: At) -> Duration {
    Duration::from_nanos(to.saturating_sub(from).max(0) as u64)
}

/// To the microsecond, as is `round_down`.
pub fn round_up(time: Duration) -> Duration {
    Duration::from_micros(time.min(TaskSet::MAX_TIME).as_nanos().div_ceil(1000) as u64)
}

pub fn round_down(time: Duration) -> Duration {
    Duration::from_micros(time.min(TaskSet::MAX_TIME).as_micros() as u64)
}

pub struct Moment {
    pub at: At,
    pub task: u64,
    pub name: Option<Name>,
    /// The processor time of the thread that runs the task.
    pub cpu: Option<Duration>,
    pub what: What,
}

pub enum What {
    /// `woken` is when the task became ready, if it was waiting for something.
    Poll {
        woken: Option<At>,
    },
    Polled,
    Release(Release),
    /// A job ends, or a message is let go of. It is `whole` unless it was cut off.
    Finish {
        whole: bool,
    },
    /// A wait for a lock begins.
    Wait,
    Waited,
    /// It is `late` if what the task did under the lock has gone by, or is not in the trace.
    Grant {
        lock: Name,
        late: bool,
    },
    Unlock {
        lock: Name,
        hold: Hold,
    },
    /// `due` is the deadline of the job that it is made ahead of.
    Claim {
        lock: Name,
        horizon: At,
        due: Option<At>,
    },
    /// It waits for another task, which may have a name.
    Join(Option<Name>),
    Receive {
        topic: Name,
        deadline: At,
        chain: Option<Chain>,
    },
    Publish {
        topic: Name,
        origin: At,
    },
}

#[derive(Clone, Copy)]
pub struct Release {
    pub kind: Kind,
    pub at: At,
    pub deadline: At,
    /// The period or least gap that the program states.
    pub gap: Option<Duration>,
}

/// What starts a task's work.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Periodic,
    EventDriven,
    /// A spawn with a deadline, a scope or a message.
    Plain,
    /// Lock sections outside any job.
    Background,
    /// The messages on one topic that are published outside any job.
    Source,
}

#[derive(Clone, Copy, Default)]
pub struct Hold {
    /// In wall time.
    pub lasted: Duration,
    pub declared: Option<Duration>,
    pub tolerance: Option<Duration>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Chain {
    pub deadline: Duration,
    pub name: Name,
}

//! Descriptions of a lock, and of what keeps a job waiting for it.

use std::fmt;
use std::sync::Arc;

use super::TaskInfo;
use crate::sys::Site;
use crate::time::Time;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Mutex,
    RwLock,
    Semaphore,
}

#[derive(Clone, Debug)]
pub(crate) struct LockInfo {
    pub id: u64,
    pub kind: Kind,
    pub name: Option<Arc<str>>,
    pub created: Site,
}

impl fmt::Display for LockInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "{:?} {name:?} ({})", self.kind, self.created),
            None => write!(f, "{:?} {} ({})", self.kind, self.id, self.created),
        }
    }
}

/// What keeps a request waiting.
#[derive(Clone, Debug)]
pub(crate) enum Obstacle {
    Held {
        by: TaskInfo,
        site: Site,
    },
    /// Rule 1.
    NestHeld {
        lock: LockInfo,
        by: Option<TaskInfo>,
    },
    /// Rule 2.
    Claimed {
        by: TaskInfo,
        site: Site,
        horizon: Time,
    },
    /// Rule 5.
    Behind {
        by: TaskInfo,
        site: Site,
    },
    /// A semaphore without permits, or a request that has just been offered some.
    Unknown,
}

impl Obstacle {
    /// The task in the way.
    pub(crate) fn task(&self) -> Option<&TaskInfo> {
        match self {
            Self::Held { by, .. } | Self::Claimed { by, .. } | Self::Behind { by, .. } => Some(by),
            Self::NestHeld { by, .. } => by.as_ref(),
            Self::Unknown => None,
        }
    }

    /// The rule's name in events.
    pub(crate) fn rule(&self) -> &'static str {
        match self {
            Self::Held { .. } | Self::Unknown => "held",
            Self::NestHeld { .. } => "nest",
            Self::Claimed { .. } => "claim",
            Self::Behind { .. } => "order",
        }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Held { by, site } => write!(f, "held by {by}, which took it at {site}"),
            Self::NestHeld { lock, by: Some(by) } => {
                write!(f, "its nest needs {lock}, held by {by}")
            }
            Self::NestHeld { .. } => f.write_str("a lock of its nest is held"),
            Self::Claimed { by, site, .. } => {
                write!(f, "the hold does not fit the claim that {by} made at {site}")
            }
            Self::Behind { by, site } => write!(f, "{by} goes first, having asked at {site}"),
            Self::Unknown => f.write_str("not available"),
        }
    }
}

//! Why a task gave no value.

use std::any::Any;
use std::error::Error;
use std::sync::{Mutex, PoisonError};
use std::{fmt, io};

use presync_sync::__host::Job;
use presync_sync::TaskInfo;

use crate::host::Reason;

type Payload = Box<dyn Any + Send + 'static>;

/// A task panicked, or was dropped before its end.
pub struct JoinError(Box<(TaskInfo, Cause)>);

pub(super) enum Cause {
    /// The mutex only makes the error `Sync`.
    Panicked(Mutex<Payload>),
    Aborted,
    Missed,
    Shed,
    Shutdown,
}

impl From<Reason> for Cause {
    #[inline]
    fn from(reason: Reason) -> Self {
        match reason {
            Reason::Aborted => Self::Aborted,
            Reason::Missed => Self::Missed,
        }
    }
}

impl JoinError {
    #[cold]
    pub(super) fn new(job: &Job, cause: Cause) -> Self {
        Self(Box::new((job.info(), cause)))
    }

    /// The task that it is about.
    pub fn task(&self) -> &TaskInfo {
        &self.0.0
    }

    /// That task's id.
    pub fn id(&self) -> super::Id {
        super::Id(self.task().id())
    }

    /// Whether the task panicked.
    pub fn is_panic(&self) -> bool {
        matches!(self.0.1, Cause::Panicked(_))
    }

    /// Whether the task was dropped: by `abort`, or for one of the three reasons below.
    pub fn is_cancelled(&self) -> bool {
        !self.is_panic()
    }

    /// Whether it was dropped at its deadline, by [`MissPolicy::Cancel`](crate::task::MissPolicy::Cancel).
    pub fn is_deadline_missed(&self) -> bool {
        matches!(self.0.1, Cause::Missed)
    }

    /// Whether it was dropped unstarted, by [`shed_unless_fits`](crate::task::Builder::shed_unless_fits).
    pub fn is_shed(&self) -> bool {
        matches!(self.0.1, Cause::Shed)
    }

    /// Whether it was dropped because its runtime shut down.
    pub fn is_shutdown(&self) -> bool {
        matches!(self.0.1, Cause::Shutdown)
    }

    /// The panic's payload, for `std::panic::resume_unwind`. Panics if the task did not.
    #[track_caller]
    pub fn into_panic(self) -> Box<dyn Any + Send + 'static> {
        self.try_into_panic().expect("the task did not panic")
    }

    /// The panic's payload, or the error back if the task did not panic.
    pub fn try_into_panic(self) -> Result<Box<dyn Any + Send + 'static>, Self> {
        match *self.0 {
            (_, Cause::Panicked(payload)) => {
                Ok(payload.into_inner().unwrap_or_else(PoisonError::into_inner))
            }
            other => Err(Self(Box::new(other))),
        }
    }
}

impl fmt::Display for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (task, cause) = &*self.0;
        match cause {
            Cause::Panicked(payload) => {
                let payload = payload.lock().unwrap_or_else(PoisonError::into_inner);
                let literal = payload.downcast_ref::<&str>().copied();
                match literal.or(payload.downcast_ref::<String>().map(String::as_str)) {
                    Some(message) => write!(f, "{task} panicked with message {message:?}"),
                    None => write!(f, "{task} panicked"),
                }
            }
            Cause::Aborted => write!(f, "{task} was cancelled"),
            Cause::Missed => write!(f, "{task} was cancelled at its deadline"),
            Cause::Shed => write!(f, "{task} was shed: it could no longer finish in time"),
            Cause::Shutdown => write!(f, "{task} was cancelled by the runtime's shutdown"),
        }
    }
}

impl fmt::Debug for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "JoinError({self})")
    }
}

impl Error for JoinError {}

impl From<JoinError> for io::Error {
    fn from(error: JoinError) -> Self {
        Self::other(error)
    }
}

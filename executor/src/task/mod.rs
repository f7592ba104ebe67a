//! Spawning tasks, waiting for them, and what happens when they are late.

mod budget;
mod builder;
mod cell;
mod control;
mod error;
mod join;
mod miss;
mod supervision;
mod yielding;

use std::sync::Arc;

pub(crate) use builder::NO_RUNTIME;
pub use builder::{Builder, spawn, spawn_with_deadline};
pub(crate) use cell::quietly;
pub(crate) use control::{Control, Registry};
pub use error::JoinError;
pub use join::{AbortHandle, JoinHandle};
pub use miss::{Miss, MissPolicy};
use presync_sync::__host::Job;
pub use presync_sync::TaskInfo;
pub(crate) use supervision::Supervision;
pub use yielding::{checkpoint, yield_now};
pub(crate) use {budget::Budget, miss::Watch};

/// The right to poll a task once.
pub(crate) type Runnable = async_task::Runnable<Arc<Job>>;

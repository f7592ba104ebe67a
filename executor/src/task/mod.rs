//! Spawning tasks, waiting for them, and what happens when they are late.

mod blocking;
mod budget;
mod builder;
mod cell;
mod control;
mod error;
mod id;
mod join;
mod join_set;
mod miss;
mod overdue;
mod supervision;
mod yielding;

use std::sync::Arc;

pub(crate) use blocking::start_blocking;
pub use blocking::{block_in_place, spawn_blocking};
pub(crate) use builder::boxed_if_large;
pub use builder::{Builder, spawn, spawn_with_deadline};
pub(crate) use cell::quietly;
pub(crate) use control::{Control, Registry};
pub use error::JoinError;
pub use id::{Id, id, try_id};
pub use join::{AbortHandle, JoinHandle};
pub use join_set::JoinSet;
pub use miss::{Miss, MissPolicy};
pub(crate) use overdue::Overdue;
use presync_sync::__host::Job;
pub use presync_sync::TaskInfo;
pub(crate) use supervision::Supervision;
#[doc(no_inline)]
pub use tokio::task::coop::{Unconstrained, consume_budget, unconstrained};
#[doc(no_inline)]
pub use tokio::task::{LocalKey, LocalSet, coop, spawn_local};
pub use yielding::{checkpoint, yield_now};
pub(crate) use {budget::Budget, miss::Watch};

/// The right to poll a task once.
pub(crate) type Runnable = async_task::Runnable<Arc<Job>>;

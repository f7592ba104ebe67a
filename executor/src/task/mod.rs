//! Spawning tasks, waiting for them, and what happens when they are late.

mod blocking;
mod builder;
mod join_set;
mod responder;

pub use blocking::{block_in_place, spawn_blocking};
pub use builder::{Builder, spawn, spawn_with_deadline};
pub use join_set::JoinSet;
pub use presync_sync::TaskInfo;
#[doc(no_inline)]
pub use tokio::task::coop::{Unconstrained, consume_budget, unconstrained};
#[doc(no_inline)]
pub use tokio::task::{LocalKey, LocalSet, coop, spawn_local};

pub use crate::cell::{AbortHandle, Id, JoinError, JoinHandle, checkpoint, id, try_id, yield_now};
pub use crate::host::{Miss, MissPolicy};

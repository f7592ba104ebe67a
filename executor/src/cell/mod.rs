//! One task, from its start to its result.

mod blocking;
mod error;
mod id;
mod join;
mod start;
mod wrapper;
mod yielding;

pub(crate) use blocking::start_blocking;
pub use error::JoinError;
pub use id::{Id, id, try_id};
pub use join::{AbortHandle, JoinHandle};
pub(crate) use start::{Options, boxed_if_large, start, start_chore, start_with};
pub use yielding::{checkpoint, yield_now};

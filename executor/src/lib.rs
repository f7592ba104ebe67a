//! presync's executor: it runs the tasks with the earliest deadlines, on all its workers.
//!
//! Most programs use it through the `presync` crate, which has the guide and the macros.

pub mod analysis;
mod cell;
mod host;
#[cfg(feature = "hyper")]
pub mod hyper;
mod metrics;
mod os;
mod quietly;
mod runtime;
mod scheduler;
pub mod sim;
pub mod task;
pub mod taskset;
pub mod time;
#[cfg(feature = "timeline")]
pub mod timeline;
#[cfg(feature = "tower")]
pub mod tower;
mod trace;

pub use host::EnterGuard;
pub use metrics::{Metrics, TaskMetrics};
pub use runtime::{Builder, Handle, Runtime};
pub use scheduler::{Preemption, PreemptionSupport};
pub use task::{JoinError, JoinHandle, checkpoint, spawn, spawn_with_deadline, yield_now};
pub use time::periodic::{Periodic, Release};

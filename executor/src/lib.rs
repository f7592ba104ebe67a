//! presync's executor: it runs the tasks with the earliest deadlines, on all its workers.
//!
//! Most programs use it through the `presync` crate, which has the guide and the macros.

pub mod analysis;
#[cfg(feature = "hyper")]
pub mod hyper;
mod metrics;
mod os;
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

pub use metrics::{Metrics, TaskMetrics};
pub use runtime::{Builder, EnterGuard, Handle, Preemption, PreemptionSupport, Runtime};
pub use task::{JoinError, JoinHandle, checkpoint, spawn, spawn_with_deadline, yield_now};
pub use time::periodic::{Periodic, Release};

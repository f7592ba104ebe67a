//! Async locks that know about deadlines, with the API of tokio's. They work on any executor.
//!
//! Waiters go in deadline order, a holder inherits the deadlines of those it keeps waiting, and a
//! request yields when its hold would run past a more urgent job's claim. With no deadlines
//! anywhere, the locks are first come, first served.
//!
//! ```
//! use presync_sync::{Mutex, with_deadline};
//! use std::time::{Duration, Instant};
//!
//! # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
//! let state = Mutex::new(0);
//! with_deadline(Duration::from_millis(10), async {
//!     // From here on, nobody less urgent may start a hold that ends after 2 ms from now.
//!     let _claim = state.claim(Instant::now() + Duration::from_millis(2));
//!     tokio::task::yield_now().await;
//!     *state.lock().await += 1;
//! })
//! .await;
//! # });
//! ```
//!
//! The `presync` crate adds an executor that also *runs* tasks in deadline order.

pub mod deadline_channel;
mod diagnostics;
mod job;
mod locks;
mod protocol;
mod stats;
mod sys;
mod time;
pub mod topic;
mod trace;
mod waiters;

#[doc(inline)]
pub use deadline_channel::channel as deadline_channel;
pub use job::{TaskInfo, WithDeadline, with_deadline};
pub use locks::*;
pub use stats::{Distribution, LockStats};
pub use time::Deadline;
#[doc(no_inline)]
pub use tokio::sync::{AcquireError, TryAcquireError, TryLockError};
pub use waiters::Claim;

/// The seam with `presync-executor`. Not public API: it may change in any release.
#[doc(hidden)]
pub mod __host {
    pub use crate::job::{
        Activation, Busy, Chore, Dependency, Host, HostGuard, Job, Outcome, Phase, Recurrence,
        Rules, Sample, Subject, Watched, foreign_task, with_host,
    };
    pub use crate::locks::request::sealed::Claims;
    pub use crate::protocol::DEFAULT_PATIENCE;
    pub use crate::stats::ChainSample;
    pub use crate::sys::{
        Bell, Critical, Lock, LockGuard, PerProcess, Process, Scoped, SignalMask, Site, atomic,
    };
    pub use crate::time::{Agenda, Alarm, Among, Clock, Time, Timer, from_nanos, now};
    pub use crate::topic::desk::Hand;
    pub use crate::trace::{admit, nanos};
    pub use crate::waiters::Claimable;
    pub use tracing_core;
}

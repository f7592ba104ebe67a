//! An async runtime for work that has deadlines.
//!
//! Its executor runs the tasks with the earliest deadlines, on all cores, and starts an urgent job
//! even while every worker is inside a long poll. Its locks keep less urgent work from making that
//! job late. tokio's sockets, timers and channels work inside its tasks. This is soft real time:
//! it makes misses rare and explains them, and cannot rule them out.
//!
//! ```
//! use presync::{Periodic, sync::Mutex};
//! use std::{sync::Arc, time::Duration};
//!
//! #[presync::main]
//! async fn main() {
//!     let state = Arc::new(Mutex::new(0));
//!     let cycle = Periodic::new(Duration::from_millis(10))
//!         .deadline(Duration::from_millis(2))
//!         .claim(&state, Duration::from_micros(500));
//!     let control = cycle.spawn(async move |mut cycle| {
//!         for _ in 0..3 {
//!             cycle.next().await;
//!             *state.lock().await += 1;
//!         }
//!     });
//!     control.await.unwrap();
//! }
//! ```
//!
//! | Feature | Adds |
//! |---|---|
//! | `tower` | `presync::tower`: each request as a job, and deadlines across machines |
//! | `hyper` | `presync::hyper`: hyper's `Executor` and `Timer` |
//! | `timeline` | `presync::timeline`: traces that Perfetto opens |
//! | `console` | Tasks and locks in tokio-console |
//! | `serde` | `Serialize` for metrics and lock statistics |
//! | `cli` | The `presync` command |

#[cfg(feature = "hyper")]
pub use presync_executor::hyper;
#[cfg(feature = "timeline")]
pub use presync_executor::timeline;
#[cfg(feature = "tower")]
pub use presync_executor::tower;
pub use presync_executor::{
    Builder, Handle, JoinError, JoinHandle, Metrics, Periodic, Preemption, PreemptionSupport,
    Release, Runtime, TaskMetrics, analysis, checkpoint, sim, spawn, spawn_with_deadline, task,
    taskset, time, yield_now,
};
pub use presync_macros::{main, test};
pub use presync_sync::{Deadline, Distribution, WithDeadline, with_deadline};

// Whatever has no stand-in here is tokio's own: `net`, `io`, `fs`, `select!` and the rest.
#[doc(no_inline)]
pub use tokio::*;

pub mod runtime;

/// Stands in for `tokio::sync`: locks and topics that know about deadlines, and the rest of tokio's as it is.
pub mod sync {
    pub use presync_sync::{
        AnyLock, Claim, LockStats, LockTimeoutError, MappedMutexGuard, Mutex, MutexGuard,
        OwnedMappedMutexGuard, OwnedMutexGuard, OwnedRwLockMappedWriteGuard, OwnedRwLockReadGuard,
        OwnedRwLockWriteGuard, OwnedSemaphorePermit, Request, RwLock, RwLockMappedWriteGuard,
        RwLockReadGuard, RwLockWriteGuard, Semaphore, SemaphorePermit, TimedRequest,
        deadline_channel, topic,
    };
    #[doc(no_inline)]
    pub use tokio::sync::*;
}

/// Has rustdoc compile and run the snippets of the README and the manual.
#[cfg(doctest)]
mod manual {
    #[doc = include_str!("../README.md")]
    mod readme {}
    #[doc = include_str!("../docs/analysis.md")]
    mod analysis {}
    #[doc = include_str!("../docs/migration.md")]
    mod migration {}
    #[doc = include_str!("../docs/pipelines.md")]
    mod pipelines {}
    #[doc = include_str!("../docs/protocol.md")]
    mod protocol {}
    #[cfg(feature = "timeline")]
    #[doc = include_str!("../docs/proving.md")]
    mod proving {}
    #[doc = include_str!("../docs/scheduling.md")]
    mod scheduling {}
    #[cfg(all(feature = "hyper", feature = "tower"))]
    #[doc = include_str!("../docs/services.md")]
    mod services {}
    #[doc = include_str!("../docs/simulation.md")]
    mod simulation {}
    #[cfg(feature = "timeline")]
    #[doc = include_str!("../docs/tracing.md")]
    mod tracing {}
}

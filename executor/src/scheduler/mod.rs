//! The multi-threaded scheduler: which polls run, on which threads and cores.
//!
//! | Word | Meaning |
//! |---|---|
//! | place | The right to poll. There are as many as `worker_threads`. More polls than that hold one only while some are preempted. |
//! | roster | The polls in progress, with their deadlines. All decisions are functions of it. |
//! | surplus | A poll that has more urgent ones ahead of it in every place. |
//! | brief | A poll that is expected to end sooner than another thread could be woken. |
//! | guest | A call of `spawn_blocking`. It is on the roster while it computes. |
//! | bar | The deadline that a thread's next task must beat, for it to go on without the pool's lock. |
//!
//! | Folder | Job |
//! |---|---|
//! | `policy/` | The decisions. No locks, clocks or system calls. |
//! | `queues/` | Where ready tasks wait. |
//! | `threads/` | A thread's loop, its sleep, and tokio's threads. |
//! | `preemption/` | The monitor, and the means by which an urgent job gets a core. |
//!
//! Lock order: the list of guests, the pool's, then one thread's queue or the monitor's timer.

#[cfg(all(test, presync_loom))]
mod loom_tests;
mod mode;
mod policy;
mod pool;
mod preemption;
mod queues;
mod signs;
mod threads;
mod timers;

pub use mode::{Preemption, PreemptionSupport};
pub(crate) use policy::Window;
pub(crate) use pool::{Config, Origin, Pool};
pub(crate) use preemption::monitor;
pub(crate) use queues::JobQueue;
pub(crate) use threads::{Worker, io};

/// The right to poll a task once.
pub(crate) type Runnable = async_task::Runnable<std::sync::Arc<presync_sync::__host::Job>>;

/// Real time, even on a thread whose own clock is virtual and that wakes one of our tasks.
#[inline]
fn now() -> presync_sync::__host::Time {
    std::time::Instant::now().into()
}

//! The multi-threaded scheduler. `docs/scheduler.md` explains its design and its terms.
//!
//! Each module imports only from those above it in this table.
//!
//! | Module | Job |
//! |---|---|
//! | `mode`, `constants`, `config` | Settings. |
//! | `policy` | Every decision. It is told the time and the events, and takes no lock. |
//! | `affinity`, `alarm`, `slice`, `slot` | What other threads can see of a thread, and do to it. |
//! | `queues` | Where ready tasks wait. |
//! | `warnings`, `means` | Moves and pauses, and what the system allows of them. |
//! | `dispatcher` | Tells the policy what has happened, and passes on its orders. |
//! | `relay`, `pool` | The scheduler as the rest of the runtime sees it. |
//! | `threads` | What each kind of thread does. |

mod affinity;
mod alarm;
mod config;
mod constants;
mod dispatcher;
#[cfg(all(test, presync_loom))]
mod loom_tests;
mod means;
mod mode;
mod policy;
mod pool;
mod queues;
mod relay;
mod slice;
mod slot;
mod threads;
mod warnings;

pub(crate) use config::Config;
pub(crate) use constants::ORDER_LAG;
#[cfg(feature = "tower")]
pub(crate) use constants::{BRIEF, HEAVY};
pub use mode::{Preemption, PreemptionSupport};
pub(crate) use policy::{Lane, Lift, Origin, Scene, Share};
pub(crate) use pool::Pool;
pub(crate) use queues::{Runnable, TaskQueue, history, origin, set_history};
pub(crate) use threads::{Poller, guest, io, monitor, own, wakes};

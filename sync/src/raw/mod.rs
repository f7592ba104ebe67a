//! The waiter core beneath every lock.
//!
//! An uncontended lock is one [`word`]. Anything else goes through a [`Core`], which runs the
//! protocol's arbiter under an internal lock and connects it to jobs, wakers and the clock.

mod acquire;
mod claim;
mod core;
mod deadlock;
mod futurelock;
mod grant;
mod lease;
mod lock;
#[cfg(all(test, presync_loom))]
mod loom_tests;
mod nest;
mod report;
mod waiter;
mod word;

pub(crate) use self::core::Core;
pub(crate) use acquire::{Acquire, Closed, Denied, Terms};
pub use claim::{Claim, Claimable};
pub(crate) use deadlock::{Cycle, Probe};
pub(crate) use futurelock::Nudges;
pub(crate) use grant::Ticket;
pub(crate) use lock::Kind;
pub use lock::RawLock;
pub(crate) use report::{LockInfo, Obstacle};
pub(crate) use word::Sharing;

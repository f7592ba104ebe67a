//! Every decision of the scheduler. Nothing here takes a lock, reads a clock or makes a system call.
//!
//! [`Policy`] decides what concerns several threads, and the pool keeps it under one lock. [`Pace`]
//! belongs to one thread, and decides what it does between two polls without that lock. [`Share`]
//! decides when background tasks go ahead of jobs.

mod calls;
mod event;
mod looks;
mod machine;
#[cfg(all(test, not(presync_loom)))]
mod model;
mod pace;
mod placement;
mod priorities;
mod share;
mod thread;

pub(super) use event::{
    Call, Caller, Event, Kind, Order, Poll, Rank, Signs, ThreadId, Waiting, Wanted,
};
pub(super) use machine::Policy;
pub(super) use pace::{History, News, Pace, Queued, Survey, Waker};
pub(crate) use share::{Lane, Lift, Origin, Scene, Share};

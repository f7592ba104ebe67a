//! Every decision of the scheduler. Nothing here takes a lock, reads a clock or makes a system call.
//!
//! [`Policy`] decides what concerns several threads, and the pool keeps it under one lock. [`Pace`]
//! and [`Share`] belong to one thread, and decide what it does between two polls without that lock.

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
pub(super) use share::Share;

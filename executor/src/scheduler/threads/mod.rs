//! What each kind of thread does.

pub(crate) mod guest;
pub(crate) mod io;
mod member;
pub(crate) mod monitor;
pub(crate) mod own;
mod poller;
mod quick_clock;
mod stopwatch;
pub(crate) mod wakes;
mod windows;

#[cfg(all(test, presync_loom))]
pub(super) use member::Member;
pub(crate) use poller::Poller;

//! What the executor asks of the operating system.

mod cores;
#[cfg(target_os = "linux")]
mod doorbell;
#[cfg(target_os = "linux")]
mod linux;
#[cfg(target_os = "linux")]
pub(crate) mod pause;
#[cfg(not(target_os = "linux"))]
mod portable;

use std::time::{Duration, Instant};

pub(crate) use cores::Cores;
#[cfg(target_os = "linux")]
pub(crate) use doorbell::Doorbell;
#[cfg(target_os = "linux")]
pub(crate) use linux::*;
#[cfg(not(target_os = "linux"))]
pub(crate) use portable::*;

/// A thread's real-time priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Priority {
    Ordinary,
    Fifo(u8),
}

/// An ordinary thread's time slice. On waking, a thread with a shorter one than the running
/// thread's may take its core at once (Linux 6.12 and later).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Slice {
    Short,
    Default,
}

/// What the kernel says of a thread.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sighting {
    /// It is on a core, or waits only for one.
    pub runnable: bool,
    pub core: Option<usize>,
}

/// What the calling thread has used so far.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Usage {
    pub at: Instant,
    pub processor: Duration,
    /// How often it has given up its core, and how often it has lost it.
    pub sleeps: std::ffi::c_long,
    pub preempted: std::ffi::c_long,
}

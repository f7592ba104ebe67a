//! The settings that the scheduler works with, already checked.

use std::time::Duration;

use super::Preemption;
use super::constants::{BLOCKED_AFTER, STUCK_AFTER};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Config {
    pub workers: usize,
    pub standbys: usize,
    /// How many more threads may be started in the place of blocked ones.
    pub extras: usize,
    pub keep_alive: Duration,
    pub preemption: Preemption,
    pub pauses: bool,
    /// Each worker's thread is kept on one core.
    pub pinned: bool,
    pub spin: Duration,
    pub top_priority: u8,
    /// `None` unless the program has chosen one.
    pub background_share: Option<f64>,
    pub stall_threshold: Duration,
}

impl Config {
    pub(crate) const MAX_THREADS: usize = 1 << 15;

    /// How many threads of its own the pool always has.
    pub(crate) fn threads(&self) -> usize {
        self.workers + self.standbys
    }

    /// Libraries get a thread for each worker, and one more is left for the sockets.
    pub(crate) fn io_threads(&self) -> usize {
        self.workers + 1
    }

    /// Whether jobs get their cores by moves.
    pub(super) fn moves(&self) -> bool {
        cfg!(target_os = "linux") && self.preemption == Preemption::Auto
    }

    pub(super) fn is_real_time(&self) -> bool {
        self.preemption == Preemption::RealTime
    }

    /// How long a poll can sleep and keep its worker.
    pub(super) fn blocked_after(&self) -> Duration {
        let can_tell = cfg!(target_os = "linux") && self.preemption != Preemption::Off;
        if can_tell { BLOCKED_AFTER } else { STUCK_AFTER }
    }
}

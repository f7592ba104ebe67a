//! Systems other than Linux: ordinary threads only.

use std::io;
use std::time::{Duration, Instant};

use super::Priority;

fn unsupported(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, format!("{what} is supported only on Linux"))
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ThreadId;

impl ThreadId {
    pub(crate) fn current() -> Self {
        Self
    }

    pub(crate) fn affinity(self) -> Option<Affinity> {
        None
    }

    pub(crate) fn set_affinity(self, _: &Affinity) -> bool {
        false
    }

    pub(crate) fn set_priority(self, _: Priority) -> io::Result<()> {
        Err(unsupported("real-time scheduling"))
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Affinity {}

impl Affinity {
    pub(crate) fn without(self, _: impl Iterator<Item = usize>) -> Option<Self> {
        match self {}
    }
}

pub(crate) fn current_cpu() -> Option<usize> {
    None
}

pub(crate) fn shorten_slice() -> bool {
    false
}

pub(crate) fn tighten_timers() {}

pub(crate) fn pin_to(_: &[usize]) -> io::Result<()> {
    Err(unsupported("CPU pinning"))
}

pub(crate) fn lock_memory() -> io::Result<()> {
    Err(unsupported("memory locking"))
}

/// Stands in for a thread's processor time with the time that has passed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CpuClock(Instant);

impl CpuClock {
    pub(crate) fn current() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn read(self) -> Duration {
        self.0.elapsed()
    }
}

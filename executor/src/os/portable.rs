//! Systems other than Linux: ordinary threads only.

use std::io;
use std::sync::atomic::AtomicU32;
use std::time::{Duration, Instant};

use super::{Cores, Priority, Sighting, Slice};

fn unsupported(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, format!("{what} is supported only on Linux"))
}

#[derive(Clone, Debug)]
pub(crate) struct Thread {
    pub clock: CpuClock,
}

impl Thread {
    pub(crate) fn current() -> Self {
        Self { clock: CpuClock::current() }
    }

    pub(crate) fn sight(&self) -> Option<Sighting> {
        None
    }

    pub(crate) fn sleeps(&self) -> Option<u64> {
        None
    }

    pub(crate) fn affinity(&self) -> Option<Cores> {
        None
    }

    pub(crate) fn set_affinity(&self, _: &Cores) -> io::Result<()> {
        Err(unsupported("CPU pinning"))
    }

    pub(crate) fn set_priority(&self, _: Priority) -> io::Result<()> {
        Err(unsupported("real-time scheduling"))
    }

    pub(crate) fn set_slice(&self, _: Slice) {}

    pub(crate) fn has_short_slice(&self) -> bool {
        false
    }
}

pub(crate) fn current_core() -> Option<usize> {
    None
}

pub(crate) fn own_sleeps() -> Option<u64> {
    None
}

pub(crate) fn tighten_timers() {}

pub(crate) fn pin_to(_: &[usize]) -> io::Result<()> {
    Err(unsupported("CPU pinning"))
}

pub(crate) fn lock_memory() -> io::Result<()> {
    Err(unsupported("memory locking"))
}

/// Only a paused thread waits so, and none is paused here.
pub(crate) fn wait_while(_: &AtomicU32, _: u32, _: Duration) -> bool {
    true
}

pub(crate) fn wake(_: &AtomicU32) {}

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

/// No thread can be interrupted.
pub(crate) mod signal {
    use std::sync::Arc;

    #[allow(dead_code)]
    pub(crate) trait Interruptible: Send + Sync {
        fn interrupted(&self);
    }

    pub(crate) enum Listener {}

    impl Listener {
        pub(crate) fn new(_: Arc<dyn Interruptible>) -> Option<Self> {
            None
        }
    }

    pub(crate) fn interrupt_self() {}

    pub(crate) fn interrupt(_: &super::Thread) -> bool {
        false
    }
}

/// Without one, an IO thread leaves its place at the end of each spell.
#[derive(Debug)]
pub(crate) enum Doorbell {}

impl Doorbell {
    pub(crate) fn new(_: &tokio::runtime::Handle, _: impl Fn() + Send + 'static) -> Option<Self> {
        None
    }

    pub(crate) fn ring(&self) {}
}

//! Systems other than Linux: ordinary threads only.

use std::io;
use std::time::{Duration, Instant};

use super::{Cores, Priority, Sighting, Slice, Usage};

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

    /// Any long poll might be asleep.
    pub(crate) fn sight(&self) -> io::Result<Sighting> {
        Ok(Sighting { runnable: false, core: None })
    }

    pub(crate) fn affinity(&self) -> io::Result<Cores> {
        Ok((0..std::thread::available_parallelism()?.get()).collect())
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

pub(crate) fn cycles() -> Option<u64> {
    None
}

impl Usage {
    pub(crate) fn now() -> Option<Self> {
        None
    }
}

pub(crate) fn punctually(wait: impl FnOnce()) {
    wait();
}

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

/// No thread can be paused.
pub(crate) mod pause {
    use std::io;
    use std::time::Duration;

    #[derive(Debug)]
    pub(crate) enum Gate {}

    impl Gate {
        pub(crate) fn for_this_thread() -> io::Result<&'static Self> {
            Err(super::unsupported("pausing"))
        }

        pub(crate) fn close(&self, _: Duration) {}

        pub(crate) fn open(&self) {}

        pub(crate) fn wake(&self) {}

        pub(crate) fn is_paused(&self) -> bool {
            match *self {}
        }

        pub(crate) fn signal(&self) -> io::Result<()> {
            match *self {}
        }
    }
}

/// Without one, an IO thread gives up its worker whenever it goes back to the sockets.
#[derive(Debug)]
pub(crate) enum Doorbell {}

impl Doorbell {
    pub(crate) fn new(_: &tokio::runtime::Handle, _: impl Fn() + Send + 'static) -> Option<Self> {
        None
    }

    pub(crate) fn ring(&self) {}
}

//! Waking a current-thread runtime, and telling when its virtual time may move.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use tokio::sync::Notify;
use tokio::sync::futures::Notified;

/// How the rest of a runtime reaches the tokio task that polls for it.
#[derive(Debug, Default)]
pub(crate) struct Driver {
    wake: Notify,
    /// tokio had nothing to do, and no `block_on` future has been polled since.
    idle: AtomicBool,
    /// Calls of `spawn_blocking` in progress, which virtual time waits for.
    blocking: AtomicUsize,
}

impl Driver {
    pub(super) fn wake(&self) {
        self.wake.notify_one();
    }

    pub(crate) fn woken(&self) -> Notified<'_> {
        self.wake.notified()
    }

    pub(crate) fn note_activity(&self) {
        self.idle.store(false, SeqCst);
    }

    /// tokio has nothing to do, so virtual time may move unless it is held.
    pub(crate) fn note_idle(&self) {
        if self.blocking.load(SeqCst) == 0 {
            self.idle.store(true, SeqCst);
            self.wake();
        }
    }

    /// Whether virtual time may move. Each [`note_idle`](Self::note_idle) allows one step.
    pub(crate) fn take_idle(&self) -> bool {
        self.idle.swap(false, SeqCst) && self.blocking.load(SeqCst) == 0
    }
}

/// Keeps virtual time from moving while it lives.
pub(crate) struct HoldTime(Arc<Driver>);

impl HoldTime {
    pub(crate) fn new(driver: &Arc<Driver>) -> Self {
        driver.blocking.fetch_add(1, SeqCst);
        Self(Arc::clone(driver))
    }
}

impl Drop for HoldTime {
    fn drop(&mut self) {
        self.0.note_activity();
        self.0.blocking.fetch_sub(1, SeqCst);
        self.0.wake();
    }
}

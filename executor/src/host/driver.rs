//! Waking a current-thread runtime, and telling when its virtual time may move.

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
    /// tokio's blocking threads, which virtual time waits for.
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

    /// Keeps virtual time from moving until [`release_time`](Self::release_time).
    pub(crate) fn hold_time(&self) {
        self.blocking.fetch_add(1, SeqCst);
    }

    pub(crate) fn release_time(&self) {
        self.note_activity();
        self.blocking.fetch_sub(1, SeqCst);
        self.wake();
    }
}

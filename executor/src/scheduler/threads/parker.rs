//! Puts one thread to sleep until another wakes it, without a lock between them.

#[cfg(presync_loom)]
use loom::thread::{self, Thread};
#[cfg(not(presync_loom))]
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use presync_sync::__host::atomic::{
    AtomicBool,
    Ordering::{Relaxed, SeqCst},
};

#[derive(Debug)]
pub(crate) struct Parker {
    thread: Thread,
    /// Our own, since code in a task may use up the thread's.
    token: AtomicBool,
    spinning: AtomicBool,
}

impl Parker {
    /// For the calling thread to park on.
    pub(crate) fn new() -> Self {
        Self {
            thread: thread::current(),
            token: AtomicBool::new(false),
            spinning: AtomicBool::new(false),
        }
    }

    pub(crate) fn is_callers(&self) -> bool {
        self.thread.id() == thread::current().id()
    }

    /// Sleeps until `unpark`.
    pub(crate) fn park(&self) {
        while !self.token.swap(false, SeqCst) {
            thread::park();
        }
    }

    /// As `park`, with a limit. It may return early. Says whether it was unparked.
    pub(crate) fn park_timeout(&self, limit: Duration) -> bool {
        if !self.token.load(SeqCst) {
            std::thread::park_timeout(limit);
        }
        self.token.swap(false, SeqCst)
    }

    /// Keeps the core for up to `limit`, or until `park` would not sleep.
    pub(crate) fn spin(&self, limit: Duration) {
        self.spinning.store(true, Relaxed);
        let began = Instant::now();
        while !self.token.load(SeqCst) && began.elapsed() < limit {
            std::hint::spin_loop();
        }
        self.spinning.store(false, Relaxed);
    }

    /// A hint that it is on a core already.
    pub(crate) fn is_spinning(&self) -> bool {
        self.spinning.load(Relaxed)
    }

    pub(crate) fn unpark(&self) {
        if !self.token.swap(true, SeqCst) {
            self.thread.unpark();
        }
    }
}

//! Puts one thread to sleep until another wakes it, without a lock between them.

#[cfg(presync_loom)]
use loom::thread::{self, Thread};
use std::sync::OnceLock;
#[cfg(not(presync_loom))]
use std::thread::{self, Thread};
use std::time::Duration;

use presync_sync::__host::atomic::{AtomicBool, Ordering::SeqCst};

#[derive(Debug, Default)]
pub(super) struct Parker {
    thread: OnceLock<Thread>,
    /// Our own, since code in a task may use up the thread's.
    token: AtomicBool,
}

impl Parker {
    /// Makes the calling thread the one that parks here. Precedes any `unpark`.
    pub(super) fn bind(&self) {
        self.thread.get_or_init(thread::current);
    }

    /// Sleeps until `unpark`. With a limit, it may also return before that is over.
    pub(super) fn park(&self, limit: Option<Duration>) {
        while !self.token.swap(false, SeqCst) {
            match limit {
                #[cfg(not(presync_loom))]
                Some(limit) => {
                    thread::park_timeout(limit);
                    self.token.store(false, SeqCst);
                    return;
                }
                _ => thread::park(),
            }
        }
    }

    pub(super) fn unpark(&self) {
        if !self.token.swap(true, SeqCst) {
            self.thread.get().inspect(|thread| thread.unpark());
        }
    }
}

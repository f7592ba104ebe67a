//! Taking a runtime apart, from whichever thread drops it.

use std::mem::ManuallyDrop;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use presync_sync::__host::{Host, Process};

use super::threads::Threads;
use crate::host::{Backend, EnterGuard, Shared, context};

/// How long a drop inside another runtime's async code waits, before it leaves the rest to a thread.
const ASYNC_DROP_WAIT: Duration = Duration::from_secs(1);
/// Before 1.52, tokio adds its time-out to an `Instant` unchecked.
const LONGEST_WAIT: Duration = Duration::from_secs(30 * 365 * 86_400);

/// What shutdown takes apart.
pub(super) struct Parts {
    pub shared: Arc<Shared>,
    pub embedded: Option<tokio::runtime::Runtime>,
    pub threads: Threads,
    pub process: Process,
}

impl Parts {
    pub(super) fn shut_down(self, timeout: Duration) {
        if !self.process.is_current() {
            // The threads, timers and sockets are the parent's.
            return std::mem::forget(self);
        }
        context::remove_guest(&self.shared);
        if let Backend::Threads(pool) = &self.shared.backend {
            pool.stop();
        }
        let wait = match tokio::runtime::Handle::try_current() {
            // A thread cannot wait for itself.
            _ if context::belongs_to(&self.shared) => Duration::ZERO,
            Err(error) if error.is_missing_context() => return self.dismantle(timeout),
            Ok(_) if context::is_async() => timeout.min(ASYNC_DROP_WAIT),
            _ => timeout,
        };
        // tokio may forbid waiting for its shutdown on this thread.
        self.shared.registry.close();
        let (done, finished) = mpsc::channel::<()>();
        let mut parts = ManuallyDrop::new(Some(self));
        // If no thread can be had, the parts leak: dropping them here would panic.
        let _ = thread::Builder::new().name("presync-shutdown".into()).spawn(move || {
            parts.take().expect("set above").dismantle(timeout);
            drop(done);
        });
        let _ = finished.recv_timeout(wait);
    }

    fn dismantle(self, timeout: Duration) {
        let Self { shared, embedded, threads, .. } = self;
        let began = Instant::now();
        let left = || timeout.saturating_sub(began.elapsed());
        let ended = {
            // Destructors may spawn, or use tokio.
            let _entered = EnterGuard::new(&shared);
            shared.drop_tasks();
            // A poll in progress may be waiting for a task that another has just requeued.
            let ended = loop {
                let ended = threads.ended.lock().recv_timeout(left().min(Duration::from_millis(1)));
                shared.drop_tasks();
                let ended = ended == Err(mpsc::RecvTimeoutError::Disconnected);
                // A wake from another thread may not have reached the queue yet.
                if (ended && shared.registry.is_empty()) || left().is_zero() {
                    break ended;
                }
                thread::yield_now();
            };
            match &shared.backend {
                Backend::Threads(pool) => pool.close(),
                Backend::Local(queue) => queue.close(),
                Backend::Simulated(_) => {}
            }
            shared.drop_tasks();
            ended
        };
        shared.clock().close();
        if let Some(embedded) = embedded {
            embedded.shutdown_timeout(left().min(LONGEST_WAIT));
        }
        if ended && timeout == Duration::MAX {
            threads.handles.into_iter().for_each(|thread| drop(thread.join()));
        }
    }
}

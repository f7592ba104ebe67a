//! Taking a runtime apart, from whichever thread drops it. The order is tokio's.
//!
//! 1. No more polls begin, and new tasks are dropped at once.
//! 2. The runtime's threads drop the tasks, each as soon as it is outside a poll.
//! 3. tokio stops once that is done, without waiting for polls that are in `block_in_place` or have
//!    long been asleep. Their sockets then fail, which lets them end.
//! 4. Those polls and the blocking calls end, and then all the threads.
//!
//! A thread of its own sees to that, so that the caller can stop waiting at any point.

use std::mem::ManuallyDrop;
use std::sync::{Arc, Weak, mpsc};
use std::task::Wake;
use std::thread;
use std::time::{Duration, Instant};

use presync_sync::__host::{Clock, Host, Lock, Process};

use super::thread_settings::ThreadSettings;
use super::threads::Threads;
use crate::host::{Backend, EnterGuard, Shared, context};

/// How long a drop inside another runtime's async code waits, before it leaves the rest to a thread.
const ASYNC_DROP_WAIT: Duration = Duration::from_secs(1);
/// How long tokio goes on for polls and destructors that are asleep, and may be waiting for it. The
/// timers of blocking code then go on for as long again.
const GRACE: Duration = Duration::from_secs(1);
/// How long the tasks are left to the workers. A destructor that blocks had better block one of those.
const HEAD_START: Duration = Duration::from_millis(10);
/// How often it checks whether the threads have got on.
const CHECK_EVERY: Duration = Duration::from_micros(200);
/// Before 1.52, tokio adds its time-out to an `Instant` unchecked.
const LONGEST_WAIT: Duration = Duration::from_secs(30 * 365 * 86_400);

/// What shutdown takes apart.
pub(super) struct Parts {
    pub shared: Arc<Shared>,
    pub embedded: Option<tokio::runtime::Runtime>,
    pub threads: Threads,
    pub settings: ThreadSettings,
    pub process: Process,
}

impl Parts {
    pub(super) fn shut_down(self, timeout: Duration) {
        if !self.process.is_current() {
            // The threads, timers and sockets are the parent's.
            return std::mem::forget(self);
        }
        let (shared, began) = (Arc::clone(&self.shared), Instant::now());
        context::remove_guest(&shared);
        if let Backend::Threads(pool) = &shared.backend {
            pool.stop();
        }
        shared.registry.close();
        let (context, is_own) =
            (tokio::runtime::Handle::try_current(), context::belongs_to(&shared));
        let wait = match &context {
            // A thread cannot wait for itself.
            _ if is_own => Duration::ZERO,
            Ok(_) if context::is_async() => timeout.min(ASYNC_DROP_WAIT),
            _ => timeout,
        };
        // Elsewhere tokio may forbid waiting for its shutdown.
        let may_dismantle = !is_own && context.is_err_and(|error| error.is_missing_context());
        if may_dismantle && shared.is_local() {
            // Its tasks have run on the caller's thread, so their destructors do too.
            return self.dismantle(began, timeout, Patience::UntilTimeout);
        }

        let (settings, (done, finished)) = (self.settings.clone(), mpsc::channel::<()>());
        // If no thread can be had, the parts may have to leak: dropping them here could panic.
        let parts = Arc::new(Lock::new(ManuallyDrop::new(Some(self))));
        let take =
            |parts: &Lock<ManuallyDrop<Option<Self>>>| parts.lock().take().expect("taken once");
        let own = Arc::clone(&parts);
        let started = settings.builder("shutdown").spawn(move || {
            let (parts, _done, _entered) = (take(&own), done, EnterGuard::new(&shared));
            settings.around(&shared, || parts.dismantle(began, timeout, Patience::Endless));
        });
        match started {
            Ok(thread) => {
                let left = wait.saturating_sub(began.elapsed());
                if finished.recv_timeout(left) == Err(mpsc::RecvTimeoutError::Disconnected) {
                    drop(thread.join());
                }
            }
            Err(_) if may_dismantle => {
                take(&parts).dismantle(began, timeout, Patience::UntilTimeout)
            }
            Err(_) => {}
        }
    }

    /// After `timeout`, tokio is stopped under the polls that are left.
    fn dismantle(self, began: Instant, timeout: Duration, patience: Patience) {
        let Self { shared, embedded, threads, .. } = self;
        let left = || timeout.saturating_sub(began.elapsed());
        let waits_for_all = patience == Patience::Endless || timeout == Duration::MAX;
        let drop_tasks = || {
            // Destructors may spawn, or use tokio.
            let _entered = EnterGuard::new(&shared);
            shared.drop_tasks();
        };

        let mut progress = (Duration::ZERO, began);
        while let Backend::Threads(pool) = &shared.backend {
            let Some((used, only_polls)) = pool.activity() else { break };
            // A poll that only wakes now and then is waiting. A destructor may be flushing something.
            let least = if only_polls { GRACE / 10 } else { Duration::ZERO };
            if used.abs_diff(progress.0) > least {
                progress = (used, Instant::now());
            }
            if progress.1.elapsed() >= GRACE || left().is_zero() {
                break;
            }
            // A poll in progress may be waiting for a task that another has just requeued.
            if began.elapsed() >= HEAD_START {
                drop_tasks();
            }
            thread::sleep(CHECK_EVERY);
        }
        drop_tasks();
        match &shared.backend {
            Backend::Threads(pool) => pool.close(),
            Backend::Local(queue) => queue.close(),
            Backend::Simulated(_) => {}
        }
        drop_tasks();

        let clock = shared.clock();
        let closer = Arc::new(Closer(Arc::downgrade(clock)));
        let _grace = clock.alarm(clock.now() + GRACE, closer.into());
        if clock.is_simulated() {
            clock.close();
        }
        match embedded {
            Some(embedded) if !waits_for_all => embedded.shutdown_timeout(left().min(LONGEST_WAIT)),
            embedded => drop(embedded),
        }

        let limit = if waits_for_all { Duration::MAX } else { left() };
        let ended = threads.await_pollers(limit);
        // A wake from another thread may not have reached the queue yet.
        while ended && !shared.registry.is_empty() && (waits_for_all || !left().is_zero()) {
            thread::sleep(CHECK_EVERY);
            drop_tasks();
        }
        clock.close();
        if ended && (waits_for_all || !left().is_zero()) {
            threads.join();
        }
    }
}

/// How long the thread that dismantles a runtime waits for blocking code and for the other threads.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Patience {
    UntilTimeout,
    Endless,
}

struct Closer(Weak<Clock>);

impl Wake for Closer {
    fn wake(self: Arc<Self>) {
        self.0.upgrade().inspect(|clock| clock.close());
    }
}

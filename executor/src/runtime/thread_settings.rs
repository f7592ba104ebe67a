//! What users can choose about a runtime's threads, applied alike to ours and to tokio's.

use std::cell::Cell;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, thread};

use presync_sync::__host::{Host, HostGuard, SignalMask};

use crate::host::{Backend, Shared, context};
use crate::os;
use crate::quietly::quietly;
use crate::scheduler::{guest, io};

pub(super) struct Callback<R>(AssertUnwindSafe<Arc<dyn Fn() -> R + Send + Sync>>);

impl<R> Callback<R> {
    pub(super) fn new(call: impl Fn() -> R + Send + Sync + 'static) -> Option<Self> {
        Some(Self(AssertUnwindSafe(Arc::new(call))))
    }
}

impl<R> Clone for Callback<R> {
    fn clone(&self) -> Self {
        Self(AssertUnwindSafe(Arc::clone(&self.0)))
    }
}

impl<R> fmt::Debug for Callback<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct ThreadSettings {
    pub prefix: String,
    pub name: Option<Callback<String>>,
    pub stack_size: Option<usize>,
    pub on_start: Option<Callback<()>>,
    pub on_stop: Option<Callback<()>>,
    pub max_blocking: Option<usize>,
    pub keep_alive: Option<Duration>,
    pub cpus: Option<Vec<usize>>,
}

impl ThreadSettings {
    fn name_for(&self, role: &str) -> String {
        self.name.as_ref().map_or_else(|| format!("{}-{role}", self.prefix), |name| name.0())
    }

    pub(super) fn builder(&self, role: &str) -> thread::Builder {
        self.sized().name(self.name_for(role))
    }

    pub(super) fn sized(&self) -> thread::Builder {
        self.stack_size.into_iter().fold(thread::Builder::new(), thread::Builder::stack_size)
    }

    /// Runs a thread's work between the hooks. It has entered the runtime.
    pub(super) fn around(&self, shared: &Shared, work: impl FnOnce()) {
        self.started(shared);
        work();
        self.stopping();
    }

    fn started(&self, shared: &Shared) {
        context::belong_to(shared);
        self.on_start.iter().for_each(|hook| quietly(&**hook.0));
    }

    fn stopping(&self) {
        self.on_stop.iter().for_each(|hook| quietly(&**hook.0));
    }

    pub(super) fn apply_to(&self, tokio: &mut tokio::runtime::Builder, shared: &Arc<Shared>) {
        thread_local!(static ENTERED: Cell<Option<HostGuard>> = const { Cell::new(None) });
        let [naming, starting, stopping] = [(); 3].map(|()| self.clone());
        // Virtual time waits for blocking calls, such as those of `tokio::fs`. tokio does not count them,
        // but it names a thread as it starts one for a call, and can end that as the call ends.
        let paused = shared.driver.clone().filter(|_| shared.clock().is_simulated());
        let keep_alive = if paused.is_some() { Some(Duration::ZERO) } else { self.keep_alive };
        let (holder, shared) = (paused.clone(), Arc::downgrade(shared));
        tokio.enable_all().thread_name_fn(move || {
            holder.as_ref().inspect(|driver| driver.hold_time());
            naming.name_for("io")
        });
        let signals = SignalMask::current();
        tokio.on_thread_start(move || {
            // A miss handler has started it, from the timer thread.
            if SignalMask::current().is_ours() {
                signals.apply();
            }
            // A blocking thread would otherwise keep the one CPU of the worker that started it.
            starting.cpus.as_deref().map(os::pin_to);
            if let Some(shared) = shared.upgrade() {
                // So that `presync::spawn` works in `spawn_blocking` and `tokio::spawn` too.
                ENTERED.set(Some(HostGuard::enter(Arc::clone(&shared) as _)));
                starting.started(&shared);
                if let Backend::Threads(pool) = &shared.backend {
                    guest::register(pool);
                }
            }
        });
        tokio.on_thread_stop(move || {
            stopping.stopping();
            io::leave();
            drop(ENTERED.take());
            paused.as_ref().inspect(|driver| driver.release_time());
        });
        self.stack_size.map(|bytes| tokio.thread_stack_size(bytes));
        self.max_blocking.map(|threads| tokio.max_blocking_threads(threads));
        keep_alive.map(|time| tokio.thread_keep_alive(time));
    }
}

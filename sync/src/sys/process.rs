//! Process-wide state that a forked child starts afresh.
//!
//! The child has none of its parent's other threads, so a lock that one of them held would stay
//! held, and a timer thread would never fire.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU32};

static FORKS: AtomicU32 = AtomicU32::new(0);

/// Tells a process from the one that it was forked from, without a system call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Process(u32);

impl Process {
    /// The calling process.
    pub fn current() -> Self {
        #[cfg(unix)]
        watch_forks();
        Self(FORKS.load(Relaxed))
    }

    /// Whether this is still the calling process.
    #[inline]
    pub fn is_current(self) -> bool {
        self.0 == FORKS.load(Relaxed)
    }
}

#[cfg(unix)]
pub(super) fn watch_forks() {
    extern "C" fn in_child() {
        FORKS.fetch_add(1, Relaxed);
        #[cfg(all(target_os = "linux", not(presync_loom)))]
        super::futex_lock::forget_thread_id();
    }
    // Not a `Once`, in which a child could wait for ever. Registering twice does no harm.
    static WATCHING: std::sync::atomic::AtomicBool = std::sync::atomic::AtomicBool::new(false);
    if !WATCHING.load(Acquire) {
        // SAFETY: the handler writes an atomic and a plain thread-local, which a child may do.
        unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
        WATCHING.store(true, std::sync::atomic::Ordering::Release);
    }
}

/// A static that each process makes for itself, on first use. Its values are never freed.
#[derive(Debug)]
pub struct PerProcess<T: 'static> {
    latest: AtomicPtr<(Process, OnceLock<T>)>,
    make: fn() -> T,
    _shared: PhantomData<&'static OnceLock<T>>,
}

impl<T> PerProcess<T> {
    /// Nothing is made yet.
    pub const fn new(make: fn() -> T) -> Self {
        Self { latest: AtomicPtr::new(ptr::null_mut()), make, _shared: PhantomData }
    }
}

impl<T> Deref for PerProcess<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        loop {
            let latest = self.latest.load(Acquire);
            // SAFETY: it is null, or a leaked box that the exchange below published.
            match unsafe { latest.as_ref() } {
                Some((process, value)) if process.is_current() => {
                    return value.get_or_init(self.make);
                }
                _ => {
                    // A loser of the race leaks its empty cell.
                    let fresh = Box::into_raw(Box::new((Process::current(), OnceLock::new())));
                    let _ = self.latest.compare_exchange(latest, fresh, AcqRel, Acquire);
                }
            }
        }
    }
}

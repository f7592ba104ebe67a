//! Stretches of presync's own code in which a thread must not be paused.

use std::cell::Cell;
use std::marker::PhantomData;
use std::sync::atomic::{Ordering::SeqCst, compiler_fence};

thread_local!(static DEPTH: Cell<u32> = const { Cell::new(0) });

/// Marks such a stretch while it lives. Holding an internal lock is one too.
#[derive(Debug)]
pub struct Critical(PhantomData<*const ()>);

impl Critical {
    /// Begins a stretch.
    #[inline]
    pub fn enter() -> Self {
        begin();
        Self(PhantomData)
    }

    /// Where the calling thread counts the stretches that it is in, for as long as it lives. A
    /// signal handler can read that without touching a thread-local, which may allocate.
    pub fn depth_address() -> *mut u32 {
        DEPTH.with(Cell::as_ptr)
    }
}

impl Drop for Critical {
    #[inline]
    fn drop(&mut self) {
        end();
    }
}

#[inline]
pub(super) fn begin() {
    DEPTH.set(DEPTH.get() + 1);
    compiler_fence(SeqCst);
}

#[inline]
pub(super) fn end() {
    compiler_fence(SeqCst);
    DEPTH.set(DEPTH.get() - 1);
}

/// Whether the stretch that has just begun is inside another.
#[cfg(all(target_os = "linux", not(presync_loom)))]
pub(super) fn is_nested() -> bool {
    DEPTH.get() > 1
}

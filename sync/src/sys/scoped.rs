//! A thread-local reference that is set for the length of a call.
//!
//! `scoped-tls` does this through two calls that cannot be inlined, which every poll and every
//! uncontended lock would pay for.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ptr;
use std::thread::LocalKey;

/// For a `const` thread-local, which then needs no destructor.
#[derive(Debug)]
pub struct Scoped<T>(Cell<*const T>);

impl<T> Scoped<T> {
    /// Nothing is set.
    pub const fn unset() -> Self {
        Self(Cell::new(ptr::null()))
    }

    /// Runs `work` with `value` set.
    #[inline(always)]
    pub fn set<R>(key: &'static LocalKey<Self>, value: &T, work: impl FnOnce() -> R) -> R {
        struct Restore<T: 'static>(&'static LocalKey<Scoped<T>>, *const T);
        impl<T> Drop for Restore<T> {
            #[inline(always)]
            fn drop(&mut self) {
                self.0.with(|scoped| scoped.0.set(self.1));
            }
        }
        let _restore = Restore(key, key.with(|scoped| scoped.0.replace(value)));
        work()
    }

    /// Lends out what the innermost `set` was given.
    #[inline(always)]
    pub fn with<R>(key: &'static LocalKey<Self>, read: impl FnOnce(Option<&T>) -> R) -> R {
        // SAFETY: a pointer is here only during the `set` call that borrows its value. That call is
        // further up this thread's stack, and so outlasts `read`.
        read(unsafe { key.with(|scoped| scoped.0.get()).as_ref() })
    }
}

//! An `Arc` that is made on first use.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr;
use std::sync::Arc;

use super::atomic::AtomicPtr;
use super::atomic::Ordering::{AcqRel, Acquire};
use super::const_fn;

/// A value made on first use. Unlike `OnceLock` it is one word, and a loser of the race never waits.
#[derive(Debug)]
pub(crate) struct LazyArc<T>(AtomicPtr<()>, PhantomData<Arc<T>>);

impl<T> LazyArc<T> {
    const_fn! {
        pub(crate) fn new() -> Self {
            Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
        }
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<&Arc<T>> {
        // SAFETY: a non-null pointer is a box that `get_or_init` published with `Release`. It is
        // neither replaced nor freed while `self` is borrowed.
        unsafe { self.0.load(Acquire).cast::<Arc<T>>().as_ref() }
    }

    #[inline]
    pub(crate) fn get_or_init(&self, make: impl FnOnce() -> Arc<T>) -> &Arc<T> {
        self.get().unwrap_or_else(|| self.init(make))
    }

    #[cold]
    fn init(&self, make: impl FnOnce() -> Arc<T>) -> &Arc<T> {
        let made = Box::into_raw(Box::new(make()));
        if self.0.compare_exchange(ptr::null_mut(), made.cast(), AcqRel, Acquire).is_err() {
            // SAFETY: the box was made just above, and was not published.
            drop(unsafe { Box::from_raw(made) });
        }
        self.get().expect("set by this thread or another")
    }
}

impl<T> Drop for LazyArc<T> {
    fn drop(&mut self) {
        let value = self.0.load(Acquire).cast::<Arc<T>>();
        if !value.is_null() {
            // SAFETY: the box is ours, and `&mut self` shows that nothing borrows from it.
            drop(unsafe { Box::from_raw(value) });
        }
    }
}

//! Holds the first task that a brief poll wakes, until the poll ends and its thread locks the queue
//! anyway. That saves a lock for each message between two tasks, which is a tenth of its cost. If the
//! poll turns out long, the monitor collects the task instead.
//!
//! | The cell | Written by |
//! |---|---|
//! | Null | Only the [`Sender`], to a task |
//! | A task | Only the [`Receiver`], to null |
#![allow(unsafe_code)]

use std::ptr::{self, NonNull};
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use presync_sync::__host::atomic::AtomicPtr;
use presync_sync::__host::atomic::Ordering::{Acquire, Relaxed, Release};

use super::Runnable;

/// The polling thread has this. It cannot be shared, so no two calls of `put` overlap.
pub(crate) struct Sender(Arc<CachePadded<AtomicPtr<()>>>, std::marker::PhantomData<*const ()>);

/// The queue has this, under its lock.
pub(crate) struct Receiver(Arc<CachePadded<AtomicPtr<()>>>);

pub(crate) fn hand_off() -> (Sender, Receiver) {
    let cell = Arc::new(CachePadded::new(AtomicPtr::new(ptr::null_mut())));
    (Sender(Arc::clone(&cell), std::marker::PhantomData), Receiver(cell))
}

impl Sender {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.0.load(Relaxed).is_null()
    }

    /// Gives the task back if the cell is full.
    #[inline]
    pub(crate) fn put(&self, task: Runnable) -> Result<(), Runnable> {
        if !self.is_empty() {
            return Err(task);
        }
        self.0.store(task.into_raw().as_ptr(), Release);
        Ok(())
    }
}

impl Receiver {
    #[inline]
    pub(crate) fn take(&mut self) -> Option<Runnable> {
        let task = NonNull::new(self.0.load(Acquire))?;
        self.0.store(ptr::null_mut(), Relaxed);
        // SAFETY: the pointer is from `into_raw`. The sender leaves a full cell alone, and this is
        // the only receiver and has emptied it, so the task is taken once.
        Some(unsafe { Runnable::from_raw(task) })
    }
}

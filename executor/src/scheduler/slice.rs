//! A thread has a short time slice only while it sleeps, so that it wins a core as it wakes.
//! Threads and processes that a task starts would inherit one that it kept.

use presync_sync::__host::Lock;

use crate::os::{self, Slice};

/// The slice of a sleeping thread, or `None` while it may run the program's code.
#[derive(Default)]
pub(crate) struct SleepersSlice(Lock<Option<Slice>>);

impl SleepersSlice {
    /// Called by the thread itself.
    pub(crate) fn going_to_sleep(&self) {
        self.0.lock().get_or_insert(Slice::Default);
    }

    /// Does nothing to a thread that has woken.
    pub(crate) fn shorten(&self, thread: &os::Thread) {
        if let Some(slice @ Slice::Default) = &mut *self.0.lock() {
            *slice = Slice::Short;
            thread.set_slice(Slice::Short);
        }
    }

    /// Called by the thread itself.
    pub(crate) fn woken(&self, thread: &os::Thread) {
        if self.0.lock().take() == Some(Slice::Short) {
            thread.set_slice(Slice::Default);
        }
    }
}

//! Keeps a worker that is being woken off the cores that other workers are using.
//!
//! The kernel sometimes puts a woken thread beside its waker though another core is idle, and some
//! kernels for virtual machines do so whenever the load is light. The two workers would then take
//! turns of several milliseconds. So the waker narrows the sleeper's affinity, and the sleeper
//! widens it again.

use crate::os::{Affinity, ThreadId};

#[derive(Debug, Default)]
pub(super) struct Steering {
    thread: Option<ThreadId>,
    /// The affinity to go back to.
    original: Option<Affinity>,
}

impl Steering {
    pub(super) fn bind(&mut self) {
        self.thread = Some(ThreadId::current());
    }

    /// For a sleeping worker. Does nothing if that would leave it no core.
    pub(super) fn avoid(&mut self, busy: impl Iterator<Item = usize>) {
        let mut busy = busy.peekable();
        if let Some(thread) = self.thread.filter(|_| busy.peek().is_some())
            && let Some(allowed) = thread.affinity()
            && allowed.without(busy).is_some_and(|narrowed| thread.set_affinity(&narrowed))
        {
            self.original = Some(allowed);
        }
    }

    /// What the woken worker must undo, once it has let go of the sleepers' lock.
    pub(super) fn take_undo(&mut self) -> Option<impl FnOnce() + use<>> {
        let (thread, original) = self.thread.zip(self.original.take())?;
        Some(move || _ = thread.set_affinity(&original))
    }
}

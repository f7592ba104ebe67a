//! Keeps a thread that is being woken off the cores where it would do harm.
//!
//! The kernel often puts a woken thread beside its waker, and some kernels for virtual machines do
//! so even when another core is idle. Whichever of the two loses the core then waits for the next
//! scheduler tick, which is milliseconds away. So the waker narrows the sleeper's affinity, and the
//! sleeper widens it again.

use crate::os::{Affinity, ThreadId};

#[derive(Debug, Default)]
pub(super) struct Steering {
    thread: Option<ThreadId>,
    /// The affinity to go back to.
    original: Option<Affinity>,
}

impl Steering {
    /// Called by the thread that is to be steered.
    pub(super) fn bind(&mut self) {
        self.thread = Some(ThreadId::current());
    }

    /// For a sleeping thread. If not all of these cores can be avoided, the first ones are.
    pub(super) fn avoid(&mut self, cores: impl Iterator<Item = usize>) {
        let mut cores = cores.peekable();
        let Some(thread) = self.thread.filter(|_| cores.peek().is_some()) else { return };
        let Some(allowed) = self.original.or_else(|| thread.affinity()) else { return };
        if allowed.without(cores).is_some_and(|narrowed| thread.set_affinity(&narrowed)) {
            self.original = Some(allowed);
        }
    }

    /// What the woken thread must undo, once it has let go of the lock around this.
    pub(super) fn take_undo(&mut self) -> impl FnOnce() + use<> {
        let undo = self.thread.zip(self.original.take());
        move || _ = undo.map(|(thread, original)| thread.set_affinity(&original))
    }
}

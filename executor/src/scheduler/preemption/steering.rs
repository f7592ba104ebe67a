//! Keeps a thread that is being woken off the cores where it would do harm.
//!
//! The kernel often puts a woken thread beside its waker, and some kernels for virtual machines do
//! so even when another core is idle. Whichever of the two loses the core then waits for the next
//! scheduler tick, which is milliseconds away. So the waker narrows the sleeper's affinity, and the
//! sleeper widens it again before it runs any task's code.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use crate::os::{self, Cores};

/// A thread that is never steered, whose affinity shows what the outside world has asked for.
/// Without one, no thread is steered.
pub(crate) type Model = Arc<OnceLock<os::Thread>>;

#[derive(Debug, Default)]
pub(super) struct Steering {
    model: Model,
    narrowed: AtomicBool,
}

impl Steering {
    pub(super) fn new(model: Model) -> Self {
        Self { model, narrowed: AtomicBool::new(false) }
    }

    /// The cores that `thread` could be steered to. `None` if there is no choice, or if it has been
    /// pinned apart from the others.
    pub(super) fn choose(
        &self,
        thread: &os::Thread,
        avoid: &Cores,
        if_possible: Option<usize>,
    ) -> Option<Cores> {
        let (model, allowed) = (self.model.get()?, thread.affinity()?);
        let rest = allowed.without(avoid)?;
        let rest = rest.without(&if_possible.into_iter().collect()).unwrap_or(rest);
        (rest != allowed && model.affinity() == Some(allowed)).then_some(rest)
    }

    /// `thread` must call [`Steering::widen`] before it next runs a task's code.
    pub(super) fn narrow(&self, thread: &os::Thread, avoid: &Cores, if_possible: Option<usize>) {
        if let Some(cores) = self.choose(thread, avoid, if_possible) {
            self.narrowed.store(thread.set_affinity(&cores).is_ok(), SeqCst);
        }
    }

    /// Called by `thread` itself. A signal handler may call it.
    pub(super) fn widen(&self, thread: &os::Thread) {
        if !self.narrowed.load(SeqCst) {
            return;
        }
        self.narrowed.store(false, SeqCst);
        // Linux remembers a mask, and would keep the thread within it when its cpuset moves. So
        // one is named only if the model has one too. That is read last, for it may be changing.
        let mut mask = Cores::ALL;
        for _ in 0..4 {
            let _ = thread.set_affinity(&mask);
            match self.model.get().and_then(os::Thread::affinity) {
                Some(model) if thread.affinity() != Some(model) => mask = model,
                _ => return,
            }
        }
    }
}

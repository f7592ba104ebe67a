//! Finds out whether one request is all that can wake a task, by polling it with a waker of ours.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};

use super::{Flag, Job};

/// Where the probing of one task stands.
#[derive(Default)]
pub(super) enum Probe {
    #[default]
    None,
    Wanted,
    /// The task's latest poll was made with this waker.
    Sent(Weak<ProbeWaker>),
}

pub(super) struct ProbeWaker {
    task: Waker,
    woken: AtomicBool,
}

impl Wake for ProbeWaker {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.task.wake_by_ref();
    }
}

impl Job {
    /// Whether a probe has shown that only the request whose waker was cloned into `waker` can wake
    /// this task. If none has been sent, this sends one.
    pub(crate) fn is_woken_only_by(&self, waker: &Waker) -> bool {
        let sent = self.links(|links| match &links.probe {
            Probe::Sent(probe) => Some(Weak::clone(probe)),
            _ => {
                links.probe = Probe::Wanted;
                self.raise(Flag::Probed);
                None
            }
        });
        if sent.is_none() {
            waker.wake_by_ref();
        }
        // The request, its clone and this upgrade. A poll in progress would make a fourth.
        sent.and_then(|probe| probe.upgrade()).is_some_and(|probe| {
            std::ptr::eq(waker.data(), Arc::as_ptr(&probe).cast())
                && Arc::strong_count(&probe) == 3
                && !probe.woken.load(Ordering::Acquire)
        })
    }

    /// As a poll of a flagged task begins: the waker to poll with, if it is to be probed.
    #[cold]
    pub(super) fn begin_probe(&self, waker: &Waker) -> Option<Waker> {
        let probe = Arc::new(ProbeWaker { task: waker.clone(), woken: AtomicBool::new(false) });
        let old = self.links(|links| {
            let next = if matches!(links.probe, Probe::Wanted) {
                Probe::Sent(Arc::downgrade(&probe))
            } else {
                self.lower(Flag::Probed);
                Probe::None
            };
            std::mem::replace(&mut links.probe, next)
        });
        matches!(old, Probe::Wanted).then(|| Waker::from(probe))
    }
}

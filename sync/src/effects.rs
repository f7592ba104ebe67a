//! Work decided under an internal lock and done after it is released.
//!
//! Lock order: the graph lock, then one lock's state, then a scope's links, then its task's links.
//! Wakers, subscribers and destructors run under none of them.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use smallvec::SmallVec;

use crate::job::{Graph, Job, Ripple, Sample};
use crate::raw::Core;
use crate::trace;

pub(crate) enum Effect {
    Wake(Waker),
    /// A lock that shares a nest with the one that changed.
    Settle(Arc<Core>),
    /// The job's own deadline changed.
    Moved(Arc<Job>),
    /// The job gained or lost an inherited deadline.
    Inherited(Arc<Job>),
    Waited(Arc<Job>, Duration),
    Held(Arc<Job>, Duration),
    DropWaker(Waker),
    DropJob(Arc<Job>),
    DropCore(Arc<Core>),
    Call(Box<dyn FnOnce()>),
}

#[derive(Default)]
pub(crate) struct Effects {
    list: SmallVec<[Effect; 4]>,
    pub ripple: Ripple,
}

impl Effects {
    /// Runs `operation`, which may take internal locks, and then its effects.
    #[inline]
    pub(crate) fn after<R>(operation: impl FnOnce(&mut Self) -> R) -> R {
        let mut effects = Self::default();
        let result = operation(&mut effects);
        effects.run();
        result
    }

    #[inline]
    pub(crate) fn push(&mut self, effect: Effect) {
        self.list.push(effect);
    }

    pub(crate) fn call(&mut self, work: impl FnOnce() + 'static) {
        self.push(Effect::Call(Box::new(work)));
    }

    pub(crate) fn drop_later(&mut self, value: impl Sized + 'static) {
        self.call(move || drop(value));
    }

    fn run(&mut self) {
        if !self.ripple.is_empty() {
            Graph::lock().propagate(self);
        }
        // Waking comes first: a real-time thread that gave up an inherited deadline before it had
        // woken the waiter could be preempted in between.
        let mut changed = SmallVec::<[Arc<Job>; 2]>::new();
        for effect in self.list.drain(..) {
            match effect {
                Effect::Wake(waker) => waker.wake(),
                Effect::Settle(core) => core.operate(|_| ()),
                Effect::Moved(job) => changed.push(job),
                Effect::Inherited(job) => {
                    trace::inherit(&job);
                    changed.push(job);
                }
                Effect::Waited(job, wait) => job.record(Sample::Wait(wait)),
                Effect::Held(job, hold) => job.record(Sample::Hold(hold)),
                Effect::DropWaker(waker) => drop(waker),
                Effect::DropJob(job) => drop(job),
                Effect::DropCore(core) => drop(core),
                Effect::Call(work) => work(),
            }
        }
        // For the same reason the running job, which may be losing its deadline, is moved last.
        let running = Job::with_current(|job| job.map(|job| job.id()));
        changed.sort_by_key(|job| Some(job.id()) == running);
        for job in &changed {
            if let Some(host) = job.host() {
                host.reprioritize(job.root());
            }
        }
    }
}

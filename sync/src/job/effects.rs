//! Work decided under an internal lock and done after it is released.
//!
//! Lock order: the graph lock, then one lock's state, then a scope's links, then its task's links.
//! Wakers, subscribers and destructors run under none of them.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use smallvec::SmallVec;

use super::inheritance::Ripple;
use super::{Awaited, Graph, Job, Sample, events};
use crate::time::Alarm;
use crate::trace;

pub(crate) enum Effect {
    Wake(Waker),
    /// A lock that shares a nest with the one that changed.
    Settle(Arc<dyn Awaited>),
    /// The job's own deadline changed.
    Moved(Arc<Job>),
    /// The job gained or lost an inherited deadline.
    Inherited(Arc<Job>),
    Waited(Arc<Job>, Duration),
    Held(Arc<Job>, Duration),
    DropWaker(Waker),
    DropJob(Arc<Job>),
    DropLock(Arc<dyn Awaited>),
    DropAlarm(Alarm),
    Call(Box<dyn FnOnce()>),
}

#[derive(Default)]
pub(crate) struct Effects {
    // One of each is all that a plain hand-off needs, and costs less here than in the list.
    wake: Option<Waker>,
    spare_waker: Option<Waker>,
    spare_job: Option<Arc<Job>>,
    inherited: Option<Arc<Job>>,
    rest: Option<Rest>,
    /// Asked before any lock is taken, since a subscriber's filter is user code too.
    pub watching: trace::Watching,
}

#[derive(Default)]
struct Rest {
    /// Room for all that a claimed and contended lock leads to, without allocating.
    list: SmallVec<[Effect; 12]>,
    ripple: Ripple,
}

impl Effects {
    /// Runs `operation`, which may take internal locks, and then its effects.
    #[inline(always)]
    pub(crate) fn after<R>(operation: impl FnOnce(&mut Self) -> R) -> R {
        let mut effects = Self { watching: trace::watching(), ..Self::default() };
        let result = operation(&mut effects);
        if effects.rest.is_some() {
            effects.run();
        }
        let Self { wake, spare_waker: _waker, spare_job: _job, inherited, rest, .. } = effects;
        // It is `None`, which the compiler cannot tell.
        std::mem::forget(rest);
        if let Some(waker) = wake {
            waker.wake();
        }
        if let Some(job) = inherited {
            job.host().inspect(|host| host.reprioritize(job.root()));
            events::inherit(&job);
        }
        result
    }

    #[inline(always)]
    pub(crate) fn push(&mut self, effect: Effect) {
        match effect {
            Effect::Wake(waker) if self.wake.is_none() => self.wake = Some(waker),
            Effect::DropWaker(waker) if self.spare_waker.is_none() => {
                self.spare_waker = Some(waker)
            }
            Effect::DropJob(job) if self.spare_job.is_none() => self.spare_job = Some(job),
            Effect::Inherited(job) if self.inherited.is_none() => self.inherited = Some(job),
            effect => self.list(effect),
        }
    }

    fn list(&mut self, effect: Effect) {
        self.rest.get_or_insert_default().list.push(effect);
    }

    pub(crate) fn call(&mut self, work: impl FnOnce() + 'static) {
        self.list(Effect::Call(Box::new(work)));
    }

    /// As `call`, for a warning that nobody may want.
    pub(crate) fn warn(&mut self, work: impl FnOnce() + 'static) {
        if self.watching.warnings {
            self.call(work);
        }
    }

    pub(crate) fn drop_later(&mut self, value: impl Sized + 'static) {
        self.call(move || drop(value));
    }

    pub(super) fn ripple(&mut self) -> &mut Ripple {
        &mut self.rest.get_or_insert_default().ripple
    }

    /// Leaves `rest` empty.
    #[inline(never)]
    fn run(&mut self) {
        if !self.ripple().is_empty() {
            Graph::lock().propagate(self);
        }
        let list = self.rest.take().map(|rest| rest.list).unwrap_or_default();
        let list = self.inherited.take().map(Effect::Inherited).into_iter().chain(list);
        self.wake.take().into_iter().for_each(Waker::wake);
        // Waking comes first. A panicking subscriber must not lose a wake-up, and a real-time thread
        // that gave up an inherited deadline before waking the waiter could be preempted in between.
        let mut changed = Changed(SmallVec::new());
        let mut others = SmallVec::<[Effect; 12]>::new();
        for effect in list {
            match effect {
                Effect::Wake(waker) => waker.wake(),
                Effect::Moved(job) => changed.0.push(job),
                Effect::Inherited(ref job) => {
                    changed.0.push(Arc::clone(job));
                    others.push(effect);
                }
                Effect::Settle(lock) => lock.settle(),
                effect => others.push(effect),
            }
        }
        for effect in others {
            match effect {
                Effect::Inherited(job) => events::inherit(&job),
                Effect::Waited(job, wait) => job.record(Sample::Wait(wait)),
                Effect::Held(job, hold) => job.record(Sample::Hold(hold)),
                Effect::Call(work) => work(),
                Effect::DropWaker(waker) => drop(waker),
                Effect::DropJob(job) => drop(job),
                Effect::DropLock(lock) => drop(lock),
                Effect::DropAlarm(alarm) => drop(alarm),
                Effect::Wake(_) | Effect::Moved(_) | Effect::Settle(_) => {
                    unreachable!("done above")
                }
            }
        }
    }
}

/// Jobs whose executor is told of their new deadline on drop, so also after a panic.
struct Changed(SmallVec<[Arc<Job>; 6]>);

impl Drop for Changed {
    fn drop(&mut self) {
        // The running job, which may be losing its deadline, is moved last.
        let running = Job::with_current(|job| job.map(|job| job.id()));
        self.0.sort_by_key(|job| Some(job.id()) == running);
        for job in &self.0 {
            job.host().inspect(|host| host.reprioritize(job.root()));
        }
    }
}

//! Work decided under an internal lock and done after it is released.
//!
//! Lock order: the graph lock, then one lock's state, then a scope's links, then its task's links.
//! Wakers, subscribers and destructors run under none of them.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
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
    waited: Option<(Arc<Job>, Duration)>,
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
        let mut batch = Batch::default();
        if effects.rest.is_some() {
            effects.run(&mut batch);
        }
        let Self { wake, spare_waker: _waker, spare_job: _job, inherited, waited, rest, .. } =
            effects;
        // It is `None`, which the compiler cannot tell.
        std::mem::forget(rest);
        if let Some(waker) = wake {
            batch.run(|| waker.wake());
        }
        if let Some((job, wait)) = waited {
            job.record(Sample::Wait(wait));
        }
        if let Some(job) = inherited {
            job.host().inspect(|host| host.reprioritize(job.root()));
            batch.run(|| events::inherit(&job));
        }
        batch.finish();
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
            Effect::Waited(job, wait) if self.waited.is_none() => self.waited = Some((job, wait)),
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

    /// Wakes each, though some may panic.
    pub(crate) fn wake_all(wakers: impl IntoIterator<Item = Waker>) {
        let mut batch = Batch::default();
        wakers.into_iter().for_each(|waker| batch.run(|| waker.wake()));
        batch.finish();
    }

    /// Leaves `rest` empty.
    #[inline(never)]
    fn run(&mut self, batch: &mut Batch) {
        if !self.ripple().is_empty() {
            Graph::lock().propagate(self);
        }
        let list = self.rest.take().map(|rest| rest.list).unwrap_or_default();
        let list = self.inherited.take().map(Effect::Inherited).into_iter().chain(list);
        // Waking comes first. A real-time thread that gave up an inherited deadline before waking the
        // waiter could be preempted in between.
        self.wake.take().into_iter().for_each(|waker| batch.run(|| waker.wake()));
        let mut changed = SmallVec::<[Arc<Job>; 6]>::new();
        let mut others = SmallVec::<[Effect; 12]>::new();
        for effect in list {
            match effect {
                Effect::Wake(waker) => batch.run(|| waker.wake()),
                Effect::Moved(job) => changed.push(job),
                Effect::Inherited(ref job) => {
                    changed.push(Arc::clone(job));
                    others.push(effect);
                }
                Effect::Settle(lock) => batch.run(|| lock.settle()),
                effect => others.push(effect),
            }
        }
        others.into_iter().for_each(|effect| batch.run(|| effect.finish()));
        // The running job, which may be losing its deadline, is moved last.
        let running = Job::with_current(|job| job.map(|job| job.id()));
        changed.sort_by_key(|job| Some(job.id()) == running);
        for job in &changed {
            job.host().inspect(|host| host.reprioritize(job.root()));
        }
    }
}

impl Effect {
    /// Does one of those that come after the wakes.
    fn finish(self) {
        match self {
            Self::Inherited(job) => events::inherit(&job),
            Self::Waited(job, wait) => job.record(Sample::Wait(wait)),
            Self::Held(job, hold) => job.record(Sample::Hold(hold)),
            Self::Call(work) => work(),
            Self::DropWaker(waker) => drop(waker),
            Self::DropJob(job) => drop(job),
            Self::DropLock(lock) => drop(lock),
            Self::DropAlarm(alarm) => drop(alarm),
            Self::Wake(_) | Self::Moved(_) | Self::Settle(_) => unreachable!("done first"),
        }
    }
}

/// Puts off the first panic in user code until the rest has run. A drop guard would abort on the second.
#[derive(Default)]
struct Batch(Option<Box<dyn Any + Send>>);

impl Batch {
    #[inline(always)]
    fn run(&mut self, work: impl FnOnce()) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(work)) {
            self.0.get_or_insert(panic);
        }
    }

    /// A guard that is dropped by one panic must not raise another.
    #[inline(always)]
    fn finish(self) {
        if let Some(panic) = self.0.filter(|_| !std::thread::panicking()) {
            resume_unwind(panic);
        }
    }
}

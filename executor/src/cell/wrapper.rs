//! What wraps a user's future: cancellation, panics, accounting and its span.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use pin_project::{pin_project, pinned_drop};
use presync_sync::__host::{Activation, Job, Outcome, Time, now};

use super::Id;
use super::error::{Cause, JoinError};
use crate::host::{Control, Shared, Supervision};
use crate::quietly::quietly;
use crate::scheduler::Poller;
use crate::trace::{self, TaskSpan};

#[pin_project(PinnedDrop)]
pub(super) struct Cell<F> {
    #[pin]
    future: Option<F>,
    life: Life,
}

/// The part that does not depend on the future's type.
pub(super) struct Life {
    job: Arc<Job>,
    /// The job that the task was spawned as.
    activation: Option<Activation>,
    extras: Option<Box<Extras>>,
}

struct Extras {
    span: Option<TaskSpan>,
    cost: Option<Duration>,
}

impl Life {
    pub(super) fn begin(job: &Arc<Job>, cost: Option<Duration>) -> Self {
        let (shared, deadline) = (Shared::of_task(job), job.own());
        shared.recorder.spawned(shared.thread());
        let span = TaskSpan::new(job, |span| Supervision::keep_console_span(job, span));
        let release = if deadline.is_never() { Time::NEVER } else { shared.now() };
        let activation = Activation::release(job, release, deadline);
        Supervision::watch(job).inspect(|watch| watch.arm(job, deadline));
        let extras = (span.is_some() || cost.is_some()).then(|| Box::new(Extras { span, cost }));
        Self { job: Arc::clone(job), activation, extras }
    }

    #[inline]
    fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        mut poll: impl FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Result<Poll<T>, Cause> {
        if self.extras.is_some() || self.job.has_attachment() || trace::watches_polls() {
            return self.poll_observed(cx, &mut poll);
        }
        self.admit()?;
        let polled = self.job.poll(cx, poll);
        Ok(self.settle(polled, cx))
    }

    /// Decides whether the future is polled.
    #[inline]
    fn admit(&mut self) -> Result<(), Cause> {
        let control = Control::of(&self.job);
        if control.slot().is_none() && self.activation.is_some() {
            self.start()
        } else {
            control.verdict().map_err(Cause::from)
        }
    }

    /// Admits the first poll of a task with a deadline.
    fn start(&mut self) -> Result<(), Cause> {
        let now = Shared::of_task(&self.job).now();
        let activation = self.activation.as_mut().expect("it has a deadline");
        let cost = self.extras.as_ref().and_then(|extras| extras.cost);
        if cost.is_some_and(|cost| now + cost > activation.deadline()) {
            return Err(Cause::Shed);
        }
        // The timer thread may be behind.
        Supervision::watch(&self.job).inspect(|watch| watch.check(now));
        Control::of(&self.job).verdict()?;
        activation.start(&self.job, now);
        // Watching costs more than a brief job does, so wait to see whether it needs a second poll.
        if Poller::with(|poller| poller.is_some_and(|poller| !poller.expects_brief_poll())) {
            activation.watch(&self.job);
        }
        Ok(())
    }

    /// A poll with a span, events or a budget around it.
    #[inline(never)]
    fn poll_observed<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: &mut dyn FnMut(&mut Context<'_>) -> Poll<T>,
    ) -> Result<Poll<T>, Cause> {
        let span = self.extras.as_ref().and_then(|extras| extras.span.clone());
        let _entered = span.as_ref().map(TaskSpan::enter);
        self.admit()?;
        let traced = trace::Poll::begin(&self.job, || Shared::of_task(&self.job).thread());
        Supervision::dispatched(&self.job);
        let polled = self.job.poll(cx, poll);
        Supervision::descheduled(&self.job);
        drop(traced);
        Ok(self.settle(polled, cx))
    }

    #[inline]
    fn settle<T>(&mut self, polled: Poll<T>, cx: &Context<'_>) -> Poll<T> {
        let control = Control::of(&self.job);
        if polled.is_pending() && (control.slot().is_none() || self.job.is_periodic()) {
            self.suspend(control, cx);
        }
        polled
    }

    fn suspend(&mut self, control: Control, cx: &Context<'_>) {
        if control.slot().is_none() {
            Shared::of_task(&self.job).registry.register(&self.job, cx.waker());
        }
        if let Some(activation) = self.activation.take_if(|_| self.job.is_periodic()) {
            activation.end(&self.job, now(), Outcome::Finished);
        }
        self.activation.iter_mut().for_each(|activation| activation.watch(&self.job));
    }

    fn end(&mut self, outcome: Outcome) {
        let shared = Shared::of_task(&self.job);
        if let Some(activation) = self.activation.take() {
            let now = shared.now();
            if let Some(watch) = Supervision::watch(&self.job) {
                watch.disarm(if outcome == Outcome::Shed { Time::DAWN } else { now });
            }
            activation.end(&self.job, now, outcome);
        }
    }
}

impl<F> Cell<F> {
    #[inline]
    pub(super) fn new(future: F, life: Life) -> Self {
        Self { future: Some(future), life }
    }
}

impl<F: Future> Future for Cell<F> {
    type Output = Output<F::Output>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let (mut future, life) = (this.future, this.life);
        // Everything is inside, so that not even a panicking subscriber can end the worker.
        // The result is not returned through it, for that copy stalls the processor at each poll.
        let mut result = None;
        let caught = catch_unwind(AssertUnwindSafe(|| {
            let mut future = DropOnPanic(Some(future.as_mut()), Id::of(&life.job));
            let polled = life.poll(cx, |cx| {
                let future = future.0.as_mut().and_then(|future| future.as_mut().as_pin_mut());
                future.expect("not polled after its end").poll(cx)
            });
            future.0 = None;
            match polled {
                Ok(Poll::Pending) => {}
                Ok(Poll::Ready(value)) => result = Some(Ok(value)),
                Err(cause) => result = Some(Err(cause)),
            }
        }));
        if let Err(panic) = caught {
            result = Some(Err(Cause::Panicked(panic.into())));
        }
        let Some(result) = result else {
            Shared::note_suspended(&life.job, cx.waker());
            return Poll::Pending;
        };
        Poll::Ready(finish(future, life, result))
    }
}

/// Drops a future while its panic is unwinding, so that its destructors can tell and poison.
struct DropOnPanic<'a, F>(Option<Pin<&'a mut Option<F>>>, Id);

impl<F> Drop for DropOnPanic<'_, F> {
    #[inline]
    fn drop(&mut self) {
        if let Some(future) = &mut self.0 {
            self.1.during(|| quietly(|| future.set(None)));
        }
    }
}

/// Drops the future, and closes the task's accounts.
fn finish<F, T>(
    mut future: Pin<&mut Option<F>>,
    life: &mut Life,
    result: Result<T, Cause>,
) -> Output<T> {
    let span = life.extras.take().and_then(|extras| extras.span);
    let id = Id::of(&life.job);
    let outcome = match result {
        Ok(_) => Outcome::Finished,
        Err(Cause::Shed) => Outcome::Shed,
        Err(_) => Outcome::Cancelled,
    };
    let dropped = catch_unwind(AssertUnwindSafe(|| {
        let _entered = span.as_ref().map(TaskSpan::enter);
        id.during(|| outcome.during(|| future.set(None)));
    }));
    quietly(|| {
        let span = span;
        let _entered = span.as_ref().map(TaskSpan::enter);
        life.end(outcome);
        life.job.forget_subject();
    });
    let shared = Shared::of_task(&life.job);
    shared.recorder.ended(shared.thread());
    shared.registry.retire(&life.job);
    let output = Output(Some(result.map_err(|cause| JoinError::new(&life.job, cause))), id);
    match dropped {
        // The first panic is the one to report.
        Err(panic) if !matches!(&output.0, Some(Err(error)) if error.is_panic()) => {
            Output(Some(Err(JoinError::new(&life.job, Cause::Panicked(panic.into())))), id)
        }
        _ => output,
    }
}

#[pinned_drop]
impl<F> PinnedDrop for Cell<F> {
    #[inline]
    fn drop(self: Pin<&mut Self>) {
        let this = self.project();
        if this.future.is_some() {
            finish(this.future, this.life, Err::<(), _>(Cause::Shutdown));
        }
    }
}

/// A task's result. async-task would abort the process if dropping an unclaimed one panicked.
pub(super) struct Output<T>(Option<Result<T, JoinError>>, Id);

impl<T> Output<T> {
    pub(super) fn take(mut self) -> Result<T, JoinError> {
        self.0.take().expect("taken once")
    }
}

impl<T> Drop for Output<T> {
    #[inline]
    fn drop(&mut self) {
        if let Some(result) = self.0.take() {
            self.1.during(|| quietly(|| drop(result)));
        }
    }
}

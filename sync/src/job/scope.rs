//! `with_deadline`: a job inside a task, or on an executor that knows no deadlines.

use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use pin_project::pin_project;

use super::{Activation, Dependency, Flag, Job, Outcome, Tie};
use crate::sys::Site;
use crate::time::{Deadline, Time, now};

/// Runs `future` as a job that is due at `when`.
///
/// Its lock requests and claims carry the deadline, and ending late counts as a miss. Nothing is
/// cancelled. A scope inside another job is at least as urgent as that job, and scopes side by side
/// in one task each keep their own deadline.
///
/// On presync's executor the task is scheduled by the earliest deadline of its unfinished scopes.
/// On tokio all the lock rules apply, but tokio's scheduler is told neither the deadline nor an
/// inherited one.
///
/// ```
/// # use presync_sync::{Deadline, Mutex, with_deadline};
/// # use std::time::Duration;
/// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
/// let state = Mutex::new(0);
/// with_deadline(Duration::from_millis(5), async {
///     assert!(Deadline::current().is_some());
///     *state.lock().await += 1;
/// })
/// .await;
/// # });
/// ```
#[track_caller]
pub fn with_deadline<F: IntoFuture>(
    when: impl Into<Deadline>,
    future: F,
) -> WithDeadline<F::IntoFuture> {
    let release = now();
    let deadline = Time::from(when.into());
    let scope =
        Scope { deadline, site: Location::caller(), entered: None, activation: None, release };
    WithDeadline { future: future.into_future(), scope }
}

/// The future of [`with_deadline`].
#[pin_project]
#[derive(Debug)]
#[must_use = "futures do nothing unless awaited"]
pub struct WithDeadline<F> {
    // Declared first, so that its guards are released before the scope ends.
    #[pin]
    future: F,
    scope: Scope,
}

#[derive(Debug)]
struct Scope {
    release: Time,
    deadline: Time,
    site: Site,
    entered: Option<(Arc<Job>, Option<Dependency>)>,
    activation: Option<Activation>,
}

impl<F: Future> Future for WithDeadline<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let output = ready!(this.scope.enter().poll(cx, |cx| this.future.poll(cx)));
        this.scope.leave(Outcome::Finished);
        Poll::Ready(output)
    }
}

impl Scope {
    /// The scope's job, made afresh if the future has moved to another task.
    fn enter(&mut self) -> &Arc<Job> {
        Job::with_current(|parent| {
            let mut moved = None;
            if let Some((job, _)) = &self.entered {
                if job.parent().map(Arc::as_ptr) == parent.map(Arc::as_ptr) {
                    return;
                }
                moved = self.activation.take();
                moved.iter_mut().for_each(|activation| activation.leave(job));
                self.leave(Outcome::Cancelled);
            }
            let job = Job::scope(parent, self.site);
            job.set_deadline(self.deadline);
            let enclosure = parent.map(|parent| Dependency::new(parent, &job, Tie::Encloses));
            self.activation =
                moved.or_else(|| Activation::release(&job, self.release, self.deadline));
            if let Some(activation) = &mut self.activation {
                activation.start(&job, now());
                activation.watch(&job);
            }
            self.entered = Some((job, enclosure));
        });
        &self.entered.as_ref().expect("entered above").0
    }

    fn leave(&mut self, outcome: Outcome) {
        let Some((job, enclosure)) = self.entered.take() else { return };
        if let Some(activation) = self.activation.take() {
            activation.end(&job, now(), outcome);
        }
        drop(enclosure);
        job.set_deadline(Time::NEVER);
        // Guards and messages that outlive the scope still name it as their holder.
        if Arc::strong_count(&job) > 1 {
            job.links(|_| job.raise(Flag::Ended));
            job.parent().inspect(|parent| _ = job.lend_to(parent, Tie::Bequeaths));
        }
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        self.leave(Outcome::Cancelled);
    }
}

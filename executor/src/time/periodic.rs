//! A task as a series of jobs, each with a release, a deadline and claims.

use std::fmt;
use std::future::poll_fn;
use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use presync_sync::__host::{
    Activation, Claims, Job, Lock, Outcome, Recurrence, Sample, Site, Time, Timer, now,
};
use presync_sync::{AnyLock, Deadline, RwLock};

use super::Missed;
use super::cadence::Cadence;
use super::sleep::wait;
use crate::analysis::admission::{self, Candidate, Reservation};
use crate::analysis::{Admissible, AdmissionError};
use crate::cell::{self, JoinHandle, Options};
use crate::host::{
    Budget, ConstantBandwidth, JobClaims, Metered, NO_RUNTIME, Shared, Supervision, Unstarted,
    Watch, current,
};
use crate::scheduler::Runnable;
use crate::taskset::Task;
use crate::trace;

/// Runs the task that uses it as one job per period.
///
/// [`spawn`](Periodic::spawn) starts such a task. In any other task it sets the deadline from the
/// first [`next`](Periodic::next), which a background task may take long to reach, and once it is dropped
/// the task is background work. Use one per task, or give each a `with_deadline(Deadline::NEVER, ..)`
/// scope of its own. On another executor it keeps time, claims locks and reports misses.
///
/// ```
/// # use presync_executor::{Periodic, Runtime};
/// # use presync_sync::Mutex;
/// # use std::{sync::Arc, time::Duration};
/// let state = Arc::new(Mutex::new(0));
/// let cycle = Periodic::new(Duration::from_millis(2))
///     .deadline(Duration::from_millis(1))
///     .claim(&state, Duration::from_micros(100));
///
/// let runtime = Runtime::new()?;
/// let _entered = runtime.enter();
/// let control = cycle.spawn(async move |mut cycle| {
///     for _ in 0..3 {
///         cycle.next().await;
///         *state.lock().await += 1;
///     }
/// });
/// runtime.block_on(control)?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[must_use]
pub struct Periodic {
    cadence: Cadence,
    /// `None` follows the period.
    relative: Option<Duration>,
    budget: Option<Duration>,
    site: Site,
    bound: Option<Bound>,
    stage: Stage,
    claims: JobClaims,
    /// While a release is waited for.
    unstarted: Option<Unstarted>,
    last_release: Option<Time>,
    skipped: u64,
    skipped_before: u64,
    reservation: Option<Reservation>,
}

/// The job whose deadline this sets.
struct Bound {
    job: Arc<Job>,
    /// These two need presync's executor.
    watch: Option<Arc<Watch>>,
    budget: Option<Arc<Budget<ConstantBandwidth>>>,
    _console: Option<tracing::Span>,
}

enum Stage {
    Unstarted,
    Sleeping(Timer, Requeue),
    Running(Option<Activation>),
}

/// Whether the task has been through the run queue under the coming job's deadline. It is kept
/// between calls, or a `select!` that drops `next` each time it yields would never start a job.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Requeue {
    Needed,
    Done,
    /// Also after releases were skipped, which is not repeated.
    Final,
}

/// One job of a [`Periodic`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Release {
    /// When it was to start.
    pub at: Instant,
    /// When it is due.
    pub deadline: Instant,
    /// How many releases were skipped since the job before it.
    pub skipped: u64,
}

impl Periodic {
    /// A job every `period`, each due at the next one's release. The first is released by the
    /// first call of [`next`](Periodic::next).
    ///
    /// # Panics
    ///
    /// If `period` is zero.
    #[track_caller]
    pub fn new(period: Duration) -> Self {
        Self {
            cadence: Cadence::new(Time::DAWN, period),
            relative: None,
            budget: None,
            site: Location::caller(),
            bound: None,
            stage: Stage::Unstarted,
            claims: JobClaims::default(),
            unstarted: None,
            last_release: None,
            skipped: 0,
            skipped_before: 0,
            reservation: None,
        }
    }

    /// Makes each job due this long after its release.
    pub fn deadline(mut self, relative: Duration) -> Self {
        self.relative = Some(relative);
        self
    }

    /// Sets the first release.
    pub fn starting_at(mut self, first: Instant) -> Self {
        self.cadence.next = first.into();
        self
    }

    /// Claims `lock` for each job: nobody less urgent may start a hold that ends later than
    /// `within` after the release.
    ///
    /// A job that takes the lock several times can claim it for each, and other holds then fit in
    /// between. Otherwise the last claim stands for as many grants as any job so far has had.
    #[track_caller]
    pub fn claim(mut self, lock: &(impl AnyLock + ?Sized), within: Duration) -> Self {
        self.claims.add(lock.claimable(), within);
        self
    }

    /// As [`claim`](Self::claim), for a job that only reads. Other readers then neither yield to it
    /// nor inherit from it.
    #[track_caller]
    pub fn claim_read<T: ?Sized>(mut self, lock: &RwLock<T>, within: Duration) -> Self {
        self.claims.add(lock.claimable().for_one_permit(), within);
        self
    }

    /// Chooses what becomes of missed releases. By default they are skipped and counted.
    pub fn missed(mut self, missed: Missed) -> Self {
        self.cadence.missed = missed;
        self
    }

    /// Limits the processor time per period that runs at this task's urgency. Each time it is used
    /// up, even inside one poll, the task's deadline moves a period later, so an overrun delays
    /// only this task. Misses are still counted against the original deadline. All of the task's
    /// polls count, also those of its other scopes. While it is over its budget, the messages of
    /// topics and channels lend it no deadline.
    ///
    /// # Panics
    ///
    /// If `budget` is zero.
    #[track_caller]
    pub fn budget(mut self, budget: Duration) -> Self {
        assert!(!budget.is_zero(), "the budget must be longer than zero");
        self.budget = Some(budget).filter(|&budget| !(now() + budget).is_never());
        self
    }

    /// Spawns a task that runs `body` with this cycle, and is as urgent as its first job from the
    /// start. For a name or a miss policy, use
    /// [`Builder::spawn_periodic`](crate::task::Builder::spawn_periodic).
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    #[track_caller]
    pub fn spawn<B, F>(self, body: B) -> JoinHandle<F::Output>
    where
        B: FnOnce(Self) -> F + Send + 'static,
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        self.spawn_with(Options::new(), body)
    }

    #[track_caller]
    pub(crate) fn spawn_with<B, F>(mut self, options: Options, body: B) -> JoinHandle<F::Output>
    where
        B: FnOnce(Self) -> F + Send + 'static,
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        let (host, first) = (current().expect(NO_RUNTIME), self.first_deadline());
        // Spawned without a deadline, its start counts as no job. It shows a miss only while it waits.
        let options = Options { deadline: Deadline::NEVER, ..options };
        let unstarted = Arc::new(Lock::new(None));
        let watched = Arc::clone(&unstarted);
        let dispatch = move |shared: &Shared, task: Runnable| {
            task.metadata().set_deadline(first);
            *watched.lock() = Some(Unstarted::watch(task.metadata(), first));
            drop(watched);
            shared.push(task);
        };
        let future = async move {
            // Unless it was set, the first release is at the first `next`.
            self.unstarted = unstarted.lock().take().filter(|_| self.cadence.next != Time::DAWN);
            Box::pin(body(self)).await
        };
        cell::start_with(host, options, future, dispatch)
    }

    /// When its first job would be due, were that released as soon as it can be.
    fn first_deadline(&self) -> Time {
        self.cadence.next.max(now()) + self.relative()
    }

    fn relative(&self) -> Duration {
        self.relative.unwrap_or(self.cadence.period)
    }

    /// The time between releases.
    pub fn period(&self) -> Duration {
        self.cadence.period
    }

    /// When the next job is to be released. Before the first, that is now unless it was set.
    pub fn next_release(&self) -> Instant {
        if self.cadence.next == Time::DAWN { now() } else { self.cadence.next }.instant()
    }

    /// Moves the next release, with its deadline and claims. Later ones follow a period apart.
    ///
    /// ```
    /// # use presync_executor::{Periodic, sim::{self, Simulation}};
    /// # use std::time::Duration;
    /// # Simulation::new(1).run(async {
    /// let mut cycle = Periodic::new(Duration::from_millis(10));
    /// cycle.next().await;
    /// // The bus turns out to be 2 ms behind us.
    /// cycle.set_next_release(cycle.next_release() + Duration::from_millis(2));
    /// cycle.next().await;
    /// assert_eq!(sim::elapsed(), Duration::from_millis(12));
    /// # });
    /// ```
    pub fn set_next_release(&mut self, at: Instant) {
        self.move_to(at.into());
    }

    /// Changes the period, so that the next release comes this long after the last. Claims follow,
    /// and so does the deadline of later jobs unless [one was set](Periodic::deadline).
    ///
    /// An [admission](crate::Handle::admit) is not checked again: admit the shortest period.
    ///
    /// # Panics
    ///
    /// If `period` is zero.
    #[track_caller]
    pub fn set_period(&mut self, period: Duration) {
        self.cadence.set_period(period);
        self.move_to(self.last_release.map_or(self.cadence.next, |last| last + period));
    }

    fn move_to(&mut self, release: Time) {
        self.cadence.next = release;
        // The claims are the task's, whichever of its scopes calls this.
        let Some(job) = self.bound.as_ref().map(|bound| Arc::clone(&bound.job)) else { return };
        job.as_current(|| match self.stage {
            Stage::Unstarted => {}
            Stage::Sleeping(..) => self.prepare(0, Requeue::Needed),
            Stage::Running(..) => self.claim_next_job(),
        });
    }

    /// How many releases have been skipped in all.
    pub fn skipped(&self) -> u64 {
        self.skipped
    }

    /// Ends the present job, and waits for the next release under that job's deadline.
    ///
    /// If the future is dropped, the next call goes on waiting for the same release.
    pub async fn next(&mut self) -> Release {
        if !matches!(self.stage, Stage::Sleeping(..)) {
            let now = now();
            self.end_job(now, Outcome::Finished);
            self.bind();
            if self.cadence.next == Time::DAWN {
                self.cadence.next = now;
            }
            let skipped = self.cadence.arrive(now);
            self.prepare(skipped, Requeue::Needed);
        }
        poll_fn(|cx| self.poll_release(cx)).await
    }

    fn poll_release(&mut self, cx: &mut Context<'_>) -> Poll<Release> {
        let Stage::Sleeping(timer, requeue) = &mut self.stage else {
            unreachable!("prepared by `next`")
        };
        let before = *requeue;
        *requeue = if before == Requeue::Final { before } else { Requeue::Done };
        let now = ready!(wait(timer, cx));
        let planned = self.cadence.next;
        let skipped = self.cadence.wake(now);
        let moved = self.cadence.next != planned;
        if moved {
            self.prepare(skipped, Requeue::Final);
        }
        // It must not start ahead of jobs that are more urgent than its new deadline.
        if before == Requeue::Needed || (moved && before == Requeue::Done) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(self.begin_job(now))
    }

    fn bind(&mut self) {
        let current = Job::with_current(|job| job.cloned());
        let unchanged =
            |bound: &Bound| current.as_ref().is_none_or(|job| Arc::ptr_eq(job, &bound.job));
        if !self.bound.as_ref().is_some_and(unchanged) {
            self.unbind();
            let job = current.unwrap_or_else(|| Job::scope(None, self.site));
            let supervision = job.host().map(|_| Supervision::get_or_attach(job.root()));
            let tasks_watch =
                supervision.as_ref().and_then(|supervision| supervision.watch.as_ref());
            if std::ptr::eq(job.root(), &*job) {
                // The job that the task was spawned as ends here.
                job.mark_periodic();
                tasks_watch.inspect(|watch| watch.disarm(now()));
            }
            let budget =
                supervision.as_ref().filter(|_| self.budget.is_some()).map(|supervision| {
                    let admitted = self.reservation.is_some();
                    let budget = Budget::new(&job, ConstantBandwidth::UNLIMITED, admitted);
                    supervision.add_budget(Arc::clone(&budget) as _);
                    budget
                });
            let _console =
                trace::console_periodic(&job, self.site, self.cadence.period, self.relative());
            self.bound =
                Some(Bound { watch: tasks_watch.map(|watch| watch.twin()), job, budget, _console });
        }
    }

    fn unbind(&mut self) {
        if let Some(Bound { job, watch, budget, .. }) = self.bound.take() {
            watch.inspect(|watch| watch.disarm(Time::DAWN));
            if let Some(budget) = budget {
                Supervision::get_or_attach(job.root()).remove_budget(&*budget);
                budget.between_jobs(|server| *server = ConstantBandwidth::UNLIMITED);
                job.refuse_loans(false);
            }
            job.set_deadline(Time::NEVER);
        }
    }

    /// Takes on the coming job's deadline and claims.
    fn prepare(&mut self, skipped: u64, requeue: Requeue) {
        let Bound { job, watch, budget, .. } = self.bound.as_ref().expect("bound by `next`");
        let (release, period) = (self.cadence.next, self.cadence.period);
        let deadline = release + self.relative();
        let other = self.unstarted.take_if(|unstarted| !unstarted.is_for(job, deadline));
        let missed = other.is_some_and(|mut unstarted| unstarted.end());
        if skipped > 0 {
            self.skipped += skipped;
            job.record(Sample::Skipped(skipped - u64::from(missed)));
            trace::skip(job, skipped);
        }

        watch.as_ref().inspect(|watch| watch.disarm(Time::DAWN));
        match budget.as_ref().zip(self.budget) {
            Some((budget, length)) => {
                budget.stop();
                budget.between_jobs(|server| server.release(length, period, deadline));
            }
            None => job.set_deadline(deadline),
        }
        self.claims.claim_job(release, deadline);
        self.claims.drop_next();
        self.unstarted.get_or_insert_with(|| Unstarted::watch(job, deadline));
        watch.as_ref().inspect(|watch| watch.arm(job, deadline));
        self.stage = Stage::Sleeping(Timer::new(release), requeue);
    }

    fn begin_job(&mut self, now: Time) -> Release {
        let Bound { job, budget, .. } = self.bound.as_ref().expect("bound by `next`");
        budget.iter().for_each(|budget| budget.start());
        let at = self.cadence.next;
        let deadline = at + self.relative();
        let mut activation =
            Activation::recur(job, at, deadline, Recurrence::Periodic(self.period()));
        if let Some((activation, unstarted)) = activation.as_mut().zip(self.unstarted.take()) {
            unstarted.start(activation);
            activation.start(job, now);
        }
        self.stage = Stage::Running(activation);
        self.last_release = Some(at);
        self.cadence.advance();
        self.claim_next_job();
        let skipped = self.skipped - std::mem::replace(&mut self.skipped_before, self.skipped);
        Release { at: at.instant(), deadline: deadline.instant(), skipped }
    }

    fn claim_next_job(&mut self) {
        self.claims.claim_next_job(self.cadence.next, self.cadence.next + self.relative());
    }

    fn end_job(&mut self, now: Time, outcome: Outcome) {
        let Some(Bound { job, watch, .. }) = &self.bound else { return };
        let (release, deadline) = (self.cadence.next, self.cadence.next + self.relative());
        let activation = match std::mem::replace(&mut self.stage, Stage::Unstarted) {
            Stage::Running(activation) => activation,
            // Cut off while it was late and still queued.
            Stage::Sleeping(..) if outcome == Outcome::Cancelled && deadline <= now => {
                Activation::recur(job, release, deadline, Recurrence::Periodic(self.cadence.period))
            }
            _ => None,
        };
        let unstarted = self.unstarted.take();
        if let Some(mut activation) = activation {
            unstarted.into_iter().for_each(|unstarted| unstarted.start(&mut activation));
            watch.as_ref().inspect(|watch| watch.disarm(now));
            activation.end(job, now, outcome);
        }
    }
}

impl Admissible for Periodic {}

impl Candidate for Periodic {
    fn as_task(&self) -> Result<Task, AdmissionError> {
        admission::candidate(self.site, self.cadence.period, self.relative(), self.budget)
    }

    fn set_reservation(&mut self, reservation: Option<Reservation>) {
        self.reservation = reservation;
    }
}

impl Drop for Periodic {
    fn drop(&mut self) {
        // Inside a poll that is not unwinding, the task has left its loop; otherwise it was cut off.
        let finished = !std::thread::panicking()
            && self.bound.as_ref().is_some_and(|bound| {
                bound.job.host().is_none() || Job::with_current(|job| job.is_some())
            });
        self.end_job(now(), if finished { Outcome::Finished } else { Outcome::Cancelled });
        self.claims.drop_job();
        self.claims.drop_next();
        self.unbind();
    }
}

impl fmt::Debug for Periodic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Periodic");
        fields.field("period", &self.cadence.period).field("deadline", &self.relative());
        fields.field("budget", &self.budget).finish_non_exhaustive()
    }
}

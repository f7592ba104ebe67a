//! The real runtimes, as stages for a task set's scripts.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use presync::sync::{Claim, OwnedMutexGuard};
use presync::taskset::plan::{Plan, Section};
use presync::taskset::script::{Event, Locks, Stage};
use presync_sync::__host::{Activation, Job, Lock, Outcome, Recurrence, Time, nanos, now};

use crate::summary::TaskSummary;

/// Work is done in pieces of this length. Between them a task checks in with its runtime.
const PIECE: Duration = Duration::from_micros(100);
/// A longer gap between two readings of the clock means that the thread was not running.
const DESCHEDULED: Duration = Duration::from_micros(20);

/// Keeps a core busy until it has really had it for `length`, and counts that as `done`.
async fn work<F: Future>(length: Duration, done: &AtomicU64, between: impl Fn() -> F) {
    let mut left = length;
    while !left.is_zero() {
        done.fetch_add(nanos(left.min(PIECE)), Relaxed);
        let (mut last, until) = (Instant::now(), left.saturating_sub(PIECE));
        while left > until {
            let now = Instant::now();
            left = left.saturating_sub((now - std::mem::replace(&mut last, now)).min(DESCHEDULED));
        }
        if !left.is_zero() {
            between().await;
        }
    }
}

/// Each task's measurements.
pub struct Measurements {
    tasks: Vec<(Recurrence, Lock<Measured>)>,
    /// By all of them, in nanoseconds.
    work: AtomicU64,
}

#[derive(Default)]
struct Measured {
    summary: TaskSummary,
    job: Option<Current>,
}

struct Current {
    release: Time,
    deadline: Time,
    started: Option<Time>,
    asked: Option<Time>,
    waited: Duration,
    /// For the runtime's own metrics and trace.
    activation: Option<Activation>,
}

impl Measurements {
    pub fn new(plan: &Plan) -> Arc<Self> {
        let recurrence =
            |period: Option<Duration>| period.map_or(Recurrence::Once, Recurrence::Periodic);
        let tasks = plan.tasks.iter().map(|task| (recurrence(task.period), Lock::default()));
        Arc::new(Self { tasks: tasks.collect(), work: AtomicU64::new(0) })
    }

    /// The processor time that the tasks' steps have used.
    pub fn work(&self) -> Duration {
        Duration::from_nanos(self.work.load(Relaxed))
    }

    fn note(&self, task: usize, event: Event) {
        let (recurrence, measured) = &self.tasks[task];
        // Taken out, since opening and closing an account runs subscribers.
        let (now, mut current) = (now(), measured.lock().job.take());
        match (event, &mut current) {
            (Event::Next { release, deadline }, _) => {
                current = Some(Current {
                    release,
                    deadline,
                    started: None,
                    asked: None,
                    waited: Duration::ZERO,
                    activation: None,
                });
            }
            (Event::Started, Some(job)) => {
                job.started = Some(now);
                job.activation = Job::with_current(|task| {
                    let mut activation =
                        Activation::recur(task?, job.release, job.deadline, *recurrence)?;
                    activation.start(task?, now);
                    Some(activation)
                });
            }
            (Event::Asked(_), Some(job)) => job.asked = Some(now),
            (Event::Granted(_), Some(job)) => {
                job.waited += job.asked.take().map_or(Duration::ZERO, |asked| now.since(asked))
            }
            (Event::Finished, Some(job)) => {
                Job::with_current(|task| {
                    task.zip(job.activation.take())
                        .map(|(task, account)| account.end(task, now, Outcome::Finished))
                });
                job.count(&mut measured.lock().summary, now, now > job.deadline, Some(now));
                current = None;
            }
            _ => {}
        }
        measured.lock().job = current;
    }

    /// The figures up to `end`. The tasks must have stopped.
    pub fn close(&self, end: Time) -> Vec<TaskSummary> {
        let close = |(_, task): &(Recurrence, Lock<Measured>)| {
            let Measured { mut summary, job } = std::mem::take(&mut *task.lock());
            job.filter(|job| job.release < end)
                .inspect(|job| job.count(&mut summary, end, job.deadline <= end, None));
            summary.sort();
            summary
        };
        self.tasks.iter().map(close).collect()
    }
}

impl Current {
    fn count(&self, summary: &mut TaskSummary, now: Time, missed: bool, finish: Option<Time>) {
        let since_release = |time: Time| time.since(self.release);
        let waited = self.waited + self.asked.map_or(Duration::ZERO, |asked| now.since(asked));
        summary.add(missed, self.started.map(since_release), finish.map(since_release), waited);
        summary.bound();
    }
}

pub struct OnPresync(pub Locks, pub Arc<Measurements>);

impl Stage for OnPresync {
    type Guard = OwnedMutexGuard<()>;

    fn work(&self, length: Duration) -> impl Future<Output = ()> + Send {
        work(length, &self.1.work, presync::checkpoint)
    }
    fn sleep_until(&self, at: Time) -> impl Future<Output = ()> + Send {
        presync::time::sleep_until(at.instant())
    }
    fn dispatch(&self) -> impl Future<Output = ()> + Send {
        presync::checkpoint()
    }
    fn lock(
        &self,
        section: &Section,
        tolerance: Duration,
    ) -> impl Future<Output = Self::Guard> + Send {
        self.0.lock(section, tolerance)
    }
    fn claim(&self, nest: &[usize], horizon: Time) -> Vec<Claim> {
        self.0.claim(nest, horizon)
    }
    fn note(&self, task: usize, event: Event) {
        self.1.note(task, event);
    }
}

/// tokio's scheduler, timers and mutexes, with work that yields as a careful user's would.
pub struct OnTokio(pub Vec<Arc<tokio::sync::Mutex<()>>>, pub Arc<Measurements>);

impl Stage for OnTokio {
    type Guard = tokio::sync::OwnedMutexGuard<()>;

    fn work(&self, length: Duration) -> impl Future<Output = ()> + Send {
        work(length, &self.1.work, tokio::task::yield_now)
    }
    fn sleep_until(&self, at: Time) -> impl Future<Output = ()> + Send {
        tokio::time::sleep_until(at.instant().into())
    }
    fn dispatch(&self) -> impl Future<Output = ()> + Send {
        tokio::task::consume_budget()
    }
    fn lock(&self, section: &Section, _: Duration) -> impl Future<Output = Self::Guard> + Send {
        Arc::clone(&self.0[section.lock]).lock_owned()
    }
    fn claim(&self, _: &[usize], _: Time) -> Vec<Claim> {
        Vec::new()
    }
    fn note(&self, task: usize, event: Event) {
        self.1.note(task, event);
    }
}

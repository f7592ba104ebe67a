//! A task of a set as a real future. The simulator and `presync run` both run this code.
//!
//! Not public API.

use std::panic::Location;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use presync_sync::__host::{Claims, Dependency, Job, Lock, Time, now};
use presync_sync::topic::Chain;
use presync_sync::{Claim, Mutex, OwnedMutexGuard};
use tokio::sync::SetOnce;

use super::plan::{Action, Plan, Section, Upcoming};
use super::wiring::{Ends, Wiring};

/// What happens to a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The task has gone on to a job, which may not be released yet. A stage's counts from its origin.
    #[expect(missing_docs, reason = "named")]
    Next { release: Time, deadline: Time },
    /// It now claims this lock, until its next grant.
    #[expect(missing_docs, reason = "named")]
    Claims { lock: usize, horizon: Time },
    /// It has a processor for the first time.
    Started,
    /// It asks for this lock and hold, or with `None` joins a task.
    Asked(Option<(usize, Duration)>),
    /// That wait is over.
    Granted(Option<usize>),
    /// It releases this lock.
    Unlocked(usize),
    /// It has done its last step.
    Finished,
}

/// Where a script runs.
pub trait Stage: Send + Sync + 'static {
    /// Holds a lock.
    type Guard: Send;

    /// Uses a processor.
    fn work(&self, length: Duration) -> impl Future<Output = ()> + Send;
    /// Waits until a time.
    fn sleep_until(&self, at: Time) -> impl Future<Output = ()> + Send;
    /// Lets a more urgent job go first.
    fn dispatch(&self) -> impl Future<Output = ()> + Send;
    /// Makes a request.
    fn lock(
        &self,
        section: &Section,
        tolerance: Duration,
    ) -> impl Future<Output = Self::Guard> + Send;
    /// Claims a nest for the current job.
    fn claim(&self, nest: &[usize], horizon: Time) -> Vec<Claim>;
    /// The deadline to schedule a job by.
    fn urgency(&self, _task: usize, deadline: Time) -> Time {
        deadline
    }
    /// Takes note of what has just happened.
    fn note(&self, task: usize, event: Event);
}

/// A plan's locks as presync's own.
#[derive(Debug)]
pub struct Locks(Vec<Arc<Mutex<()>>>);

impl Locks {
    /// One for each of the plan's. Patience is for real holders, and is not in the reference model.
    pub fn new(plan: &Plan) -> Self {
        let lock = |name: &String| {
            let lock = Mutex::new(())
                .with_name(name.as_str())
                .with_patience(plan.patience.unwrap_or(Duration::MAX));
            lock.claimable().trust_declarations();
            Arc::new(lock)
        };
        Self(plan.locks.iter().map(lock).collect())
    }

    /// For [`Stage::lock`].
    pub async fn lock(&self, section: &Section, tolerance: Duration) -> OwnedMutexGuard<()> {
        let mut request =
            Arc::clone(&self.0[section.lock]).lock_owned().hold(section.hold).tolerance(tolerance);
        for next in section.next.iter().filter(|_| section.nested) {
            request = next
                .nest
                .iter()
                .fold(request, |request, &lock| request.then(&self.0[lock], next.after));
        }
        request.await
    }

    /// For [`Stage::claim`].
    pub fn claim(&self, nest: &[usize], horizon: Time) -> Vec<Claim> {
        let due = Job::with_current(|job| job.map_or(Time::NEVER, |job| job.own()));
        nest.iter()
            .map(|&lock| {
                self.0[lock].claimable().claim_for_job(horizon, due, 1, Location::caller())
            })
            .collect()
    }
}

/// What the tasks of one run share.
#[derive(Debug)]
pub struct Script<S> {
    /// What they do.
    pub plan: Plan,
    /// Where they do it.
    pub stage: S,
    /// The instant that offsets count from.
    start: Time,
    /// No job is released from here on.
    end: Time,
    first_jobs: Vec<FirstJob>,
    wiring: Wiring,
    /// Tasks that have yet to place their first claims.
    unprepared: AtomicUsize,
    /// The analysis relies on no lock being taken before this.
    prepared: SetOnce<()>,
}

/// What joining a task waits for.
#[derive(Debug, Default)]
struct FirstJob {
    job: OnceLock<Arc<Job>>,
    finished: SetOnce<()>,
    /// Kept here, so that inheritance ends with this job and not with the joiner's next poll.
    joiners: Lock<Vec<Option<Dependency>>>,
}

impl<S: Stage> Script<S> {
    /// A run from `start`. A task ends when its next release would be at or after `end`.
    pub fn new(plan: Plan, stage: S, start: Time, end: Time) -> Arc<Self> {
        let first_jobs = plan.tasks.iter().map(|_| FirstJob::default()).collect();
        let (unprepared, prepared) = (AtomicUsize::new(plan.tasks.len()), SetOnce::new());
        let wiring = Wiring::new(&plan.graph);
        Arc::new(Self { plan, stage, start, end, first_jobs, wiring, unprepared, prepared })
    }

    /// The plan's chains, which count the messages that are late or lost.
    pub fn chains(&self) -> &[Chain] {
        &self.wiring.chains
    }

    /// Runs one task's jobs.
    pub async fn run(self: Arc<Self>, index: usize) {
        let (job, ends) = (Job::with_current(|job| job.cloned()), self.wiring.take(index));
        job.iter().for_each(|job| _ = self.first_jobs[index].job.set(Arc::clone(job)));
        let mut unprepared = Some(&self.unprepared);
        let mut prepare = || {
            if unprepared.take().is_some_and(|left| left.fetch_sub(1, Ordering::AcqRel) == 1) {
                let _ = self.prepared.set(());
            }
        };
        if self.plan.graph.nodes[index].inputs.is_empty() {
            self.run_on_time(index, job, ends, &mut prepare).await;
        } else {
            job.iter().for_each(|job| job.set_deadline(Time::NEVER));
            self.run_on_messages(index, ends, &mut prepare).await;
        }
        prepare();
    }

    async fn run_on_time(
        &self,
        index: usize,
        job: Option<Arc<Job>>,
        ends: Ends,
        mut prepare: impl FnMut(),
    ) {
        let task = &self.plan.tasks[index];
        let mut release = self.start + task.offset;
        while release < self.end {
            let deadline = release + task.deadline;
            self.stage.note(index, Event::Next { release, deadline });
            job.iter().for_each(|job| job.set_deadline(self.stage.urgency(index, deadline)));
            let claims = self.announce(index, task.first_request.as_ref(), release.max(now()));
            prepare();
            if release > now() {
                self.stage.sleep_until(release).await;
            } else {
                self.stage.dispatch().await;
            }
            self.prepared.wait().await;
            self.job(index, claims).await;
            ends.publish(release);
            release = task.period.map_or(Time::NEVER, |period| release + period);
        }
    }

    /// A stage has no deadline but that of its messages, as in a program.
    async fn run_on_messages(&self, index: usize, mut ends: Ends, mut prepare: impl FnMut()) {
        loop {
            let next = ends.next();
            prepare();
            let Some(message) = next.await else { return };
            let release = Time::from(message.origin());
            let deadline = release + self.plan.tasks[index].deadline;
            self.stage.note(index, Event::Next { release, deadline });
            self.job(index, Vec::new()).await;
            ends.publish(release);
        }
    }

    async fn job(&self, index: usize, claims: Vec<Claim>) {
        self.stage.note(index, Event::Started);
        self.steps(index, claims).await;
        self.stage.note(index, Event::Finished);
        let first = &self.first_jobs[index];
        if first.finished.set(()).is_ok() {
            let joiners = std::mem::take(&mut *first.joiners.lock());
            drop(joiners);
        }
    }

    async fn steps(&self, index: usize, mut claims: Vec<Claim>) {
        let (stage, task) = (&self.stage, &self.plan.tasks[index]);
        let mut guards: Vec<(usize, S::Guard)> = Vec::new();
        for (at, action) in task.actions.iter().enumerate() {
            // As in the reference model: unlocks follow at once, and other steps wait their turn.
            if at > 0 && !matches!(action, Action::Unlock(_) | Action::Run(_)) {
                stage.dispatch().await;
            }
            match action {
                Action::Run(length) => stage.work(*length).await,
                Action::Sleep(length) => stage.sleep_until(now() + *length).await,
                Action::Unlock(lock) => {
                    stage.note(index, Event::Unlocked(*lock));
                    guards.retain(|guard| guard.0 != *lock);
                }
                Action::Lock(section) => {
                    // The request is the claim from here on, with a horizon of its own.
                    claims.clear();
                    stage.note(index, Event::Asked(Some((section.lock, section.hold))));
                    guards.push((section.lock, stage.lock(section, task.tolerance).await));
                    stage.note(index, Event::Granted(Some(section.lock)));
                    match &section.next {
                        // The request has claimed these itself.
                        Some(rest) if section.nested => _ = self.note_claims(index, rest, now()),
                        next => claims = self.announce(index, next.as_ref(), now()),
                    }
                }
                Action::Join(other) => {
                    stage.note(index, Event::Asked(None));
                    self.first_jobs[*other].join().await;
                    stage.note(index, Event::Granted(None));
                }
            }
        }
    }

    fn announce(&self, index: usize, next: Option<&Upcoming>, from: Time) -> Vec<Claim> {
        let next = next.filter(|_| self.plan.tasks[index].announce);
        next.map_or_else(Vec::new, |next| {
            self.stage.claim(&next.nest, self.note_claims(index, next, from))
        })
    }

    /// Returns their horizon.
    fn note_claims(&self, index: usize, next: &Upcoming, from: Time) -> Time {
        let horizon = from + next.after + self.plan.tasks[index].tolerance;
        next.nest.iter().for_each(|&lock| self.stage.note(index, Event::Claims { lock, horizon }));
        horizon
    }
}

impl FirstJob {
    async fn join(&self) {
        let mut dependency = None;
        self.job
            .get()
            .filter(|_| !self.finished.initialized())
            .inspect(|job| Dependency::join(&mut dependency, job));
        {
            let mut joiners = self.joiners.lock();
            if !self.finished.initialized() {
                joiners.push(dependency.take());
            }
        }
        drop(dependency);
        self.finished.wait().await;
    }
}

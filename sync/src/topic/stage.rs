//! A task as the receiver of one topic, and the account of each message that comes to it.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::chain::End;
use super::desk::Desk;
use super::stamp::Hop;
use super::trail::{Label, Step};
use crate::job::{Host, Job, Loans, Outcome, Sample};
use crate::stats::Loss;
use crate::time::{Time, now};

pub(super) struct Stage {
    pub desk: Arc<Desk>,
    /// The innermost job of the task.
    pub job: Option<Arc<Job>>,
    pub loans: Option<Arc<Loans>>,
    pub label: Arc<Label>,
    /// Its task has a row in a runtime's metrics.
    is_named: bool,
}

/// A message that a stage has taken up.
pub(super) struct Visit {
    pub hop: Hop,
    pub stage: Arc<Stage>,
    /// When it was published, if nothing needs the clock read.
    pub taken: Time,
    /// The ids of the other hops that were fused into it, if events are wanted.
    pub fused: Vec<u64>,
    /// Empty unless it is the result of a fusion.
    pub inputs: Origins,
}

pub(super) type Origins = SmallVec<[Time; 8]>;

impl Stage {
    pub(super) fn current(topic: &Arc<str>) -> Arc<Self> {
        Job::with_current(|job| Self::of(job, topic))
    }

    pub(super) fn of(job: Option<&Arc<Job>>, topic: &Arc<str>) -> Arc<Self> {
        let desk = Desk::of(job);
        let task = job.map_or_else(|| desk.foreign_task(), |job| job.info());
        let is_named = task.name().is_some() && job.is_some_and(|job| job.host().is_some());
        let label = Arc::new(Label { task, topic: Arc::clone(topic) });
        Arc::new(Self { desk, job: job.cloned(), loans: job.map(Job::loans), label, is_named })
    }

    #[inline]
    pub(super) fn is_current(&self) -> bool {
        Job::with_current(|job| {
            job.map(Arc::as_ptr) == self.job.as_ref().map(Arc::as_ptr) && self.desk.belongs_to(job)
        })
    }

    pub(super) fn host(&self) -> Option<&Arc<dyn Host>> {
        self.job.as_ref()?.host()
    }

    /// Puts a message that has only an origin on the desk, if that is all that it needs here.
    #[inline]
    pub(super) fn holds_plainly(&self, hop: &Hop) -> bool {
        let whole_task =
            self.job.as_ref().is_none_or(|job| job.parent().is_none() && job.host().is_some());
        hop.is_plain() && whole_task && !self.is_named && self.desk.put_plain(hop.stamp.origin)
    }

    /// Whether anything is measured of a message that comes to it.
    #[inline]
    fn measures(&self, hop: &Hop) -> bool {
        self.is_named || hop.id != 0 || !hop.stamp.trails.is_empty()
    }

    /// A named task that has no jobs of its own counts each message as one.
    fn count(&self, sample: Sample) {
        let Some(job) = self.job.as_ref().filter(|_| self.is_named) else { return };
        // An event-driven task has no releases to skip, so there its lost messages show.
        let is_lost = matches!(sample, Sample::Skipped(_)) && job.response().is_some();
        if is_lost || (job.due().is_never() && !job.root().is_periodic()) {
            job.record(sample);
        }
    }

    /// Counts a message that leaves its queue without being handled.
    pub(super) fn lose(stage: Option<&Arc<Self>>, mut hop: Hop, loss: Loss, topic: &Arc<str>) {
        let Some(stage) = stage else { return hop.end_before_any_stage(End::Lost(loss), topic) };
        if stage.measures(&hop) {
            let (now, label) = (now(), &stage.label);
            let (waited, handled) = (now.since(hop.published), Duration::ZERO);
            hop.stamp
                .trails
                .take_step(0, &Step::Stage { stage: Arc::clone(label), waited, handled });
            stage.count(Sample::Skipped(1));
            hop.stamp.trails.end(End::Lost(loss), now, label, stage.host());
        }
    }
}

impl Hop {
    /// Counts its chains where it was published.
    pub(super) fn end_before_any_stage(self, end: End, topic: &Arc<str>) {
        if !self.stamp.trails.is_empty() {
            let label = Label { task: super::events::caller(), topic: Arc::clone(topic) };
            self.stamp.trails.end(end, self.published, &label, None);
        }
    }
}

impl Visit {
    #[inline]
    pub(super) fn new(hop: Hop, stage: &Arc<Stage>) -> Self {
        let taken = if stage.measures(&hop) { now() } else { hop.published };
        if let (Some(host), false) = (stage.host(), hop.stamp.trails.is_empty()) {
            hop.stamp.trails.iter().for_each(|trail| trail.chain.visit(host));
        }
        Self { hop, stage: Arc::clone(stage), taken, fused: Vec::new(), inputs: Origins::new() }
    }

    pub(super) fn hop_ids(&self) -> impl Iterator<Item = u64> {
        self.fused.iter().copied().chain([self.hop.id]).filter(|&id| id != 0)
    }

    /// Its time in the stage so far.
    pub(super) fn step(&self, now: Time) -> Step {
        let (waited, handled) = (self.taken.since(self.hop.published), now.since(self.taken));
        Step::Stage { stage: Arc::clone(&self.stage.label), waited, handled }
    }

    /// Counts it in its stage and its chains.
    #[inline]
    pub(super) fn end(self, end: impl FnOnce(&Self) -> End) {
        if self.stage.measures(&self.hop) {
            let end = end(&self);
            self.count(end, now());
        }
    }

    fn count(mut self, end: End, now: Time) {
        let (Hop { stamp, published, .. }, stage) = (&self.hop, &self.stage);
        let outcome = match end {
            End::Lost(Loss::Shed) => Outcome::Shed,
            End::Lost(Loss::Cancelled) => Outcome::Cancelled,
            _ => Outcome::Finished,
        };
        let late = now > stamp.deadline && outcome != Outcome::Shed;
        let (jitter, response) = (Some(self.taken.since(*published)), now.since(*published));
        let tardiness = late.then(|| now.since(stamp.deadline));
        tardiness.inspect(|_| stage.count(Sample::Missed));
        stage.count(Sample::Job { outcome, jitter, response, tardiness });
        let step = self.step(now);
        self.hop.stamp.trails.take_step(0, &step);
        self.hop.stamp.trails.end(end, now, &stage.label, stage.host());
    }
}

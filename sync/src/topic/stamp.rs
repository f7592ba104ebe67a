//! What travels with a message: its origin and deadline, its chains, and where their time has gone.

use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::Chain;
use crate::job::{Host, TaskInfo};
use crate::stats::ChainSample;
use crate::time::Time;

/// A task, as the receiver of one topic.
#[derive(Debug)]
pub(super) struct Stage {
    pub task: TaskInfo,
    pub topic: Arc<str>,
}

/// One stretch of a message's way.
#[derive(Clone, Debug)]
pub(super) enum Step {
    /// From the origin until it was first published.
    Source(Duration),
    /// In the stage's queue, and then in its hands.
    Stage { stage: Arc<Stage>, waited: Duration, handled: Duration },
    /// Waiting to be fused with a message for this stage.
    Fusion { stage: Arc<Stage>, waited: Duration },
}

impl Step {
    pub(super) fn length(&self) -> Duration {
        match *self {
            Self::Source(waited) | Self::Fusion { waited, .. } => waited,
            Self::Stage { waited, handled, .. } => waited + handled,
        }
    }
}

/// A message's way along one chain.
#[derive(Clone, Debug)]
pub(super) struct Trail {
    pub chain: Chain,
    pub origin: Time,
    pub longest: Step,
}

impl Trail {
    pub(super) fn deadline(&self) -> Time {
        self.origin + self.chain.deadline()
    }

    /// Counts a message that goes no further, and says how late it is.
    pub(super) fn count(
        &self,
        handled: bool,
        now: Time,
        host: Option<&Arc<dyn Host>>,
    ) -> Option<Duration> {
        let sample =
            if handled { ChainSample::Ended(now.since(self.origin)) } else { ChainSample::Lost };
        self.chain.record(sample, host);
        let tardiness = (now > self.deadline()).then(|| now.since(self.deadline()));
        tardiness.inspect(|&tardiness| self.chain.record(ChainSample::Missed(tardiness), host))
    }

    fn take_step(&mut self, step: &Step) {
        if step.length() > self.longest.length() {
            self.longest = step.clone();
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Stamp {
    pub origin: Time,
    pub deadline: Time,
    /// One for each chain. There are several after a fusion.
    pub trails: SmallVec<[Trail; 4]>,
}

impl Stamp {
    pub(super) fn unchained(origin: Time, deadline: Time) -> Self {
        Self { origin, deadline, trails: SmallVec::new() }
    }

    pub(super) fn start(chain: &Chain, origin: Time, now: Time) -> Self {
        let mut stamp = Self::unchained(origin, Time::NEVER);
        stamp.branch(Some(chain), now);
        stamp
    }

    /// Leaves its chains for `chain`, or for none. The origin stays.
    pub(super) fn branch(&mut self, chain: Option<&Chain>, published: Time) {
        let origin = self.origin;
        let longest = self.trails.drain(..).map(|trail| trail.longest).max_by_key(Step::length);
        let longest = longest.unwrap_or(Step::Source(published.since(origin)));
        self.trails.extend(chain.map(|chain| Trail { chain: chain.clone(), origin, longest }));
        self.deadline = self.trails.first().map_or(Time::NEVER, Trail::deadline);
    }

    /// Counts its chains as having ended when it was published, since nobody follows them.
    pub(super) fn end_unfollowed(&self, published: Time) {
        self.trails.iter().for_each(|trail| _ = trail.count(true, published, None));
    }

    pub(super) fn take_step(&mut self, step: &Step) {
        self.trails.iter_mut().for_each(|trail| trail.take_step(step));
    }

    /// The stamp of what is made from both messages.
    pub(super) fn merge(mut self, other: Self) -> Self {
        // An input in the background, such as a stage's own last result, does not age the others.
        let age = |stamp: &Self| (stamp.deadline.is_never(), stamp.origin);
        self.origin = age(&self).min(age(&other)).1;
        self.deadline = self.deadline.min(other.deadline);
        for trail in other.trails {
            match self.trails.iter_mut().find(|ours| ours.chain.is(&trail.chain)) {
                Some(ours) => {
                    ours.origin = ours.origin.min(trail.origin);
                    ours.take_step(&trail.longest);
                }
                None => self.trails.push(trail),
            }
        }
        self
    }
}

/// A stamp, from when its message is published until a stage is done with it.
#[derive(Clone, Debug)]
pub(super) struct Hop {
    pub stamp: Stamp,
    pub published: Time,
    /// Ties the events of a message together. Zero unless they are wanted.
    pub id: u64,
}

/// A hop that a stage has taken up.
#[derive(Debug)]
pub(super) struct Visit {
    pub hop: Hop,
    pub stage: Arc<Stage>,
    pub taken: Time,
    /// The ids of the other hops that were fused into it, if events are wanted.
    fused: Vec<u64>,
}

impl Visit {
    pub(super) fn new(hop: Hop, stage: &Arc<Stage>, taken: Time) -> Self {
        Self { hop, stage: Arc::clone(stage), taken, fused: Vec::new() }
    }

    pub(super) fn hop_ids(&self) -> impl Iterator<Item = u64> {
        self.fused.iter().copied().chain([self.hop.id]).filter(|&id| id != 0)
    }

    /// The stamp as it leaves the stage.
    pub(super) fn stamp_at(&self, now: Time) -> Stamp {
        let (waited, handled) = (self.taken.since(self.hop.published), now.since(self.taken));
        let mut stamp = self.hop.stamp.clone();
        if !stamp.trails.is_empty() {
            stamp.take_step(&Step::Stage { stage: Arc::clone(&self.stage), waited, handled });
        }
        stamp
    }

    /// One visit for the inputs of a fusion, which could begin when the last of them came.
    pub(super) fn fuse(self, other: Self) -> Self {
        let (mut first, mut last) =
            if self.hop.published <= other.hop.published { (self, other) } else { (other, self) };
        let waited = last.hop.published.since(first.hop.published);
        first.hop.stamp.take_step(&Step::Fusion { stage: Arc::clone(&last.stage), waited });
        last.fused.extend(first.hop_ids());
        last.hop.stamp = last.hop.stamp.merge(first.hop.stamp);
        last
    }
}

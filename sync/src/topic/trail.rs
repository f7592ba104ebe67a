//! A message's way along its chains, and where its time has gone.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use super::chain::{Chain, End};
use super::events;
use super::flights::Watch;
use crate::job::{Host, MissPolicy, TaskInfo};
use crate::time::Time;

/// A task as the receiver of one topic, for reports.
#[derive(Debug)]
pub(super) struct Label {
    pub task: TaskInfo,
    pub topic: Arc<str>,
}

/// One stretch of a message's way.
#[derive(Clone, Debug)]
pub(super) enum Step {
    /// From the origin until it was first published.
    Source(Duration),
    /// In the stage's queue, and then in its hands.
    Stage { stage: Arc<Label>, waited: Duration, handled: Duration },
    /// Waiting to be fused with a message for this stage.
    Fusion { stage: Arc<Label>, waited: Duration },
}

impl Step {
    pub(super) fn length(&self) -> Duration {
        match *self {
            Self::Source(waited) | Self::Fusion { waited, .. } => waited,
            Self::Stage { waited, handled, .. } => waited + handled,
        }
    }
}

/// One copy of a message, on one chain.
#[derive(Debug)]
pub(super) struct Trail {
    pub chain: Chain,
    pub origin: Time,
    pub policy: MissPolicy,
    pub longest: Step,
    /// `None` once it has been counted.
    flight: Option<(usize, Watch)>,
}

impl Trail {
    pub(super) fn deadline(&self) -> Time {
        self.origin + self.chain.deadline()
    }

    fn copy(&self, watch: Watch) -> Self {
        let flight = self.flight.map(|(flight, _)| {
            self.chain.with_state(|state| state.flights.add_copy(flight, watch));
            (flight, watch)
        });
        Self { chain: self.chain.clone(), longest: self.longest.clone(), flight, ..*self }
    }

    fn take_step(&mut self, step: &Step) {
        if step.length() > self.longest.length() {
            self.longest = step.clone();
        }
    }
}

impl Drop for Trail {
    fn drop(&mut self) {
        if let Some((flight, watch)) = self.flight {
            self.chain.with_state(|state| {
                state.flights.remove_copy(flight, watch);
                state.remind();
            });
        }
    }
}

/// One trail for each chain that a message is on. There are several after a fusion.
///
/// The last of a chain's owners drops its miss handler, so drop these outside internal locks.
#[derive(Debug, Default)]
pub(super) struct Trails(Vec<Trail>);

impl Trails {
    pub(super) fn start(chain: &Chain, origin: Time, longest: Step, watch: Watch) -> Self {
        let ((flight, policy), mut trails) = (chain.start(origin, watch), Self::spare(chain));
        let flight = Some((flight, watch));
        trails.0.push(Trail { chain: chain.clone(), origin, policy, longest, flight });
        trails
    }

    fn spare(chain: &Chain) -> Self {
        Self(chain.with_state(|state| state.spare.pop()).unwrap_or_else(|| Vec::with_capacity(1)))
    }

    #[inline]
    pub(super) fn copy(&self, watch: Watch) -> Self {
        let mut copy = Self::default();
        copy.add_copies(self, watch);
        copy
    }

    /// Call [`Trails::merge`] after the last.
    #[inline]
    pub(super) fn add_copies(&mut self, other: &Self, watch: Watch) {
        if let Some(first) = other.first() {
            if self.0.is_empty() {
                *self = Self::spare(&first.chain);
            }
            self.0.extend(other.iter().map(|trail| trail.copy(watch)));
        }
    }

    /// Leaves one trail for each chain: that of its oldest message. The first stays first, so that
    /// the list goes back to the chain that it came from.
    pub(super) fn merge(&mut self) {
        let Some(first) = self.first().map(|trail| trail.chain.number()) else { return };
        self.0.sort_unstable_by_key(|trail| (trail.chain.number() ^ first, trail.origin));
        self.0.dedup_by(|later, kept| {
            let same = later.chain.number() == kept.chain.number();
            if same {
                kept.take_step(&later.longest);
            }
            same
        });
    }

    /// For those from the `first` on.
    pub(super) fn take_step(&mut self, first: usize, step: &Step) {
        self.0[first..].iter_mut().for_each(|trail| trail.take_step(step));
    }

    pub(super) fn watch(&mut self) {
        for Trail { chain, flight, .. } in &mut self.0 {
            if let Some((flight, watch @ Watch::Unwatched)) = flight {
                chain.with_state(|state| {
                    state.flights.add_copy(*flight, Watch::Watched);
                    state.flights.remove_copy(*flight, std::mem::replace(watch, Watch::Watched));
                });
            }
        }
    }

    /// Counts the message in each of its chains, and reports those that are late.
    pub(super) fn end(mut self, end: End, now: Time, last: &Label, host: Option<&Arc<dyn Host>>) {
        for trail in &mut self.0 {
            let Some(flight) = trail.flight.take() else { continue };
            if let Some(tardiness) = trail.chain.end(flight, end, now, host) {
                events::miss(trail, last, end, now.since(trail.origin), tardiness);
            }
        }
    }

    #[cold]
    fn give_back(&mut self) {
        let chain = self.0[0].chain.clone();
        self.0.clear();
        chain.with_state(|state| state.spare.push(std::mem::take(&mut self.0)));
    }
}

impl Deref for Trails {
    type Target = [Trail];

    #[inline]
    fn deref(&self) -> &[Trail] {
        &self.0
    }
}

impl Drop for Trails {
    #[inline]
    fn drop(&mut self) {
        if !self.0.is_empty() {
            self.give_back();
        }
    }
}

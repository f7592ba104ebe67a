//! What travels with a message: its origin, its deadline and its chains.

use std::time::Duration;

use super::Chain;
use super::flights::Watch;
use super::trail::{Step, Trail, Trails};
use crate::job::{Due, MissPolicy};
use crate::time::Time;

#[derive(Debug)]
pub(super) struct Stamp {
    pub origin: Time,
    /// The earliest of its deadlines.
    pub deadline: Time,
    pub trails: Trails,
}

impl Stamp {
    #[inline]
    pub(super) fn unchained(origin: Time, deadline: Time) -> Self {
        Self { origin, deadline, trails: Trails::default() }
    }

    pub(super) fn start(chain: &Chain, origin: Time, now: Time) -> Self {
        Self::unchained(origin, Time::NEVER).branch(chain, now, Watch::Watched)
    }

    #[inline]
    pub(super) fn copy(&self, watch: Watch) -> Self {
        Self { trails: self.trails.copy(watch), ..*self }
    }

    /// A stamp with its origin, on `chain` alone.
    pub(super) fn branch(&self, chain: &Chain, published: Time, watch: Watch) -> Self {
        let longest = self.trails.iter().map(|trail| &trail.longest).max_by_key(|it| it.length());
        let longest = longest.cloned().unwrap_or(Step::Source(published.since(self.origin)));
        let trails = Trails::start(chain, self.origin, longest, watch);
        Self { origin: self.origin, deadline: self.origin + chain.deadline(), trails }
    }

    /// Makes it the stamp of what is made from another message too, which has just taken `step`.
    /// Call [`Trails::merge`] after the last.
    pub(super) fn add(&mut self, other: &Self, step: impl FnOnce() -> Step) {
        // An input in the background, such as a stage's own last result, does not age the others.
        let age = |stamp: &Self| (stamp.deadline.is_never(), stamp.origin);
        self.origin = age(self).min(age(other)).1;
        self.deadline = self.deadline.min(other.deadline);
        if !other.trails.is_empty() {
            let first = self.trails.len();
            self.trails.add_copies(&other.trails, Watch::Watched);
            self.trails.take_step(first, &step());
        }
    }

    /// What [`Stamp::add`] starts from.
    pub(super) fn nothing() -> Self {
        Self::unchained(Time::NEVER, Time::NEVER)
    }

    /// Each chain lends its own deadline, so that one that is late does not hold back the others.
    pub(super) fn dues(&self) -> impl Iterator<Item = Due> {
        let of_chains = self.trails.iter().map(|trail| Due {
            deadline: trail.deadline(),
            length: trail.chain.deadline(),
            lasts: trail.policy == MissPolicy::Continue,
        });
        let length: Duration = self.deadline.since(self.origin);
        let unchained = self.trails.iter().all(|trail| self.deadline < trail.deadline());
        of_chains.chain(unchained.then_some(Due { deadline: self.deadline, length, lasts: false }))
    }

    /// From when none of its chains wants it any more.
    pub(super) fn cancelled_after(&self) -> Time {
        let after = |trail: &Trail| match trail.policy {
            MissPolicy::Cancel => trail.deadline(),
            MissPolicy::Continue | MissPolicy::Background => Time::NEVER,
        };
        self.trails.iter().map(after).max().unwrap_or(Time::NEVER)
    }
}

/// A stamp, from when its message is published until a stage is done with it.
#[derive(Debug)]
pub(super) struct Hop {
    pub stamp: Stamp,
    pub published: Time,
    /// Ties the events of a message together. Zero unless they are wanted.
    pub id: u64,
}

impl Hop {
    /// That of a message with no deadline, chain or events.
    #[inline]
    pub(super) fn plain(origin: Time, published: Time) -> Self {
        Self { stamp: Stamp::unchained(origin, Time::NEVER), published, id: 0 }
    }

    #[inline]
    pub(super) fn is_plain(&self) -> bool {
        self.stamp.deadline.is_never() && self.stamp.trails.is_empty() && self.id == 0
    }
}

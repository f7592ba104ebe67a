//! Which messages a fusion puts together. It is told of each input's oldest message, and says which
//! of those to drop.

use std::time::Duration;

use crate::time::Time;

/// An input's oldest message.
#[derive(Clone, Copy, Debug)]
pub struct Head {
    pub(super) origin: Time,
    pub(super) published: Time,
    /// The origin of the message behind it.
    pub(super) next: Option<Time>,
    /// The time between the input's samples, if it is known.
    pub(super) period: Option<Duration>,
    /// It would not be pushed out by the input's next message.
    pub(super) has_room: bool,
    /// It may be the stage's own last result, whose successor must not be waited for.
    pub(super) is_background: bool,
}

/// How inputs are paired.
#[derive(Clone, Copy, Debug)]
pub(super) enum Pairing {
    /// In order, but for a message whose partner has gone missing.
    InOrder,
    /// By origins that are at most this far apart.
    Within(Duration),
}

impl Pairing {
    /// Given every input's head, a test of whether one of them is to be dropped.
    pub(super) fn outdated(self, heads: &[Head]) -> impl Fn(&Head) -> bool + use<> {
        let last = heads.iter().map(|head| head.published).max();
        // An input that has no room would lose its message while an older one caught up.
        let can_wait = |head: &&Head| match self {
            Self::InOrder => !head.is_background && (head.has_room || Some(head.published) == last),
            Self::Within(_) => true,
        };
        let newest = heads.iter().filter(can_wait).map(|head| head.origin).max();
        move |head: &Head| {
            let Some(newest) = newest else { return false };
            let behind = newest.since(head.origin);
            match self {
                // Its successor has been sampled by now, or nearly.
                Self::InOrder => head
                    .period
                    .is_some_and(|period| !head.is_background && behind >= period - period / 4),
                Self::Within(tolerance) => {
                    let distance = |next: Time| newest.since(next).max(next.since(newest));
                    behind > tolerance || head.next.is_some_and(|next| distance(next) < behind)
                }
            }
        }
    }
}

/// The origins of a series of messages, for finding their period.
#[derive(Clone, Copy, Debug)]
pub(super) struct Rhythm([Time; 3]);

impl Rhythm {
    pub(super) const NONE: Self = Self([Time::DAWN; 3]);

    #[inline]
    pub(super) fn beat(&mut self, origin: Time) {
        self.0 = [origin, self.0[0], self.0[1]];
    }

    pub(super) fn has_begun(&self) -> bool {
        self.0[0] != Time::DAWN
    }

    /// The latest step from one to the next, unless the one before shows that they come irregularly.
    pub(super) fn period(&self) -> Option<Duration> {
        let step =
            |at: usize| (self.0[at + 1] != Time::DAWN).then(|| self.0[at].since(self.0[at + 1]));
        let steady = |last: &Duration| step(1).is_none_or(|step| step.abs_diff(*last) <= *last / 4);
        step(0).filter(|last| !last.is_zero()).filter(steady)
    }
}

/// What a fusion has learned from results whose inputs all had one origin: that they come from one
/// source, and its period. That holds without a chain, and across missing samples.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lockstep {
    last: Option<Time>,
    pub(super) period: Option<Duration>,
}

impl Lockstep {
    /// With one more result.
    pub(super) fn after(self, heads: &[Head]) -> Self {
        let mut origins = heads.iter().filter(|head| !head.is_background).map(|head| head.origin);
        let shared = origins.next().filter(|&first| origins.all(|origin| origin == first));
        let step = shared.zip(self.last).map(|(origin, last)| origin.since(last));
        let step = step.filter(|step| !step.is_zero());
        let period = step.map(|step| self.period.map_or(step, |period| period.min(step)));
        Self { last: shared, period }
    }
}

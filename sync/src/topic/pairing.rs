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
    pub(super) is_chained: bool,
    /// The time between the input's samples, if they come at a steady rate.
    pub(super) period: Option<Duration>,
    pub(super) memory: Memory,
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
        let timed = || heads.iter().filter(|head| !head.is_background).copied();
        let newest = heads.iter().map(|head| head.origin).max().unwrap_or(Time::DAWN);
        let roomy = timed().filter(|head| head.has_room).max_by_key(|head| head.origin);
        let last = timed().max_by_key(|head| head.published);
        move |head: &Head| match self {
            // An input without room would lose its message while a slower one caught up. So it
            // counts only against one that was waiting for it.
            Self::InOrder => {
                let awaited = last.filter(|last| head.published < last.published);
                roomy.into_iter().chain(awaited).any(|other| head.has_lost_its_partner_in(&other))
            }
            Self::Within(tolerance) => {
                let behind = newest.since(head.origin);
                behind > tolerance || head.next.is_some_and(|next| apart(next, newest) < behind)
            }
        }
    }
}

fn apart(one: Time, other: Time) -> Duration {
    one.since(other).max(other.since(one))
}

impl Head {
    /// Its input's memory, once it has been fused.
    pub(super) fn remember(&self, is_shared: bool) -> Memory {
        let Memory { last, was_shared, period } = self.memory;
        let step = last.filter(|_| was_shared && is_shared).map(|last| self.origin.since(last));
        let period =
            step.filter(|step| !step.is_zero()).map(|step| period.unwrap_or(step).min(step));
        Memory { last: Some(self.origin), was_shared: is_shared, period }
    }

    fn has_lost_its_partner_in(&self, other: &Self) -> bool {
        let Some((ours, theirs)) = self.memory.last.zip(other.memory.last) else { return false };
        if self.is_background || other.origin <= self.origin {
            return false;
        }
        let was_fused_with_another = self.is_chained && ours < theirs && theirs == self.origin;
        let period = self.period.filter(|_| self.is_chained).into_iter().chain(self.memory.period);
        let has_skipped = period.min().map(|period| period - period / 4).is_some_and(|sample| {
            let gain = other.origin.since(theirs).saturating_sub(self.origin.since(ours));
            apart(ours, theirs) < sample && gain >= sample
        });
        was_fused_with_another || has_skipped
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

/// What one input remembers of a fusion's results.
#[derive(Clone, Copy, Debug, Default)]
pub struct Memory {
    /// Its origin in the last.
    last: Option<Time>,
    /// All inputs had that origin.
    was_shared: bool,
    /// Known once two in a row had a single origin each: the inputs then come from one source, which
    /// has this period. That holds without a chain, and across missing samples.
    period: Option<Duration>,
}

/// Whether the inputs of a result have one origin.
pub(super) fn share_an_origin(heads: &[Head]) -> bool {
    let mut origins = heads.iter().filter(|head| !head.is_background).map(|head| head.origin);
    origins.next().is_some_and(|first| origins.all(|origin| origin == first))
}

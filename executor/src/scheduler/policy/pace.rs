//! What a thread decides by itself: whether a poll will be brief, when to scan the other workers'
//! queues, what to pull from them, and when the policy must be told.

use std::time::Duration;

use presync_sync::__host::Time;

use super::event::{Poll, Rank, Signs};
use super::share::Lane;
use crate::scheduler::constants::{BRIEF, HEAVY, ORDER_LAG, POLLS_REMEMBERED, SCAN};

/// A bit for each of a task's latest polls that was long, below one that says it has made any.
/// Above that is a bit for each of the last four that was heavy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct History(pub u32);

impl History {
    const NEW: Self = Self(0);
    const KNOWN: u32 = 1 << POLLS_REMEMBERED;
    const HEAVY_SHIFT: u32 = POLLS_REMEMBERED + 1;

    #[inline]
    pub(crate) fn is_brief(self) -> bool {
        let long = self.0 % Self::KNOWN;
        self != Self::NEW && long & long.wrapping_sub(1) == 0
    }

    #[inline]
    pub(crate) fn has_long_poll(self) -> bool {
        self.0 % Self::KNOWN != 0
    }

    #[inline]
    pub(crate) fn lane(self) -> Lane {
        // One alone is usually a brief poll that lost its core.
        let heavy = self.0 >> Self::HEAVY_SHIFT;
        if heavy & heavy.wrapping_sub(1) == 0 { Lane::Light } else { Lane::Heavy }
    }

    /// A long first poll counts twice for the next two polls, since nothing speaks against it.
    #[inline]
    pub(crate) fn after(self, poll: Duration) -> Self {
        let long = poll > BRIEF;
        let earlier = if self == Self::NEW { u32::from(long) * (Self::KNOWN >> 3) } else { self.0 };
        let longs = ((earlier << 1) | u32::from(long)) % Self::KNOWN;
        let heavy = u32::from(poll > HEAVY);
        let earlier = if self == Self::NEW { heavy } else { self.0 >> Self::HEAVY_SHIFT };
        let heavies = ((earlier << 1) | heavy) & 0b1111;
        Self((heavies << Self::HEAVY_SHIFT) | Self::KNOWN | longs)
    }
}

/// What a thread must tell the policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum News {
    None,
    /// A task relies on a poll being brief, so looks must be quick.
    Kept,
    /// The policy must decide afresh.
    Change,
    /// A task has waited behind brief polls for long enough.
    Overdue,
}

impl News {
    /// For a poll in progress whose deadline has changed.
    pub(crate) fn of_new_deadline(poll: Poll, signs: Signs) -> Self {
        match (poll.expected_brief, signs.watched) {
            (false, _) => Self::Change,
            (true, false) => Self::Kept,
            (true, true) => Self::None,
        }
    }
}

/// What has made a task ready.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Waker {
    /// A poll that is expected to be brief. Its thread can take one task sooner than another could.
    Brief,
    /// A long poll that has made many tasks ready.
    Burst,
    Other,
}

impl Waker {
    /// Whether the task that is the poll's `woken`th can wait out of other threads' sight.
    #[inline]
    pub(crate) fn hands_off(
        self,
        signs: Signs,
        woken: u32,
        queue_is_empty: impl Fn() -> bool,
    ) -> bool {
        self == Self::Brief && woken == 1 && signs.watched && (!signs.free || queue_is_empty())
    }
}

/// Where a task has landed in its queue.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Queued {
    pub deadline: Time,
    pub is_first: bool,
    pub is_alone: bool,
}

impl Queued {
    /// A job that is not first needs no word: whoever takes the first will find it.
    #[inline]
    pub(crate) fn news(self, waker: Waker, signs: Signs) -> News {
        let is_job = !self.deadline.is_never();
        match waker {
            Waker::Other if signs.free || (is_job && self.is_first) => News::Change,
            Waker::Brief if signs.free && !self.is_alone => News::Change,
            Waker::Burst if signs.free => News::Change,
            Waker::Brief | Waker::Burst if !signs.watched && (signs.free || is_job) => News::Kept,
            _ => News::None,
        }
    }
}

/// All the workers, as a thread sees them when it has scanned and taken its next task.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Survey {
    /// The first of all the tasks that still wait.
    pub first: Option<Rank>,
    /// The latest deadline among the other workers' long polls, or `DAWN`.
    pub latest_long_poll: Time,
}

impl Survey {
    pub(crate) fn news(self, poll: Poll, signs: Signs) -> News {
        let (long, job) = (!poll.expected_brief, !poll.deadline.is_never());
        let neglected = self.first.is_some_and(|first| {
            let could_run = signs.free || first.deadline < self.latest_long_poll;
            could_run && (long || poll.began.since(first.turn) > BRIEF)
        });
        if neglected && !long {
            News::Overdue
        } else if neglected || (long && job && (signs.contested || !signs.watched)) {
            News::Change
        } else if !long && !signs.watched && self.first.is_some_and(|it| !it.deadline.is_never()) {
            News::Kept
        } else {
            News::None
        }
    }
}

/// One thread's memory of its polls.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    next_scan: Time,
    /// The latest deadline that it has polled since its last scan.
    latest: Time,
    /// That scan had to leave a task with this deadline behind.
    left_behind: Time,
    /// The first polls of the tasks that it has started since it was called.
    new_tasks: History,
}

impl Pace {
    pub(crate) const FRESH: Self = Self {
        next_scan: Time::DAWN,
        latest: Time::DAWN,
        left_behind: Time::NEVER,
        new_tasks: History::NEW,
    };

    /// For a thread that has been called. What it knew of new tasks holds only if it has not rested.
    pub(crate) fn resumed(self, now: Time) -> Self {
        let rested = now.since(self.next_scan) > ORDER_LAG;
        Self { new_tasks: if rested { History::NEW } else { self.new_tasks }, ..Self::FRESH }
    }

    /// Notes that a poll has ended. `history` is what its task had before.
    #[inline]
    pub(crate) fn polled(mut self, poll: Poll, history: History, now: Time) -> Self {
        self.latest = self.latest.max(poll.deadline);
        if history == History::NEW {
            self.new_tasks = self.new_tasks.after(now.since(poll.began));
        }
        self
    }

    #[inline]
    pub(crate) fn expects_brief(&self, history: History) -> bool {
        history.is_brief() || (history == History::NEW && self.new_tasks.is_brief())
    }

    /// `next` is the first task of the thread's own queue. A long poll always follows a scan, so it
    /// is always of the most urgent task.
    #[inline]
    pub(crate) fn must_scan(&self, next: Option<(Rank, History)>, now: Time) -> bool {
        now >= self.next_scan
            || next.is_none_or(|(rank, history)| {
                rank.deadline > self.left_behind || !self.expects_brief(history)
            })
    }

    /// A scan pulls the tasks that rank before this: those more urgent than the thread's next task
    /// or one that it has just polled, and equals that have waited clearly longer.
    pub(crate) fn bar(&self, next: Option<Rank>) -> Rank {
        match next {
            None => Rank::LAST,
            Some(next) if self.latest > next.deadline => {
                Rank { deadline: self.latest, turn: Time::DAWN }
            }
            Some(Rank { deadline, turn }) => {
                let turn = turn.nanos().saturating_sub(ORDER_LAG.as_nanos() as i64);
                Rank { deadline, turn: Time::from_nanos(turn) }
            }
        }
    }

    /// `left` is the first task that is still in another queue.
    pub(crate) fn scanned(&mut self, bar: Rank, left: Option<Rank>, now: Time) {
        (self.next_scan, self.latest) = (now + SCAN, Time::DAWN);
        self.left_behind = left.filter(|left| *left < bar).map_or(Time::NEVER, |it| it.deadline);
    }
}

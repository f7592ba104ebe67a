//! What the policy knows of one thread.

use std::time::Duration;

use presync_sync::__host::Time;

use super::event::{Call, Kind, Order, Poll, Wanted};
use super::share::Origin;
use crate::os::Sighting;
use crate::scheduler::constants::{BLOCKED_AFTER, BRIEF, ORDER_LAG};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    /// No thread has this number.
    Absent,
    Idle,
    Called(Call),
    Polling,
    /// It runs code that the pool did not choose: a library's task, or whatever a guest does.
    Foreign,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sleep {
    Awake,
    /// It has been found asleep at each look since this time. It leaves its core to others.
    Since(Time),
    /// That has lasted, so it has also lost its worker.
    Blocked,
}

#[derive(Clone, Debug)]
pub(super) struct Thread {
    pub kind: Kind,
    pub state: State,
    /// When it last went to sleep for lack of work, or woke from that.
    pub since: Time,
    /// The worker that it has, or last had.
    pub worker: usize,
    pub poll: Poll,
    pub sleep: Sleep,
    /// It is inside `block_in_place` or `spawn_blocking`, and so needs no worker.
    pub aside: bool,
    /// It has lost its worker during this poll.
    pub has_blocked: bool,
    /// When its poll began, or came back from `block_in_place`.
    pub running_since: Time,
    pub stalled: bool,
    pub core: Option<usize>,
    located: Time,
    pub sighted: Time,
    /// It was moved to a core that it shares, and is owed one of its own.
    pub displaced: bool,
    pub unmovable: bool,
    pub hastened: bool,
    /// It runs a long job, and is believed to have a core to itself.
    pub alone: bool,
    /// Its processor time at the latest look in this poll.
    pub timed: Option<(Duration, Time)>,
    /// When a look last found that it had not had its core to itself.
    pub slowed: Time,
    pub wanted: Wanted,
    /// At most one of each kind, in the order in which they are carried out.
    orders: [Option<Order>; 5],
    /// Spares each decision from reading them all.
    may_have_orders: bool,
}

impl Thread {
    pub(super) fn new(kind: Kind, state: State, now: Time) -> Self {
        Self {
            kind,
            state,
            since: now,
            worker: 0,
            poll: Poll::background(now),
            sleep: Sleep::Awake,
            aside: false,
            has_blocked: false,
            running_since: now,
            stalled: false,
            core: None,
            located: Time::DAWN,
            sighted: Time::DAWN,
            displaced: false,
            unmovable: false,
            hastened: false,
            alone: false,
            timed: None,
            slowed: Time::DAWN,
            wanted: Wanted::default(),
            orders: [None; 5],
            may_have_orders: false,
        }
    }

    pub(super) fn is_own(&self) -> bool {
        self.state != State::Absent && matches!(self.kind, Kind::Permanent | Kind::Extra)
    }

    pub(super) fn is_busy(&self) -> bool {
        !matches!(self.state, State::Absent | State::Idle)
    }

    pub(super) fn is_called(&self) -> bool {
        matches!(self.state, State::Called(_))
    }

    pub(super) fn has_worker(&self) -> bool {
        self.is_called() || (self.state == State::Polling && !self.aside && !self.is_blocked())
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.sleep == Sleep::Blocked
    }

    /// Whether it counts against the limit of standby threads. If polls that have blocked, or that
    /// began in a window, did, they could leave none for an urgent job.
    pub(super) fn is_counted(&self) -> bool {
        !self.has_blocked && !matches!(self.poll.origin, Origin::Share(_))
    }

    /// Whether it wants a core.
    pub(super) fn can_run(&self) -> bool {
        self.is_busy() && self.sleep == Sleep::Awake
    }

    pub(super) fn is_job(&self) -> bool {
        !self.poll.deadline.is_never()
    }

    /// Whether its poll can still be expected to end in a moment. It may have lost its core for one.
    pub(super) fn is_brief(&self, now: Time) -> bool {
        self.poll.expected_brief && now.since(self.poll.began) <= ORDER_LAG
    }

    pub(super) fn is_long_job(&self, now: Time) -> bool {
        self.is_job() && !self.is_brief(now)
    }

    /// Whether it sleeps on `job`'s core, and seems to wake there between looks.
    pub(super) fn naps_beside(&self, job: &Self, now: Time) -> bool {
        let wakes = !self.is_blocked() || now.since(job.slowed) < BLOCKED_AFTER;
        self.sleep != Sleep::Awake && !self.wanted.held && self.core == job.core && wakes
    }

    /// Whether it has been busy, or will be, for long enough that its core matters.
    pub(super) fn is_settled(&self, now: Time) -> bool {
        !self.poll.expected_brief || now.since(self.since) > ORDER_LAG
    }

    pub(super) fn enter(&mut self, state: State, now: Time) {
        if !self.is_busy() || state == State::Idle {
            (self.orders[3], self.hastened) = (None, false);
            (self.since, self.displaced, self.unmovable) = (now, false, false);
        }
        self.state = state;
        self.aside = false;
        self.begin(Poll::background(now));
    }

    pub(super) fn return_from_blocking(&mut self, now: Time) {
        self.running_since = now;
        (self.aside, self.sleep, self.wanted.held) = (false, Sleep::Awake, false);
    }

    pub(super) fn observe(&mut self, poll: Poll) {
        if poll.began == self.poll.began { self.poll = poll } else { self.begin(poll) }
    }

    fn begin(&mut self, poll: Poll) {
        (self.poll, self.timed, self.stalled, self.running_since) = (poll, None, false, poll.began);
        // A poll may be first seen after it has said that it blocks.
        if !self.aside {
            (self.sleep, self.has_blocked) = (Sleep::Awake, false);
        }
    }

    /// Ignores news that is older than what is known.
    pub(super) fn locate(&mut self, core: Option<usize>, at: Time) {
        if at >= self.located {
            (self.core, self.located) = (core, at);
        }
    }

    pub(super) fn sight(&mut self, sighting: Sighting, at: Time, blocked_after: Duration) {
        if at < self.poll.began || !self.is_busy() || self.wanted.held {
            return;
        }
        if sighting.core.is_some() {
            self.locate(sighting.core, at);
        }
        // A paused thread is not sighted, so this one's pause has ended or never began.
        self.set_paused(None);
        self.sleep = match self.sleep {
            _ if sighting.runnable || self.is_called() => Sleep::Awake,
            Sleep::Awake => Sleep::Since(at),
            Sleep::Since(since) if at.since(since) < blocked_after => Sleep::Since(since),
            Sleep::Since(_) | Sleep::Blocked => Sleep::Blocked,
        };
        self.has_blocked |= self.is_blocked();
    }

    /// Says whether it is known to have had its core since the last look.
    pub(super) fn time(&mut self, used: Duration, at: Time) -> bool {
        let Some((before, then)) = self.timed.replace((used, at)) else { return false };
        let kept_core = at.since(then).saturating_sub(used.saturating_sub(before)) <= BRIEF;
        if !kept_core {
            self.slowed = at;
        }
        kept_core
    }

    pub(super) fn set_paused(&mut self, limit: Option<Duration>) {
        if std::mem::replace(&mut self.wanted.paused, limit.is_some()) != limit.is_some() {
            self.orders[4] = None;
            self.order(limit.map_or(Order::Resume, Order::Pause));
        }
    }

    pub(super) fn order(&mut self, order: Order) {
        let step = match order {
            Order::Shift(_) => 0,
            Order::Resume => 1,
            Order::Wake(_) | Order::Hasten => 2,
            Order::Move { .. } => 3,
            Order::Pause(_) => 4,
        };
        (self.orders[step], self.may_have_orders) = (Some(order), true);
    }

    pub(super) fn orders(&self) -> impl Iterator<Item = &Order> {
        self.orders.iter().take(if self.may_have_orders { usize::MAX } else { 0 }).flatten()
    }

    pub(super) fn take_order(&mut self, can: impl Fn(&Order) -> bool) -> Option<Order> {
        self.may_have_orders = self.may_have_orders && self.orders.iter().any(Option::is_some);
        let orders = self.may_have_orders.then_some(&mut self.orders)?;
        orders.iter_mut().find(|order| order.as_ref().is_some_and(&can))?.take()
    }
}

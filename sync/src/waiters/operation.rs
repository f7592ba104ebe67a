//! The protocol's state for one lock, and what every operation on it ends with: offers, inheritance
//! and the alarm.

use std::collections::BTreeSet;
use std::sync::Arc;

use slab::Slab;

use super::party::Party;
use super::plain::Plain;
use super::step_up::Moved;
use super::{Core, Event, Front, Holding, Observer, Requester, Ticket};
use crate::job::{Effect, Effects, LockInfo, TaskId};
use crate::protocol::{Arbiter, Callers, Key};
use crate::sys::atomic::Ordering::Release;
use crate::time::{Alarm, Now, Time};

pub(crate) struct State {
    pub arbiter: Arbiter<Party>,
    pub closed: bool,
    pub holdings: Slab<Holding>,
    /// Entries that are requests, not claims.
    pub requests: usize,
    pub name: Option<Arc<str>>,
    /// It has a name, a patience or declared holds, and stays with its lock.
    pub has_settings: bool,
    /// Its holds are as declared, and nothing is learned of its nests.
    pub(super) trusts_declarations: bool,
    /// By node of the plain queue, as it was when the lock stepped up.
    pub(super) moved: Vec<Moved>,
    pub(super) leased_to: Option<Requester>,
    /// The holding that the last lease became.
    pub(super) ended_lease: Ticket,
    /// The deadline that every holder has been lent.
    pub(super) lent: Time,
    /// Each task's claims, but for shadows.
    pub(super) claims: BTreeSet<(TaskId, Key)>,
    /// Locks with a request whose nest includes this one, and how many such requests.
    pub(super) neighbours: Vec<(Arc<Core>, usize)>,
    pub(super) callers: Callers,
    /// `None` while it is being told something.
    pub observer: Option<Box<dyn Observer>>,
    alarm: Option<Alarm>,
}

/// The state, locked for one operation.
pub(crate) struct Operation<'a> {
    pub state: &'a mut State,
    pub core: &'a Arc<Core>,
    pub effects: &'a mut Effects,
    pub now: Now,
    pub(super) plain: &'a mut Plain,
    pub(super) front: Option<Front<'a>>,
    /// An entry that may have been the true source of `lent` is gone or less urgent.
    pub(super) weakened: bool,
    /// Permits were given back, so the requests that go on waiting have been refused.
    pub(super) released: bool,
}

impl State {
    pub(super) fn new(observer: Box<dyn Observer>) -> Box<Self> {
        Box::new(Self {
            arbiter: Arbiter::new(0),
            closed: false,
            holdings: Slab::new(),
            requests: 0,
            name: None,
            has_settings: false,
            trusts_declarations: false,
            moved: Vec::new(),
            leased_to: None,
            ended_lease: Ticket::NONE,
            lent: Time::NEVER,
            claims: BTreeSet::new(),
            neighbours: Vec::new(),
            callers: Callers::default(),
            observer: Some(observer),
            alarm: None,
        })
    }

    pub(crate) fn info(&self, core: &Core) -> LockInfo {
        LockInfo {
            id: core.id.into(),
            kind: core.kind,
            name: self.name.clone(),
            created: core.created,
        }
    }
}

impl<'a> Operation<'a> {
    #[inline]
    pub(super) fn new(
        core: &'a Arc<Core>,
        state: &'a mut State,
        plain: &'a mut Plain,
        front: Option<Front<'a>>,
        effects: &'a mut Effects,
    ) -> Self {
        let now = Now::default();
        Self { state, core, effects, now, plain, front, weakened: false, released: false }
    }

    pub(crate) fn info(&self) -> LockInfo {
        self.state.info(self.core)
    }

    #[inline]
    pub(super) fn conclude(&mut self) {
        self.make_offers(None);
        self.lend();
        self.tell(Event::Concluded { released: self.released });
        self.arm();
    }

    /// Keeps the truth here for good, where holds are measured and claims can reach it.
    pub(crate) fn start_measuring(&mut self) {
        // In this order, so that a thread that sees the flag also sees who holds the lock.
        self.publish_occupant();
        self.core.measured.store(true, Release);
    }

    /// Wakes those whom the rules now allow, except the request that is being polled.
    #[inline]
    pub(super) fn make_offers(&mut self, polled: Option<Key>) {
        loop {
            let Self { state, core, effects, now, .. } = self;
            self.weakened |= state.arbiter.settle(now, |key, party| {
                if Some(key) != polled {
                    party.wake_once(core, key, effects);
                }
            });
            let Some(promotion) = self.state.arbiter.take_promotion() else { return };
            self.promote(promotion);
        }
    }

    /// Rule 3: every holder inherits from the most urgent entry that they are in the way of.
    #[inline]
    pub(super) fn lend(&mut self) {
        let arbiter = &self.state.arbiter;
        let lender = arbiter.obstructed();
        let new = lender.map_or(Time::NEVER, |key| arbiter.rank(key).urgency);
        let old = std::mem::replace(&mut self.state.lent, new);
        // What is left may be only the lost deadline, come back round a cycle.
        let doubtful = std::mem::take(&mut self.weakened)
            && lender.and_then(|key| arbiter.party(key).job()).is_some_and(|job| new < job.own());
        if old != new || doubtful {
            for job in
                self.state.holdings.iter().filter_map(|(_, holding)| holding.who.job.as_ref())
            {
                job.borrow(old, new, self.effects);
            }
        }
    }

    /// Makes sure that the lock is looked at when time alone could change something.
    #[inline]
    fn arm(&mut self) {
        let state = &*self.state;
        // With nobody to refuse or to lend to, a claim can lapse at the next operation instead.
        if state.requests == 0 && state.holdings.is_empty() {
            return;
        }
        let observer = state.observer.as_ref().map_or(Time::NEVER, |observer| observer.due());
        let at = state.arbiter.next_alarm().min(observer);
        let alarm = state.alarm.as_ref().filter(|alarm| !alarm.is_orphaned());
        if at < alarm.map_or(Time::NEVER, Alarm::at) {
            self.disarm();
            self.state.alarm = Some(Alarm::new(at, Arc::clone(self.core).into()));
        }
    }

    pub(super) fn disarm(&mut self) {
        if let Some(alarm) = self.state.alarm.take() {
            self.effects.push(Effect::DropAlarm(alarm));
        }
    }

    /// Has the locks that share a nest with this one look at their requests again.
    pub(super) fn tell_neighbours(&mut self) {
        for (neighbour, _) in &self.state.neighbours {
            self.effects.push(Effect::Settle(Arc::clone(neighbour) as _));
        }
    }
}

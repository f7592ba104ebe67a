//! The beginning and the end of a holding.

use std::sync::Arc;
use std::time::Duration;

use super::nest::Nest;
use super::seat::Holder;
use super::ticket::Whereabouts;
use super::{Asked, Branch, Event, Operation, Requester, Terms, Ticket};
use crate::job::Effect;
use crate::protocol::Extent;
use crate::time::Time;

/// Who has permits. The job is a hint for scheduling and reports: the guard may have moved.
#[derive(Clone, Debug)]
pub(crate) struct Holding {
    pub who: Requester,
    /// The guard is of a kind that is often sent to another task.
    pub owned: bool,
    pub declared: Option<Duration>,
    pub(super) nest: Option<Arc<Nest>>,
    begins_nest: bool,
    permits: usize,
    /// `NEVER` if the hold is not measured.
    since: Time,
    forced: bool,
}

impl Holding {
    #[inline]
    pub(super) fn new(who: Requester, permits: u32, owned: bool) -> Self {
        Self {
            who,
            owned,
            declared: None,
            nest: None,
            begins_nest: false,
            permits: permits as usize,
            since: Time::NEVER,
            forced: false,
        }
    }
}

impl Operation<'_> {
    /// Takes over the holder of a seat or lease that had so many permits.
    pub(super) fn adopt_holder(&mut self, holder: Holder, permits: usize) -> Ticket {
        let (permits, owned) = (holder.permits(permits), holder.owned);
        self.state.arbiter.remove_permits(permits as usize);
        self.begin_holding(Holding::new(holder.into(), permits, owned))
    }

    /// Records a grant whose permits the arbiter has already given.
    pub(super) fn grant(
        &mut self,
        who: Requester,
        urgency: Time,
        terms: &Terms,
        asked: &Asked,
        branch: Branch,
        forced: bool,
    ) -> Ticket {
        // A claimant that finds the lock free has passed nobody: it has only ended a gap.
        let claimed =
            self.answer_claims(&who, branch) || self.state.arbiter.expects_event_of(who.task.0);
        let ends_gap = claimed && self.state.holdings.is_empty();
        if !ends_gap && terms.permits > 0 {
            self.state.arbiter.note_grant(urgency, asked.at, &mut self.now);
            for (neighbour, _) in &self.state.neighbours {
                let (neighbour, now) = (Arc::clone(neighbour), self.now.get());
                self.effects.call(move || {
                    neighbour.operate(|lock| lock.state.arbiter.note_grant_in_nest(urgency, now))
                });
            }
        }
        if asked.at.is_never() && self.may_lease(&who, terms) {
            return self.give_lease(who);
        }
        let wait = (!asked.at.is_never()).then(|| self.now.get().since(asked.at));
        self.tell(Event::Granted { who: &who, wait, tolerance: terms.tolerance() });
        let mut holding = Holding::new(who, terms.permits, terms.owned);
        if self.effects.watching.locks || terms.hold().is_some() || self.core.is_measured() {
            holding.since = self.now.get();
        }
        if let Some(plan) = &asked.plan {
            (holding.nest, holding.begins_nest) = (Some(Arc::clone(&plan.nest)), plan.begins);
        }
        (holding.declared, holding.forced) = (terms.hold(), forced);
        self.begin_holding(holding)
    }

    #[inline]
    fn begin_holding(&mut self, holding: Holding) -> Ticket {
        // Before the new holder counts, so that it is not lent the deadline of its own request.
        self.lend();
        if let Some(job) = holding.who.job.as_ref().filter(|_| !self.state.lent.is_never()) {
            job.borrow(Time::NEVER, self.state.lent, self.effects);
        }
        let index = self.state.holdings.insert(holding);
        self.holders_changed();
        Ticket::to(Whereabouts::Protocol(index))
    }

    /// Ends a holding and returns its permits, for the caller to give back or forget.
    pub(crate) fn end_holding(&mut self, mut ticket: Ticket) -> usize {
        let index = self.holding_of(&mut ticket);
        let holding = self.remove_holding(index);
        if !holding.since.is_never() {
            self.measure(&holding);
        }
        self.released = true;
        self.state.arbiter.note_release(holding.who.task.0);
        self.discard(holding)
    }

    #[inline]
    fn remove_holding(&mut self, index: usize) -> Holding {
        let holding = self.state.holdings.remove(index);
        if self.state.holdings.is_empty() && self.state.holdings.capacity() > 4 {
            // Otherwise a walk over the holders would cost as much as it did at their peak.
            self.state.holdings.clear();
        }
        if let Some(job) = holding.who.job.as_ref().filter(|_| !self.state.lent.is_never()) {
            job.borrow(self.state.lent, Time::NEVER, self.effects);
        }
        self.holders_changed();
        holding
    }

    #[inline]
    fn discard(&mut self, holding: Holding) -> usize {
        if let Some(nest) = holding.nest {
            self.effects.drop_later(nest);
        }
        if let Some(job) = holding.who.job {
            self.effects.push(Effect::DropJob(job));
        }
        holding.permits
    }

    #[inline]
    fn holders_changed(&mut self) {
        self.tell(Event::HoldersChanged);
        if self.core.is_measured() {
            self.publish_occupant();
            self.tell_neighbours();
        }
    }

    /// Turns a writer's holding into a reader's.
    pub(crate) fn keep_one_permit(&mut self, ticket: &mut Ticket) {
        let index = self.holding_of(ticket);
        let permits = std::mem::replace(&mut self.state.holdings[index].permits, 1);
        self.state.arbiter.add_permits(permits - 1);
    }

    /// Moves some of a holding's permits to a new one.
    pub(crate) fn split(&mut self, ticket: &mut Ticket, permits: usize) -> Ticket {
        let index = self.holding_of(ticket);
        self.state.holdings[index].permits -= permits;
        let part = Holding { permits, since: Time::NEVER, ..self.state.holdings[index].clone() };
        self.begin_holding(part)
    }

    /// Moves all of one holding's permits to another.
    pub(crate) fn merge(&mut self, into: &mut Ticket, from: Ticket) {
        let permits = self.end_holding(from);
        let index = self.holding_of(into);
        self.state.holdings[index].permits += permits;
    }

    /// The lock is being dropped, so any holding left is of a forgotten guard.
    pub(crate) fn evict_holders(&mut self) {
        let indices: Vec<usize> = self.state.holdings.iter().map(|(index, _)| index).collect();
        for index in indices {
            let holding = self.remove_holding(index);
            self.discard(holding);
        }
        self.disarm();
    }

    /// Learns from a finished hold.
    #[inline(never)]
    fn measure(&mut self, holding: &Holding) {
        let (now, caller) = (self.now.get(), holding.who.caller());
        let held = now.since(holding.since);
        let Holding { who, since, forced, .. } = holding;
        if holding.declared.is_none() && self.core.is_measured() {
            self.learn(caller, who.task.0, Extent::Hold, held, *forced);
        }
        match holding.nest.as_ref().filter(|_| holding.begins_nest) {
            Some(nest) if Arc::strong_count(nest) > 1 => {
                nest.outlives_first(self.core, who, *since, *forced)
            }
            // An earlier nest that did outlive its first guard may be why this one needed patience.
            Some(_) if *forced => {
                self.learn(caller, who.task.0, Extent::Nest, Duration::ZERO, true)
            }
            _ => {}
        }
        self.tell(Event::Released { holding, held });
    }
}

//! The beginning and the end of a holding.

use std::sync::Arc;
use std::time::Duration;

use super::Terms;
use super::core::Operation;
use super::nest::Nest;
use super::waiter::{Asked, Requester};
use super::word::Holder;
use crate::effects::Effect;
use crate::job::{Job, TaskId, TaskInfo};
use crate::sys::Site;
use crate::time::Time;
use crate::trace;

/// Names a guard's holding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket(usize);

impl Ticket {
    /// The holding that began in the word, or as a lease.
    pub(super) const WORD: Self = Self(usize::MAX);
    /// No holding: its permits have gone elsewhere.
    pub(crate) const NONE: Self = Self(usize::MAX - 1);
}

/// Who has permits. The job is a hint for scheduling and reports: the guard may have moved.
#[derive(Clone, Debug)]
pub(super) struct Holding {
    pub job: Option<Arc<Job>>,
    pub task: TaskId,
    pub site: Site,
    /// The guard is of a kind that is often sent to another task.
    pub owned: bool,
    pub nest: Option<Arc<Nest>>,
    permits: usize,
    /// `NEVER` if the hold is not measured.
    since: Time,
    declared: Option<Duration>,
    forced: bool,
    answered_claim: bool,
}

impl Holding {
    #[inline]
    fn new(who: Requester, permits: u32, owned: bool) -> Self {
        Self {
            job: who.job,
            task: who.task,
            site: who.site,
            owned,
            nest: None,
            permits: permits as usize,
            since: Time::NEVER,
            declared: None,
            forced: false,
            answered_claim: false,
        }
    }

    pub(super) fn info(&self) -> TaskInfo {
        self.job.as_ref().map_or_else(|| TaskInfo::foreign(self.task), |job| job.info())
    }
}

impl Operation<'_> {
    /// Takes over the holder that the word named.
    pub(super) fn adopt(&mut self, permits: u32, holder: Holder, site: Site) {
        let task = holder.job.as_ref().map_or(TaskId::UNKNOWN, |job| job.id());
        self.state.arbiter.remove_permits(permits as usize);
        let who = Requester { job: holder.job, task, site };
        let ticket = self.begin_holding(Holding::new(who, permits, holder.owned));
        self.state.adopted = Some(ticket.0);
    }

    /// Records a grant whose permits the arbiter has already given.
    pub(super) fn grant(
        &mut self,
        who: Requester,
        terms: &Terms,
        asked: &Asked,
        forced: bool,
    ) -> Ticket {
        let answered_claim = self.answer_claims(&who);
        let wait = (!asked.at.is_never()).then(|| self.now.get().since(asked.at));
        let traced = self.effects.watching.locks;
        if let Some(wait) = wait.filter(|wait| !wait.is_zero()) {
            if self.state.keeps_histograms {
                self.state.stats.wait.record(wait);
            }
            if let Some(job) = &who.job {
                self.effects.push(Effect::Waited(Arc::clone(job), wait));
            }
            if let Some(tolerance) = terms.tolerance().filter(|&tolerance| wait > tolerance) {
                self.state.stats.broken_tolerances += 1;
                let (lock, task, site) = (self.state.info.clone(), who.info(), who.site);
                self.effects
                    .warn(move || trace::broken_tolerance(&lock, &task, site, wait, tolerance));
            }
        }
        if traced {
            let (lock, task, site) = (self.state.info.clone(), who.info(), who.site);
            self.effects.call(move || trace::grant(&lock, &task, site, wait.unwrap_or_default()));
        }
        let mut holding = Holding::new(who, terms.permits, terms.owned);
        if traced || terms.hold().is_some() || self.core.is_measured() {
            holding.since = self.now.get();
        }
        holding.nest = asked.plan.as_ref().map(|plan| Arc::clone(&plan.nest));
        (holding.declared, holding.forced) = (terms.hold(), forced);
        holding.answered_claim = answered_claim;
        self.begin_holding(holding)
    }

    #[inline]
    fn begin_holding(&mut self, holding: Holding) -> Ticket {
        // Before the new holder counts, so that it is not lent the deadline of its own request.
        self.lend();
        if let Some(job) = holding.job.as_ref().filter(|_| !self.state.lent.is_never()) {
            job.borrow(Time::NEVER, self.state.lent, self.effects);
        }
        let index = self.state.holdings.insert(holding);
        self.holders_changed();
        Ticket(index)
    }

    /// Ends a holding and returns its permits, for the caller to give back or forget.
    pub(crate) fn end_holding(&mut self, ticket: Ticket) -> usize {
        let holding = self.remove_holding(ticket);
        if !holding.since.is_never() {
            self.measure(&holding);
        }
        if self.core.is_measured() || self.state.arbiter.has_claims() {
            self.state.arbiter.released(holding.answered_claim, &mut self.now);
        }
        self.released = true;
        self.discard(holding)
    }

    #[inline]
    fn remove_holding(&mut self, ticket: Ticket) -> Holding {
        let index = self.index_of(ticket);
        self.state.adopted.take_if(|adopted| *adopted == index);
        let holding = self.state.holdings.remove(index);
        if self.state.holdings.is_empty() && self.state.holdings.capacity() > 4 {
            // Otherwise a walk over the holders would cost as much as it did at their peak.
            self.state.holdings.clear();
        }
        if let Some(job) = holding.job.as_ref().filter(|_| !self.state.lent.is_never()) {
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
        if let Some(job) = holding.job {
            self.effects.push(Effect::DropJob(job));
        }
        holding.permits
    }

    #[inline]
    fn index_of(&self, ticket: Ticket) -> usize {
        match ticket {
            Ticket::WORD => self.state.adopted.expect("the core adopted the word's holder"),
            Ticket(index) => index,
        }
    }

    #[inline]
    fn holders_changed(&mut self) {
        self.state.watch.note_progress();
        if self.core.is_measured() {
            self.publish_occupant();
            self.tell_neighbours();
        }
    }

    /// Turns a writer's holding into a reader's.
    pub(crate) fn keep_one_permit(&mut self, ticket: Ticket) {
        let index = self.index_of(ticket);
        let permits = std::mem::replace(&mut self.state.holdings[index].permits, 1);
        self.state.arbiter.add_permits(permits - 1);
    }

    /// Moves some of a holding's permits to a new one.
    pub(crate) fn split(&mut self, ticket: Ticket, permits: usize) -> Ticket {
        let index = self.index_of(ticket);
        self.state.holdings[index].permits -= permits;
        let part = Holding { permits, since: Time::NEVER, ..self.state.holdings[index].clone() };
        self.begin_holding(part)
    }

    /// Moves all of one holding's permits to another.
    pub(crate) fn merge(&mut self, into: Ticket, from: Ticket) {
        let permits = self.end_holding(from);
        let index = self.index_of(into);
        self.state.holdings[index].permits += permits;
    }

    /// The lock is being dropped, so any holding left is of a forgotten guard.
    pub(super) fn evict_holders(&mut self) {
        let tickets: Vec<Ticket> = self.state.holdings.iter().map(|(at, _)| Ticket(at)).collect();
        for ticket in tickets {
            let holding = self.remove_holding(ticket);
            self.discard(holding);
        }
    }

    /// Learns from a finished hold, and reports the promises that it broke.
    #[inline(never)]
    fn measure(&mut self, holding: &Holding) {
        let (now, site) = (self.now.get(), holding.site);
        let held = now.since(holding.since);
        if self.state.keeps_histograms {
            self.state.stats.hold.record(held);
        }
        if let Some(job) = &holding.job {
            self.effects.push(Effect::Held(Arc::clone(job), held));
        }
        match holding.declared {
            Some(declared) if held > declared => {
                self.state.stats.broken_holds += 1;
                let (lock, task) = (self.state.info.clone(), holding.info());
                self.effects.warn(move || trace::broken_hold(&lock, &task, site, held, declared));
            }
            None if self.core.is_measured() => {
                if holding.forced {
                    self.state.holds.forget(site);
                }
                self.state.holds.record(site, holding.task, held, now);
            }
            _ => {}
        }
        if self.state.arbiter.has_claims() {
            self.report_broken_claim(holding, now);
        }
        if self.effects.watching.locks {
            let (lock, task) = (self.state.info.clone(), holding.info());
            self.effects.call(move || trace::unlock(&lock, &task, site, held));
        }
    }
}

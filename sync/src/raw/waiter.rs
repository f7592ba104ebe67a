//! Who stands behind an entry, and how a request joins, waits in and leaves the queue.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::claim::Purpose;
use super::core::Operation;
use super::futurelock::Nudge;
use super::nest::Plan;
use super::{Claim, Closed, Terms, Ticket};
use crate::effects::Effect;
use crate::job::{Job, TaskId, TaskInfo};
use crate::protocol::{Ask, Key, Nesting, Rank, Standing};
use crate::sys::Site;
use crate::time::Time;

/// The code that makes a request or claim.
#[derive(Clone, Debug)]
pub(super) struct Requester {
    pub job: Option<Arc<Job>>,
    pub task: TaskId,
    pub site: Site,
}

impl Requester {
    #[inline]
    pub(super) fn new(job: Option<&Arc<Job>>, site: Site) -> Self {
        Self { job: job.cloned(), task: job.map_or_else(TaskId::foreign, |job| job.id()), site }
    }

    #[inline]
    pub(super) fn rank(&self) -> Rank {
        self.job.as_ref().map_or(Rank::BACKGROUND, |job| job.rank_at(job.effective()))
    }

    pub(super) fn info(&self) -> TaskInfo {
        self.job.as_ref().map_or_else(|| TaskInfo::foreign(self.task), |job| job.info())
    }

    /// The deadline at which its claims lapse.
    pub(super) fn due(&self) -> Time {
        self.job.as_ref().map_or(Time::NEVER, |job| job.due())
    }
}

#[derive(Debug)]
pub(crate) struct Party {
    pub(super) who: Requester,
    /// Its edge in the job's links.
    edge: Option<usize>,
    pub(super) waker: Option<Waker>,
    pub(super) nudge: Nudge,
    pub(super) detail: Option<Detail>,
}

/// What plain requests do without.
#[derive(Debug)]
pub(super) enum Detail {
    /// A request with a nest, and its claims on the nest's other locks.
    Nested(Box<(Arc<Plan>, Vec<Claim>)>),
    Claim(Purpose),
}

impl Party {
    #[inline]
    pub(super) fn new(who: Requester, detail: Option<Detail>) -> Self {
        Self { who, edge: None, waker: None, nudge: Nudge::default(), detail }
    }

    #[inline]
    pub(super) fn job(&self) -> Option<&Arc<Job>> {
        self.who.job.as_ref()
    }

    #[inline]
    pub(super) fn belongs_to(&self, job: Option<&Arc<Job>>) -> bool {
        self.job().map(Arc::as_ptr) == job.map(Arc::as_ptr)
    }

    #[inline]
    pub(super) fn plan(&self) -> Option<&Arc<Plan>> {
        match self.detail.as_ref() {
            Some(Detail::Nested(nested)) => Some(&nested.0),
            _ => None,
        }
    }

    pub(super) fn shadows(&mut self) -> Option<&mut Vec<Claim>> {
        match self.detail.as_mut() {
            Some(Detail::Nested(nested)) => Some(&mut nested.1),
            _ => None,
        }
    }
}

impl Nesting for Party {
    #[inline]
    fn has_nest(&self) -> bool {
        self.plan().is_some()
    }

    fn nest_is_free(&self) -> bool {
        self.plan().is_none_or(|plan| plan.busy_lock().is_none())
    }
}

/// What a request may do in this step.
#[derive(Clone, Copy)]
pub(super) enum Manner<'a> {
    /// Take the permits or wait.
    Wait(&'a Waker),
    /// Only keep its place: the task has used up tokio's yield budget.
    Queue(&'a Waker),
    /// Take the permits or leave.
    Try,
}

pub(super) enum Step {
    Granted(Ticket),
    Waiting(Key),
    Refused,
}

/// What is fixed when a request is first polled.
#[derive(Debug)]
pub(super) struct Asked {
    /// `NEVER` if nothing needs the wait measured.
    pub at: Time,
    /// Its declared or learned hold.
    pub hold: Duration,
    pub plan: Option<Arc<Plan>>,
    /// Outside any job: the deadline of the caller's own claim, which it must not be refused by.
    pub claimed_urgency: Time,
}

impl Asked {
    pub(super) const NOTHING: Self =
        Self { at: Time::NEVER, hold: Duration::ZERO, plan: None, claimed_urgency: Time::NEVER };
}

impl Operation<'_> {
    /// A request's first step.
    pub(super) fn ask(
        &mut self,
        who: Requester,
        terms: &Terms,
        asked: &mut Asked,
        manner: Manner<'_>,
    ) -> Result<Step, Closed> {
        if self.state.closed {
            return Err(Closed);
        }
        let mut rank = who.rank();
        rank.urgency = rank.urgency.min(asked.claimed_urgency);
        if let Some(hold) = terms.hold() {
            self.state.holds.record(terms.site, who.task, hold, self.now.get());
            asked.hold = hold;
        } else if self.core.is_measured() {
            asked.hold = self.state.holds.expected(terms.site, self.now.get());
        }
        let traced = self.effects.watching.locks;
        if traced {
            self.report_request(&who, terms, asked.hold);
        }
        let nest = asked.plan.as_ref().filter(|plan| plan.has_other_locks() && terms.permits > 0);
        if nest.is_none()
            && (terms.permits == 0 || !matches!(manner, Manner::Queue(_)))
            && self.state.arbiter.take_unopposed(rank, terms.permits)
        {
            let leased = self.give_lease(who, terms).map(|()| Ticket::WORD);
            return Ok(Step::Granted(
                leased.unwrap_or_else(|who| self.grant(who, terms, asked, false)),
            ));
        }
        // An unmeasured background request reads no clock.
        if traced || rank != Rank::BACKGROUND || !terms.is_plain() || self.core.is_measured() {
            asked.at = self.now.get();
        }
        // Without a nest it is passed only by holds that fit the claim which refuses it. One of
        // those costs it no more than the default tolerance, so that needs no horizon.
        let tolerance = terms.tolerance().or(asked.plan.as_ref().map(|plan| plan.tolerance));
        let horizon = tolerance.map_or(Time::NEVER, |tolerance| self.now.get() + tolerance);
        let party = Party::new(
            who,
            nest.map(|plan| Detail::Nested(Box::new((Arc::clone(plan), Vec::new())))),
        );
        let ask = Ask { rank, permits: terms.permits, hold: asked.hold, horizon };
        let key = self.state.arbiter.request(ask, party);
        self.state.requests += 1;
        Ok(self.proceed(key, terms, asked, manner))
    }

    /// A later poll of a waiting request, by `job`.
    pub(super) fn resume(
        &mut self,
        key: Key,
        job: Option<&Arc<Job>>,
        terms: &Terms,
        asked: &Asked,
        manner: Manner<'_>,
    ) -> Result<Step, Closed> {
        if self.state.closed {
            self.cancel(key);
            return Err(Closed);
        }
        self.state.arbiter.party_mut(key).nudge = Nudge::default();
        if !self.state.arbiter.party(key).belongs_to(job) {
            self.hand_to(key, Requester::new(job, terms.site));
        }
        if self.state.arbiter.standing(key) == Some(Standing::Parked) {
            self.state.arbiter.stand(key, Standing::Waiting);
        }
        Ok(self.proceed(key, terms, asked, manner))
    }

    fn proceed(&mut self, key: Key, terms: &Terms, asked: &Asked, manner: Manner<'_>) -> Step {
        self.make_offers(Some(key));
        let offered = self.state.arbiter.standing(key) == Some(Standing::Offered);
        if offered && !matches!(manner, Manner::Queue(_)) {
            let forced = self.state.arbiter.is_forced(key);
            let urgency = self.state.arbiter.rank(key).urgency;
            if let Some(party) = self.state.arbiter.take(key, &mut self.now) {
                let who = self.dismiss(key, party, urgency);
                if forced {
                    self.report_forced(&who, urgency, asked.hold);
                }
                return Step::Granted(self.grant(who, terms, asked, forced));
            }
        }
        let (Manner::Wait(waker) | Manner::Queue(waker)) = manner else {
            self.report_refusal(key);
            self.cancel(key);
            return Step::Refused;
        };
        let party = self.state.arbiter.party_mut(key);
        let first_wait = party.waker.is_none();
        if party.waker.as_ref().is_none_or(|old| !old.will_wake(waker)) {
            if let Some(old) = party.waker.replace(waker.clone()) {
                self.effects.push(Effect::DropWaker(old));
            }
        }
        self.tie_to_job(key);
        if self.state.arbiter.standing(key) == Some(Standing::Offered) {
            self.state.arbiter.party_mut(key).nudge(self.core, key, self.effects);
        } else {
            self.state.stats.waits += u64::from(first_wait);
            self.report_refusal(key);
            self.watch_waiter(key);
        }
        Step::Waiting(key)
    }

    /// Makes an entry follow its job's deadline from now on.
    #[inline]
    pub(super) fn tie_to_job(&mut self, key: Key) {
        let party = self.state.arbiter.party_mut(key);
        if let Some(job) = party.who.job.as_ref().filter(|_| party.edge.is_none()) {
            let (edge, rank) = job.add_entry(self.core, key);
            party.edge = Some(edge);
            self.state.arbiter.rerank(key, rank);
        }
    }

    /// The request's future has moved to another job. It keeps its arrival number.
    fn hand_to(&mut self, key: Key, who: Requester) {
        let rank = who.rank();
        let party = self.state.arbiter.party_mut(key);
        let shadows = party.shadows().map(std::mem::take);
        let edge = party.edge.take();
        let old = std::mem::replace(&mut party.who, who);
        self.untie(key, &old, edge);
        self.effects.drop_later((old, shadows));
        self.state.arbiter.rerank(key, rank);
        self.weakened = true;
    }

    #[inline]
    fn untie(&mut self, key: Key, who: &Requester, edge: Option<usize>) {
        if let (Some(job), Some(edge)) = (&who.job, edge) {
            // The edge's count of the core is not the last: this operation borrows another.
            job.links(|links| {
                links.inheritance.remove_edge(edge);
                links.nudges.forget(job, self.core, key);
            });
        }
    }

    /// Removes a request or claim, if it is still there.
    pub(super) fn cancel(&mut self, key: Key) {
        if self.state.arbiter.standing(key).is_some() {
            let urgency = self.state.arbiter.rank(key).urgency;
            let party = self.state.arbiter.remove(key);
            let who = self.dismiss(key, party, urgency);
            if let Some(job) = who.job {
                self.effects.push(Effect::DropJob(job));
            }
        }
    }

    /// Undoes all that tied a removed entry to its job and to other locks.
    #[inline]
    fn dismiss(&mut self, key: Key, party: Party, urgency: Time) -> Requester {
        self.weakened |= urgency == self.state.lent;
        self.untie(key, &party.who, party.edge);
        match party.detail.as_ref() {
            Some(Detail::Claim(purpose)) => self.unlist_claim(key, party.who.task, purpose),
            _ => self.state.requests -= 1,
        }
        if let Some(waker) = party.waker {
            self.effects.push(Effect::DropWaker(waker));
        }
        match party.detail {
            None | Some(Detail::Claim(Purpose::Announced | Purpose::NextJob)) => {}
            Some(detail) => self.effects.drop_later(detail),
        }
        party.who
    }

    /// Fails every request, now and later.
    pub(crate) fn close(&mut self) {
        self.state.closed = true;
        let mut keys: Vec<Key> = self.state.arbiter.keys().collect();
        keys.sort_unstable();
        for key in keys {
            if let Some(waker) = self.state.arbiter.party_mut(key).waker.take() {
                self.state.arbiter.stand(key, Standing::Parked);
                self.effects.push(Effect::Wake(waker));
            }
        }
    }
}

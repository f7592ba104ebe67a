//! How a request joins, waits in and leaves the protocol's queue.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::claim::Purpose;
use super::party::{Detail, Party};
use super::{Branch, Closed, Event, Operation, Plan, Requester, Terms, Ticket};
use crate::job::{Effect, Job};
use crate::protocol::{Ask, Extent, Key, Rank, Standing};
use crate::time::Time;

/// What a request may do in this step.
#[derive(Clone, Copy)]
pub(crate) enum Manner<'a> {
    /// Take the permits or wait.
    Wait(&'a Waker),
    /// Only keep its place: the task has used up tokio's yield budget.
    Queue(&'a Waker),
    /// Take the permits or leave.
    Try,
}

pub(crate) enum Step<Name> {
    Granted(Ticket),
    Waiting(Name),
    Refused,
}

/// What is fixed when a request is first polled.
#[derive(Debug)]
pub(crate) struct Asked {
    /// `NEVER` if nothing needs the wait measured.
    pub at: Time,
    /// Its declared or learned hold.
    hold: Duration,
    pub plan: Option<Arc<Plan>>,
    /// The deadline of the caller's own claims, which must not refuse it.
    pub claimed_urgency: Time,
}

impl Asked {
    pub(crate) const NOTHING: Self =
        Self { at: Time::NEVER, hold: Duration::ZERO, plan: None, claimed_urgency: Time::NEVER };
}

impl Manner<'_> {
    #[inline]
    pub(crate) fn branch(&self) -> Branch {
        Branch::of(self.waker())
    }

    #[inline]
    pub(crate) fn waker(&self) -> Option<&Waker> {
        match self {
            Self::Wait(waker) | Self::Queue(waker) => Some(waker),
            Self::Try => None,
        }
    }
}

impl Operation<'_> {
    /// A request's first step.
    pub(crate) fn ask(
        &mut self,
        who: Requester,
        terms: &Terms,
        asked: &mut Asked,
        manner: Manner<'_>,
    ) -> Result<Step<Key>, Closed> {
        if self.state.closed {
            return Err(Closed);
        }
        let precedence = match &who.job {
            Some(job) => self.request_precedence(job, job.effective()),
            None => Rank::BACKGROUND.into(),
        };
        let rank =
            Rank { urgency: precedence.rank.urgency.min(asked.claimed_urgency), ..precedence.rank };
        asked.hold = self.expected_hold(&who, terms, asked.plan.as_deref());
        let (kept, traced) =
            (self.state.callers.take_wait(who.caller()), self.effects.watching.locks);
        if traced {
            self.tell(Event::Asked { who: &who, permits: terms.permits, hold: asked.hold });
        }
        let nest = asked.plan.as_ref().filter(|plan| plan.has_other_locks() && terms.permits > 0);
        if nest.is_none()
            && (terms.permits == 0 || !matches!(manner, Manner::Queue(_)))
            && self.state.arbiter.take_unopposed(rank, terms.permits)
        {
            return Ok(Step::Granted(self.grant(
                who,
                rank.urgency,
                terms,
                asked,
                manner.branch(),
                false,
            )));
        }
        if traced || rank != Rank::BACKGROUND || !terms.is_plain() || self.core.is_measured() {
            asked.at = self.now.get();
        }
        // Without a nest it is passed only by holds that fit the claim which refuses it. One of
        // those costs it no more than the default tolerance, so that needs no horizon.
        let tolerance = terms.tolerance().or(asked.plan.as_ref().map(|plan| plan.tolerance));
        let horizon = tolerance.map_or(Time::NEVER, |tolerance| self.now.get() + tolerance);
        let detail = nest.map(|plan| Detail::Nested(Box::new((Arc::clone(plan), Vec::new()))));
        let (due, permits, hold) = (asked.claimed_urgency, terms.permits, asked.hold);
        let ask = Ask { precedence, due, permits, hold, declared: terms.hold(), horizon };
        let key = self.state.arbiter.request(ask, kept, &mut self.now, Party::new(who, detail));
        self.state.requests += 1;
        Ok(self.proceed(key, terms, asked, manner))
    }

    #[inline]
    fn expected_hold(&mut self, who: &Requester, terms: &Terms, plan: Option<&Plan>) -> Duration {
        let (state, caller) = (&mut *self.state, who.caller());
        if let Some(hold) = terms.hold() {
            state.has_settings = true;
            state.callers.record(caller, who.task.0, Extent::Hold, hold, self.now.get());
        }
        match self.core.is_measured() || plan.is_some() {
            true => state.estimate(caller, terms.hold(), plan),
            false => terms.hold().unwrap_or_default(),
        }
    }

    /// A later poll of a waiting request, by `job`.
    pub(crate) fn resume(
        &mut self,
        key: Key,
        job: Option<&Arc<Job>>,
        terms: &Terms,
        asked: &mut Asked,
        manner: Manner<'_>,
    ) -> Result<Step<Key>, Closed> {
        if self.state.closed {
            self.cancel(key);
            return Err(Closed);
        }
        self.state.arbiter.party_mut(key).woken = None;
        if !self.state.arbiter.party(key).who.is(job) {
            self.hand_to(key, Requester::new(job, terms.site));
        }
        if self.state.arbiter.standing(key) == Some(Standing::Parked) {
            self.state.arbiter.stand(key, Standing::Waiting);
        }
        if self.core.is_measured() && !self.state.arbiter.is_forced(key) {
            let caller = self.state.arbiter.party(key).who.caller();
            asked.hold = self.state.estimate(caller, terms.hold(), asked.plan.as_deref());
            self.state.arbiter.set_hold(key, asked.hold);
        }
        Ok(self.proceed(key, terms, asked, manner))
    }

    fn proceed(&mut self, key: Key, terms: &Terms, asked: &Asked, manner: Manner<'_>) -> Step<Key> {
        self.make_offers(Some(key));
        let arbiter = &mut self.state.arbiter;
        if !matches!(manner, Manner::Queue(_)) && arbiter.confirm(key, &mut self.now) {
            let (forced, urgency) = (arbiter.is_forced(key), arbiter.rank(key).urgency);
            let (promoted, who) = (arbiter.is_promoted(key), self.dismiss(key));
            self.state.arbiter.remove_permits(terms.permits as usize);
            if forced || promoted {
                let urgency = if promoted { who.due() } else { urgency };
                self.tell(Event::Forced { who: &who, urgency, hold: asked.hold });
            }
            return Step::Granted(self.grant(who, urgency, terms, asked, manner.branch(), forced));
        }
        let Some(waker) = manner.waker() else {
            self.tell(Event::Refused(key));
            self.give_up(key);
            return Step::Refused;
        };
        let party = self.state.arbiter.party_mut(key);
        if party.waker.as_ref().is_none_or(|old| !old.will_wake(waker)) {
            if let Some(old) = party.waker.replace(waker.clone()) {
                self.effects.push(Effect::DropWaker(old));
            }
        }
        // A promotion in this very step has had no waker to wake.
        party.woken = None;
        let first_wait = !std::mem::replace(&mut party.has_waited, true);
        self.tie_to_job(key);
        if self.state.arbiter.standing(key) == Some(Standing::Offered) {
            self.state.arbiter.party_mut(key).wake_once(self.core, key, self.effects);
        } else {
            self.plain.waits += u64::from(first_wait);
            self.tell(Event::Waits(key));
        }
        Step::Waiting(key)
    }

    /// The request's future has moved to another job. It keeps its arrival number.
    fn hand_to(&mut self, key: Key, who: Requester) {
        let precedence = match &who.job {
            Some(job) => self.request_precedence(job, job.effective()),
            None => Rank::BACKGROUND.into(),
        };
        self.untie(key);
        let party = self.state.arbiter.party_mut(key);
        let shadows = party.shadows().map(std::mem::take);
        self.effects.drop_later((std::mem::replace(&mut party.who, who), shadows));
        self.state.arbiter.rerank(key, precedence);
        self.state.arbiter.note_task(key);
        self.weakened = true;
    }

    /// Removes a request that no longer wants the lock. Its patience goes to its caller's next.
    pub(crate) fn give_up(&mut self, key: Key) {
        if let Some(wait) = self.state.arbiter.wait_of(key) {
            let who = &self.state.arbiter.party(key).who;
            self.state.callers.keep_wait(who.caller(), who.task.0, wait);
        }
        self.cancel(key);
    }

    /// Removes a request or claim, if it is still there.
    pub(super) fn cancel(&mut self, key: Key) {
        if self.state.arbiter.standing(key).is_some() {
            if let Some(job) = self.dismiss(key).job {
                self.effects.push(Effect::DropJob(job));
            }
        }
    }

    /// Removes an entry, and all that tied it to its job and to other locks.
    #[inline]
    fn dismiss(&mut self, key: Key) -> Requester {
        self.weakened |= self.state.arbiter.rank(key).urgency == self.state.lent;
        self.untie(key);
        let party = self.state.arbiter.remove(key);
        match party.detail.as_ref() {
            Some(Detail::Claim(purpose)) => self.unlist_claim(key, party.who.task, purpose),
            _ => self.state.requests -= 1,
        }
        if let Some(waker) = party.waker {
            self.effects.push(Effect::DropWaker(waker));
        }
        if let Some(
            detail @ (Detail::Nested(_)
            | Detail::Claim(Purpose::RestOfNest(..) | Purpose::Shadow(_))),
        ) = party.detail
        {
            self.effects.drop_later(detail);
        }
        party.who
    }

    /// Fails every request, now and later.
    pub(crate) fn close(&mut self) {
        self.state.closed = true;
        let arbiter = &mut self.state.arbiter;
        let mut keys: Vec<Key> =
            arbiter.keys().filter(|&key| arbiter.party(key).is_request()).collect();
        keys.sort_unstable();
        for key in keys {
            arbiter.stand(key, Standing::Parked);
            if let Some(waker) = arbiter.party_mut(key).waker.take() {
                self.effects.push(Effect::Wake(waker));
            }
        }
    }
}

//! One request, from its first poll to its grant or cancellation.

use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::task::coop;

use super::core::Core;
use super::nest::Plan;
use super::waiter::{Asked, Manner, Requester, Step};
use super::{Claimable, LockInfo, Obstacle, RawLock, Ticket};
use crate::effects::Effects;
use crate::job::{Graph, Job};
use crate::protocol::Key;
use crate::sys::Site;
use crate::time::Time;

/// The semaphore has been closed.
#[derive(Debug)]
pub struct Closed;

/// Why a request that would not wait got nothing.
#[derive(Debug)]
pub(crate) enum Denied {
    Closed,
    Busy,
}

/// What a request asks for and declares.
#[derive(Debug)]
pub(crate) struct Terms {
    pub site: Site,
    pub permits: u32,
    /// The guard will not borrow the lock.
    pub owned: bool,
    // Not `Option`s, to keep lock futures small: `UNDECLARED`, or a time from zero.
    hold: Time,
    tolerance: Time,
    #[expect(clippy::box_collection, reason = "one word in every lock future, not three")]
    nest: Option<Box<Vec<(Claimable, Duration)>>>,
}

const UNDECLARED: Time = Time::DAWN;
const ZERO: Time = Time::from_nanos(0);

impl Terms {
    #[inline]
    pub(crate) fn new(site: Site, permits: u32, owned: bool) -> Self {
        Self { site, permits, owned, hold: UNDECLARED, tolerance: UNDECLARED, nest: None }
    }

    pub(crate) fn set_hold(&mut self, hold: Duration) {
        self.hold = ZERO + hold;
    }

    pub(crate) fn set_tolerance(&mut self, tolerance: Duration) {
        self.tolerance = ZERO + tolerance;
    }

    pub(crate) fn add_to_nest(&mut self, lock: Claimable, after: Duration) {
        self.nest.get_or_insert_default().push((lock, after));
    }

    #[inline]
    pub(super) fn is_plain(&self) -> bool {
        self.hold == UNDECLARED && self.tolerance == UNDECLARED && self.nest.is_none()
    }

    pub(super) fn hold(&self) -> Option<Duration> {
        (self.hold != UNDECLARED).then(|| self.hold.since(ZERO))
    }

    pub(super) fn tolerance(&self) -> Option<Duration> {
        (self.tolerance != UNDECLARED).then(|| self.tolerance.since(ZERO))
    }

    pub(super) fn nest(&self) -> &[(Claimable, Duration)] {
        self.nest.as_deref().map_or(&[], Vec::as_slice)
    }
}

#[derive(Debug)]
pub(crate) struct Acquire {
    pub terms: Terms,
    progress: Progress,
}

#[derive(Debug)]
enum Progress {
    Fresh,
    /// Granted, but not yet handed to a guard: for one, when no yield budget is left.
    Taken(Ticket),
    Waiting(Key, Asked),
}

impl Acquire {
    #[inline]
    pub(crate) fn new(terms: Terms) -> Self {
        Self { terms, progress: Progress::Fresh }
    }

    #[inline]
    pub(crate) fn poll(
        &mut self,
        raw: &RawLock,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Ticket, Closed>> {
        Job::with_current(|job| self.poll_as(job, raw, cx))
    }

    #[inline]
    pub(super) fn poll_as(
        &mut self,
        job: Option<&Arc<Job>>,
        raw: &RawLock,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Ticket, Closed>> {
        if !coop::has_budget_remaining() {
            return self.poll_without_budget(job, raw, cx);
        }
        let ticket = match self.progress {
            Progress::Fresh => raw.take_word(&self.terms, job),
            _ => None,
        };
        let ticket = match ticket {
            Some(ticket) => ticket,
            None => ready!(self.step(job, raw, Manner::Wait(cx.waker())))?,
        };
        if let Poll::Ready(budget) = coop::poll_proceed(cx) {
            budget.made_progress();
        }
        Poll::Ready(Ok(ticket))
    }

    /// The task must yield, but the request still takes its place.
    #[cold]
    fn poll_without_budget(
        &mut self,
        job: Option<&Arc<Job>>,
        raw: &RawLock,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Ticket, Closed>> {
        match self.progress {
            Progress::Taken(_) => {}
            // A job leaves a free lock free: were this future then parked, no review could take
            // the word back from it.
            Progress::Fresh if job.is_some() && raw.is_uncontended(&self.terms) => {}
            Progress::Fresh
                if job.is_none()
                    && let Some(ticket) = raw.take_word(&self.terms, None) =>
            {
                self.progress = Progress::Taken(ticket);
            }
            _ => return self.step(job, raw, Manner::Queue(cx.waker())),
        }
        // Has tokio wake the task in its own way.
        coop::poll_proceed(cx).map(|_| unreachable!("the budget is used up"))
    }

    /// Takes the permits if that needs no waiting.
    #[inline]
    pub(crate) fn attempt(terms: Terms, raw: &RawLock) -> Result<Ticket, Denied> {
        Job::with_current(|job| {
            if let Some(ticket) = raw.take_word(&terms, job) {
                return Ok(ticket);
            }
            if raw.is_plainly_taken() {
                return Err(Denied::Busy);
            }
            match Self::new(terms).step(job, raw, Manner::Try) {
                Poll::Ready(result) => result.map_err(|Closed| Denied::Closed),
                Poll::Pending => Err(Denied::Busy),
            }
        })
    }

    #[inline(never)]
    fn step(
        &mut self,
        job: Option<&Arc<Job>>,
        raw: &RawLock,
        manner: Manner<'_>,
    ) -> Poll<Result<Ticket, Closed>> {
        let core = raw.core();
        let (key, mut asked) = match std::mem::replace(&mut self.progress, Progress::Fresh) {
            Progress::Taken(ticket) => return Poll::Ready(Ok(ticket)),
            Progress::Waiting(key, asked) => (Some(key), asked),
            Progress::Fresh => (None, self.prepare(job, core)),
        };
        let Self { terms, progress } = self;
        Effects::after(|effects| {
            let graph = asked.plan.is_some().then(Graph::lock);
            let step = raw.operate_in(effects, |lock| match key {
                Some(key) => lock.resume(key, job, terms, &asked, manner),
                None => lock.ask(Requester::new(job, terms.site), terms, &mut asked, manner),
            });
            if let (Some(plan), Ok(step)) = (&asked.plan, &step) {
                follow_plan(plan, step, core, &Requester::new(job, terms.site), effects);
            }
            drop(graph);
            // Recorded before any effect runs, so that a panicking subscriber loses nothing.
            match step {
                Ok(Step::Granted(ticket)) => *progress = Progress::Taken(ticket),
                Ok(Step::Waiting(key)) => *progress = Progress::Waiting(key, asked),
                Ok(Step::Refused) => {}
                Err(closed) => return Err(closed),
            }
            Ok(())
        })?;
        match self.progress {
            Progress::Taken(ticket) => {
                self.progress = Progress::Fresh;
                Poll::Ready(Ok(ticket))
            }
            _ => Poll::Pending,
        }
    }

    /// Finds out whether the request begins or continues a nest.
    fn prepare(&self, job: Option<&Arc<Job>>, core: &Arc<Core>) -> Asked {
        let mut asked = Asked::NOTHING;
        let relevant = core.is_measured() || !self.terms.nest().is_empty();
        if relevant && !job.is_some_and(|job| job.rules().ignore_claims) {
            let who = Requester::new(job, self.terms.site);
            let own = core.own_claims(&who);
            asked.plan = Plan::new(core, &who, &self.terms, own.nest);
            if job.is_none() {
                asked.claimed_urgency = own.urgency;
            }
        }
        asked
    }

    /// What a waiting request waits for.
    pub(crate) fn obstacle(&self, raw: &RawLock) -> (LockInfo, Obstacle) {
        let key = match self.progress {
            Progress::Waiting(key, _) => Some(key),
            _ => None,
        };
        let (info, obstacle) = raw.core().operate(|lock| {
            (lock.state.info.clone(), key.map_or(Obstacle::Unknown, |key| lock.obstacle(key)))
        });
        (info, obstacle.resolved())
    }

    /// Gives up the request's place, and any permits that it has not handed to a guard.
    #[inline]
    pub(crate) fn cancel(&mut self, raw: &RawLock) {
        if !matches!(self.progress, Progress::Fresh) {
            self.withdraw(raw);
        }
    }

    fn withdraw(&mut self, raw: &RawLock) {
        match std::mem::replace(&mut self.progress, Progress::Fresh) {
            Progress::Taken(ticket) => raw.release(ticket),
            Progress::Waiting(key, _asked) => raw.operate(|lock| {
                lock.report_cancel(key);
                lock.cancel(key);
            }),
            Progress::Fresh => {}
        }
    }
}

/// Places the claims that a nested request has after `step`. The caller holds the graph lock.
fn follow_plan(plan: &Plan, step: &Step, core: &Arc<Core>, who: &Requester, effects: &mut Effects) {
    match *step {
        Step::Granted(_) => plan.advance(who, effects),
        Step::Waiting(key) => {
            let horizon = core.operate_in(effects, |lock| {
                let missing = lock.state.arbiter.party_mut(key).shadows()?.is_empty();
                missing.then(|| lock.state.arbiter.horizon(key))
            });
            if let Some(horizon) = horizon {
                let shadows = plan.shadows(core, who, horizon, effects);
                // This also settles the lock, for a neighbour freed before it knew to tell us.
                core.operate_in(effects, |lock| {
                    lock.state.arbiter.party_mut(key).shadows().expect("nested").extend(shadows);
                });
            }
        }
        Step::Refused => {}
    }
}

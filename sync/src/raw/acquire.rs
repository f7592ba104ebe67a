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

    #[inline]
    pub(super) fn hold(&self) -> Option<Duration> {
        (self.hold != UNDECLARED).then(|| self.hold.since(ZERO))
    }

    #[inline]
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
    asked: Asked,
}

#[derive(Clone, Copy, Debug)]
enum Progress {
    Fresh,
    /// Granted, but not yet handed to a guard: for one, when no yield budget is left.
    Taken(Ticket),
    Waiting(Key),
}

impl Acquire {
    #[inline]
    pub(crate) fn new(terms: Terms) -> Self {
        Self { terms, progress: Progress::Fresh, asked: Asked::NOTHING }
    }

    #[inline(always)]
    pub(crate) fn poll(
        &mut self,
        raw: &RawLock,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Ticket, Closed>> {
        Job::with_current(|job| self.poll_as(job, raw, cx))
    }

    #[inline(always)]
    pub(super) fn poll_as(
        &mut self,
        job: Option<&Arc<Job>>,
        raw: &RawLock,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Ticket, Closed>> {
        let fresh = matches!(self.progress, Progress::Fresh);
        let ticket = match if fresh { raw.take_word(&self.terms, job) } else { None } {
            Some(ticket) => ticket,
            None => ready!(self.poll_in_core(job, raw, cx))?,
        };
        if let Poll::Ready(budget) = coop::poll_proceed(cx) {
            budget.made_progress();
            return Poll::Ready(Ok(ticket));
        }
        // With tokio's yield budget used up, the request keeps the lock as tokio's would. A job's
        // does not: were this future then parked, no review could take the word back from it.
        match job {
            Some(_) => raw.release(ticket),
            None => self.progress = Progress::Taken(ticket),
        }
        Poll::Pending
    }

    #[inline(never)]
    fn poll_in_core(
        &mut self,
        job: Option<&Arc<Job>>,
        raw: &RawLock,
        cx: &Context<'_>,
    ) -> Poll<Result<Ticket, Closed>> {
        let manner = match (coop::has_budget_remaining(), self.progress, job) {
            (true, Progress::Fresh, Some(job)) if raw.core().lease.retake(job, &self.terms) => {
                return Poll::Ready(Ok(Ticket::WORD));
            }
            (true, ..) => Manner::Wait,
            (false, ..) => Manner::Queue,
        };
        self.step(job, raw, manner(cx.waker()))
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
            match CancelOnDrop(Self::new(terms), raw).0.step(job, raw, Manner::Try) {
                Poll::Ready(result) => result.map_err(|Closed| Denied::Closed),
                Poll::Pending => Err(Denied::Busy),
            }
        })
    }

    fn step(
        &mut self,
        job: Option<&Arc<Job>>,
        raw: &RawLock,
        manner: Manner<'_>,
    ) -> Poll<Result<Ticket, Closed>> {
        let Self { terms, progress, asked } = self;
        let key = match *progress {
            Progress::Waiting(key) => Some(key),
            Progress::Taken(_) => return self.hand_over(),
            Progress::Fresh => {
                if raw.core().is_measured() || terms.nest.is_some() {
                    prepare(terms, asked, job, raw.core());
                }
                None
            }
        };
        let stand_in = asked.plan.as_ref().and_then(|plan| plan.stand_in.clone());
        let job = job.or(stand_in.as_ref());
        Effects::after(|effects| {
            let graph = asked.plan.is_some().then(Graph::lock);
            let step = raw.operate_in(effects, |lock| match key {
                Some(key) => lock.resume(key, job, terms, asked, manner),
                None => lock.ask(Requester::new(job, terms.site), terms, asked, manner),
            });
            if let (Some(plan), Ok(step)) = (&asked.plan, &step) {
                follow_plan(plan, step, raw.core(), &Requester::new(job, terms.site), effects);
            }
            drop(graph);
            // Recorded before any effect runs, so that a panicking subscriber loses nothing.
            *progress = match step {
                Ok(Step::Granted(ticket)) => Progress::Taken(ticket),
                Ok(Step::Waiting(key)) => Progress::Waiting(key),
                Ok(Step::Refused) | Err(Closed) => Progress::Fresh,
            };
            step.map(drop)
        })?;
        self.hand_over()
    }

    #[inline]
    fn hand_over(&mut self) -> Poll<Result<Ticket, Closed>> {
        let Progress::Taken(ticket) = self.progress else { return Poll::Pending };
        // The future may be kept, and must not keep the nest going.
        (self.progress, self.asked.plan) = (Progress::Fresh, None);
        Poll::Ready(Ok(ticket))
    }

    /// What a waiting request waits for.
    pub(crate) fn obstacle(&self, raw: &RawLock) -> (LockInfo, Obstacle) {
        let key = match self.progress {
            Progress::Waiting(key) => Some(key),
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
            Progress::Waiting(key) => raw.operate(|lock| {
                lock.report_cancel(key);
                lock.cancel(key);
            }),
            Progress::Fresh => {}
        }
        self.asked.plan = None;
    }
}

/// Gives the permits back if a subscriber panics between the grant and the guard.
struct CancelOnDrop<'a>(Acquire, &'a RawLock);

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        self.0.cancel(self.1);
    }
}

/// Finds out whether a request begins or continues a nest.
#[inline(never)]
fn prepare(terms: &Terms, asked: &mut Asked, job: Option<&Arc<Job>>, core: &Arc<Core>) {
    if !job.is_some_and(|job| job.rules().ignore_claims) {
        let who = Requester::new(job, terms.site);
        let own = core.own_claims(&who);
        asked.plan = Plan::new(core, &who, terms, own.nest);
        if job.is_none() {
            asked.claimed_urgency = own.urgency;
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

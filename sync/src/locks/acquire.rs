//! One request, from its first poll to its grant or cancellation, by the cheapest path that will do.

use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::task::coop;

use super::raw::RawLock;
use crate::job::{Busy, Effects, Graph, Job, LockInfo, Obstacle, Sample};
use crate::protocol::Key;
use crate::time::{Time, now};
use crate::waiters::{
    Asked, Closed, Denied, Event, Manner, Node, Operation, Plan, Requester, Step, Terms, Ticket,
};
use crate::{diagnostics, trace};

#[derive(Debug)]
pub(super) struct Acquire {
    pub terms: Terms,
    progress: Progress,
    asked: Asked,
    busy: Option<Busy>,
}

#[derive(Clone, Copy, Debug)]
enum Progress {
    Fresh,
    /// Granted, but not yet handed to a guard: for one, when no yield budget is left.
    Taken(Ticket),
    Plain(Node),
    Waiting(Key),
}

impl Progress {
    /// Its entry in the protocol's queue, if it has one.
    fn key(&mut self, lock: &Operation<'_>) -> Option<Key> {
        if let Self::Plain(node) = *self {
            *self = Self::Waiting(lock.moved_request(node));
        }
        if let Self::Waiting(key) = *self { Some(key) } else { None }
    }
}

impl Acquire {
    #[inline]
    pub(super) fn new(terms: Terms) -> Self {
        Self { terms, progress: Progress::Fresh, asked: Asked::NOTHING, busy: None }
    }

    #[inline(always)]
    pub(super) fn poll(
        &mut self,
        raw: &RawLock,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Ticket, Closed>> {
        Job::with_current(
            #[inline(always)]
            |job| self.poll_as(job, raw, cx),
        )
    }

    #[inline(always)]
    pub(super) fn poll_as(
        &mut self,
        job: Option<&Arc<Job>>,
        raw: &RawLock,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Ticket, Closed>> {
        let waker = cx.waker();
        let manner = || {
            if coop::has_budget_remaining() { Manner::Wait(waker) } else { Manner::Queue(waker) }
        };
        let ticket = match self.progress {
            Progress::Fresh => match raw.take_seat(&self.terms, job) {
                Some(ticket) => ticket,
                None => {
                    let step = self.ask(job, raw, manner());
                    ready!(self.note(job, step))?
                }
            },
            _ => {
                let step = self.resume(job, raw, manner());
                ready!(self.note(job, step))?
            }
        };
        // Recorded first, since this may call a waker that panics.
        self.progress = Progress::Taken(ticket);
        if let Poll::Ready(budget) = coop::poll_proceed(cx) {
            budget.made_progress();
            self.progress = Progress::Fresh;
            return Poll::Ready(Ok(ticket));
        }
        // With tokio's yield budget used up, the request keeps the lock as tokio's would. A job's
        // does not: were this future then parked, no review could take the permits back from it.
        if job.is_some() {
            self.withdraw(raw);
        }
        Poll::Pending
    }

    #[inline]
    fn note<T>(&mut self, job: Option<&Arc<Job>>, step: Poll<T>) -> Poll<T> {
        Busy::mark(&mut self.busy, job.filter(|_| step.is_pending()));
        step
    }

    /// Takes the permits if that needs no waiting.
    #[inline]
    pub(super) fn attempt(terms: Terms, raw: &RawLock) -> Result<Ticket, Denied> {
        Job::with_current(|job| {
            if let Some(ticket) = raw.take_seat(&terms, job) {
                return Ok(ticket);
            }
            if terms.permits > 0 && raw.is_plainly_taken() {
                return Err(Denied::Busy);
            }
            match CancelOnDrop(Self::new(terms), raw).0.ask(job, raw, Manner::Try) {
                Poll::Ready(result) => result.map_err(|Closed| Denied::Closed),
                Poll::Pending => Err(Denied::Busy),
            }
        })
    }

    /// A request's first step, if the lock's seat will not do.
    #[inline(never)]
    fn ask(
        &mut self,
        job: Option<&Arc<Job>>,
        raw: &RawLock,
        manner: Manner<'_>,
    ) -> Poll<Result<Ticket, Closed>> {
        let (core, terms) = (raw.core(), &self.terms);
        if terms.is_plain() && !trace::watches_locks() {
            let yields = matches!(manner, Manner::Queue(_));
            if let Some(ticket) = if yields { None } else { core.take_unlocked(job, terms) } {
                return Poll::Ready(Ok(ticket));
            }
            let mut timed = false;
            let named =
                |node: Node, urgent: bool| (self.progress, timed) = (Progress::Plain(node), urgent);
            if !trace::watches_waits() {
                match core.ask_plainly(raw.front(), job, terms, manner, named) {
                    Some(Step::Granted(ticket)) => return Poll::Ready(Ok(ticket)),
                    Some(Step::Waiting(()) | Step::Refused) => {
                        self.asked.at = if timed { now() } else { Time::NEVER };
                        return Poll::Pending;
                    }
                    None => {}
                }
            }
        }
        self.step_by_protocol(job, raw, manner)
    }

    #[inline(never)]
    fn resume(
        &mut self,
        job: Option<&Arc<Job>>,
        raw: &RawLock,
        manner: Manner<'_>,
    ) -> Poll<Result<Ticket, Closed>> {
        match self.progress {
            Progress::Taken(_) => self.hand_over(),
            Progress::Plain(node) => {
                match raw.core().resume_plainly(raw.front(), node, job, manner) {
                    Some(Step::Granted(ticket)) => {
                        if !self.asked.at.is_never() {
                            self.record_wait(job);
                        }
                        Poll::Ready(Ok(ticket))
                    }
                    Some(_) => Poll::Pending,
                    None => self.step_by_protocol(job, raw, manner),
                }
            }
            _ => self.step_by_protocol(job, raw, manner),
        }
    }

    #[inline(never)]
    fn step_by_protocol(
        &mut self,
        job: Option<&Arc<Job>>,
        raw: &RawLock,
        manner: Manner<'_>,
    ) -> Poll<Result<Ticket, Closed>> {
        let (Self { terms, progress, asked, .. }, core) = (&mut *self, raw.core());
        if matches!(progress, Progress::Fresh)
            && (core.is_measured() || !terms.nest().is_empty())
            && !job.is_some_and(|job| job.rules().ignore_claims)
        {
            (asked.plan, asked.claimed_urgency) =
                Plan::of(core, &Requester::new(job, terms.site), terms, manner.branch());
        }
        let stand_in = asked.plan.as_ref().and_then(|plan| plan.stand_in.clone());
        let job = job.or(stand_in.as_ref());
        Effects::after(|effects| {
            let graph = asked.plan.is_some().then(Graph::lock);
            let step =
                core.operate_in(Some(raw.front()), effects, |lock| match progress.key(lock) {
                    Some(key) => lock.resume(key, job, terms, asked, manner),
                    None => lock.ask(Requester::new(job, terms.site), terms, asked, manner),
                });
            if let (Some(plan), Ok(step)) = (&asked.plan, &step) {
                plan.follow(step, core, &Requester::new(job, terms.site), manner.branch(), effects);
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

    /// For a plain request with a deadline, whose wait counts as it does in the protocol.
    #[inline(never)]
    fn record_wait(&mut self, job: Option<&Arc<Job>>) {
        let wait = now().since(std::mem::replace(&mut self.asked.at, Time::NEVER));
        job.filter(|_| !wait.is_zero()).inspect(|job| job.record(Sample::Wait(wait)));
    }

    #[inline]
    fn hand_over(&mut self) -> Poll<Result<Ticket, Closed>> {
        let Progress::Taken(ticket) = self.progress else { return Poll::Pending };
        // The future may be kept, and must not keep the nest going.
        (self.progress, self.asked.plan) = (Progress::Fresh, None);
        Poll::Ready(Ok(ticket))
    }

    /// What a waiting request waits for.
    pub(super) fn obstacle(&mut self, raw: &RawLock) -> (LockInfo, Obstacle) {
        raw.operate(|lock| {
            let key = self.progress.key(lock);
            diagnostics::obstacle(lock, key)
        })()
    }

    /// Gives up the request's place, and any permits that it has not handed to a guard.
    #[inline]
    pub(super) fn cancel(&mut self, raw: &RawLock) {
        if !matches!(self.progress, Progress::Fresh) {
            self.withdraw(raw);
        }
    }

    fn withdraw(&mut self, raw: &RawLock) {
        match std::mem::replace(&mut self.progress, Progress::Fresh) {
            Progress::Taken(ticket) => raw.release(ticket),
            Progress::Plain(node) if raw.core().cancel_plainly(raw.front(), node).is_some() => {}
            mut progress => raw.operate(|lock| {
                if let Some(key) = progress.key(lock) {
                    lock.tell(Event::Withdrawn(key));
                    lock.give_up(key);
                }
            }),
        }
        (self.asked.plan, self.busy) = (None, None);
    }
}

/// Gives the permits back if a subscriber panics between the grant and the guard.
struct CancelOnDrop<'a>(Acquire, &'a RawLock);

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        self.0.cancel(self.1);
    }
}

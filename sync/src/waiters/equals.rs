//! Lets jobs that all have one deadline use a mutex's plain queue, since they too go by arrival.
//!
//! Only rule 3 is left to apply: while any of them waits, whoever has the mutex or its offer is lent
//! that deadline. It is each waiter's own, so it cannot have come round a cycle. The lock steps up
//! when a request with another deadline comes, or a waiter's changes.

use std::sync::Arc;
use std::task::Waker;

use super::plain::Plain;
use super::{Core, Front, Operation};
use crate::job::{Effect, Effects, Job, Rules};
use crate::time::Time;

/// What the waiters of a plain queue lend.
#[derive(Default)]
pub(super) struct Equals {
    /// That of every request in the line. `None` if it is empty, or they are background work.
    deadline: Option<Time>,
    borrower: Option<Arc<Job>>,
    /// Jobs with deadlines have used the queue, which therefore keeps a little memory for them.
    pub seen: bool,
}

/// A loan that moves. It is made with no lock's state locked: loans add up in any order.
pub(super) struct Transfer {
    deadline: Time,
    from: Option<Arc<Job>>,
    to: Option<Arc<Job>>,
}

/// Whether `job`, which has a deadline, is neither more nor less urgent than `other`.
fn are_equals(job: &Job, other: Option<&Arc<Job>>) -> bool {
    other.is_some_and(|other| other.effective() == job.own())
        && job.effective() == job.own()
        && job.rules() == Rules::default()
        && job.can_wait_plainly()
}

impl Core {
    /// For a mutex whose seat is taken. If the holder is no equal of `job`, it goes straight to the
    /// protocol, without a node being allocated for it.
    #[inline(never)]
    pub(super) fn unseat_equal(self: &Arc<Self>, front: Front<'_>, job: &Job) -> bool {
        Effects::after(|effects| {
            let inner = &mut *self.inner.lock();
            if self.is_stepped_up() || front.seat.is_closed() {
                return true;
            }
            match front.seat.close() {
                Some(holder) if are_equals(job, holder.job.as_ref()) => {
                    inner.plain.admit(front.seat, holder, front.permits);
                    true
                }
                holder => self.operate_locked(inner, Some(front), effects, |lock| {
                    holder.into_iter().for_each(|holder| {
                        front.seat.forward(lock.adopt_holder(holder, front.permits))
                    });
                    false
                }),
            }
        })
    }
}

impl Plain {
    /// The deadline of every request in the line.
    #[inline]
    pub(super) fn deadline(&self) -> Time {
        self.extra.as_ref().and_then(|extra| extra.equals.deadline).unwrap_or(Time::NEVER)
    }

    /// For a mutex that is held or offered: the deadline with which `job` may join the line.
    #[inline]
    pub(super) fn deadline_for(&self, job: &Job) -> Option<Time> {
        are_equals(job, self.line.nodes[self.latest as usize].who.job.as_ref()).then(|| job.own())
    }

    /// For a line that a request with this deadline has just joined.
    #[inline]
    pub(super) fn set_deadline(&mut self, deadline: Time) {
        let equals = &mut self.extra.get_or_insert_default().equals;
        (equals.deadline, equals.seen) = (Some(deadline), true);
    }

    /// After a change: moves the loan to whoever is now in the line's way.
    #[inline]
    pub(super) fn transfer(&mut self) -> Option<Transfer> {
        let equals = &mut self.extra.as_mut()?.equals;
        let deadline = equals.deadline?;
        let waited_for = self.line.first().map(|_| &self.line.nodes[self.latest as usize]);
        equals.deadline = waited_for.and(equals.deadline);
        let to = waited_for.and_then(|owner| owner.who.job.as_ref());
        if to.map(Arc::as_ptr) == equals.borrower.as_ref().map(Arc::as_ptr) {
            return None;
        }
        let from = std::mem::replace(&mut equals.borrower, to.cloned());
        Some(Transfer { deadline, from, to: to.cloned() })
    }
}

impl Transfer {
    /// The wake comes before anyone's executor hears of a lost deadline.
    #[inline(never)]
    pub(super) fn run(self, wake: Option<Waker>) {
        Effects::after(|effects| {
            self.to.as_ref().inspect(|job| job.borrow(Time::NEVER, self.deadline, effects));
            self.from.as_ref().inspect(|job| job.borrow(self.deadline, Time::NEVER, effects));
            wake.into_iter().for_each(|waker| effects.push(Effect::Wake(waker)));
        });
    }
}

impl Operation<'_> {
    /// For a lock that has stepped up. The protocol lends first, so that the holder is never without.
    pub(super) fn take_over_loan(&mut self) {
        let Some(Equals { deadline, borrower, .. }) =
            self.plain.extra.as_mut().map(|extra| &mut extra.equals)
        else {
            return;
        };
        if let Some((deadline, job)) = deadline.take().zip(borrower.take()) {
            self.lend();
            job.borrow(deadline, Time::NEVER, self.effects);
            self.effects.push(Effect::DropJob(job));
        }
    }
}

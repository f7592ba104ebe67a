//! Lets an urgent task take and release a mutex repeatedly, past less urgent waiters, without
//! locking its state. The rules allow that; this only saves the work of applying them each time.
//!
//! A lease is given when the task takes the mutex while the first waiter is woken and not yet
//! polled. Until that poll a release has nobody to wake, and the waiter, being in the run queue,
//! needs to lend its deadline to nobody. Every operation on the core begins by ending the lease.
//!
//! | Word | Meaning | Left by |
//! |---|---|---|
//! | 0 | No lease. | `give_lease`, with the state locked |
//! | job address + `HELD` | That job holds the mutex. | `release`, `end_lease` |
//! | job address | The mutex is free, though the arbiter counts it as taken. | `retake`, `end_lease` |
//!
//! Taking and ending are `Acquire` and releasing is `Release`, for the guarded data. The address is
//! only compared; the state keeps the job alive meanwhile.

use std::sync::Arc;

use super::seat::Holder;
use super::ticket::Whereabouts;
use super::{Operation, Requester, Sharing, Terms, Ticket};
use crate::job::{Effect, Job, Kind};
use crate::protocol::Standing;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicI64, AtomicUsize};

const HELD: usize = 1;

#[derive(Debug, Default)]
pub(super) struct Lease {
    word: AtomicUsize,
    /// The first waiter's deadline. Written and read only by polls of the job that has the lease.
    outranks: AtomicI64,
}

/// Whether a request needs nothing that a lease leaves out.
#[inline]
fn is_simple(terms: &Terms) -> bool {
    terms.is_plain() && !terms.owned
}

impl Lease {
    #[inline]
    pub(super) fn retake(&self, job: &Arc<Job>, terms: &Terms) -> bool {
        let free = Arc::as_ptr(job).addr();
        self.word.load(Relaxed) == free
            && job.own().nanos() < self.outranks.load(Relaxed)
            && is_simple(terms)
            && self.word.compare_exchange(free, free | HELD, Acquire, Relaxed).is_ok()
    }

    /// For the holder of the mutex. Fails if it has no lease.
    #[inline]
    pub(super) fn release(&self) -> bool {
        let held = self.word.load(Relaxed);
        held & HELD != 0 && self.word.compare_exchange(held, held & !HELD, Release, Relaxed).is_ok()
    }
}

impl Operation<'_> {
    #[inline]
    pub(super) fn may_lease(&self, who: &Requester, terms: &Terms) -> bool {
        let arbiter = &self.state.arbiter;
        let (Some(first), Some(job)) = (arbiter.most_urgent(), &who.job) else { return false };
        self.core.kind == Kind::Mutex
            && arbiter.party(first).woken.is_some()
            && arbiter.standing(first) == Some(Standing::Waiting)
            && !self.core.is_measured()
            && job.parent().is_none()
            && job.host().is_some()
            && job.own() < arbiter.rank(first).urgency
            && is_simple(terms)
            && !self.effects.watching.locks
    }

    pub(super) fn give_lease(&mut self, who: Requester) -> Ticket {
        let arbiter = &self.state.arbiter;
        let (first, job) = arbiter.most_urgent().zip(who.job.as_ref()).expect("it may have one");
        self.core.lease.outranks.store(arbiter.rank(first).urgency.nanos(), Relaxed);
        self.core.lease.word.store(Arc::as_ptr(job).addr() | HELD, Relaxed);
        self.state.leased_to = Some(who);
        Ticket::to(Whereabouts::Lease)
    }

    #[inline(never)]
    pub(super) fn end_lease(&mut self) {
        let Some(Requester { job, site, .. }) = self.state.leased_to.take() else { return };
        self.state.arbiter.add_permits(1);
        if self.core.lease.word.swap(0, Acquire) & HELD != 0 {
            let holder = Holder { job, site, sharing: Sharing::Exclusive, owned: false };
            self.state.ended_lease = self.adopt_holder(holder, 1);
        } else if let Some(job) = job {
            self.effects.push(Effect::DropJob(job));
            self.make_offers(None);
        }
    }
}

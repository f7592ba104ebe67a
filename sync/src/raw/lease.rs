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

use super::core::Operation;
use super::waiter::Requester;
use super::word::{Holder, Sharing};
use super::{Kind, Terms};
use crate::effects::Effect;
use crate::job::Job;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicI64, AtomicUsize};
use crate::trace;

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
            && !trace::watches_locks()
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
    /// Makes a grant as a lease if it can be one, and otherwise gives the requester back.
    #[inline]
    pub(super) fn give_lease(&mut self, who: Requester, terms: &Terms) -> Result<(), Requester> {
        let arbiter = &self.state.arbiter;
        let (Some(first), Some(job)) = (arbiter.most_urgent(), &who.job) else { return Err(who) };
        let urgency = arbiter.rank(first).urgency;
        let allowed = self.state.info.kind == Kind::Mutex
            && arbiter.party(first).is_woken()
            && arbiter.standing(first) == Some(crate::protocol::Standing::Waiting)
            && !self.core.is_measured()
            && job.parent().is_none()
            && job.host().is_some()
            && job.own() < urgency
            && is_simple(terms)
            && !self.effects.watching.locks;
        if !allowed {
            return Err(who);
        }
        self.core.lease.outranks.store(urgency.nanos(), Relaxed);
        self.core.lease.word.store(Arc::as_ptr(job).addr() | HELD, Relaxed);
        self.state.leased_to = Some(who);
        Ok(())
    }

    #[inline(never)]
    pub(super) fn end_lease(&mut self) {
        let Some(Requester { job, site, .. }) = self.state.leased_to.take() else { return };
        self.state.arbiter.add_permits(1);
        if self.core.lease.word.swap(0, Acquire) & HELD != 0 {
            self.adopt(1, Holder { job, sharing: Sharing::Exclusive, owned: false }, site);
        } else if let Some(job) = job {
            self.effects.push(Effect::DropJob(job));
            self.make_offers(None);
        }
    }
}

//! A lock without its data: its seat, and the core behind that.

use std::sync::Arc;
use std::time::Duration;

use crate::diagnostics::Diagnostics;
use crate::job::{Effects, Job, Kind};
use crate::stats::LockStats;
use crate::sys::{LazyArc, Site, const_fn};
use crate::trace;
use crate::waiters::{Claimable, Core, Front, Operation, Seat, Sharing, Terms, Ticket};

/// The part that all locks share.
#[derive(Debug)]
pub struct RawLock {
    seat: Seat,
    core: LazyArc<Core>,
    created: Site,
    /// The initial permits above two bits of `Kind`, which keeps a mutex at five words.
    shape: usize,
}

impl RawLock {
    const_fn! {
        pub(super) fn new(kind: Kind, permits: usize, created: Site) -> Self {
            let shape = permits << 2 | kind as usize;
            Self { seat: Seat::new(created), core: LazyArc::new(), created, shape }
        }
    }

    fn kind(&self) -> Kind {
        match self.shape & 0b11 {
            0 => Kind::Mutex,
            1 => Kind::RwLock,
            _ => Kind::Semaphore,
        }
    }

    #[inline]
    pub(super) fn initial_permits(&self) -> usize {
        self.shape >> 2
    }

    /// Those of a mutex's holder, or of a writer.
    #[inline]
    pub(super) fn all_permits(&self) -> u32 {
        self.initial_permits() as u32
    }

    #[inline]
    pub(super) fn core(&self) -> &Arc<Core> {
        let make =
            || Core::new(self.kind(), self.initial_permits(), self.created, Diagnostics::observer);
        self.core.get_or_init(make)
    }

    #[inline]
    pub(super) fn front(&self) -> Front<'_> {
        Front { seat: &self.seat, permits: self.initial_permits() }
    }

    /// The uncontended path.
    #[inline(always)]
    pub(super) fn take_seat(&self, terms: &Terms, job: Option<&Arc<Job>>) -> Option<Ticket> {
        if !self.seat.is_free() || !terms.is_plain() || trace::watches_locks() {
            return None;
        }
        let sharing = match (terms.permits as usize, self.initial_permits()) {
            (0, _) | (_, 0) => return None,
            (asked, all) if asked == all => Sharing::Exclusive,
            (1, _) => Sharing::Shared,
            _ => return None,
        };
        self.seat.try_take(job, sharing, terms).then_some(Ticket::FRONT)
    }

    /// Whether the holder of the seat leaves no permit for anyone.
    #[inline]
    pub(super) fn is_plainly_taken(&self) -> bool {
        self.seat.available(self.initial_permits()) == Some(0)
    }

    /// Ends a holding.
    #[inline]
    pub(super) fn release(&self, ticket: Ticket) {
        if !(ticket == Ticket::FRONT && self.seat.try_release()) && ticket != Ticket::NONE {
            self.release_in_core(ticket);
        }
    }

    #[inline(never)]
    fn release_in_core(&self, ticket: Ticket) {
        if !self.core.get().is_some_and(|core| core.release_unlocked(ticket)) {
            self.end_holding(ticket, false);
        }
    }

    /// Gives its permits back, unless they are to be forgotten.
    #[inline(never)]
    pub(super) fn end_holding(&self, ticket: Ticket, forget: bool) {
        if self.core().release_plainly(self.front(), ticket, forget).is_none() {
            self.end_holding_by_protocol(ticket, forget);
        }
    }

    #[inline(never)]
    fn end_holding_by_protocol(&self, ticket: Ticket, forget: bool) {
        self.operate(|lock| {
            let permits = lock.end_holding(ticket);
            lock.state.arbiter.add_permits(if forget { 0 } else { permits });
        });
    }

    pub(super) fn available(&self) -> usize {
        self.seat
            .available(self.initial_permits())
            .unwrap_or_else(|| self.core().available(self.front()))
    }

    pub(super) fn is_closed(&self) -> bool {
        self.core.get().and_then(|core| core.peek(|state| state.closed)).unwrap_or(false)
    }

    /// Runs an operation of the protocol.
    #[inline]
    pub(super) fn operate<R>(&self, run: impl FnOnce(&mut Operation<'_>) -> R) -> R {
        Effects::after(|effects| self.core().operate_in(Some(self.front()), effects, run))
    }

    /// Prepares for claims on `permits` permits.
    pub(super) fn claimable(&self, permits: u32) -> Claimable {
        if !self.core().is_measured() {
            self.operate(|lock| lock.start_measuring());
        }
        Claimable::new(self.core(), permits)
    }

    pub(super) fn set_name(&self, name: Arc<str>) {
        self.operate(|lock| (lock.state.name, lock.state.has_settings) = (Some(name), true));
    }

    pub(super) fn set_patience(&self, patience: Duration) {
        self.operate(|lock| {
            lock.state.has_settings = true;
            lock.state.arbiter.set_patience(patience);
        });
    }

    pub(super) fn keep_histograms(&self) {
        self.operate(|lock| {
            lock.start_measuring();
            Diagnostics::keep_histograms(lock);
        });
    }

    pub(super) fn stats(&self) -> LockStats {
        self.core.get().map(|core| core.stats()).unwrap_or_default()
    }
}

impl Drop for RawLock {
    fn drop(&mut self) {
        // Claims and jobs keep the core alive, and it would keep the job of a forgotten guard.
        if let Some(core) = self.core.get().filter(|core| core.may_have_holders()) {
            core.operate(|lock| lock.evict_holders());
        }
    }
}

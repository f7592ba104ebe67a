//! The counting semaphore.

mod permits;

use std::fmt;
use std::panic::Location;
use std::sync::Arc;

pub use permits::{OwnedSemaphorePermit, SemaphorePermit};
use tokio::sync::{AcquireError, TryAcquireError};

use super::access::{HasRaw, Held, Source};
use super::macros::lock_settings;
use super::raw::RawLock;
use super::request::sealed::Claims;
use super::tokio_compat::block_on;
use super::{AnyLock, Request};
use crate::job::Kind;
use crate::stats::LockStats;
use crate::sys::const_fn;
use crate::time::Deadline;
use crate::waiters::{Claim, Claimable, Denied};

/// An async semaphore that serves the earliest deadline first. It has all of
/// `tokio::sync::Semaphore`'s API.
///
/// A request for many permits keeps out the smaller ones behind it, but not more urgent ones.
/// Every holder inherits the deadline of whoever waits for or claims permits.
///
/// ```
/// # use presync_sync::Semaphore;
/// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
/// let connections = Semaphore::new(2);
/// let both = connections.acquire_many(2).await.unwrap();
/// assert!(connections.try_acquire().is_err());
/// drop(both);
/// assert_eq!(connections.available_permits(), 2);
/// # });
/// ```
pub struct Semaphore {
    raw: RawLock,
}

type Acquired<P> = Result<P, AcquireError>;

impl Semaphore {
    /// The most permits that a semaphore can have.
    pub const MAX_PERMITS: usize = usize::MAX >> 3;

    /// A semaphore with this many permits. Panics above [`Semaphore::MAX_PERMITS`].
    #[track_caller]
    pub fn new(permits: usize) -> Self {
        Self::const_new(permits)
    }

    const_fn! {
        /// As [`Semaphore::new`], for a `static`.
        #[track_caller]
        pub fn const_new(permits: usize) -> Self {
            Self { raw: RawLock::new(Kind::Semaphore, within_limit(permits), Location::caller()) }
        }
    }

    lock_settings!();

    /// Permits that nobody holds or is first in line for.
    pub fn available_permits(&self) -> usize {
        self.raw.available()
    }

    /// Adds permits. Panics if more than [`Semaphore::MAX_PERMITS`] would be available.
    #[track_caller]
    pub fn add_permits(&self, n: usize) {
        let plainly = self.raw.core().add_plainly(self.raw.front(), n, Self::MAX_PERMITS);
        let added = plainly.or_else(|| {
            self.raw.operate(|lock| {
                let arbiter = &mut lock.state.arbiter;
                (n <= Self::MAX_PERMITS.saturating_sub(arbiter.available()))
                    .then(|| arbiter.add_permits(n))
            })
        });
        assert!(
            added.is_some(),
            "number of added permits ({n}) would overflow MAX_PERMITS ({})",
            Self::MAX_PERMITS
        );
    }

    /// Removes up to `n` available permits, and returns how many.
    pub fn forget_permits(&self, n: usize) -> usize {
        self.raw.operate(|lock| {
            let n = n.min(lock.state.arbiter.available());
            lock.state.arbiter.remove_permits(n);
            n
        })
    }

    /// Waits for a permit; fails once the semaphore is closed. See [`Request`] for what can be
    /// declared first.
    #[inline]
    #[track_caller]
    pub fn acquire(&self) -> Request<&Self, Acquired<SemaphorePermit<'_>>> {
        self.acquire_many(1)
    }

    /// As [`Semaphore::acquire`], for `n` permits at once.
    #[inline]
    #[track_caller]
    pub fn acquire_many(&self, n: u32) -> Request<&Self, Acquired<SemaphorePermit<'_>>> {
        within_limit(n as usize);
        Request::new(self, n)
    }

    /// As [`Semaphore::acquire`], with a permit that keeps the `Arc` and so borrows nothing.
    #[inline]
    #[track_caller]
    pub fn acquire_owned(self: Arc<Self>) -> Request<Arc<Self>, Acquired<OwnedSemaphorePermit>> {
        self.acquire_many_owned(1)
    }

    /// As [`Semaphore::acquire_owned`], for `n` permits at once.
    #[inline]
    #[track_caller]
    pub fn acquire_many_owned(
        self: Arc<Self>,
        n: u32,
    ) -> Request<Arc<Self>, Acquired<OwnedSemaphorePermit>> {
        within_limit(n as usize);
        Request::new(self, n)
    }

    /// Takes a permit, or fails if [`Semaphore::acquire`] would wait or fail.
    #[inline]
    #[track_caller]
    pub fn try_acquire(&self) -> Result<SemaphorePermit<'_>, TryAcquireError> {
        self.try_acquire_many(1)
    }

    /// As [`Semaphore::try_acquire`], for `n` permits at once.
    #[inline]
    #[track_caller]
    pub fn try_acquire_many(&self, n: u32) -> Result<SemaphorePermit<'_>, TryAcquireError> {
        attempt(self, n).map(SemaphorePermit::new)
    }

    /// As [`Semaphore::try_acquire`], with an owned permit.
    #[inline]
    #[track_caller]
    pub fn try_acquire_owned(self: Arc<Self>) -> Result<OwnedSemaphorePermit, TryAcquireError> {
        self.try_acquire_many_owned(1)
    }

    /// As [`Semaphore::try_acquire_owned`], for `n` permits at once.
    #[inline]
    #[track_caller]
    pub fn try_acquire_many_owned(
        self: Arc<Self>,
        n: u32,
    ) -> Result<OwnedSemaphorePermit, TryAcquireError> {
        attempt(self, n).map(OwnedSemaphorePermit::new)
    }

    /// Blocks the thread until it has a permit or the semaphore is closed. Panics in async code.
    #[track_caller]
    pub fn blocking_acquire(&self) -> Acquired<SemaphorePermit<'_>> {
        block_on(self.acquire())
    }

    /// As [`Semaphore::blocking_acquire`], for `n` permits at once.
    #[track_caller]
    pub fn blocking_acquire_many(&self, n: u32) -> Acquired<SemaphorePermit<'_>> {
        block_on(self.acquire_many(n))
    }

    /// As [`Semaphore::blocking_acquire`], with an owned permit.
    #[track_caller]
    pub fn blocking_acquire_owned(self: Arc<Self>) -> Acquired<OwnedSemaphorePermit> {
        block_on(self.acquire_owned())
    }

    /// As [`Semaphore::blocking_acquire_owned`], for `n` permits at once.
    #[track_caller]
    pub fn blocking_acquire_many_owned(self: Arc<Self>, n: u32) -> Acquired<OwnedSemaphorePermit> {
        block_on(self.acquire_many_owned(n))
    }

    /// As [`Mutex::claim`](crate::Mutex::claim), for one permit. It binds only requests that would
    /// leave too few permits for all claims.
    #[track_caller]
    pub fn claim(&self, by: impl Into<Deadline>) -> Claim {
        self.claim_many(1, by)
    }

    /// As [`Semaphore::claim`], for `n` permits.
    #[track_caller]
    pub fn claim_many(&self, n: u32, by: impl Into<Deadline>) -> Claim {
        self.raw.claimable(n).claim(by.into().into(), Location::caller())
    }

    /// Fails all waiting and future requests. Permits already given out stay valid.
    pub fn close(&self) {
        self.raw.operate(|lock| lock.close());
    }

    /// Whether [`Semaphore::close`] has been called.
    pub fn is_closed(&self) -> bool {
        self.raw.is_closed()
    }

    /// What the semaphore has counted so far.
    pub fn stats(&self) -> LockStats {
        self.raw.stats()
    }
}

#[inline]
#[track_caller]
const fn within_limit(permits: usize) -> usize {
    assert!(
        permits <= Semaphore::MAX_PERMITS,
        "a semaphore may not have more than MAX_PERMITS permits"
    );
    permits
}

#[track_caller]
fn attempt<L: Source>(semaphore: L, n: u32) -> Result<Held<L>, TryAcquireError> {
    within_limit(n as usize);
    Held::attempt(semaphore, n, Location::caller()).map_err(|denied| match denied {
        Denied::Closed => TryAcquireError::Closed,
        Denied::Busy => TryAcquireError::NoPermits,
    })
}

impl HasRaw for Semaphore {
    #[inline]
    fn raw(&self) -> &RawLock {
        &self.raw
    }
}

impl Claims for Semaphore {
    fn claimable(&self) -> Claimable {
        self.raw.claimable(1)
    }
}

impl AnyLock for Semaphore {}

impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Semaphore").field("permits", &self.available_permits()).finish()
    }
}

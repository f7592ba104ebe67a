//! The reader-writer lock.

mod guards;

use std::panic::Location;
use std::sync::Arc;

pub use guards::{
    OwnedRwLockMappedWriteGuard, OwnedRwLockReadGuard, OwnedRwLockWriteGuard,
    RwLockMappedWriteGuard, RwLockReadGuard, RwLockWriteGuard,
};
use tokio::sync::TryLockError;

use super::access::{Guarded, HasData, HasRaw};
use super::macros::{data_lock_traits, lock_settings};
use super::raw::RawLock;
use super::request::sealed::Claims;
use super::request::try_request;
use super::tokio_compat::block_on;
use super::{AnyLock, Request};
use crate::job::Kind;
use crate::stats::LockStats;
use crate::sys::const_fn;
use crate::time::Deadline;
use crate::waiters::{Claim, Claimable};

const MAX_READERS: u32 = u32::MAX >> 3;

/// An async reader-writer lock that serves the earliest deadline first. It has all of
/// `tokio::sync::RwLock`'s API.
///
/// A waiting writer keeps out the readers behind it, but not more urgent ones. Every holder
/// inherits the deadline of whoever waits for or claims the lock.
///
/// ```
/// # use presync_sync::RwLock;
/// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
/// let gain = RwLock::new(1.0);
/// *gain.write().await = 2.0;
/// let (first, second) = (gain.read().await, gain.read().await);
/// assert_eq!(*first + *second, 4.0);
/// # });
/// ```
pub struct RwLock<T: ?Sized> {
    guarded: Guarded<T>,
}

impl<T> RwLock<T> {
    /// An unlocked lock.
    #[track_caller]
    pub fn new(value: T) -> Self {
        Self::const_new(value)
    }

    /// An unlocked lock that admits at most `max_readers` at a time.
    ///
    /// # Panics
    ///
    /// If that is 0 or more than `u32::MAX >> 3`.
    #[track_caller]
    pub fn with_max_readers(value: T, max_readers: u32) -> Self {
        Self::const_with_max_readers(value, max_readers)
    }

    const_fn! {
        /// As [`RwLock::new`], for a `static`.
        #[track_caller]
        pub fn const_new(value: T) -> Self {
            Self::const_with_max_readers(value, MAX_READERS)
        }
    }

    const_fn! {
        /// As [`RwLock::with_max_readers`], for a `static`.
        #[track_caller]
        pub fn const_with_max_readers(value: T, max_readers: u32) -> Self {
            // Programs test for tokio's messages.
            assert!(max_readers != 0, "a RwLock may not be created with 0 readers");
            assert!(max_readers <= MAX_READERS, "a RwLock may not be created with more than 536870911 readers");
            Self { guarded: Guarded::new(Kind::RwLock, max_readers, Location::caller(), value) }
        }
    }

    lock_settings!();

    /// Takes the data out.
    pub fn into_inner(self) -> T {
        self.guarded.into_inner()
    }
}

impl<T: ?Sized> RwLock<T> {
    /// Waits for shared access. See [`Request`] for what can be declared first.
    #[inline]
    #[track_caller]
    pub fn read(&self) -> Request<&Self, RwLockReadGuard<'_, T>> {
        Request::new(self, 1)
    }

    /// Waits for sole access. See [`Request`] for what can be declared first.
    #[inline]
    #[track_caller]
    pub fn write(&self) -> Request<&Self, RwLockWriteGuard<'_, T>> {
        Request::new(self, self.raw().all_permits())
    }

    /// As [`RwLock::read`], with a guard that keeps the `Arc` and so borrows nothing.
    #[track_caller]
    pub fn read_owned(self: Arc<Self>) -> Request<Arc<Self>, OwnedRwLockReadGuard<T>> {
        Request::new(self, 1)
    }

    /// As [`RwLock::write`], with a guard that keeps the `Arc` and so borrows nothing.
    #[track_caller]
    pub fn write_owned(self: Arc<Self>) -> Request<Arc<Self>, OwnedRwLockWriteGuard<T>> {
        let permits = self.raw().all_permits();
        Request::new(self, permits)
    }

    /// Takes shared access, or fails if [`RwLock::read`] would have to wait.
    #[track_caller]
    pub fn try_read(&self) -> Result<RwLockReadGuard<'_, T>, TryLockError> {
        try_request(self, 1)
    }

    /// Takes sole access, or fails if [`RwLock::write`] would have to wait.
    #[track_caller]
    pub fn try_write(&self) -> Result<RwLockWriteGuard<'_, T>, TryLockError> {
        try_request(self, self.raw().all_permits())
    }

    /// As [`RwLock::try_read`], with an owned guard.
    #[track_caller]
    pub fn try_read_owned(self: Arc<Self>) -> Result<OwnedRwLockReadGuard<T>, TryLockError> {
        try_request(self, 1)
    }

    /// As [`RwLock::try_write`], with an owned guard.
    #[track_caller]
    pub fn try_write_owned(self: Arc<Self>) -> Result<OwnedRwLockWriteGuard<T>, TryLockError> {
        let permits = self.raw().all_permits();
        try_request(self, permits)
    }

    /// Blocks the thread until it has shared access. Panics in async code.
    #[track_caller]
    pub fn blocking_read(&self) -> RwLockReadGuard<'_, T> {
        block_on(self.read())
    }

    /// Blocks the thread until it has sole access. Panics in async code.
    #[track_caller]
    pub fn blocking_write(&self) -> RwLockWriteGuard<'_, T> {
        block_on(self.write())
    }

    /// As [`Mutex::claim`](crate::Mutex::claim), for a coming `write`. It binds readers and writers.
    #[track_caller]
    pub fn claim(&self, by: impl Into<Deadline>) -> Claim {
        self.claimable().claim(by.into().into(), Location::caller())
    }

    /// As [`RwLock::claim`], for a coming `read`. It binds only writers.
    #[track_caller]
    pub fn claim_read(&self, by: impl Into<Deadline>) -> Claim {
        self.raw().claimable(1).claim(by.into().into(), Location::caller())
    }

    /// The data, without locking: `&mut self` shows that there is no guard.
    pub fn get_mut(&mut self) -> &mut T {
        self.guarded.get_mut()
    }

    /// What the lock has counted so far.
    pub fn stats(&self) -> LockStats {
        self.raw().stats()
    }
}

data_lock_traits!(RwLock, try_read);

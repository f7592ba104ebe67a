//! The mutex.

mod guards;

use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

pub use guards::{MappedMutexGuard, MutexGuard, OwnedMappedMutexGuard, OwnedMutexGuard};
use tokio::sync::TryLockError;

use super::access::{Guarded, HasData, HasRaw};
use super::macros::{data_lock_traits, lock_settings};
use super::raw::RawLock;
use super::request::sealed::Claims;
use super::request::try_request;
use super::tokio_compat::block_on;
use super::{AnyLock, Request, TimedRequest};
use crate::job::Kind;
use crate::stats::LockStats;
use crate::sys::const_fn;
use crate::time::Deadline;
use crate::waiters::{Claim, Claimable};

/// An async mutex that serves the earliest deadline first. It has all of `tokio::sync::Mutex`'s API.
///
/// Equal deadlines, and tasks without any, are served in the order of their first poll. The holder
/// inherits the deadline of whoever waits for or [claims](Mutex::claim) the lock. A panic does not
/// poison it.
///
/// ```
/// # use presync_sync::Mutex;
/// # use std::sync::Arc;
/// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
/// let count = Arc::new(Mutex::new(0));
/// let other = Arc::clone(&count);
/// tokio::spawn(async move { *other.lock().await += 1 }).await.unwrap();
/// assert_eq!(*count.lock().await, 1);
/// # });
/// ```
pub struct Mutex<T: ?Sized> {
    guarded: Guarded<T>,
}

impl<T> Mutex<T> {
    /// An unlocked mutex.
    #[track_caller]
    pub fn new(value: T) -> Self {
        Self::const_new(value)
    }

    const_fn! {
        /// As [`Mutex::new`], for a `static`.
        #[track_caller]
        pub fn const_new(value: T) -> Self {
            Self { guarded: Guarded::new(Kind::Mutex, 1, Location::caller(), value) }
        }
    }

    lock_settings!();

    /// Takes the data out.
    pub fn into_inner(self) -> T {
        self.guarded.into_inner()
    }
}

impl<T: ?Sized> Mutex<T> {
    /// Waits for the lock. See [`Request`] for what can be declared first.
    #[inline]
    #[track_caller]
    pub fn lock(&self) -> Request<&Self, MutexGuard<'_, T>> {
        Request::new(self, 1)
    }

    /// As [`Mutex::lock`], with a guard that keeps the `Arc` and so borrows nothing.
    #[inline]
    #[track_caller]
    pub fn lock_owned(self: Arc<Self>) -> Request<Arc<Self>, OwnedMutexGuard<T>> {
        Request::new(self, 1)
    }

    /// Short for `lock().timeout(duration)`.
    ///
    /// ```
    /// # use presync_sync::Mutex;
    /// # use std::time::Duration;
    /// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
    /// let state = Mutex::new(0).with_name("state");
    /// let _guard = state.lock().await;
    /// let error = state.lock_timeout(Duration::from_millis(1)).await.unwrap_err();
    /// assert!(error.to_string().contains("held by"));
    /// # });
    /// ```
    #[track_caller]
    pub fn lock_timeout(&self, duration: Duration) -> TimedRequest<&Self, MutexGuard<'_, T>> {
        self.lock().timeout(duration)
    }

    /// Takes the lock if [`Mutex::lock`] would not have to wait.
    ///
    /// # Errors
    ///
    /// If it is held, offered to a waiter at least as urgent, or claimed by a more urgent job too
    /// soon for this call site's recent holds.
    #[inline]
    #[track_caller]
    pub fn try_lock(&self) -> Result<MutexGuard<'_, T>, TryLockError> {
        try_request(self, 1)
    }

    /// As [`Mutex::try_lock`], with an owned guard.
    ///
    /// # Errors
    ///
    /// As for `try_lock`.
    #[track_caller]
    pub fn try_lock_owned(self: Arc<Self>) -> Result<OwnedMutexGuard<T>, TryLockError> {
        try_request(self, 1)
    }

    /// Blocks the thread until it has the lock, as background work.
    ///
    /// # Panics
    ///
    /// In async code, whether on presync or on tokio.
    #[track_caller]
    pub fn blocking_lock(&self) -> MutexGuard<'_, T> {
        block_on(self.lock())
    }

    /// As [`Mutex::blocking_lock`], with an owned guard.
    ///
    /// # Panics
    ///
    /// In async code.
    #[track_caller]
    pub fn blocking_lock_owned(self: Arc<Self>) -> OwnedMutexGuard<T> {
        block_on(self.lock_owned())
    }

    /// Announces that the current job needs the lock free `by` an instant, or a duration from now.
    ///
    /// A claim binds only less urgent jobs, so one made by background work does nothing until that
    /// inherits a deadline. From its first claim on, the lock measures every hold.
    #[track_caller]
    pub fn claim(&self, by: impl Into<Deadline>) -> Claim {
        self.claimable().claim(by.into().into(), Location::caller())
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

data_lock_traits!(Mutex, try_lock);

//! The mutex's four guards. Their markers give them the auto traits of tokio's.

use std::marker::PhantomData;
use std::sync::Arc;

use super::Mutex;
use crate::locks::access::{Exclusive, Grant, Held};
use crate::locks::macros::{guard_maps, guard_traits};
use crate::locks::raw::RawLock;
use crate::waiters::Closed;

/// Holds a [`Mutex`] until dropped. It may be kept across `.await` and sent to another task.
#[clippy::has_significant_drop]
#[must_use = "the mutex unlocks when this is dropped"]
pub struct MutexGuard<'a, T: ?Sized> {
    access: Exclusive<&'a Mutex<T>, T>,
}

/// Holds a [`Mutex`] in an `Arc` until dropped.
#[clippy::has_significant_drop]
pub struct OwnedMutexGuard<T: ?Sized> {
    access: Exclusive<Arc<Mutex<T>>, T>,
}

/// A [`MutexGuard`] narrowed to a part of the data.
#[clippy::has_significant_drop]
#[must_use = "the mutex unlocks when this is dropped"]
pub struct MappedMutexGuard<'a, T: ?Sized> {
    access: Exclusive<&'a RawLock, T>,
    _borrow: PhantomData<&'a mut T>,
}

/// An [`OwnedMutexGuard`] of `T` narrowed to a part `U`.
#[clippy::has_significant_drop]
#[must_use = "the mutex unlocks when this is dropped"]
pub struct OwnedMappedMutexGuard<T: ?Sized, U: ?Sized = T> {
    access: Exclusive<Arc<Mutex<T>>, U>,
    _auto_traits: PhantomData<(Box<T>, Arc<Mutex<U>>)>,
}

impl<'a, T: ?Sized> MutexGuard<'a, T> {
    #[inline]
    fn wrap(access: Exclusive<&'a Mutex<T>, T>) -> Self {
        Self { access }
    }

    guard_maps!(mut, T => U, MappedMutexGuard<'a, U>, erase);

    /// The mutex that it holds.
    pub fn mutex(this: &Self) -> &'a Mutex<T> {
        this.access.lock()
    }
}

impl<T: ?Sized> OwnedMutexGuard<T> {
    #[inline]
    fn wrap(access: Exclusive<Arc<Mutex<T>>, T>) -> Self {
        Self { access }
    }

    guard_maps!(mut, T => U, OwnedMappedMutexGuard<T, U>);

    /// The mutex that it holds.
    pub fn mutex(this: &Self) -> &Arc<Mutex<T>> {
        this.access.lock()
    }
}

impl<'a, T: ?Sized> MappedMutexGuard<'a, T> {
    fn wrap(access: Exclusive<&'a RawLock, T>) -> Self {
        Self { access, _borrow: PhantomData }
    }

    guard_maps!(mut, T => U, MappedMutexGuard<'a, U>);
}

impl<T: ?Sized, U: ?Sized> OwnedMappedMutexGuard<T, U> {
    fn wrap(access: Exclusive<Arc<Mutex<T>>, U>) -> Self {
        Self { access, _auto_traits: PhantomData }
    }

    guard_maps!(mut, U => S, OwnedMappedMutexGuard<T, S>);
}

impl<'a, T: ?Sized> Grant for MutexGuard<'a, T> {
    type Lock = &'a Mutex<T>;

    #[inline]
    fn grant(held: Result<Held<Self::Lock>, Closed>) -> Self {
        Self::wrap(Exclusive::new(held.expect("a mutex is never closed")))
    }
}

impl<T: ?Sized> Grant for OwnedMutexGuard<T> {
    type Lock = Arc<Mutex<T>>;

    #[inline]
    fn grant(held: Result<Held<Self::Lock>, Closed>) -> Self {
        Self::wrap(Exclusive::new(held.expect("a mutex is never closed")))
    }
}

guard_traits!(mut [T: ?Sized] MutexGuard<'_, T> => T);
guard_traits!(mut [T: ?Sized] OwnedMutexGuard<T> => T);
guard_traits!(mut [T: ?Sized] MappedMutexGuard<'_, T> => T);
guard_traits!(mut [T: ?Sized, U: ?Sized] OwnedMappedMutexGuard<T, U> => U);

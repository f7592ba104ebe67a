//! The reader-writer lock's six guards. Their markers give them the auto traits of tokio's.

use std::marker::PhantomData;
use std::sync::Arc;

use super::RwLock;
use crate::locks::access::{Exclusive, Grant, Held, Shared};
use crate::locks::macros::{guard_maps, guard_traits};
use crate::locks::raw::RawLock;
use crate::waiters::Closed;

const NEVER_CLOSED: &str = "an RwLock is never closed";

/// Shared access to an [`RwLock`]'s data, or a part of it, until dropped.
#[clippy::has_significant_drop]
#[must_use = "the lock is released when this is dropped"]
pub struct RwLockReadGuard<'a, T: ?Sized> {
    access: Shared<&'a RawLock, T>,
    _borrow: PhantomData<&'a T>,
}

/// Shared access to a part `U` of an [`RwLock`] in an `Arc`, until dropped.
#[clippy::has_significant_drop]
pub struct OwnedRwLockReadGuard<T: ?Sized, U: ?Sized = T> {
    access: Shared<Arc<RwLock<T>>, U>,
}

/// Sole access to an [`RwLock`]'s data, until dropped.
#[clippy::has_significant_drop]
#[must_use = "the lock is released when this is dropped"]
pub struct RwLockWriteGuard<'a, T: ?Sized> {
    access: Exclusive<&'a RwLock<T>, T>,
}

/// Sole access to an [`RwLock`] in an `Arc`, until dropped.
#[clippy::has_significant_drop]
pub struct OwnedRwLockWriteGuard<T: ?Sized> {
    access: Exclusive<Arc<RwLock<T>>, T>,
}

/// An [`RwLockWriteGuard`] narrowed to a part of the data. It cannot be downgraded.
#[clippy::has_significant_drop]
#[must_use = "the lock is released when this is dropped"]
pub struct RwLockMappedWriteGuard<'a, T: ?Sized> {
    access: Exclusive<&'a RawLock, T>,
    _borrow: PhantomData<&'a RwLock<T>>,
}

/// An [`OwnedRwLockWriteGuard`] of `T` narrowed to a part `U`. It cannot be downgraded.
#[clippy::has_significant_drop]
pub struct OwnedRwLockMappedWriteGuard<T: ?Sized, U: ?Sized = T> {
    access: Exclusive<Arc<RwLock<T>>, U>,
    _auto_traits: PhantomData<Arc<U>>,
}

/// What the two unmapped write guards add.
macro_rules! write_guard_conversions {
    ($read:ty, $mapped_read:ty, $mapped_write:ty $(, $erase:ident)?) => {
        /// Becomes a reader, without letting a writer in between.
        pub fn downgrade(self) -> $read {
            Self::downgrade_map(self, |data| data)
        }

        /// As [`downgrade`](Self::downgrade), to a part of the data.
        pub fn downgrade_map<F, U: ?Sized>(this: Self, part: F) -> $mapped_read
        where
            F: FnOnce(&T) -> &U,
        {
            Self::try_downgrade_map(this, |data| Some(part(data))).unwrap_or_else(|_| unreachable!())
        }

        /// As [`downgrade_map`](Self::downgrade_map), or gives the guard back if `part` finds none.
        pub fn try_downgrade_map<F, U: ?Sized>(this: Self, part: F) -> Result<$mapped_read, Self>
        where
            F: FnOnce(&T) -> Option<&U>,
        {
            match this.access.try_downgrade(part) {
                Ok(access) => Ok(<$mapped_read>::wrap(access $(.$erase())?)),
                Err(access) => Err(Self::wrap(access)),
            }
        }

        /// The mapped form of this guard, for all of the data.
        pub fn into_mapped(this: Self) -> $mapped_write {
            Self::map(this, |data| data)
        }
    };
}

impl<'a, T: ?Sized> RwLockReadGuard<'a, T> {
    #[inline]
    fn wrap(access: Shared<&'a RawLock, T>) -> Self {
        Self { access, _borrow: PhantomData }
    }

    guard_maps!(, T => U, RwLockReadGuard<'a, U>);
}

impl<T: ?Sized, U: ?Sized> OwnedRwLockReadGuard<T, U> {
    fn wrap(access: Shared<Arc<RwLock<T>>, U>) -> Self {
        Self { access }
    }

    guard_maps!(, U => V, OwnedRwLockReadGuard<T, V>);

    /// The lock that it holds.
    pub fn rwlock(this: &Self) -> &Arc<RwLock<T>> {
        this.access.lock()
    }
}

impl<'a, T: ?Sized> RwLockWriteGuard<'a, T> {
    #[inline]
    fn wrap(access: Exclusive<&'a RwLock<T>, T>) -> Self {
        Self { access }
    }

    guard_maps!(mut, T => U, RwLockMappedWriteGuard<'a, U>, erase);
    write_guard_conversions!(
        RwLockReadGuard<'a, T>,
        RwLockReadGuard<'a, U>,
        RwLockMappedWriteGuard<'a, T>,
        erase
    );
}

impl<T: ?Sized> OwnedRwLockWriteGuard<T> {
    fn wrap(access: Exclusive<Arc<RwLock<T>>, T>) -> Self {
        Self { access }
    }

    guard_maps!(mut, T => U, OwnedRwLockMappedWriteGuard<T, U>);
    write_guard_conversions!(OwnedRwLockReadGuard<T>, OwnedRwLockReadGuard<T, U>, OwnedRwLockMappedWriteGuard<T>);

    /// The lock that it holds.
    pub fn rwlock(this: &Self) -> &Arc<RwLock<T>> {
        this.access.lock()
    }
}

impl<'a, T: ?Sized> RwLockMappedWriteGuard<'a, T> {
    fn wrap(access: Exclusive<&'a RawLock, T>) -> Self {
        Self { access, _borrow: PhantomData }
    }

    guard_maps!(mut, T => U, RwLockMappedWriteGuard<'a, U>);
}

impl<T: ?Sized, U: ?Sized> OwnedRwLockMappedWriteGuard<T, U> {
    fn wrap(access: Exclusive<Arc<RwLock<T>>, U>) -> Self {
        Self { access, _auto_traits: PhantomData }
    }

    guard_maps!(mut, U => V, OwnedRwLockMappedWriteGuard<T, V>);

    /// The lock that it holds.
    pub fn rwlock(this: &Self) -> &Arc<RwLock<T>> {
        this.access.lock()
    }
}

impl<'a, T: ?Sized> Grant for RwLockReadGuard<'a, T> {
    type Lock = &'a RwLock<T>;

    #[inline]
    fn grant(held: Result<Held<Self::Lock>, Closed>) -> Self {
        Self::wrap(Shared::new(held.expect(NEVER_CLOSED)).erase())
    }
}

impl<T: ?Sized> Grant for OwnedRwLockReadGuard<T> {
    type Lock = Arc<RwLock<T>>;

    fn grant(held: Result<Held<Self::Lock>, Closed>) -> Self {
        Self::wrap(Shared::new(held.expect(NEVER_CLOSED)))
    }
}

impl<'a, T: ?Sized> Grant for RwLockWriteGuard<'a, T> {
    type Lock = &'a RwLock<T>;

    #[inline]
    fn grant(held: Result<Held<Self::Lock>, Closed>) -> Self {
        Self::wrap(Exclusive::new(held.expect(NEVER_CLOSED)))
    }
}

impl<T: ?Sized> Grant for OwnedRwLockWriteGuard<T> {
    type Lock = Arc<RwLock<T>>;

    fn grant(held: Result<Held<Self::Lock>, Closed>) -> Self {
        Self::wrap(Exclusive::new(held.expect(NEVER_CLOSED)))
    }
}

guard_traits!([T: ?Sized] RwLockReadGuard<'_, T> => T);
guard_traits!([T: ?Sized, U: ?Sized] OwnedRwLockReadGuard<T, U> => U);
guard_traits!(mut [T: ?Sized] RwLockWriteGuard<'_, T> => T);
guard_traits!(mut [T: ?Sized] OwnedRwLockWriteGuard<T> => T);
guard_traits!(mut [T: ?Sized] RwLockMappedWriteGuard<'_, T> => T);
guard_traits!(mut [T: ?Sized, U: ?Sized] OwnedRwLockMappedWriteGuard<T, U> => U);

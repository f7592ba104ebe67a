//! The internal lock where there is no priority-inheriting futex, and under loom.

#[cfg(presync_loom)]
use loom::sync;
#[cfg(not(presync_loom))]
use std::sync;
use std::sync::PoisonError;

/// A blocking lock without poisoning.
#[derive(Debug, Default)]
pub struct Lock<T>(sync::Mutex<T>);

/// Proof that a [`Lock`] is held.
pub type LockGuard<'a, T> = sync::MutexGuard<'a, T>;

impl<T> Lock<T> {
    super::const_fn! {
        /// Wraps `value`.
        pub fn new(value: T) -> Self {
            Self(sync::Mutex::new(value))
        }
    }

    /// Takes the value out.
    pub fn into_inner(self) -> T {
        self.0.into_inner().unwrap_or_else(PoisonError::into_inner)
    }

    /// Whether some thread holds it.
    pub fn is_locked(&self) -> bool {
        matches!(self.0.try_lock(), Err(std::sync::TryLockError::WouldBlock))
    }

    /// Blocks until the lock is held.
    pub fn lock(&self) -> LockGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

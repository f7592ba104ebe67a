//! The public locks: thin layers over the waiter core, which they put under its diagnostics.

mod access;
mod acquire;
#[cfg(all(test, presync_loom))]
mod loom_tests;
mod macros;
mod mutex;
mod raw;
pub(crate) mod request;
mod rwlock;
mod semaphore;
mod timeout;
mod tokio_compat;

pub use mutex::{MappedMutexGuard, Mutex, MutexGuard, OwnedMappedMutexGuard, OwnedMutexGuard};
pub use request::{AnyLock, Request};
pub use rwlock::{
    OwnedRwLockMappedWriteGuard, OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock,
    RwLockMappedWriteGuard, RwLockReadGuard, RwLockWriteGuard,
};
pub use semaphore::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
pub use timeout::{LockTimeoutError, TimedRequest};

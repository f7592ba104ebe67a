//! The public locks: thin layers over the waiter core in [`crate::raw`].

mod access;
mod macros;
mod mutex;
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

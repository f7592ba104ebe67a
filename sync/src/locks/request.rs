//! The future that every lock hands out, and what can be declared on it.

use std::fmt;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use pin_project::{pin_project, pinned_drop};
use tokio::sync::TryLockError;

use self::sealed::Claims;
use super::TimedRequest;
use super::access::{Grant, HasRaw, Held, Source, Wanted};
use super::acquire::Acquire;
use super::tokio_compat::would_block;
use crate::job::{LockInfo, Obstacle};
use crate::waiters::{Claimable, Terms};

pub(crate) mod sealed {
    use super::Claimable;

    /// The hidden half of [`AnyLock`](super::AnyLock).
    pub trait Claims {
        /// The lock's claims, without a borrow of it.
        fn claimable(&self) -> Claimable;
    }
}

/// A lock that can be claimed or named in a nest, or a reference or `Arc` to one.
///
/// It stands for a [`Mutex`](crate::Mutex), for write access to an [`RwLock`](crate::RwLock), or
/// for one permit of a [`Semaphore`](crate::Semaphore). It cannot be implemented elsewhere.
pub trait AnyLock: Claims {}

macro_rules! forward_any_lock {
    ($($pointer:ty),*) => {$(
        impl<L: ?Sized + AnyLock> Claims for $pointer {
            fn claimable(&self) -> Claimable {
                (**self).claimable()
            }
        }

        impl<L: ?Sized + AnyLock> AnyLock for $pointer {}
    )*};
}
forward_any_lock!(&L, Arc<L>, Box<L>, std::rc::Rc<L>);

/// A request for the lock behind `L`, which resolves to `G`.
///
/// It joins the queue when first polled. Dropping it loses its place and nothing else.
///
/// ```
/// # use presync_sync::Mutex;
/// # use std::time::Duration;
/// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
/// let (from, to) = (Mutex::new(10), Mutex::new(0));
/// let mut source = from.lock().hold(Duration::from_millis(50)).then(&to, Duration::ZERO).await;
/// let mut target = to.lock().await;
/// *source -= 1;
/// *target += 1;
/// # });
/// ```
#[pin_project(PinnedDrop, !Unpin)]
#[must_use = "futures do nothing unless awaited"]
pub struct Request<L: Source, G> {
    lock: Wanted<L, G>,
    acquire: Acquire,
}

impl<L: Source, G> Request<L, G> {
    #[inline]
    #[track_caller]
    pub(super) fn new(lock: L, permits: u32) -> Self
    where
        G: Grant<Lock = L>,
    {
        let acquire = Acquire::new(Terms::new(Location::caller(), permits, L::OWNED));
        Self { lock: Wanted::new(lock), acquire }
    }

    /// Declares that the lock will be kept for at most this long.
    ///
    /// The request then waits, even if the lock is free, while that would run past the claim of a
    /// more urgent job. Without it, a lock that has had a claim assumes the longest hold that this
    /// call site has lately made in tasks of this kind. A longer hold is counted and traced, but the guard stays valid.
    pub fn hold(mut self, at_most: Duration) -> Self {
        self.acquire.terms.set_hold(at_most);
        self
    }

    /// Declares that this job will also take `lock` before it next holds none, and will not ask
    /// for it sooner than `after` this request is granted. Call it once for each such lock.
    ///
    /// The request is granted only while no other job holds any of them, which rules out deadlock
    /// among declared nests. The later requests need no declaration of their own. A
    /// semaphore is only claimed: it may have other holders, and can still be part of a deadlock.
    pub fn then(mut self, lock: &(impl AnyLock + ?Sized), after: Duration) -> Self {
        self.acquire.terms.add_to_nest(lock.claimable(), after);
        self
    }

    /// Declares how long this job accepts to wait for less urgent ones, at this request and each
    /// later one of its nest. The default is the longest hold known from other tasks on those
    /// locks. A longer wait is counted and traced; the request goes on waiting.
    pub fn tolerance(mut self, tolerance: Duration) -> Self {
        self.acquire.terms.set_tolerance(tolerance);
        self
    }

    /// Gives up after `duration`, with an error that says what stood in the way.
    pub fn timeout(self, duration: Duration) -> TimedRequest<L, G> {
        TimedRequest::new(self, duration)
    }

    /// Leaves the queue, and says what it was waiting for.
    pub(super) fn give_up(self: Pin<&mut Self>) -> (LockInfo, Obstacle) {
        let this = self.project();
        let lock = this.lock.take().expect("still waiting");
        let obstacle = this.acquire.obstacle(lock.raw());
        this.acquire.cancel(lock.raw());
        obstacle
    }
}

impl<L: Source, G: Grant> Future for Request<L, G> {
    type Output = G;

    #[inline(always)]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<G> {
        let this = self.project();
        this.lock.poll(this.acquire, cx)
    }
}

#[pinned_drop]
impl<L: Source, G> PinnedDrop for Request<L, G> {
    #[inline]
    fn drop(self: Pin<&mut Self>) {
        let this = self.project();
        if let Some(lock) = this.lock.get() {
            this.acquire.cancel(lock.raw());
        }
    }
}

impl<L: Source, G> fmt::Debug for Request<L, G> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request")
            .field("location", &self.acquire.terms.site)
            .finish_non_exhaustive()
    }
}

/// A request that does not wait.
#[inline]
#[track_caller]
pub(super) fn try_request<L: Source, G: Grant<Lock = L>>(
    lock: L,
    permits: u32,
) -> Result<G, TryLockError> {
    match Held::attempt(lock, permits, Location::caller()) {
        Ok(held) => Ok(G::grant(Ok(held))),
        Err(_) => Err(would_block()),
    }
}

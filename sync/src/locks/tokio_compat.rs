//! Behaviour that only tokio's own locks can supply, got from throwaway ones.
//!
//! Returning tokio's very error types keeps a program's `From` impls working after the swap.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};

use tokio::sync::{AcquireError, Mutex, Semaphore, TryLockError};

pub(super) fn would_block() -> TryLockError {
    let mutex = Mutex::const_new(());
    // Forgotten, since releasing costs more than all the rest. The mutex owns no memory.
    std::mem::forget(mutex.try_lock());
    mutex.try_lock().map(drop).expect_err("it is locked")
}

#[cold]
pub(super) fn closed() -> AcquireError {
    let semaphore = Semaphore::const_new(0);
    semaphore.close();
    let acquire = pin!(tokio::task::coop::unconstrained(semaphore.acquire()));
    match acquire.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(Err(error)) => error,
        _ => unreachable!("it is closed"),
    }
}

/// Waits on the calling thread. Panics as tokio does if that thread is running async code.
#[track_caller]
pub(super) fn block_on<F: Future>(future: F) -> F::Output {
    struct Unpark(Thread);
    impl Wake for Unpark {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    thread_local!(static WAKER: Waker = Arc::new(Unpark(thread::current())).into());

    drop(Mutex::const_new(()).blocking_lock());
    let mut future = pin!(tokio::task::coop::unconstrained(future));
    let waker =
        WAKER.try_with(Waker::clone).unwrap_or_else(|_| Arc::new(Unpark(thread::current())).into());
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => thread::park(),
        }
    }
}

//! Code that blocks its thread.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use tokio::task::coop::unconstrained;

use crate::cell::JoinHandle;
use crate::runtime::Handle;
use crate::scheduler::Poller;

/// Runs `work` on a thread where it may block, one of tokio's.
///
/// It starts outside deadline order, and then has the deadline of whoever awaits it. Its lock
/// requests carry that, and under [`Preemption::Auto`](crate::Preemption::Auto) it is moved off the
/// cores of more urgent jobs. Aborting it has an effect only before it starts.
///
/// ```
/// # use presync_executor::{Runtime, task::spawn_blocking};
/// # Runtime::new().unwrap().block_on(async {
/// let exists = spawn_blocking(|| std::fs::exists("."));
/// assert!(exists.await.unwrap().unwrap());
/// # });
/// ```
///
/// # Panics
///
/// Outside a runtime, or in a `Simulation`.
#[track_caller]
pub fn spawn_blocking<F, R>(work: F) -> JoinHandle<R>
where
    F: FnOnce() -> R + Send + 'static,
    R: Send + 'static,
{
    Handle::current().spawn_blocking(work)
}

/// Runs `work`, which may block or call `block_on`, in the calling task. Another thread takes
/// this one's place meanwhile, so other tasks go on. Other futures of the same task do not.
///
/// ```
/// # use presync_executor::{Builder, spawn, task::block_in_place};
/// let runtime = Builder::new().worker_threads(1).build()?;
/// let waiter = runtime.spawn(async {
///     let (answer, answered) = std::sync::mpsc::channel();
///     spawn(async move { answer.send(42) });
///     block_in_place(|| answered.recv())
/// });
/// assert_eq!(runtime.block_on(waiter)?, Ok(42));
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Panics
///
/// On a current-thread runtime.
#[track_caller]
pub fn block_in_place<F: FnOnce() -> R, R>(work: F) -> R {
    if Handle::try_current().is_some_and(|runtime| runtime.shared().is_local()) {
        // So that tokio's panic, if this is async code, has the caller's location.
        return tokio::task::block_in_place(work);
    }
    let aside = || {
        Poller::with(|poller| match poller {
            Some(poller) => poller.step_aside(work),
            None => work(),
        })
    };
    // tokio turns its yield budget off for the call, and back on only on its own workers.
    // `unconstrained` puts it back anywhere.
    let call = pin!(unconstrained(async { tokio::task::block_in_place(aside) }));
    match call.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => unreachable!("it awaits nothing"),
    }
}

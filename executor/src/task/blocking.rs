//! Code that blocks its thread.

use std::sync::Arc;

use super::{Builder, Control, JoinHandle, Runnable, boxed_if_large};
use crate::runtime::{EnterGuard, Handle, Shared};

/// Runs `work` on a thread where it may block, one of tokio's.
///
/// That is an ordinary thread, outside deadline order, though its lock requests carry the deadline
/// of whoever awaits it. Aborting it has an effect only before it starts.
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

#[track_caller]
pub(crate) fn start_blocking<F, R>(shared: &Arc<Shared>, work: F) -> JoinHandle<R>
where
    F: FnOnce() -> R + Send + 'static,
    R: Send + 'static,
{
    let tokio = shared.tokio_for("spawn_blocking");
    let dispatch = |_: &Shared, task: Runnable| {
        Control::mark_outside_queue(task.metadata());
        let (held, shared) = (shared.hold_time(), Arc::clone(shared));
        tokio.spawn_blocking(move || {
            let _in_progress = (held, EnterGuard::new(&shared));
            super::Id::of(task.metadata()).during(|| task.run());
        });
    };
    let future = async move { work() };
    boxed_if_large!(future: F => Builder::new().start_with(Arc::clone(shared) as _, future, dispatch))
}

/// Runs `work`, which may block or call `block_on`, in the calling task.
///
/// # Panics
///
/// On a current-thread runtime.
#[track_caller]
pub fn block_in_place<F: FnOnce() -> R, R>(work: F) -> R {
    tokio::task::block_in_place(work)
}

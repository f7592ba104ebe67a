//! Starting a blocking call, as a task that one of tokio's threads polls.

use std::sync::Arc;

use presync_sync::__host::Hand;

use super::{Id, JoinHandle, Options, boxed_if_large, start_with};
use crate::host::{Backend, Control, EnterGuard, Shared};
use crate::scheduler::{Runnable, guest};

#[track_caller]
pub(crate) fn start_blocking<F, R>(shared: &Arc<Shared>, work: F) -> JoinHandle<R>
where
    F: FnOnce() -> R + Send + 'static,
    R: Send + 'static,
{
    let tokio = shared.tokio_for("spawn_blocking");
    let dispatch = |_: &Shared, task: Runnable| {
        Control::mark_outside_queue(task.metadata());
        let shared = Arc::clone(shared);
        tokio.spawn_blocking(move || {
            let _entered = EnterGuard::new(&shared);
            let (id, job) = (Id::of(task.metadata()), Arc::clone(task.metadata()));
            let run = || _ = id.during(|| task.run());
            match &shared.backend {
                Backend::Threads(pool) => guest::call(pool, &job, run),
                _ => run(),
            }
        });
    };
    // What the call publishes carries on the chains of the messages that its spawner holds.
    let hand = Hand::for_blocking_call().map(Box::new);
    let future = async move {
        match hand {
            Some(hand) => hand.during(work),
            None => work(),
        }
    };
    boxed_if_large!(future: F => start_with(Arc::clone(shared) as _, Options::new(), future, dispatch))
}

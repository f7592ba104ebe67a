//! The current-thread runtime, on real or virtual time.
//!
//! One task of a tokio `current_thread` runtime polls all of ours. So they, libraries' tasks and
//! the future of `block_on` take turns on the thread that calls it.

use std::io;
use std::sync::Arc;

use presync_sync::__host::{Host, Time};

use crate::cell::yield_now;
use crate::host::{Backend, Driver, OneThreadQueue, Shared, Stepper};

/// Builds the tokio runtime, with the task that polls for `shared` on it.
pub(super) fn start(
    mut tokio: tokio::runtime::Builder,
    shared: &Arc<Shared>,
) -> io::Result<tokio::runtime::Runtime> {
    let parked = Arc::downgrade(shared);
    tokio.on_thread_park(move || _ = parked.upgrade().inspect(|shared| note_idle(shared)));
    let (tokio, shared) = (tokio.build()?, Arc::clone(shared));
    tokio.spawn(async move {
        let driver = shared.driver.as_ref().expect("a current-thread runtime has one");
        match &shared.backend {
            Backend::Local(queue) => run_on_real_time(&shared, queue, driver).await,
            _ => run_on_virtual_time(&shared, driver).await,
        }
    });
    Ok(tokio)
}

async fn run_on_real_time(shared: &Shared, queue: &OneThreadQueue, driver: &Driver) {
    loop {
        driver.woken().await;
        let began = shared.clock().now();
        while let Some(task) = queue.next() {
            task.run();
            // For tokio to renew its yield budget, and give the others their turn.
            yield_now().await;
        }
        queue.add_busy(shared.clock().now().since(began));
    }
}

async fn run_on_virtual_time(shared: &Shared, driver: &Driver) {
    let mut stepper = Stepper::new(shared, 1);
    loop {
        if stepper.poll_next() {
            driver.note_activity();
        } else if driver.take_idle() {
            stepper.move_time(Time::NEVER, |_, _, _| {});
        } else {
            driver.woken().await;
        }
        yield_now().await;
    }
}

/// tokio is about to sleep, so virtual time can move if anything waits for that.
fn note_idle(shared: &Shared) {
    let (Backend::Simulated(machine), Some(driver)) = (&shared.backend, &shared.driver) else {
        return;
    };
    if machine.has_tasks() || !shared.clock().next_due().is_never() {
        driver.note_idle();
    }
}

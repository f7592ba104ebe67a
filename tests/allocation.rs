//! Counts allocations, so it has a process of its own and no subscriber.

mod support;

use presync::sync::{Mutex, RwLock};
use support::*;

#[test]
fn the_uncontended_path_allocates_nothing() {
    let runtime = runtime(1, presync::Preemption::Off);
    // `block_on` polls as a job, on this thread, and with tokio's yield budget.
    let allocations = |sections: u32| {
        let (mutex, book) = (Mutex::new(0), RwLock::new(0));
        let locking = async {
            for _ in 0..sections {
                *mutex.lock().await += *book.read().await;
                *book.write().await += *mutex.try_lock().unwrap();
            }
        };
        allocation_counter::measure(|| runtime.block_on(locking)).count_total
    };
    allocations(0);
    assert_eq!(allocations(1000), allocations(0));
}

//! Loom models of the scheduler's lock-free hand-shakes. Each uses the real types, in the order
//! that the pool does.

use std::sync::Arc;

use loom::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use loom::sync::atomic::{AtomicBool, AtomicUsize};
use loom::thread;
use presync_sync::__host::Lock;

use super::preemption::Latch;
use super::queues::HandOff;
use super::signs::{Attention, Concern, Offer, Signs};
use super::threads::Parker;

/// A lost wake-up shows as a deadlock.
#[test]
fn an_offer_races_with_a_thread_that_leaves_its_place() {
    loom::model(|| {
        let pool = Arc::new((Signs::new(), Offer::default(), Lock::new(None::<Arc<Parker>>)));
        let pusher = Arc::clone(&pool);
        let pusher = thread::spawn(move || {
            let (signs, offer, idle) = &*pusher;
            offer.set(true);
            if signs.vacant.get() {
                idle.lock().take().inspect(|sleeper| sleeper.unpark());
            }
        });
        let ((signs, offer, idle), parker) = (&*pool, Arc::new(Parker::new()));
        let mut listed = idle.lock();
        *listed = Some(Arc::clone(&parker));
        signs.vacant.set(true);
        if offer.get() {
            listed.take().inspect(|itself| itself.unpark());
        }
        drop(listed);
        parker.park();
        pusher.join().unwrap();
    });
}

#[test]
fn a_kept_task_is_found_by_this_look_or_asks_for_another() {
    loom::model(|| {
        let shared = Arc::new((Attention::default(), Lock::new(false)));
        // An earlier task has asked for the look that is about to begin.
        shared.0.raise(Concern::Brief);
        let keeper = Arc::clone(&shared);
        let keeper = thread::spawn(move || {
            *keeper.1.lock() = true;
            keeper.0.raise(Concern::Brief)
        });
        shared.0.lower();
        let found = *shared.1.lock();
        assert!(keeper.join().unwrap() || found);
    });
}

#[test]
fn a_task_in_the_cell_is_found_by_this_look_or_asks_for_another() {
    loom::model(|| {
        let shared = Arc::new((Attention::default(), HandOff::default()));
        shared.0.raise(Concern::Brief);
        let keeper = Arc::clone(&shared);
        let keeper = thread::spawn(move || {
            keeper.1.swap(Some(()));
            keeper.0.raise(Concern::Brief)
        });
        shared.0.lower();
        let found = shared.1.swap(None).is_some();
        assert!(keeper.join().unwrap() || found);
    });
}

/// A thread goes from task 0 to task 1 through the cell, while one of them inherits.
#[test]
fn a_task_that_is_handed_off_is_shown_with_its_deadline() {
    #[derive(Default)]
    struct Slot {
        cell: HandOff<()>,
        locked: AtomicBool,
        task: AtomicUsize,
        shown: AtomicUsize,
        deadlines: [AtomicUsize; 2],
    }
    for heir in [0, 1] {
        loom::model(move || {
            let slot = Arc::new(Slot::default());
            let other = Arc::clone(&slot);
            let inheritance = thread::spawn(move || {
                other.deadlines[heir].store(7, SeqCst);
                other.locked.swap(true, SeqCst);
                other.cell.swap(None);
                if other.task.load(Relaxed) == heir {
                    other.shown.store(7, Relaxed);
                }
                other.locked.store(false, Release);
            });
            let deadline = slot.deadlines[1].load(SeqCst);
            slot.cell.swap(Some(()));
            slot.task.store(1, Relaxed);
            slot.shown.store(deadline, Relaxed);
            let runs = slot.cell.swap(None).is_some()
                && !slot.locked.load(Acquire)
                && slot.shown.load(SeqCst) == deadline
                && slot.deadlines[1].load(SeqCst) == deadline;
            inheritance.join().unwrap();
            assert!(!runs || slot.shown.load(SeqCst) == slot.deadlines[1].load(SeqCst));
        });
    }
}

#[test]
fn a_thread_never_leaves_the_handler_narrowed() {
    loom::model(|| {
        let shared = Arc::new((Latch::default(), AtomicBool::new(false)));
        let (latch, narrowed) = &*shared;
        assert!(latch.close());
        let paused = Arc::clone(&shared);
        let paused = thread::spawn(move || {
            paused.0.wait();
            paused.1.store(false, SeqCst);
        });
        if latch.begin_opening() {
            narrowed.store(true, SeqCst);
            latch.finish_opening();
        }
        paused.join().unwrap();
        assert!(!narrowed.load(SeqCst) && !latch.is_closed());
    });
}

//! Loom models of worker parking: no task is left queued while a worker sleeps.

use std::sync::Arc;

use loom::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use loom::thread;

use super::idle::{Idle, Need};

/// The pool's use of [`Idle`], with a count for its queues.
struct Pool {
    idle: Idle,
    queued: AtomicUsize,
}

impl Pool {
    fn call_worker(&self) {
        if self.idle.wants_notice(Need::Now) {
            self.idle.notify(std::iter::empty());
        }
    }

    /// Takes one task, and is then busy for good. A lost wake-up shows as a deadlock.
    fn work(&self, worker: usize) {
        self.idle.bind(worker);
        self.idle.begin_search();
        while self.queued.fetch_update(SeqCst, SeqCst, |queued| queued.checked_sub(1)).is_err() {
            self.idle.sleep(worker, None, || self.queued.load(SeqCst) > 0);
        }
        self.idle.end_search();
        if self.queued.load(SeqCst) > 0 {
            self.call_worker();
        }
    }
}

fn each_worker_gets_a_task(workers: usize) {
    let mut model = loom::model::Builder::new();
    (model.preemption_bound, model.max_duration) =
        (Some(3), Some(std::time::Duration::from_secs(100)));
    model.check(move || {
        let pool = Arc::new(Pool { idle: Idle::new(workers), queued: AtomicUsize::new(0) });
        let start = |worker: usize| {
            let pool = Arc::clone(&pool);
            thread::spawn(move || pool.work(worker))
        };
        let threads: Vec<_> = (0..workers).map(start).collect();
        for _ in 0..workers {
            pool.queued.fetch_add(1, SeqCst);
            pool.call_worker();
        }
        threads.into_iter().for_each(|thread| thread.join().unwrap());
        assert_eq!(pool.queued.load(SeqCst), 0);
    });
}

#[test]
fn a_push_races_with_a_worker_going_to_sleep() {
    each_worker_gets_a_task(1);
}

#[test]
fn a_searcher_passes_on_the_notice_that_it_absorbed() {
    each_worker_gets_a_task(2);
}

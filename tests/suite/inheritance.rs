//! Rule 3: who has which deadline, and for how long.

use std::future::pending;
use std::sync::Arc;

use presync::sync::{Mutex, RwLock, Semaphore};
use presync::{Deadline, with_deadline};

use crate::support::*;

/// The effective deadline in virtual milliseconds.
fn effective() -> Option<u64> {
    Deadline::current().map(|deadline| (deadline.instant() - at(0)).as_millis() as u64)
}

/// The caller's effective deadline at each of these times.
async fn observe(times: &[u64]) -> Vec<Option<u64>> {
    let mut seen = Vec::new();
    for &time in times {
        until(time).await;
        seen.push(effective());
    }
    seen
}

/// Runs `wait` from one time to another, due at `due`.
fn waits(due: u64, from: u64, to: u64, wait: impl Future<Output: Send> + Send + 'static) {
    job(due, async move {
        until(from).await;
        presync::time::timeout_at(at(to), wait).await.map(drop)
    });
}

#[test]
fn a_holder_goes_ahead_of_medium_jobs() {
    simulation(1).run(async {
        let mutex = shared(Mutex::new(()));
        job(None, async {
            let _held = mutex.lock().await;
            until(10).await;
            work(2).await;
        });
        until(9).await;
        for _ in 0..20 {
            job(110, async { (until(10).await, work(1).await) });
        }
        let high = job(20, async {
            until(10).await;
            let _held = mutex.lock().await;
            work(1).await;
        });
        assert_eq!(ends([high]).await, [13]);
    });
}

#[test]
fn it_follows_waiters_and_claims_as_they_come_and_go() {
    simulation(4).run(async {
        let mutex = shared(Mutex::new(()));
        let held = mutex.lock().await;
        waits(90, 2, 8, mutex.lock());
        waits(50, 4, 6, mutex.lock());
        job(12, async {
            until(10).await;
            let _claim = mutex.claim(at(11));
            until(99).await;
        });
        assert_eq!(
            observe(&[1, 3, 5, 7, 9, 11, 13]).await,
            [None, Some(90), Some(50), Some(90), None, Some(12), None]
        );
        waits(70, 14, 99, mutex.lock());
        assert_eq!(observe(&[15]).await, [Some(70)]);
        drop(held);
        assert_eq!(effective(), None);
    });
}

#[test]
fn it_passes_through_locks_and_joins() {
    simulation(4).run(async {
        let mutex = shared(Mutex::new(()));
        let held = mutex.lock().await;
        let waiter = presync::spawn(async { drop(mutex.lock().await) });
        waits(50, 2, 4, presync::spawn(waiter));
        assert_eq!(observe(&[1, 3, 5]).await, [None, Some(50), None]);
        drop(held);
    });
}

#[test]
fn a_cycle_does_not_keep_a_deadline_whose_cause_is_gone() {
    for through_the_same_lock in [true, false] {
        simulation(4).run(async move {
            let [a, b, c] = [(); 3].map(|()| shared(Mutex::new(())));
            let _held = (a.lock().await, c.lock().await);
            job(None, async {
                let _b = b.lock().await;
                drop(a.lock().await);
            });
            until(1).await;
            waits(50, 2, 4, if through_the_same_lock { a } else { c }.lock());
            tokio::select! {
                biased;
                seen = observe(&[3, 5]) => assert_eq!(seen, [Some(50), None]),
                _ = b.lock() => unreachable!(),
            }
        });
    }
}

#[test]
fn every_reader_and_permit_holder_inherits() {
    simulation(4).run(async {
        let (book, pool) = (shared(RwLock::new(())), shared(Semaphore::new(2)));
        let holders = [(); 2].map(|()| {
            presync::spawn(async {
                let _held = (book.read().await, pool.acquire().await);
                observe(&[3, 5, 7]).await
            })
        });
        waits(50, 2, 4, book.write());
        waits(60, 2, 6, pool.acquire());
        for holder in holders {
            assert_eq!(holder.await.unwrap(), [Some(50), Some(60), None]);
        }
    });
}

#[test]
fn an_owned_guard_outlives_its_first_owner() {
    simulation(2).run(async {
        let mutex = Arc::new(Mutex::new(()));
        let guard = presync::spawn(Arc::clone(&mutex).lock_owned()).await.unwrap();
        let waiter = job(50, mutex.lock_owned());
        until(2).await;
        drop(guard);
        assert_eq!((ends([waiter]).await, effective()), (vec![2], None));
    });
}

#[test]
fn a_chain_of_ten_thousand_needs_no_stack() {
    let mut simulation = simulation(1);
    let run = move || {
        simulation.run(async {
            let locks = shared((0..10_000).map(|_| Mutex::new(())).collect::<Vec<_>>());
            let _held = locks[0].lock().await;
            for pair in locks.windows(2) {
                presync::spawn(async {
                    (pair[1].lock().await, pair[0].lock().await, pending::<()>().await).2
                });
            }
            waits(50, 2, 4, locks[9_999].lock());
            observe(&[1, 3, 5]).await
        })
    };
    let seen =
        std::thread::Builder::new().stack_size(256 << 10).spawn(run).unwrap().join().unwrap();
    assert_eq!(seen, [None, Some(50), None]);
}

#[test]
fn a_spawned_task_does_not_copy_its_parents_deadline() {
    simulation(2).run(with_deadline(LONG, async {
        let (plain, sharing) = (
            presync::spawn(async { effective() }),
            presync::spawn_with_deadline(Deadline::current(), async { effective() }),
        );
        until(1).await;
        assert_eq!((plain.await.unwrap(), sharing.await.unwrap()), (None, effective()));
    }));
}

#[test]
fn scopes_keep_their_own_deadlines_and_schedule_their_task() {
    simulation(1).run(async {
        let rival = job(20, async { (until(1).await, work(5).await) });
        let nested = with_deadline(
            at(10),
            with_deadline(at(99), async { (until(1).await, work(2).await, effective()).2 }),
        );
        let seen = tokio::join!(nested, with_deadline(at(30), async { effective() }), async {
            effective()
        });
        assert_eq!((seen, now_ms()), ((Some(10), Some(30), None), 3));
        work(1).await;
        assert_eq!((ends([rival]).await, now_ms()), (vec![8], 9));
    });
}

#[test]
fn a_guard_that_leaves_its_scope_is_the_tasks() {
    simulation(2).run(async {
        let mutex = shared(Mutex::new(()));
        let _held = with_deadline(at(10), mutex.lock()).await;
        waits(50, 2, 4, mutex.lock());
        assert_eq!(observe(&[1, 3, 5]).await, [None, Some(50), None]);
    });
}

#[test]
fn a_holder_inherits_from_its_equals_for_just_as_long_as_they_wait() {
    // At 4 they give up, a more urgent job comes, or nothing happens.
    for (then, expected) in [("leave", None), ("urgent", Some(20)), ("stay", Some(50))] {
        simulation(2).run(async move {
            let lock = shared(Mutex::new(()));
            let holder = job(50, async move {
                let held = lock.lock().await;
                until(2).await;
                set_deadline(Deadline::NEVER);
                assert_eq!(observe(&[3, 5]).await, [Some(50), expected]);
                drop(held);
                assert_eq!(effective(), None);
            });
            for _ in 0..2 {
                waits(50, 1, if then == "leave" { 4 } else { 40 }, lock.lock());
            }
            if then == "urgent" {
                waits(20, 4, 10, lock.lock());
            }
            ends([holder]).await;
        });
    }
}

#[test]
fn equals_go_by_arrival_until_the_deadline_of_one_changes() {
    for (moved, order) in
        [(Some(50), [0, 1, 2]), (Some(60), [0, 2, 1]), (None, [0, 2, 1]), (Some(40), [1, 0, 2])]
    {
        simulation(2).run(async move {
            let (lock, log) = (shared(Mutex::new(())), Log::new());
            job(50, async { (lock.lock().await, until(10).await).1 });
            for n in 0..3 {
                job(50, async move {
                    until(1 + n).await;
                    let change = async {
                        until(5).await;
                        if n == 1 {
                            set_deadline(moved.map(|due| Deadline::from(at(due))).into());
                        }
                    };
                    futures::join!(
                        async { (lock.lock().await, log.push(n), work(1).await).1 },
                        change
                    );
                });
            }
            until(20).await;
            assert_eq!(log.entries(), order);
        });
    }
}

/// As a periodic timer or a subscriber does.
fn set_deadline(deadline: Deadline) {
    presync_sync::__host::Job::with_current(|job| job.unwrap().set_deadline(deadline.into()));
}

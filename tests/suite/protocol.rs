//! The rules of `docs/protocol.md`, one at a time. Times are virtual milliseconds.

use std::time::Duration;

use presync::sync::Mutex;
use presync::{JoinHandle, Periodic, with_deadline};
use tokio_test::{assert_pending, assert_ready};

use crate::support::*;

type Lock = &'static Mutex<()>;

fn lock() -> Lock {
    shared(Mutex::new(()))
}

/// From `start`, a declared hold of `length`.
async fn section(lock: Lock, start: u64, length: u64) {
    until(start).await;
    let _held = lock.lock().hold(ms(length)).await;
    work(length).await;
}

/// Claims the lock for `horizon`, and takes it then for 1 ms.
fn claimant(lock: Lock, due: u64, horizon: u64) -> JoinHandle<u64> {
    job(due, async move {
        let _claim = lock.claim(at(horizon));
        section(lock, horizon, 1).await;
        until(due).await;
    })
}

#[test]
fn a_hold_that_does_not_fit_yields_and_a_shorter_one_passes() {
    simulation(3).run(async {
        let lock = lock();
        claimant(lock, 10, 5);
        let (long, exact) = (job(20, section(lock, 1, 5)), job(30, section(lock, 2, 3)));
        assert_eq!(ends([long, exact]).await, [11, 5]);
        assert!(lock.stats().refusals > 0);
    });
}

#[test]
fn a_refused_request_with_a_tolerance_is_itself_a_claim() {
    simulation(3).run(async {
        let lock = lock();
        claimant(lock, 10, 5);
        job(20, lock.lock().hold(ms(9)).tolerance(ms(3)));
        assert_eq!(
            ends([job(30, section(lock, 2, 2)), job(40, section(lock, 2, 1))]).await,
            [8, 3]
        );
    });
}

#[test]
fn a_claim_binds_less_urgent_jobs_and_equals_that_were_spawned_later() {
    for (due, first, end) in [(9, false, 6), (10, true, 6), (10, false, 11), (11, true, 11)] {
        simulation(2).run(async move {
            let lock = lock();
            let early = first.then(|| job(due, section(lock, 1, 5)));
            claimant(lock, 10, 5);
            assert_eq!(ends([early.unwrap_or_else(|| job(due, section(lock, 1, 5)))]).await, [end]);
        });
    }
}

#[test]
fn a_job_stops_yielding_to_an_equal_once_it_is_in_its_way() {
    simulation(2).run(async {
        let (a, b) = (lock(), lock());
        let first = job(50, async {
            let _claim = b.claim(at(5));
            section(a, 3, 1).await;
        });
        let second = job(50, async {
            let _a = a.lock().await;
            section(b, 1, 6).await;
        });
        assert_eq!(ends([first, second]).await, [10, 9]);
    });
}

#[test]
fn a_claim_ends_when_dropped_and_lapses_at_its_deadline() {
    for (dropped_at, end) in [(4, 9), (50, 15)] {
        simulation(2).run(async move {
            let lock = lock();
            job(10, async move {
                let _claim = lock.claim(at(2));
                until(dropped_at).await;
            });
            assert_eq!(ends([job(99, section(lock, 1, 5))]).await, [end]);
        });
    }
}

#[test]
fn an_offer_is_checked_again_when_it_is_taken() {
    simulation(1).run(async {
        let lock = lock();
        claimant(lock, 20, 8);
        job(10, async {
            let held = lock.lock().await;
            until(1).await;
            drop(held);
            work(5).await;
        });
        // It fits when it is offered the lock at 1, but has no processor until 6.
        assert_eq!(ends([job(30, section(lock, 0, 4))]).await, [13]);
    });
}

#[test]
fn an_earlier_equal_does_not_take_an_offer_when_its_refusal_ends() {
    let lock = lock();
    let claim = assert_ready!(hand(1, async { lock.claim(LONG / 2) }).poll());
    let held = lock.try_lock().unwrap();
    let (mut long, mut short) = (hand(5, lock.lock().hold(LONG)), hand(5, lock.lock()));
    assert!(long.poll().is_pending() && short.poll().is_pending());
    drop((held, claim));
    assert!(long.poll().is_pending() && short.poll().is_ready());
}

#[test]
fn try_lock_respects_claims() {
    simulation(2).run(async {
        let lock = lock();
        claimant(lock, 20, 10);
        let attempt = async || {
            let _held = lock.try_lock().ok()?;
            work(4).await;
            Some(())
        };
        until(1).await;
        assert!(attempt().await.is_some());
        until(7).await;
        assert!(attempt().await.is_none());
    });
}

#[test]
fn nests_in_opposite_order_do_not_deadlock() {
    async fn both(outer: Lock, inner: Lock, start: u64) {
        until(start).await;
        let _outer = outer.lock().then(inner, ms(2)).await;
        work(2).await;
        let _inner = inner.lock().await;
        work(1).await;
    }
    for (first, second) in [(None, None), (Some(10), Some(20)), (Some(20), Some(10))] {
        simulation(2).run(async move {
            let (a, b) = (lock(), lock());
            assert_eq!(ends([job(first, both(a, b, 0)), job(second, both(b, a, 1))]).await, [3, 6]);
            // Also as two branches of one task.
            ends([job(first, futures::future::join(both(a, b, 10), both(b, a, 11)))]).await;
        });
    }
}

#[test]
fn an_inner_request_carries_the_rest_of_its_nest() {
    simulation(2).run(async {
        let (a, b, c) = (lock(), lock(), lock());
        let three = job(None, async {
            let _a = a.lock().then(b, ms(0)).then(c, ms(0)).await;
            until(2).await;
            let _rest = (b.lock().await, c.lock().await);
        });
        let two = job(None, async {
            until(1).await;
            let _c = c.lock().then(b, ms(0)).await;
            until(3).await;
            let _b = b.lock().await;
        });
        assert_eq!(ends([three, two]).await, [3, 3]);
    });
}

#[test]
fn the_rest_of_a_nest_is_claimed_until_its_request_plus_the_tolerance() {
    for (tolerance, end) in [(0, 10), (2, 6)] {
        simulation(2).run(async move {
            let (a, b) = (lock(), lock());
            job(10, async move {
                let _a = a.lock().then(b, ms(4)).tolerance(ms(tolerance)).await;
                section(b, 4, 1).await;
            });
            assert_eq!(ends([job(20, section(b, 1, 5))]).await, [end]);
        });
    }
}

#[test]
fn the_default_tolerance_is_the_longest_hold_by_others() {
    simulation(2).run(async {
        let (a, b) = (lock(), lock());
        ends([job(None, section(b, 0, 3))]).await;
        job(20, async {
            until(10).await;
            let _a = a.lock().then(b, ms(2)).await;
            section(b, 12, 1).await;
        });
        // The horizon is 10 + 2 + 3.
        assert_eq!(ends([job(30, section(b, 11, 5)), job(40, section(b, 11, 4))]).await, [21, 15]);
    });
}

#[test]
fn an_abandoned_nest_stops_claiming() {
    simulation(2).run(async {
        let (a, b) = (lock(), lock());
        job(50, async {
            let held = a.lock().then(b, ms(0)).await;
            until(3).await;
            drop(held);
            until(50).await;
        });
        assert_eq!(ends([job(60, section(b, 1, 5))]).await, [8]);
    });
}

#[test]
fn a_nest_outside_any_job_is_not_refused_by_those_it_blocks() {
    let (a, b) = (lock(), lock());
    let outer = assert_ready!(tokio_test::task::spawn(a.lock().then(b, ms(0))).poll());
    let mut urgent = hand(1, a.lock().then(b, ms(0)).tolerance(ms(0)));
    assert_pending!(urgent.poll());
    drop((assert_ready!(tokio_test::task::spawn(b.lock().hold(LONG)).poll()), outer));
    drop(assert_ready!(urgent.poll()));
}

#[test]
fn a_waiting_nest_cannot_deadlock_with_a_guard_that_has_moved() {
    simulation(2).run(async {
        let (a, b) = (lock(), lock());
        let moved = presync::spawn(a.lock()).await.unwrap();
        let urgent = job(10, a.lock().then(b, ms(0)));
        let owner = job(500, async {
            let _moved = moved;
            section(b, 1, 1).await;
        });
        assert_eq!(ends([urgent, owner]).await, [101, 101]);
    });
}

/// A controller that takes the lock for 1 ms every 10 ms. Returns when each job got it.
fn controller(lock: Lock, jobs: usize) -> JoinHandle<Vec<u64>> {
    let mut cycle = Periodic::new(ms(10)).deadline(ms(3)).claim(lock, ms(0));
    presync::spawn(async move {
        let mut grants = Vec::new();
        for _ in 0..jobs {
            cycle.next().await;
            let held = lock.lock().await;
            grants.push(now_ms());
            work(1).await;
            drop(held);
            work(1).await;
        }
        grants
    })
}

fn late(grants: Vec<u64>) -> Vec<u64> {
    grants.into_iter().filter(|grant| grant % 10 != 0).collect()
}

#[test]
fn undeclared_holds_are_learned_by_call_site() {
    simulation(2).run(async {
        let lock = lock();
        let control = controller(lock, 10);
        let long = job(None, async {
            for _ in 0..5 {
                let _held = lock.lock().await;
                work(6).await;
            }
        });
        let short = job(None, async {
            until(28).await;
            drop(lock.lock().await);
        });
        assert_eq!(ends([long, short]).await, [47, 28]);
        assert_eq!(late(control.await.unwrap()), [] as [u64; 0]);
    });
}

#[test]
fn one_outlier_shuts_a_site_out_for_one_patience() {
    simulation(2).run(async {
        let lock = shared(Mutex::new(()).with_patience(ms(30)));
        controller(lock, 20);
        let mut starts = Vec::new();
        until(1).await;
        for length in [11, 5, 5, 5] {
            let _held = lock.lock().await;
            starts.push(now_ms());
            work(length).await;
        }
        assert_eq!(starts[1..], [51, 61, 71]);
    });
}

#[test]
fn patience_lets_background_work_in_at_the_claimants_release() {
    simulation(3).run(async {
        let lock = shared(Mutex::new(()).with_patience(ms(25)));
        let control = controller(lock, 6);
        // This release comes after the patience is over, but leaves no gap.
        job(None, section(lock, 28, 1));
        assert_eq!(ends([job(None, section(lock, 2, 11))]).await, [42]);
        assert_eq!(late(control.await.unwrap()), [42]);
        assert_eq!((lock.stats().forced, lock.stats().broken_claims), (1, 1));
    });
}

#[test]
fn without_a_release_patience_is_doubled_for_jobs_too() {
    simulation(2).run(async {
        let lock = lock();
        job(1000, async { (lock.claim(at(50)), until(1000).await) });
        let forever = async |due: Option<u64>| {
            drop(
                with_deadline(due.map(|due| at(due).into()), lock.lock().hold(Duration::MAX)).await,
            );
            now_ms()
        };
        until(1).await;
        assert_eq!((forever(None).await, forever(Some(2000)).await), (201, 401));
    });
}

#[test]
fn broken_promises_are_counted_and_the_guard_stays() {
    simulation(2).run(async {
        let lock = shared(Mutex::new(()).with_histograms());
        let slow = job(None, async {
            let _held = lock.lock().hold(ms(1)).await;
            work(5).await;
        });
        let hurried = job(10, async {
            until(1).await;
            drop(lock.lock().tolerance(ms(2)).await);
        });
        assert_eq!(ends([slow, hurried]).await, [5, 5]);
        let stats = lock.stats();
        assert_eq!(
            (stats.broken_holds, stats.broken_tolerances, stats.waits, stats.hold.count()),
            (1, 1, 1, 2)
        );
        assert_eq!(stats.wait.max().as_millis(), 4);
    });
}

#[tokio::test]
async fn claims_lapse_on_plain_tokio_too() {
    watchdog();
    let (lock, deadline) = (lock(), std::time::Instant::now() + ms(30));
    let _claim = with_deadline(deadline, async { lock.claim(ms(1)) }).await;
    drop(with_deadline(LONG, lock.lock().hold(LONG)).await);
    assert!(std::time::Instant::now() >= deadline);
}

/// Ten times as many requests must take far less than a hundred times the processor time.
#[cfg(target_os = "linux")]
fn assert_about_linear<F: Future<Output: Send> + Send + 'static>(
    case: &str,
    run: impl Fn(u64) -> F,
) {
    use rustix::time::{ClockId, clock_gettime};
    let used = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap();
    let cost = |requests: u64| {
        let began = used();
        simulation(2).run(run(requests));
        used() - began
    };
    let costs = || (cost(200), cost(2000));
    assert!((0..3).map(|_| costs()).any(|(few, many)| many < 25 * few), "{case}: {:?}", costs());
}

#[test]
#[cfg(target_os = "linux")]
fn joined_requests_on_a_claimed_lock_cost_about_linear_time() {
    for due in [None, Some(100_000)] {
        assert_about_linear(&format!("due at {due:?}"), |requests| async move {
            let lock = lock();
            controller(lock, 1000);
            let section = move |_| async move {
                (lock.lock().hold(us(10)).await, presync::sim::work(us(10)).await).1
            };
            ends([job(due, futures::future::join_all((0..requests).map(section)))]).await
        });
    }
}

#[test]
#[cfg(target_os = "linux")]
fn requests_whose_nest_is_busy_cost_about_linear_time() {
    async fn section(locks: &[Lock], hand_over_hand: bool) {
        let first = locks[1..].iter().fold(locks[0].lock(), |first, lock| first.then(lock, ms(0)));
        let mut held = vec![first.await];
        for lock in &locks[1..] {
            let next = lock.lock().await;
            held.retain(|_| !hand_over_hand);
            held.push(next);
            presync::time::sleep(us(10)).await;
        }
    }
    for (depth, hand_over_hand, joined) in [(2, false, false), (3, true, false), (2, true, true)] {
        assert_about_linear(&format!("{depth} deep, joined: {joined}"), |requests| async move {
            let locks = shared([lock(), lock(), lock()]);
            job(None, async { (locks[1].lock().await, until(5).await) });
            until(1).await;
            // Every other request is a plain one.
            let sections = (0..requests).map(move |n| {
                section(&locks[..if n % 2 == 0 { depth } else { 1 }], hand_over_hand)
            });
            match joined {
                true => drop(ends([job(100_000, futures::future::join_all(sections))]).await),
                false => drop(futures::future::join_all(sections.map(presync::spawn)).await),
            }
        });
    }
}

#[test]
fn joined_readers_do_not_wait_for_themselves_as_part_of_a_third_branchs_nest() {
    simulation(2).run(async {
        let (a, book, b, c) = (lock(), shared(presync::sync::RwLock::new(())), lock(), lock());
        let reader = async |inner: Lock| {
            let _book = (until(1).await, book.read().then(inner, ms(0)).then(lock(), ms(0)).await);
            drop((until(2).await, inner.lock().await));
        };
        let third = async {
            let _a = a.lock().then(book, ms(0)).then(b, ms(0)).then(c, ms(0)).await;
            drop((until(5).await, book.write().await, b.lock().await, c.lock().await));
        };
        let plain = async { (until(1).await, book.read().await, until(4).await).0 };
        futures::join!(third, reader(b), plain);
        assert_eq!(now_ms(), 5);
    });
}

#[test]
fn a_nest_goes_on_through_futures_that_have_wakers_of_their_own() {
    use futures::stream::{FuturesUnordered, StreamExt};
    simulation(2).run(async {
        let (a, b, c) = (lock(), lock(), lock());
        let three = job(None, async {
            let _a = a.lock().then(b, ms(0)).then(c, ms(0)).await;
            until(2).await;
            let _b = FuturesUnordered::from_iter([b.lock()]).next().await;
            let _c = c.lock().await;
        });
        let two = job(None, async {
            let _c = (until(1).await, c.lock().then(b, ms(0)).await);
            let _b = (until(3).await, b.lock().await);
        });
        assert_eq!(ends([three, two]).await, [3, 3]);
    });
}

//! Claims in ordinary async code. Times are virtual, and a controller is due 3 ms into each 10.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use presync::sync::{Claim, Mutex, RwLock, Semaphore};
use presync::time::{now, sleep, timeout};
use presync::{Periodic, sim, spawn, spawn_with_deadline};
use presync_sync::__host::Claims;

use crate::support::*;

fn cycle() -> Periodic {
    Periodic::new(ms(10)).deadline(ms(3))
}

/// Runs 200 jobs, and returns how many were late.
async fn misses<F: Future>(mut cycle: Periodic, body: impl Fn() -> F) -> usize {
    let mut late = 0;
    for _ in 0..200 {
        let release = cycle.next().await;
        body().await;
        late += usize::from(now() > release.deadline);
    }
    late
}

/// Claims within 1 ms, and works for 1 ms inside the lock and 1 ms after.
async fn controller(state: &'static Mutex<()>) -> usize {
    misses(cycle().claim(state, ms(1)), || async {
        drop((state.lock().await, work(1).await));
        work(1).await;
    })
    .await
}

#[test]
fn holders_of_a_roomy_semaphore_inherit_nothing_from_a_claim() {
    let late = simulation(2).run(async {
        let pool = shared(Semaphore::new(100));
        for _ in 0..2 {
            spawn(async { (pool.acquire().hold(LONG).await, sim::work(LONG).await) });
        }
        misses(cycle().claim(pool, ms(1)), || async { drop((pool.acquire().await, work(1).await)) })
            .await
    });
    assert_eq!(late, 0);
}

#[test]
fn a_nest_that_goes_hand_over_hand_is_learned_whole() {
    let late = simulation(2).run(async {
        let (a, b) = (shared(Mutex::new(())), shared(Mutex::new(())));
        spawn(async {
            loop {
                sleep(us(2300)).await;
                let first = a.lock().hold(us(100)).then(b, us(100)).await;
                sim::work(us(100)).await;
                let _second = b.lock().hold(ms(6)).await;
                drop(first);
                work(6).await;
            }
        });
        let body =
            || async { drop((a.lock().then(b, ms(0)).await, b.lock().await, work(1).await)) };
        misses(cycle().claim(a, ms(1)).claim(b, ms(1)), body).await
    });
    assert!(late <= 1, "{late}");
}

#[test]
fn holds_that_only_wait_their_turn_spend_no_patience() {
    simulation(2).run(async {
        let state = shared(Mutex::new(()));
        for _ in 0..40 {
            spawn(async {
                loop {
                    sleep(ms(2)).await;
                    drop((state.lock().hold(ms(7)).await, sleep(ms(6)).await));
                }
            });
        }
        assert_eq!((controller(state).await, state.stats().forced), (0, 0));
    });
}

#[test]
fn patience_outlives_a_request_that_gives_up() {
    for manner in ["timeout", "lock_timeout", "try_lock"] {
        simulation(2).run(async move {
            let (state, holds) = (shared(Mutex::new(())), shared(AtomicU64::new(0)));
            spawn(async move {
                loop {
                    sleep(us(4700)).await;
                    let guard = match manner {
                        "timeout" => timeout(ms(20), state.lock()).await.ok(),
                        "lock_timeout" => state.lock_timeout(ms(50)).await.ok(),
                        _ => state.try_lock().ok(),
                    };
                    if guard.is_some() {
                        sleep(if holds.fetch_add(1, SeqCst) == 4 { ms(12) } else { us(50) }).await;
                    }
                }
            });
            assert!(controller(state).await <= 2 && holds.load(SeqCst) > 250, "{manner}");
        });
    }
}

#[test]
fn a_hold_that_fits_no_gap_takes_the_widest_after_its_patience_or_before_its_deadline() {
    for (due, end) in [(None, 126), (Some(10_000), 126), (Some(70), 56)] {
        simulation(2).run(async move {
            let state = shared(Mutex::new(()));
            let long = job(due, async {
                (until(5).await, state.lock().hold(ms(15)).await, work(15).await)
            });
            controller(state).await;
            assert_eq!(ends([long]).await, [end]);
        });
    }
}

#[test]
fn a_hold_that_will_fit_outwaits_a_slow_cycles_claim() {
    simulation(2).run(async {
        let state = shared(Mutex::new(()));
        let long = job(None, async {
            (until(1600).await, state.lock().hold(ms(500)).await, work(500).await)
        });
        let cycle = Periodic::new(ms(1000)).deadline(ms(3)).claim(state, ms(1));
        let late = misses(cycle, || async { drop((state.lock().await, work(1).await)) }).await;
        assert_eq!((late, ends([long]).await), (0, vec![2501]));
    });
}

#[test]
fn rare_and_bimodal_holds_are_learned_through_a_helper_that_all_share() {
    async fn helper(state: &Mutex<()>, length: Duration) {
        drop((state.lock().await, sim::work(length).await));
    }
    for (pause, one_in) in [(us(3100), 20), (us(150_700), 1)] {
        simulation(2).run(async move {
            let state = shared(Mutex::new(()));
            spawn(async move {
                for hold in 1.. {
                    sleep(pause).await;
                    helper(state, if hold % one_in == 0 { ms(6) } else { us(50) }).await;
                }
            });
            let body = || async { (helper(state, ms(1)).await, work(1).await).1 };
            let late = misses(cycle().claim(state, ms(1)), body).await;
            assert!(late <= 1, "{late}");
        });
    }
}

#[test]
fn a_job_that_locks_twice_has_a_claim_for_each_or_one_that_lasts() {
    for (claims, most) in [(1, 1), (2, 0)] {
        simulation(2).run(async move {
            let state = shared(Mutex::new(()));
            spawn(async {
                loop {
                    sleep(us(1300)).await;
                    drop((state.lock().hold(ms(6)).await, work(6).await));
                }
            });
            let cycle = (1..=claims).fold(cycle(), |cycle, within| cycle.claim(state, ms(within)));
            let late = misses(cycle, || async {
                drop((state.lock().await, sim::work(us(200)).await));
                sim::work(us(600)).await;
                drop((state.lock().await, sim::work(us(200)).await));
            });
            assert!(late.await <= most);
        });
    }
}

#[test]
fn a_task_over_its_budget_is_not_refused_by_its_own_claim() {
    simulation(1).run(async {
        let state = Mutex::new(());
        let body = || async { drop((sim::work(us(2100)).await, state.lock().await)) };
        let late = misses(cycle().budget(ms(2)).claim(&state, ms(2)), body).await;
        assert_eq!((late, state.stats().refusals), (0, 0));
    });
}

#[test]
fn urgent_readers_pass_a_writer_for_one_patience() {
    simulation(2).run(async {
        let book = shared(RwLock::new(()));
        spawn(async {
            loop {
                spawn_with_deadline(ms(1000), async { (book.read().await, sleep(ms(5)).await).1 });
                sleep(ms(2)).await;
            }
        });
        assert_eq!(ends([job(None, async { (until(11).await, book.write().await) })]).await, [119]);
    });
}

#[test]
fn a_request_that_keeps_timing_out_does_not_keep_its_seniority_for_ever() {
    simulation(3).run(async {
        let state = shared(Mutex::new(()));
        for hold in [7839, 5124] {
            spawn(async move {
                loop {
                    sleep(us(31)).await;
                    let section = async { (state.lock().await, sleep(us(hold)).await).1 };
                    presync::with_deadline(ms(1), section).await;
                }
            });
        }
        until(1).await;
        let impatient = spawn(async { while state.lock_timeout(us(4233)).await.is_err() {} });
        assert!(timeout(ms(200), impatient).await.is_ok());
    });
}

#[test]
fn a_holder_that_needs_one_more_permit_is_not_kept_out_for_ever_by_the_job_that_it_blocks() {
    simulation(2).run(async {
        let pool = shared(Semaphore::new(2));
        job(None, async { (pool.acquire().await, until(5).await) });
        let twice = job(None, async { (pool.acquire().await, pool.acquire().await) });
        let large = job(500, async { (until(1).await, pool.acquire_many(2).await) });
        assert_eq!(ends([twice, large]).await, [105, 105]);
    });
}

#[test]
fn a_nest_whose_locks_are_never_free_together_does_not_starve() {
    simulation(3).run(async {
        let (a, b) = (shared(Mutex::new(())), shared(Mutex::new(())));
        for _ in 0..2 {
            spawn(async {
                loop {
                    drop((b.lock().await, sleep(ms(3)).await));
                }
            });
        }
        let nest =
            job(None, async { (until(1).await, a.lock().then(b, ms(0)).await, b.lock().await) });
        assert!(timeout(ms(250), nest).await.is_ok());
    });
}

#[test]
fn a_nest_that_waits_for_one_long_hold_hurries_nobody_and_uses_up_nobodys_patience() {
    for patience in [ms(0), ms(100)] {
        simulation(3).run(async move {
            let (a, b) = (shared(Mutex::new(()).with_patience(patience)), shared(Mutex::new(())));
            let _held = b.lock().await;
            spawn(async { (until(1).await, a.lock().then(b, ms(0)).await) });
            let long = job(None, async {
                (until(5).await, a.lock().hold(ms(12)).await, work(12).await).0
            });
            assert!(controller(a).await <= 1 && ends([long]).await[0] < 130);
        });
    }
}

#[test]
fn readers_whose_claims_overlap_do_not_starve_a_writer() {
    simulation(2).run(async {
        let book = shared(RwLock::new(()));
        for offset in [0, 5] {
            Periodic::new(ms(10)).starting_at(at(offset)).spawn(async |mut cycle| {
                loop {
                    cycle.next().await;
                    let _claim = book.claim_read(ms(1));
                    drop((book.read().await, sleep(ms(6)).await));
                }
            });
        }
        until(1).await;
        assert!(timeout(ms(130), book.write()).await.is_ok());
    });
}

#[test]
fn a_small_request_that_leaves_enough_passes_a_large_one_that_is_refused() {
    simulation(2).run(async {
        let pool = shared(Semaphore::new(4));
        job(None, async { (pool.acquire_many(4).await, until(3).await).1 });
        job(500, async { (until(1).await, pool.claim(at(5)), until(500).await) });
        let small = job(None, async { (until(2).await, pool.acquire().hold(ms(12)).await) });
        job(10_000, async { (until(2).await, pool.acquire_many(4).hold(ms(12)).await) });
        assert_eq!(ends([small]).await, [3]);
    });
}

#[test]
fn a_claimant_goes_ahead_of_a_holder_that_runs_on_its_deadline() {
    simulation(1).run(async {
        let book = shared(RwLock::new(()));
        spawn(async { (book.read().await, sim::work(LONG).await) });
        let body = || async { drop((book.read().await, work(1).await)) };
        let control =
            cycle().claim(book, ms(1)).starting_at(at(1)).spawn(move |cycle| misses(cycle, body));
        assert_eq!(control.await.unwrap(), 0);
    });
}

#[test]
fn a_tasks_next_claim_lends_nothing_while_its_present_job_has_a_permit() {
    simulation(2).run(async {
        let pool = shared(Semaphore::new(2));
        let other =
            spawn(async { (pool.acquire().await, until(1).await, presync::Deadline::current()).2 });
        cycle().claim(pool, ms(1)).spawn(async |mut cycle| {
            cycle.next().await;
            drop((pool.acquire().await, work(2).await));
        });
        until(3).await;
        assert_eq!(other.await.unwrap(), None);
    });
}

/// An event may come from `earliest` on. It needs the lock within 1 ms, and is due in 3.
fn expect_event(lock: &impl Claims, earliest: u64) -> Claim {
    let site = std::panic::Location::caller();
    lock.claimable().claim_for_next_event(at(earliest).into(), ms(1), ms(3), site)
}

#[test]
fn a_claim_for_an_event_slides_and_lets_a_long_hold_through_by_patience_or_deadline() {
    // When it asks, its hold and deadline, and when it is granted.
    for (asks, hold, due, granted) in [
        (5, 16, None, 5),
        (5, 17, None, 205),
        (500, 1, None, 500),
        (500, 2, None, 700),
        (500, 2, Some(503), 500),
        (500, 6, Some(550), 541),
        (500, 60, Some(550), 547),
    ] {
        simulation(2).run(async move {
            let (state, book, pool) =
                (shared(Mutex::new(())), shared(RwLock::new(())), shared(Semaphore::new(1)));
            let _claims = [expect_event(state, 20), expect_event(book, 20), expect_event(pool, 20)];
            until(asks).await;
            let hold = ms(hold);
            let jobs = [
                job(due, state.lock().hold(hold)),
                job(due, book.read().hold(hold)),
                job(due, pool.acquire().hold(hold)),
            ];
            assert_eq!(ends(jobs).await, [granted; 3]);
        });
    }
}

#[test]
fn a_claim_for_an_event_outlasts_grants_lends_nothing_and_never_refuses_its_task() {
    simulation(2).run(async {
        let state = shared(Mutex::new(()));
        let holder = job(None, async {
            let _held = state.lock().await;
            until(4).await;
            assert_eq!(presync::Deadline::current(), None);
        });
        let long = job(None, async { (until(1).await, state.lock().hold(ms(5)).await) });
        let stage = job(None, async {
            until(2).await;
            // The first request is older than the claim, and both are behind one that is refused.
            let mut early = Box::pin(state.lock().hold(ms(9)));
            assert!(futures::poll!(&mut early).is_pending());
            let _claim = expect_event(state, 0);
            drop(early.await);
            drop(state.lock().hold(ms(9)).await);
            assert_eq!(now_ms(), 4);
            until(50).await;
        });
        assert_eq!(ends([holder, long, stage]).await, [4, 50, 50]);
    });
}

#[test]
fn a_long_hold_passes_a_claim_for_an_event_just_after_one_and_still_yields_to_other_claims() {
    simulation(2).run(async {
        let state = shared(Mutex::new(()));
        let _claim = expect_event(state, 0);
        let long = job(None, async { (until(5).await, state.lock().hold(ms(5)).await) });
        until(130).await;
        drop((state.lock().await, work(1).await));
        assert_eq!((ends([long]).await, state.stats().forced), (vec![131], 1));
    });
    simulation(2).run(async {
        let state = shared(Mutex::new(()));
        let _claim = expect_event(state, 0);
        let long =
            job(None, async { (until(8).await, state.lock().hold(ms(7)).await, work(7).await) });
        assert_eq!((spawn(controller(state)).await.unwrap(), ends([long]).await), (0, vec![218]));
    });
}

#[test]
fn a_declared_hold_waits_out_the_first_claim_unless_its_deadline_forbids() {
    for (due, retries, granted) in [
        (None, false, 600),
        (Some(60_000), false, 600),
        (None, true, 600),
        (Some(2500), false, 210),
    ] {
        simulation(2).run(async move {
            let (book, pool) = (shared(RwLock::new(())), shared(Semaphore::new(1)));
            job(700, async {
                let _claims = (book.claim(at(600)), pool.claim(at(600)));
                (until(600).await, book.write().await, pool.acquire().await).0
            });
            let limit = if retries { ms(7) } else { LONG };
            until(10).await;
            let jobs = [
                job(due, async move {
                    while timeout(limit, book.read().hold(ms(2000))).await.is_err() {}
                }),
                job(due, async move {
                    while timeout(limit, pool.acquire().hold(ms(2000))).await.is_err() {}
                }),
            ];
            assert_eq!(ends(jobs).await, [granted; 2]);
        });
    }
}

/// Tasks come every 3.3 ms, and each runs one section. Returns the longest time that one took.
fn longest_section<F: Future<Output = ()> + Send + 'static>(
    section: fn(&'static Mutex<()>, &'static Mutex<()>, Duration) -> F,
) -> Duration {
    simulation(2).run(async move {
        let (a, b) = (shared(Mutex::new(())), shared(Mutex::new(())));
        spawn(controller(a));
        let mut tasks = Vec::new();
        for n in 0..500 {
            sleep(us(3300)).await;
            tasks.push(spawn(async move {
                let began = now();
                section(a, b, if n == 50 { ms(15) } else { us(20) }).await;
                now() - began
            }));
        }
        futures::future::try_join_all(tasks).await.unwrap().into_iter().max().unwrap()
    })
}

#[test]
fn one_slow_hold_or_nest_costs_those_that_wait_behind_it_one_patience() {
    let hold =
        longest_section(|a, _, length| async move { (a.lock().await, sleep(length).await).1 });
    let nest = longest_section(|a, b, length| async move {
        let first = a.lock().hold(us(50)).then(b, ms(0)).await;
        let _second = b.lock().await;
        drop(first);
        sleep(length).await;
    });
    // Only the slow one outlives its first guard.
    let once = longest_section(|a, b, length| async move {
        let first = a.lock().hold(us(50)).then(b, ms(0)).await;
        let second = b.lock().await;
        let _kept = (length < ms(1)).then_some(first);
        sleep(length).await;
        drop(second);
    });
    assert!([hold, nest, once].iter().all(|&took| took < ms(150)), "{:?}", [hold, nest, once]);
}

#[test]
fn requests_that_already_wait_learn_from_the_hold_before_them() {
    simulation(2).run(async {
        let state = shared(Mutex::new(()));
        for _ in 0..20 {
            spawn(async { (until(2).await, state.lock().await, sleep(ms(6)).await).0 });
        }
        assert_eq!(controller(state).await, 0);
    });
}

#[test]
fn a_request_that_keeps_timing_out_passes_a_claim_for_an_event() {
    simulation(2).run(async {
        let state = shared(Mutex::new(()));
        let _claim = expect_event(state, 0);
        let retries = async { while state.lock().hold(ms(5)).timeout(ms(7)).await.is_err() {} };
        assert_eq!(ends([job(None, retries)]).await, [200]);
    });
}

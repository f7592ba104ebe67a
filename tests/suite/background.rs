//! Tasks without a deadline, beside jobs that keep every worker busy.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use presync::Preemption::{Auto, Off, RealTime};
use presync::time::sleep;
use presync::{Builder, Deadline, Periodic, Preemption, Runtime, checkpoint, spawn, yield_now};

use crate::support::*;

/// Wakes every `gap` ms until `end`, and gives the longest that it had to wait for a processor.
async fn heartbeat(gap: u64, end: u64) -> u64 {
    let mut longest = 0;
    while now_ms() < end {
        let due = now_ms() + gap;
        until(due).await;
        presync::sim::work(us(50)).await;
        longest = longest.max(now_ms() - due);
    }
    longest
}

async fn hog(piece: u64) {
    loop {
        work(piece).await;
        yield_now().await;
    }
}

/// One job after another until `end`, each of 20 ms and due in `allowed`.
async fn requests(allowed: u64, end: u64) {
    while now_ms() < end {
        let due = now_ms() + allowed;
        presync::with_deadline(at(due), work(20)).await;
    }
}

#[test]
fn heartbeats_go_on_beside_jobs_with_time_to_spare_and_beside_other_background_work() {
    for (processors, allowed, hogs) in [(1, 10_000, 0), (2, 100, 0), (2, 10_000, 5), (4, 500, 9)] {
        let longest = simulation(processors).run(async move {
            let beats: Vec<_> = (1..=20).map(|n| spawn(heartbeat(13 * n, 5000))).collect();
            (0..processors).for_each(|_| drop(job(1_000_000, requests(allowed, 6000))));
            (0..hogs).for_each(|_| drop(spawn(hog(300))));
            futures::future::try_join_all(beats).await.unwrap().into_iter().max().unwrap()
        });
        let limit = if hogs == 0 { 100 } else { 300 };
        assert!(longest <= limit, "{processors} processors and {hogs} hogs: {longest} ms");
    }
}

#[test]
fn the_share_is_a_twentieth_unless_the_program_chooses() {
    for (share, end) in [(None, 2000), (Some(0.0), 1900), (Some(0.5), 3750)] {
        let builder = Builder::new().start_paused(true);
        let builder = share.into_iter().fold(builder, Builder::background_share);
        let ended = builder.build().unwrap().block_on(async {
            let long = job(60_000, work(1900));
            spawn(hog(7));
            long.await.unwrap()
        });
        assert!(ended.abs_diff(end) <= 5, "with {share:?} it ended at {ended}");
    }
}

#[test]
fn a_job_loses_nothing_in_its_last_50_ms_nor_once_it_is_late() {
    let ended = simulation(1).run(async {
        spawn(hog(7));
        // The first window would be from 95 to 100.
        ends([job(150, work(150)), job(200, work(1000))]).await
    });
    assert_eq!(ended, [150, 1150]);
}

#[test]
fn an_admitted_set_with_nothing_to_spare_misses_nothing_and_a_heartbeat_is_still_polled() {
    let mut simulation = simulation(1);
    let (handle, beats) = (simulation.handle().clone(), shared(AtomicU64::new(0)));
    handle.spawn(hog(7));
    handle.spawn(async move {
        loop {
            sleep(ms(10)).await;
            beats.fetch_add(1, SeqCst);
            spawn(work(7));
        }
    });
    simulation.run(async move {
        for period in [400, 1000] {
            let cycle = handle.admit(Periodic::new(ms(period)).budget(ms(period / 2))).unwrap();
            cycle.spawn(async move |mut cycle| {
                loop {
                    cycle.next().await;
                    work(period / 2).await;
                }
            });
        }
    });
    simulation.run_for(ms(10_000));
    let total = simulation.metrics().total;
    assert_eq!((total.misses, total.jobs >= 33), (0, true));
    assert!(beats.load(SeqCst) >= 45, "{beats:?}");
}

fn with_share(workers: usize, preemption: Preemption) -> std::io::Result<Runtime> {
    watchdog();
    Builder::new().worker_threads(workers).preemption(preemption).build()
}

fn runtimes() -> Vec<Runtime> {
    let mut all = vec![Builder::new_current_thread().build().unwrap()];
    all.extend([(1, Auto), (2, Auto), (2, Off)].map(|it| with_share(it.0, it.1).unwrap()));
    all.extend(with_share(1, RealTime));
    all
}

#[test]
fn on_threads_a_heartbeat_goes_on_beside_jobs_that_yield_or_have_checkpoints() {
    let cases = |yields| runtimes().into_iter().map(move |runtime| (runtime, yields));
    for (runtime, yields) in [false, true].into_iter().flat_map(cases) {
        let done = shared(AtomicBool::new(false));
        for _ in 0..4 {
            runtime.spawn_with_deadline(LONG, async move {
                while !done.load(SeqCst) {
                    spin_for(us(300));
                    if yields { yield_now().await } else { checkpoint().await }
                }
            });
        }
        let heartbeat = runtime.spawn(async {
            for _ in 0..2 {
                sleep(ms(1)).await;
            }
            done.store(true, SeqCst);
            Deadline::current()
        });
        assert_eq!(runtime.block_on(heartbeat).unwrap(), None);
    }
}

#[test]
fn a_heartbeat_preempts_a_job_that_never_yields() {
    let runtime = with_share(1, Auto).unwrap();
    let _job = compute(&runtime, LONG.into());
    runtime.block_on(runtime.spawn(async { sleep(ms(1)).await })).unwrap();
}

#[test]
fn a_poll_that_outlasts_its_window_loses_its_deadline_and_takes_no_standby_thread() {
    watchdog();
    let runtime = Builder::new().worker_threads(1).standby_threads(1).build().unwrap();
    let (first, _background) = (compute(&runtime, due(0)), compute(&runtime, Deadline::NEVER));
    // The one standby thread has that poll, and an urgent job must still be able to preempt.
    runtime.block_on(runtime.spawn_with_deadline(Duration::ZERO, async {})).unwrap();
    drop(first);
    runtime.block_on(runtime.spawn_with_deadline(due(1), async {})).unwrap();
}

#[test]
fn with_a_share_of_zero_every_job_goes_first() {
    watchdog();
    let runtime = Builder::new().worker_threads(1).background_share(0.0).build().unwrap();
    let job = compute(&runtime, LONG.into());
    let background = runtime.spawn(async {});
    std::thread::sleep(ms(300));
    assert!(!background.is_finished());
    drop(job);
    runtime.block_on(background).unwrap();
}

#[test]
fn a_window_closes_for_a_periodic_job_that_is_released_in_it() {
    let mut simulation = simulation(1);
    simulation.run(async {
        Periodic::new(ms(100)).spawn(async |mut cycle| {
            loop {
                cycle.next().await;
                work(98).await;
            }
        });
        job(100_000, work(50_000));
        job(4, async { (until(4).await, spawn(hog(7))).0 });
    });
    simulation.run_for(ms(3000));
    assert_eq!(simulation.metrics().total.misses, 0);
}

#[test]
fn brief_background_tasks_that_fill_the_windows_leave_some_to_long_ones() {
    let ended = simulation(1).run(async {
        job(100_000, work(50_000));
        let long = job(None, work(20));
        (0..50).for_each(|_| {
            drop(spawn(async {
                loop {
                    sleep(ms(10)).await;
                    work(1).await;
                }
            }))
        });
        long.await.unwrap()
    });
    assert!(ended < 5000, "it ended at {ended}");
}

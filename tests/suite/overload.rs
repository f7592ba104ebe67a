//! Miss policies, shedding and the background share.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::Duration;

use presync::task::{Builder, MissPolicy};
use presync::{Deadline, Preemption, checkpoint, yield_now};

use crate::support::*;

#[test]
fn a_late_job_goes_on_drops_back_or_is_cancelled() {
    for (policy, late_end, other_end) in [
        (MissPolicy::Continue, Some(10), 14),
        (MissPolicy::Background, Some(14), 9),
        (MissPolicy::Cancel, None, 9),
    ] {
        simulation(1).run(async move {
            let late = Builder::new()
                .deadline(at(5))
                .on_miss(policy)
                .spawn(async { (work(10).await, now_ms()).1 });
            assert_eq!(ends([job(50, work(4))]).await, [other_end]);
            assert_eq!(
                late.await.map_err(|error| error.is_deadline_missed()),
                late_end.ok_or(true)
            );
        });
    }
}

#[test]
fn the_handler_is_called_once_at_the_deadline_and_only_for_a_miss() {
    simulation(1).run(async {
        let calls = Log::new();
        let task = |name: &str, due: u64, length: u64| {
            let handler = |miss: &presync::task::Miss| {
                calls.push((miss.task.name().unwrap().to_owned(), now_ms()))
            };
            Builder::new().name(name).deadline(at(due)).miss_handler(handler).spawn(work(length))
        };
        futures::future::join_all([
            task("exact", 2, 2),
            task("running", 4, 8),
            task("queued", 6, 1),
        ])
        .await;
        assert_eq!(calls.entries(), [("running".into(), 4), ("queued".into(), 6)]);
    });
}

#[test]
fn a_real_handler_fires_while_the_poll_is_stuck() {
    let (runtime, (called, was_called)) = (runtime(1, Preemption::Off), mpsc::channel());
    let handler = move |_: &_| {
        called.send(()).unwrap();
        blow_up();
    };
    let task = Builder::new()
        .deadline(ms(50))
        .miss_handler(handler)
        .spawn_on(async move { was_called.recv() }, runtime.handle());
    assert_eq!(runtime.block_on(task).unwrap(), Ok(()));
    runtime.block_on(presync::time::sleep(ms(1)));
}

#[test]
fn shedding_keeps_half_of_twice_the_load_on_time() {
    let on_time = |policy: fn(Builder) -> Builder| {
        let mut simulation = simulation(1);
        let results = simulation.run(async move {
            let start = at(0);
            let arrivals = Builder::new().deadline(start).spawn(async move {
                let mut jobs = Vec::new();
                for index in 0..2000 {
                    presync::time::sleep_until(start + Duration::from_micros(500 * index)).await;
                    jobs.push(policy(Builder::new().name("job").deadline(ms(10))).spawn(work(1)));
                }
                jobs
            });
            futures::future::join_all(arrivals.await.unwrap()).await
        });
        let jobs = &simulation.metrics().by_name["job"];
        assert_eq!(
            results
                .iter()
                .filter(|result| result.as_ref().is_err_and(|error| error.is_shed()))
                .count() as u64,
            jobs.sheds
        );
        jobs.jobs - jobs.sheds - jobs.misses
    };
    assert_eq!(on_time(|job| job.shed_unless_fits(ms(1))), 1009);
    assert_eq!(on_time(|job| job.on_miss(MissPolicy::Cancel)), 19);
}

#[test]
fn a_background_share_and_a_late_job_both_get_turns() {
    watchdog();
    for checkpoints in [false, true] {
        let runtime =
            presync::Builder::new().worker_threads(1).background_share(0.2).build().unwrap();
        let (background_ran, late_ended) =
            (shared(AtomicBool::new(false)), shared(AtomicBool::new(false)));
        let wait_for = async move |flag: &AtomicBool| {
            while !flag.load(SeqCst) {
                if checkpoints { checkpoint().await } else { yield_now().await }
            }
        };
        let late = runtime.spawn_with_deadline(Duration::ZERO, async move {
            let background = presync::spawn(async move {
                background_ran.store(true, SeqCst);
                wait_for(late_ended).await;
                Deadline::current()
            });
            wait_for(background_ran).await;
            late_ended.store(true, SeqCst);
            Some(background)
        });
        assert_eq!(runtime.block_on(async { late.await.unwrap().unwrap().await.unwrap() }), None);
    }
}

#[test]
fn a_job_that_is_late_is_counted_once_whether_or_not_it_ends() {
    let mut simulation = simulation(3);
    let handle = simulation.handle().clone();
    handle.spawn_with_deadline(ms(50), presync::time::sleep(ms(80)));
    handle.spawn(async { presync::with_deadline(ms(50), std::future::pending::<()>()).await });
    handle.spawn(async {
        let mut cycle = presync::Periodic::new(ms(50));
        (cycle.next().await, std::future::pending::<()>().await)
    });
    let misses = [40, 20, 1000]
        .map(|step| (simulation.run_for(ms(step)), simulation.metrics().total.misses).1);
    assert_eq!(misses, [0, 3, 3]);
}

#[test]
fn a_late_scope_that_moves_to_another_task_is_counted_once() {
    simulation(1).run(async {
        let mut scope = Box::pin(presync::with_deadline(ms(5), until(20)));
        assert!(futures::poll!(&mut scope).is_pending());
        until(10).await;
        let misses = || presync::Handle::current().metrics().total.misses;
        assert_eq!(misses(), 1);
        presync::spawn(scope).await.unwrap();
        assert_eq!(misses(), 1);
    });
}

#[test]
fn a_job_in_one_endless_poll_is_counted_too() {
    let runtime = runtime(1, presync::Preemption::Off);
    let _job = compute(&runtime, ms(1).into());
    eventually(|| runtime.metrics().total.misses == 1);
}

//! Periodic tasks: deadlines, claims, budgets and admission.

use presync::sync::Mutex;
use presync::task::{Builder, MissPolicy};
use presync::{Deadline, Handle, JoinHandle, Periodic, with_deadline};

use crate::support::*;

/// Runs `jobs` jobs of `length` ms.
async fn repeat(mut cycle: Periodic, jobs: u64, length: u64) {
    for _ in 0..jobs {
        cycle.next().await;
        work(length).await;
    }
}

fn named(name: &str, body: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
    Builder::new().name(name).spawn(body)
}

#[test]
fn a_job_is_queued_under_its_own_deadline_not_the_last_ones() {
    simulation(1).run(async {
        let mut cycle = Periodic::new(ms(10)).deadline(ms(8));
        cycle.next().await;
        job(15, async { (until(10).await, work(2).await) });
        job(19, async { (until(10).await, work(2).await) });
        let release = cycle.next().await;
        assert_eq!((now_ms(), release.at, release.deadline), (12, at(10), at(18)));
        assert_eq!(Deadline::current(), Some(at(18).into()));
        drop(cycle);
        assert_eq!(Deadline::current(), None);
    });
}

#[test]
fn an_overdue_release_still_lets_more_urgent_jobs_go_first() {
    simulation(1).run(async {
        let mut cycle = Periodic::new(ms(10));
        cycle.next().await;
        job(15, work(2));
        work(11).await;
        cycle.next().await;
        assert_eq!(now_ms(), 13);
    });
}

#[test]
fn the_next_release_is_claimed_before_this_job_ends() {
    simulation(2).run(async {
        let mutex = shared(Mutex::new(()));
        let mut cycle = Periodic::new(ms(10)).claim(mutex, ms(0));
        cycle.next().await;
        drop(mutex.lock().await);
        let long = job(None, mutex.lock().hold(ms(15)));
        work(5).await;
        assert!(!long.is_finished());
    });
}

#[test]
fn next_can_be_cancelled_again_and_again() {
    simulation(1).run(async {
        let (mut cycle, mut starts) = (Periodic::new(ms(10)), Vec::new());
        while now_ms() < 25 {
            match futures::FutureExt::now_or_never(cycle.next()) {
                Some(_) => starts.push(now_ms()),
                None => work(1).await,
            }
        }
        assert_eq!(starts, [1, 10, 20]);
    });
}

#[test]
fn a_budget_keeps_an_overrun_from_making_others_miss() {
    for (budget, others_miss) in [(Some(ms(3)), false), (None, true)] {
        let mut simulation = simulation(1);
        simulation.run(async move {
            let cycle = || Periodic::new(ms(10)).starting_at(at(1));
            let greedy = budget.into_iter().fold(cycle(), Periodic::budget);
            let tasks =
                [named("greedy", repeat(greedy, 5, 25)), named("modest", repeat(cycle(), 20, 6))];
            futures::future::join_all(tasks).await;
        });
        let metrics = simulation.metrics();
        let modest = &metrics.by_name["modest"];
        assert_eq!(
            (modest.misses + modest.skipped > 0, metrics.by_name["greedy"].misses),
            (others_miss, 5)
        );
    }
}

#[test]
fn a_real_budget_postpones_the_deadline_inside_a_poll() {
    let runtime = runtime(1, presync::Preemption::Off);
    let task = runtime.spawn(async {
        let mut cycle = Periodic::new(LONG).budget(ms(2));
        let deadline = cycle.next().await.deadline;
        while Deadline::current().unwrap().instant() == deadline {}
        Deadline::current().unwrap().instant() - deadline
    });
    assert!(runtime.block_on(task).unwrap() >= LONG);
}

#[test]
fn two_cycles_in_scopes_of_one_task_are_independent() {
    simulation(1).run(async {
        let cycle = |period: u64| {
            with_deadline(Deadline::NEVER, async move {
                let mut cycle = Periodic::new(ms(period)).budget(ms(1));
                let deadline = cycle.next().await.deadline;
                assert_eq!(Deadline::current().unwrap().instant(), deadline);
            })
        };
        tokio::join!(cycle(100), cycle(2));
    });
}

#[test]
fn a_miss_policy_applies_to_each_job() {
    let mut simulation = simulation(1);
    simulation.run(async {
        let misses = Log::new();
        let watched =
            Builder::new().on_miss(MissPolicy::Background).miss_handler(|_| misses.push(now_ms()));
        let task = watched.spawn(async {
            let mut cycle = Periodic::new(ms(10)).deadline(ms(3)).budget(ms(2));
            for length in [1, 4, 1] {
                cycle.next().await;
                work(length).await;
                assert_eq!(Deadline::current().is_none(), length == 4);
            }
        });
        task.await.unwrap();
        assert_eq!(misses.entries(), [13]);
        // Cancelled while it is still queued.
        let starved = Builder::new().on_miss(MissPolicy::Cancel).spawn(repeat(
            Periodic::new(ms(10)).starting_at(at(30)),
            1,
            1,
        ));
        job(39, async { (until(29).await, work(20).await) });
        assert!(starved.await.unwrap_err().is_deadline_missed());
    });
    assert_eq!(simulation.metrics().total.misses, 3);
}

#[test]
fn admission_refuses_with_a_reason_until_capacity_returns() {
    simulation(1).run(async {
        let admit = |budget: u64| Handle::current().admit(Periodic::new(ms(10)).budget(ms(budget)));
        let running = presync::spawn(repeat(admit(6).unwrap(), 3, 6));
        assert!(admit(4).is_ok());
        assert!(admit(5).unwrap_err().to_string().contains("utilisation is 1.100"));
        assert!(
            Handle::current()
                .admit(Periodic::new(ms(1)))
                .unwrap_err()
                .to_string()
                .contains("budget")
        );
        running.await.unwrap();
        assert!(admit(10).is_ok());
    });
}

#[test]
fn a_spawned_cycle_is_urgent_from_its_first_release_and_counts_only_its_jobs() {
    let mut simulation = simulation(1);
    simulation.run(async {
        let busy = job(1000, work(500));
        until(0).await;
        let control = Periodic::new(ms(10)).deadline(ms(3)).spawn(async |mut cycle| {
            for _ in 0..3 {
                cycle.next().await;
                work(1).await;
            }
            now_ms()
        });
        assert_eq!(control.await.unwrap(), 21);
        busy.await.unwrap();
    });
    assert_eq!((simulation.metrics().total.jobs, simulation.metrics().total.misses), (3 + 1, 0));
}

#[test]
fn a_cycle_can_move_its_release_and_change_its_period() {
    simulation(1).run(async {
        let control = Periodic::new(ms(10)).budget(ms(1)).spawn(async |mut cycle| {
            cycle.next().await;
            cycle.set_next_release(at(7));
            assert_eq!(cycle.next().await.deadline, at(17));
            cycle.set_period(ms(4));
            assert_eq!((cycle.next().await.deadline, now_ms()), (at(15), 11));
            // Also while it is being waited for.
            assert!(presync::time::timeout(ms(1), cycle.next()).await.is_err());
            cycle.set_next_release(at(13));
            assert_eq!(
                (cycle.next().await.at, presync::Deadline::own()),
                (at(13), Some(at(17).into()))
            );
            assert_eq!((cycle.next_release(), cycle.period(), cycle.skipped()), (at(17), ms(4), 0));
        });
        control.await.unwrap();
    });
}

#[test]
fn claims_follow_a_moved_release() {
    for (release, logged) in [(5, 11), (20, 7)] {
        simulation(2).run(async move {
            let state = shared(presync::sync::Mutex::new(()));
            let cycle = Periodic::new(ms(10)).deadline(ms(3)).claim(state, ms(0));
            cycle.spawn(async move |mut cycle| {
                drop((cycle.next().await, state.lock().await));
                cycle.set_next_release(at(release));
                work(2).await;
                drop((cycle.next().await, state.lock().await));
            });
            let logger = job(None, async move {
                (until(1).await, state.lock().hold(ms(6)).await, work(6).await)
            });
            assert_eq!(logger.await.unwrap(), logged);
        });
    }
}

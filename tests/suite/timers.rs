//! Sleeps, time-outs and intervals.

use std::future::pending;
use std::time::{Duration, Instant};

use futures::poll;
use presync::time::{Missed, interval, sleep, sleep_until, timeout};
use presync::{Deadline, Periodic, sim, with_deadline};

use crate::support::*;

async fn never_early() {
    for micros in (0..1500).step_by(50) {
        let due = Instant::now() + Duration::from_micros(micros);
        sleep_until(due).await;
        assert!(Instant::now() >= due);
    }
}

#[test]
fn real_timers_are_never_early_on_any_executor() {
    let runtime = runtime(1, presync::Preemption::Auto);
    runtime.block_on(runtime.spawn(never_early())).unwrap();
    futures::executor::block_on(never_early());
}

#[test]
fn a_timer_outlives_its_runtime() {
    let runtime = runtime(1, presync::Preemption::Off);
    let mut timer = tokio_test::task::spawn(sleep(ms(200)));
    let mut polled = runtime.block_on(async { timer.poll() });
    drop(runtime);
    while polled.is_pending() {
        eventually(|| timer.is_woken());
        polled = timer.poll();
    }
    assert!(timer.is_elapsed());
}

#[test]
fn timers_are_exact_and_can_be_moved_or_cancelled() {
    let mut simulation = simulation(1);
    simulation.run(async {
        sleep(Duration::from_micros(250)).await;
        assert_eq!(sim::elapsed(), Duration::from_micros(250));
        let mut moved = sleep(Duration::MAX);
        assert!(poll!(&mut moved).is_pending());
        moved.reset(at(3));
        moved.await;
        let mut many: Vec<_> = (0..100_000).map(|index| sleep(ms(1 + index))).collect();
        for timer in &mut many {
            assert!(poll!(timer).is_pending());
        }
        drop(many);
        assert!(
            timeout(ms(2), pending::<()>()).await.is_err()
                && timeout(ms(0), async {}).await.is_ok()
        );
        assert_eq!(now_ms(), 5);
    });
    simulation.run_for(Duration::MAX);
    assert_eq!(simulation.elapsed(), ms(5), "no cancelled timer is left to move the clock");
}

#[test]
fn missed_ticks_are_skipped_delayed_or_burst() {
    for (missed, expected) in [
        (Missed::Skip, [35, 40, 50, 60]),
        (Missed::Delay, [35, 45, 55, 65]),
        (Missed::Burst, [35, 35, 35, 40]),
    ] {
        simulation(2).run(async move {
            let (mut ticks, mut cycle) =
                (interval(ms(10)).missed(missed), Periodic::new(ms(10)).missed(missed));
            let (ticked, released) = (Log::new(), Log::new());
            let stall = async |round: u64| work(if round == 0 { 35 } else { 0 }).await;
            let ticking = job(None, async move {
                for round in 0..5 {
                    ticks.tick().await;
                    ticked.push(now_ms());
                    stall(round).await;
                }
            });
            for round in 0..5 {
                cycle.next().await;
                released.push(now_ms());
                stall(round).await;
            }
            ends([ticking]).await;
            assert_eq!(
                (&ticked.entries()[1..], &released.entries()[1..]),
                (&expected[..], &expected[..])
            );
            assert_eq!(cycle.skipped(), if missed == Missed::Skip { 2 } else { 0 });
        });
    }
}

#[test]
fn zero_and_the_longest_duration_overflow_nothing() {
    simulation(1).run(async {
        let (mutex, other) = (
            presync::sync::Mutex::new(()).with_patience(Duration::MAX),
            presync::sync::Mutex::new(()),
        );
        for time in [Duration::ZERO, Duration::MAX] {
            let _claim = mutex.claim(time);
            drop(
                with_deadline(
                    time,
                    mutex.lock().hold(time).tolerance(time).then(&other, time).timeout(time),
                )
                .await
                .unwrap(),
            );
            assert_eq!(timeout(ms(1), sleep(time)).await.is_ok(), time.is_zero());
            let task = presync::task::Builder::new()
                .deadline(time)
                .shed_unless_fits(time)
                .spawn(async { Deadline::current() });
            assert_eq!(task.await.unwrap().is_some(), time.is_zero());
            let mut cycle = Periodic::new(Duration::MAX)
                .deadline(time)
                .budget(Duration::MAX)
                .claim(&mutex, time);
            assert!(cycle.next().await.skipped == 0 && timeout(ms(1), cycle.next()).await.is_err());
        }
        assert_eq!(Deadline::from(Duration::MAX).remaining(), Duration::MAX);
        let past = at(0) - Duration::from_secs(5);
        assert_eq!(
            (Deadline::from(past).instant(), Deadline::from(past).remaining()),
            (past, Duration::ZERO)
        );
    });
    for zero_period in [|| drop(Periodic::new(Duration::ZERO)), || drop(interval(Duration::ZERO))] {
        assert!(
            std::panic::catch_unwind(zero_period)
                .unwrap_err()
                .downcast_ref::<&str>()
                .unwrap()
                .contains("period")
        );
    }
    presync::Builder::new()
        .stall_threshold(Duration::MAX)
        .build()
        .unwrap()
        .shutdown_timeout(Duration::MAX);
}

#[test]
fn a_loop_that_is_behind_its_timer_yields_after_a_tick_or_two() {
    watchdog();
    for uses_interval in [true, false] {
        let runtime = presync::Builder::new_current_thread().build().unwrap();
        let ticks = Log::new();
        runtime.spawn(async move {
            let (mut beat, began) = (presync::time::interval(ms(1)), presync::time::now());
            loop {
                match uses_interval {
                    true => drop(beat.tick().await),
                    false => presync::time::sleep_until(began).await,
                }
                spin_for(ms(2));
                ticks.push(());
            }
        });
        let equal = runtime.spawn(async { ticks.entries().len() });
        assert_eq!(runtime.block_on(equal).unwrap(), 2);
    }
}

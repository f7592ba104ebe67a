//! Event-driven tasks: those with `respond_within`. Times are virtual, unless a test has a runtime.

use std::sync::atomic::Ordering::SeqCst;

use presync::sync::topic::{Chain, Topic};
use presync::sync::{Mutex, mpsc};
use presync::task::{Builder, MissPolicy};
use presync::time::{now, sleep, timeout};
use presync::{
    Deadline, Handle, Preemption, checkpoint, sim, spawn, spawn_with_deadline, yield_now,
};

use crate::support::*;

fn reader(millis: u64) -> Builder {
    Builder::new().name("reader").respond_within(ms(millis))
}

/// Spawns a task that works on each event for as many microseconds as that says.
fn serve(builder: Builder) -> mpsc::UnboundedSender<u64> {
    let (events, mut event) = mpsc::unbounded_channel();
    builder.spawn(async move {
        while let Some(cost) = event.recv().await {
            sim::work(us(cost)).await;
        }
    });
    events
}

fn jobs_and_misses() -> [u64; 2] {
    let row = row("reader");
    [row.jobs, row.misses]
}

fn own_deadline() -> Option<u64> {
    Deadline::own().map(|deadline| (deadline.instant() - at(0)).as_millis() as u64)
}

#[test]
fn its_spawn_and_each_wake_start_a_job_and_idle_time_is_none() {
    simulation(1).run(async {
        let ((events, mut event), seen) = (mpsc::unbounded_channel(), Log::new());
        spawn_with_deadline(LONG, sim::work(LONG));
        reader(3).spawn(async move {
            loop {
                seen.push((now_ms(), own_deadline()));
                let _ = timeout(ms(40), event.recv()).await;
            }
        });
        pass(10).await;
        events.send(()).unwrap();
        pass(60).await;
        assert_eq!(seen.entries(), [(0, Some(3)), (10, Some(13)), (50, Some(53))]);
        assert_eq!(jobs_and_misses(), [3, 0]);
    });
}

#[test]
fn a_job_goes_on_across_locks_yields_and_checkpoints_and_no_other_wait() {
    simulation(2).run(async {
        let state = shared(Mutex::new(()));
        let holder = spawn(async { (state.lock().await, until(5).await, Deadline::current()).2 });
        until(1).await;
        let task = reader(50).spawn(async {
            drop(state.lock().await);
            yield_now().await;
            tokio::task::yield_now().await;
            let _urgent = [(); 2].map(|()| job(7, work(1)));
            checkpoint().await;
            work(1).await;
            let kept = own_deadline();
            sleep(ms(10)).await;
            (kept, own_deadline())
        });
        assert_eq!(task.await.unwrap(), (Some(51), Some(67)));
        assert_eq!((holder.await.unwrap(), jobs_and_misses()), (Some(at(51).into()), [2, 0]));
    });
}

#[test]
fn a_request_that_is_given_up_does_not_keep_the_job_going() {
    simulation(1).run(async {
        let state = shared(Mutex::new(()));
        let _held = state.lock().await;
        reader(5).spawn(async {
            assert!(timeout(ms(1), state.lock()).await.is_err());
            assert!(timeout(ms(1), work(10)).await.is_err());
            std::future::pending::<()>().await;
        });
        until(100).await;
        assert_eq!(jobs_and_misses(), [1, 0]);
    });
}

#[test]
fn a_late_job_is_counted_and_told_of_even_while_it_is_queued() {
    simulation(1).run(async {
        let told = Log::new();
        let events = serve(reader(2).miss_handler(|miss| told.push((now_ms(), miss.deadline))));
        until(5).await;
        job(6, work(20));
        events.send(0).unwrap();
        with_metrics_at(10, |jobs| assert_eq!(jobs, [1, 1])).await;
        until(50).await;
        assert_eq!((jobs_and_misses(), told.entries()), ([2, 1], vec![(7, at(7))]));

        let cancelled = reader(2).on_miss(MissPolicy::Cancel).spawn(async {
            sleep(ms(10)).await;
            work(5).await;
        });
        assert!(cancelled.await.unwrap_err().is_deadline_missed());
        assert_eq!((now_ms(), jobs_and_misses()), (62, [4, 2]));
    });
}

async fn with_metrics_at(millis: u64, check: impl FnOnce([u64; 2])) {
    let look = async { (until(millis).await, jobs_and_misses()).1 };
    check(presync::with_deadline(at(0), look).await);
}

#[test]
fn a_budget_contains_a_flood_and_the_task_is_urgent_again_after_it() {
    for (cost, period) in [(300, 200), (20_000, 1000), (30, 25)] {
        simulation(1).run(async move {
            bystander(us(500), ms(3));
            let events = serve(reader(2).least_gap(ms(10)).budget(ms(1)));
            let flood = events.clone();
            every(us(period), 100_000 / period, move |_| flood.send(cost).unwrap());
            // It needs all but a tenth of what the bystander leaves.
            let looser = job(100, work(58));
            assert!(ends([looser]).await[0] <= 100 && harm() == 0);
            pass(4000).await;

            let misses = jobs_and_misses()[1];
            spawn_with_deadline(ms(60), work(40));
            events.send(900).unwrap();
            pass(20).await;
            assert_eq!(jobs_and_misses()[1], misses);
        });
    }
}

#[test]
fn a_budget_does_not_build_up_while_it_waits_for_a_lock() {
    simulation(1).run(async {
        bystander(us(500), ms(3));
        let state = shared(Mutex::new(()));
        let held = state.lock().await;
        let flood = async { (drop(state.lock().await), sim::work(LONG).await) };
        reader(2).least_gap(ms(10)).budget(ms(1)).spawn(flood);
        pass(500).await;
        drop(held);
        pass(500).await;
        assert_eq!(harm(), 0);
    });
}

#[test]
fn a_task_that_keeps_to_its_budget_is_always_urgent() {
    // Whole budgets at the least gap, and many small events.
    for (cost, period) in [(1000, 10_000), (40, 1000)] {
        simulation(1).run(async move {
            spawn_with_deadline(LONG, sim::work(LONG));
            let events = serve(reader(2).least_gap(ms(10)).budget(ms(1)));
            pass(1).await;
            every(us(period), 90, move |_| events.send(cost).unwrap());
            pass(1000).await;
            assert_eq!(jobs_and_misses(), [91, 0]);
        });
    }
}

#[test]
fn a_flood_of_messages_does_not_defeat_its_budget() {
    simulation(1).run(async {
        bystander(us(500), ms(3));
        let (topic, chain) = (Topic::new("topic"), Chain::new("chain", ms(2)));
        let mut input = topic.subscribe(1);
        reader(50).least_gap(ms(10)).budget(ms(1)).spawn(async move {
            while let Some(_message) = input.recv().await {
                work(1).await;
            }
        });
        every(us(500), 1000, move |_| _ = topic.start(&chain, now(), ()));
        pass(500).await;
        assert_eq!(harm(), 0);
    });
}

#[test]
fn its_claim_keeps_long_holds_to_the_gap_after_an_event() {
    for (claims, late) in [(true, false), (false, true)] {
        simulation(2).run(async move {
            let (state, holds) = (shared(Mutex::new(())), counter());
            spawn(async {
                loop {
                    sleep(ms(2)).await;
                    drop((state.lock().hold(ms(6)).await, work(6).await));
                    holds.fetch_add(1, SeqCst);
                }
            });
            let builder = reader(3).least_gap(ms(10));
            let (events, mut event) = mpsc::unbounded_channel();
            if claims { builder.claim(state, ms(1)) } else { builder }.spawn(async move {
                while let Some(()) = event.recv().await {
                    drop((state.lock().await, work(1).await));
                }
            });
            for number in 1..=50 {
                pass(10 + number * number % 13).await;
                events.send(()).unwrap();
            }
            assert!((jobs_and_misses()[1] > 0) == late && holds.load(SeqCst) >= 45);
        });
    }
}

#[test]
fn a_claim_that_it_makes_for_a_later_event_outlives_the_present_job() {
    simulation(2).run(async {
        let state = shared(Mutex::new(()));
        reader(3).spawn(async {
            let _claim = state.claim(at(21));
            until(20).await;
            drop((state.lock().await, work(1).await));
        });
        let long =
            job(None, async { (until(17).await, state.lock().hold(ms(9)).await, work(9).await) });
        assert_eq!((ends([long]).await, jobs_and_misses()), (vec![30], [2, 0]));
    });
}

#[test]
fn a_stages_first_message_and_its_time_out_are_on_time_beside_busy_jobs() {
    simulation(1).run(async {
        let (topic, chain, seen) = (Topic::new("topic"), Chain::new("chain", ms(5)), Log::new());
        spawn_with_deadline(ms(450), work(400));
        let mut input = topic.subscribe(1);
        reader(2).spawn(async move {
            while timeout(ms(5), input.recv()).await.is_ok() {}
            seen.push(now_ms());
        });
        let (started, _open) = (chain.clone(), topic.clone());
        every(ms(2), 50, move |_| _ = topic.start(&started, now(), ()));
        pass(500).await;
        assert_eq!((seen.entries(), chain.stats().ended, chain.stats().misses), (vec![103], 50, 0));
    });
}

#[test]
fn admission_takes_it_with_a_least_gap_until_it_ends() {
    simulation(1).run(async {
        let runtime = Handle::current();
        let heavy = || reader(10).least_gap(ms(10)).budget(ms(6));
        let refusal = |builder: Builder| runtime.admit(builder).unwrap_err().to_string();
        assert!(refusal(Builder::new()).contains("`respond_within`"));
        assert!(refusal(reader(10).budget(ms(1))).contains("`least_gap`"));
        assert!(refusal(reader(10).least_gap(ms(10))).contains("`budget`"));

        let admitted = runtime.admit(heavy()).unwrap();
        let (_copy, running) = (admitted.clone(), admitted.spawn(sleep(ms(50))));
        assert!(runtime.admit(presync::Periodic::new(ms(10)).budget(ms(5))).is_err());
        running.await.unwrap();
        assert!(runtime.admit(heavy()).is_ok());
    });
}

#[test]
fn admitted_tasks_are_on_time_whatever_another_ones_events_do() {
    for seed in 0..40 {
        simulation(1).run(async move {
            let (mut random, runtime) = (fastrand::Rng::with_seed(seed), Handle::current());
            let wild =
                runtime.admit(Builder::new().respond_within(ms(2)).least_gap(ms(5)).budget(ms(2)));
            let tame = runtime.admit(reader(10).least_gap(ms(10)).budget(ms(6)));
            let (wild, tame) = (serve(wild.unwrap()), serve(tame.unwrap()));
            pass(1).await;
            every(ms(10), 20, move |_| tame.send(6000).unwrap());
            every(us(100), 2000, move |_| {
                if random.u64(..50) < 1 + seed {
                    wild.send(random.u64(..1 << (7 + seed % 6))).unwrap();
                }
            });
            pass(220).await;
            assert_eq!(jobs_and_misses()[1], 0, "seed {seed}");
        });
    }
}

#[test]
#[should_panic = "need `respond_within`"]
fn a_budget_without_a_response_time_is_refused() {
    simulation(1).run(async { drop(Builder::new().budget(ms(1)).spawn(async {})) });
}

#[test]
fn a_socket_wakes_it_ahead_of_tasks_that_never_yield() {
    let runtime = runtime(1, Preemption::Auto);
    let _entered = runtime.enter();
    let server = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let client = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    client.connect(server.local_addr().unwrap()).unwrap();
    server.set_nonblocking(true).unwrap();
    let server = tokio::net::UdpSocket::from_std(server).unwrap();
    let _busy = compute(&runtime, (2 * LONG).into());
    Builder::new().respond_within(LONG).spawn(async move {
        while let Ok((_, peer)) = server.recv_from(&mut [0]).await {
            server.send_to(&[Deadline::own().is_some().into()], peer).await.unwrap();
        }
    });
    for _ in 0..20 {
        let mut urgent = [0];
        client.send(&[0]).unwrap();
        client.recv(&mut urgent).unwrap();
        assert_eq!(urgent, [1]);
    }
}

#[test]
fn no_wake_is_lost_on_real_threads_and_every_poll_is_in_a_job() {
    let runtime = runtime(2, Preemption::Off);
    for budget in [std::time::Duration::MAX, LONG] {
        let ((first, mut firsts), (second, mut seconds)) = (mpsc::channel(1), mpsc::channel(1));
        let builder = Builder::new().respond_within(LONG).budget(budget);
        let task = builder.spawn_on(
            async move {
                let drain = async |events: &mut mpsc::Receiver<()>| {
                    while let Some(()) = events.recv().await {
                        assert!(Deadline::own().is_some());
                    }
                };
                tokio::join!(drain(&mut firsts), drain(&mut seconds));
            },
            runtime.handle(),
        );
        for events in [first, second] {
            std::thread::spawn(move || (0..5000).try_for_each(|_| events.blocking_send(())));
        }
        runtime.block_on(task).unwrap();
    }
}

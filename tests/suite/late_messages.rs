//! One chain's trouble stays in that chain, and shows in its counts. Times are virtual.

use std::sync::atomic::Ordering::SeqCst;

use presync::sync::topic::{Chain, MissPolicy, Subscriber, Topic, fuse};
use presync::sync::{Mutex, deadline_channel};
use presync::task::Builder;
use presync::time::now;
use presync::{Deadline, Periodic, sim, spawn, spawn_with_deadline, yield_now};

use crate::support::*;

fn source(topic: Topic<u64>, chain: &Chain, period: u64, count: u64) {
    let chain = chain.clone();
    every(ms(period), count, move |number| _ = topic.start(&chain, now(), number));
}

fn stage(name: &str, mut input: Subscriber<u64>, cost: impl Fn(u64) -> u64 + Send + 'static) {
    Builder::new().name(name).spawn(async move {
        while let Some(message) = input.recv().await {
            work(cost(*message)).await;
        }
    });
}

/// Ended, missed and lost.
fn counts(chain: &Chain) -> [u64; 3] {
    let stats = chain.stats();
    [stats.ended, stats.misses, stats.lost]
}

/// In some of these, the messages are due just before the bystander's jobs are.
fn phases() -> impl Iterator<Item = std::time::Duration> {
    (0..10).map(|millis| ms(millis) + us(500))
}

#[test]
fn a_message_lends_its_deadline_until_that_passes() {
    simulation(1).run(async {
        let (topic, chain) = (Topic::new("topic"), Chain::new("chain", ms(10)));
        let mut input = topic.subscribe(1);
        topic.start(&chain, at(0), ()).unwrap();
        let message = input.recv().await.unwrap();
        until(9).await;
        assert_eq!(Deadline::current(), Some(at(10).into()));
        until(10).await;
        assert_eq!((Deadline::current(), message.deadline()), (None, Some(at(10).into())));
    });
}

#[test]
fn a_task_that_has_stopped_reading_does_not_keep_a_tighter_loop_late() {
    for phase in phases() {
        simulation(1).run(async move {
            bystander(phase, ms(1));
            let fixes = Topic::new("fixes");
            let mut fix = fixes.subscribe(16);
            spawn(async move {
                let _home = *fix.recv().await.unwrap();
                loop {
                    work(5).await;
                    yield_now().await;
                }
            });
            source(fixes, &Chain::new("locate", ms(20)), 100, 99);
            pass(3000).await;
            assert!(harm() <= 1, "{} at {phase:?}", harm());
        });
    }
}

#[test]
fn an_overloaded_stage_makes_progress_and_keeps_no_tighter_loop_late() {
    for (phase, keep) in phases().flat_map(|phase| [(phase, 2), (phase, 10)]) {
        simulation(1).run(async move {
            bystander(phase, ms(1));
            let (frames, chain) = (Topic::new("frames"), Chain::new("record", ms(30)));
            stage("disk", frames.subscribe(keep), |_| 15);
            source(frames, &chain, 10, 999);
            pass(3000).await;
            assert!(harm() <= 1, "{} at {phase:?}, keeping {keep}", harm());
            assert!(chain.stats().ended >= 175, "{:?}", chain.stats());
        });
    }
}

#[test]
fn neither_a_tight_message_nor_an_idle_input_lets_an_overloaded_stage_do_harm() {
    for phase in phases() {
        simulation(1).run(async move {
            bystander(phase, ms(1));
            let (frames, notes) = (Topic::new("frames"), Topic::new("notes"));
            let (mut frame, mut note) = (frames.subscribe(10), notes.subscribe(1));
            spawn(async move {
                loop {
                    let _message = presync::select! {
                        biased;
                        note = note.recv() => note,
                        frame = frame.recv() => frame,
                    };
                    work(15).await;
                }
            });
            source(frames, &Chain::new("record", ms(30)), 10, 999);
            pass(500).await;
            notes.start(&Chain::new("tight", us(100)), now(), 0).unwrap();
            pass(2000).await;
            assert!(harm() <= 1, "{} at {phase:?}", harm());
        });
    }
}

#[test]
fn a_stage_that_is_always_late_but_idle_in_between_does_harm_only_in_its_trials() {
    for phase in phases() {
        simulation(1).run(async move {
            bystander(phase, ms(1));
            let frames = Topic::new("frames");
            stage("slow", frames.subscribe(1), |_| 32);
            source(frames, &Chain::new("record", ms(30)), 40, 999);
            pass(4000).await;
            assert!(harm() <= 4, "{} at {phase:?}", harm());
        });
    }
}

#[test]
fn a_stage_that_is_late_only_for_being_behind_gets_its_deadlines_back() {
    simulation(1).run(async {
        let (frames, chain) = (Topic::new("frames"), Chain::new("chain", ms(10)));
        stage("stage", frames.subscribe(1), |number| if number == 2 { 11 } else { 3 });
        pass(1).await;
        source(frames, &chain, 30, 30);
        Periodic::new(ms(30)).deadline(ms(15)).starting_at(at(1)).spawn(async |mut cycle| {
            loop {
                cycle.next().await;
                work(10).await;
            }
        });
        pass(1000).await;
        assert_eq!(counts(&chain), [30, 4, 0]);
    });
}

#[test]
fn a_stage_catches_up_beside_jobs_that_fill_the_processor() {
    simulation(1).run(async {
        let (frames, chain) = (Topic::new("frames"), Chain::new("chain", ms(20)));
        stage("stage", frames.subscribe(10), |number| if number == 5 { 100 } else { 2 });
        source(frames, &chain, 10, 300);
        spawn_with_deadline(LONG, async { (until(1).await, sim::work(LONG).await) });
        pass(1000).await;
        let late = chain.stats().misses;
        pass(2000).await;
        assert!(late > 0 && chain.stats().misses == late, "{late} {:?}", chain.stats());
    });
}

#[test]
fn a_message_does_not_defeat_a_budget() {
    for deadline in [2, 30, 200] {
        simulation(1).run(async move {
            bystander(ms(0), ms(1));
            let topic = Topic::new("topic");
            let mut input = topic.subscribe(64);
            let cycle = Periodic::new(ms(100)).budget(ms(1)).starting_at(at(3));
            cycle.spawn(async move |mut cycle| {
                cycle.next().await;
                while input.try_recv().is_ok() {}
                work(1000).await;
            });
            source(topic, &Chain::new("chain", ms(deadline)).on_miss(MissPolicy::Continue), 1, 999);
            let looser = job(150, async { (until(10).await, work(100).await) });
            assert!(ends([looser]).await[0] < 150 && harm() == 0);
        });
    }
}

#[test]
fn a_message_that_a_scope_holds_does_not_defeat_its_tasks_budget() {
    simulation(1).run(async {
        let topic = Topic::new("topic");
        let mut input = topic.subscribe(1);
        topic.start(&Chain::new("chain", ms(100)), at(0), ()).unwrap();
        let body =
            presync::with_deadline(LONG, async move { (input.recv().await, work(500).await).1 });
        Builder::new().respond_within(ms(5)).least_gap(LONG).budget(ms(1)).spawn(body);
        assert_eq!(ends([job(110, work(50))]).await, [51]);
    });
}

#[test]
fn a_late_input_does_not_hold_back_the_chain_that_it_is_fused_with() {
    simulation(1).run(async {
        let (maps, scans, poses) = (Topic::new("maps"), Topic::new("scans"), Topic::new("poses"));
        let (mut map, mut scan, mut pose) =
            (maps.subscribe(1), scans.subscribe(1), poses.subscribe(1));
        maps.start(&Chain::new("map", ms(5)), at(0), ()).unwrap();
        until(20).await;
        scans.start(&Chain::new("scan", ms(10)), at(20), ()).unwrap();
        let both = fuse((&mut map, &mut scan)).await.unwrap();
        assert_eq!(Deadline::current(), Some(at(30).into()));
        poses.publish(()).unwrap();
        drop(both);
        let _pose = pose.recv().await;
        assert_eq!(Deadline::current(), Some(at(30).into()));
    });
}

#[test]
fn a_fused_message_goes_on_under_its_next_deadline() {
    simulation(1).run(async {
        let topics = ["near", "far"].map(Topic::new);
        let mut inputs = topics.each_ref().map(|topic| topic.subscribe(1));
        for (topic, deadline) in topics.iter().zip([5, 10]) {
            topic.start(&Chain::new("chain", ms(deadline)), at(0), ()).unwrap();
        }
        let _both = fuse(&mut inputs[..]).await;
        until(6).await;
        assert_eq!(Deadline::current(), Some(at(10).into()));
    });
}

#[test]
fn an_overloaded_actor_keeps_no_tighter_loop_late() {
    for phase in phases() {
        simulation(1).run(async move {
            bystander(phase, ms(1));
            let ((sender, mut receiver), handled) = (deadline_channel(10), counter());
            spawn(async move {
                while let Some(()) = receiver.recv().await {
                    work(15).await;
                    handled.fetch_add(1, SeqCst);
                }
            });
            every(ms(10), 999, move |_| {
                let sender = sender.clone();
                spawn_with_deadline(ms(30), async move { sender.send(()).await });
            });
            pass(2000).await;
            assert!(harm() <= 1 && handled.load(SeqCst) > 100, "{} at {phase:?}", harm());
        });
    }
}

#[test]
fn a_late_job_still_lends_to_a_lock_and_a_join() {
    simulation(1).run(async {
        let state = shared(Mutex::new(()));
        let holder = spawn(async { (state.lock().await, until(9).await, Deadline::current()).2 });
        let joined = spawn(async { (until(9).await, Deadline::current()).1 });
        until(1).await;
        job(2, state.lock());
        let joiner = spawn_with_deadline(at(3), joined);
        until(20).await;
        assert_eq!(holder.await.unwrap(), Some(at(2).into()));
        assert_eq!(joiner.await.unwrap().unwrap(), Some(at(3).into()));
    });
}

#[test]
fn a_chain_has_a_miss_policy_and_a_handler() {
    for (policy, lent, expected) in [
        (MissPolicy::Background, None, [1, 1, 0]),
        (MissPolicy::Continue, Some(5), [1, 1, 0]),
        (MissPolicy::Cancel, None, [0, 1, 1]),
    ] {
        simulation(1).run(async move {
            let told = Log::new();
            let chain = Chain::new("chain", ms(5)).on_miss(policy);
            let chain =
                chain.miss_handler(|miss| told.push((now_ms(), miss.origin, miss.deadline)));
            let (first, second) = (Topic::new("first"), Topic::new("second"));
            let mut input = first.subscribe(1);
            stage("last", second.subscribe(1), |_| 1);
            first.start(&chain, at(0), 0).unwrap();
            let message = input.recv().await;
            until(8).await;
            assert_eq!(Deadline::current(), lent.map(|lent| at(lent).into()));
            assert_eq!((counts(&chain), told.entries()), ([0, 1, 0], vec![(5, at(0), at(5))]));
            second.publish(0).unwrap();
            drop(message);
            until(20).await;
            let stats = chain.stats();
            assert_eq!((counts(&chain), stats.stale), (expected, expected[2]));
            assert_eq!((told.entries().len(), stats.tardiness.count()), (1, 1));
        });
    }
}

#[test]
fn a_late_message_that_forks_is_a_miss_at_each_end_and_is_told_of_once() {
    simulation(2).run(async {
        let (topic, told) = (Topic::new("topic"), counter());
        let chain = Chain::new("chain", ms(5)).miss_handler(|_| _ = told.fetch_add(1, SeqCst));
        [7, 9, 1].into_iter().for_each(|cost| stage("end", topic.subscribe(1), move |_| cost));
        until(1).await;
        topic.start(&chain, at(1), 0).unwrap();
        until(30).await;
        assert_eq!((counts(&chain)[0], chain.stats().tardiness.count()), (3, chain.stats().misses));
        assert!(chain.stats().misses >= 2 && told.load(SeqCst) == 1);
    });
}

#[test]
fn a_stage_that_hangs_shows_a_miss_and_a_reader_that_turns_out_to_sample_does_not() {
    simulation(1).run(async {
        let (hung, sampled) = (Chain::new("hung", ms(5)), Chain::new("sampled", ms(5)));
        let (first, second) = (Topic::new("first"), Topic::new("second"));
        stage("hung", first.subscribe(1), |_| 100_000);
        let mut display = second.subscribe(1);
        source(first, &hung, 10, 3);
        source(second, &sampled, 10, 3);
        pass(50).await;
        display.latest().unwrap().origin();
        assert_eq!((counts(&hung), counts(&sampled)), ([0, 3, 1], [1, 0, 2]));
        assert_eq!(presync::Handle::current().metrics().chains["hung"].misses, 3);
    });
}

#[test]
fn a_shed_message_is_no_success() {
    simulation(1).run(async {
        let (topic, chain, done) = (Topic::new("topic"), Chain::new("chain", ms(10)), counter());
        let mut input = topic.subscribe(128);
        source(topic, &chain, 1, 100);
        while let Some(mut message) = input.recv().await {
            Builder::new().deadline(message.deadline()).shed_unless_fits(ms(4)).spawn(async move {
                message.adopt();
                work(4).await;
                done.fetch_add(1, SeqCst);
            });
        }
        pass(100).await;
        let (stats, done) = (chain.stats(), done.load(SeqCst) as u64);
        assert!(done < 50);
        assert_eq!([stats.ended, stats.shed, stats.lost], [done, 100 - done, 100 - done]);
    });
}

#[test]
fn a_stage_that_is_late_after_publishing_shows_its_miss() {
    simulation(2).run(async {
        let ([commands, status], chain) =
            (["commands", "status"].map(Topic::new), Chain::new("chain", ms(5)));
        let mut command = commands.subscribe(1);
        stage("log", status.subscribe(1), |_| 0);
        source(commands, &chain, 100, 10);
        while let Some(message) = command.recv().await {
            status.publish(*message).unwrap();
            work(50).await;
        }
        assert_eq!((counts(&chain), chain.stats().tardiness.count()), ([10, 10, 0], 10));
    });
}

#[test]
fn a_message_that_finds_its_next_stage_gone_is_refused() {
    simulation(1).run(async {
        let ([first, dead, unused], chain) =
            (["first", "dead", "unused"].map(Topic::new), Chain::new("chain", ms(5)));
        drop(dead.subscribe(1));
        assert!(first.start(&chain, at(0), ()).is_err());
        let mut input = first.subscribe(1);
        for output in [dead, unused] {
            first.start(&chain, at(0), ()).unwrap();
            let _message = input.recv().await;
            assert!(output.publish(()).is_err());
        }
        assert_eq!((counts(&chain), chain.stats().refused), ([1, 0, 2], 2));
    });
}

#[test]
fn a_named_stage_has_a_row_of_its_messages() {
    simulation(1).run(async {
        let topic = Topic::new("topic");
        stage("filter", topic.subscribe(1), |number| if number == 1 { 25 } else { 1 });
        source(topic, &Chain::new("chain", ms(8)), 10, 5);
        pass(100).await;
        let row = row("filter");
        assert_eq!([row.jobs, row.misses, row.skipped], [4, 1, 1]);
        assert_eq!(row.response.max().as_millis(), 25);
    });
}

#[test]
fn a_starved_periodic_task_shows_a_miss() {
    for starved_from in [0, 25] {
        let mut simulation = simulation(1);
        simulation.handle().spawn(async move {
            let hog = move || spawn_with_deadline(at(starved_from + 1), work(60_000));
            spawn_with_deadline(ms(0), async move { (until(starved_from).await, hog()).0 });
            bystander(ms(1), ms(0));
        });
        simulation.run_for(ms(10_000));
        assert_eq!(simulation.metrics().by_name["bystander"].misses, 1);
    }
}

#[test]
fn reading_the_metrics_does_not_count_a_starved_first_job_twice() {
    let mut simulation = simulation(1);
    simulation.handle().spawn(async {
        spawn_with_deadline(ms(1), work(8));
        bystander(ms(0), ms(0));
    });
    for _ in 0..9 {
        simulation.run_for(ms(1));
        simulation.metrics();
    }
    let row = &simulation.metrics().by_name["bystander"];
    assert_eq!([row.jobs, row.misses], [1, 1]);
}

#[test]
fn a_stages_claim_for_its_next_message_binds() {
    simulation(2).run(async {
        let (scans, chain, map) =
            (Topic::<u64>::new("scans"), Chain::new("chain", ms(3)), Mutex::new(()));
        let (mut scan, map) = (scans.subscribe(1), shared(map));
        spawn(async move {
            while let Some(message) = scan.recv().await {
                drop((map.lock().await, work(1).await));
                let claim = map.claim(message.origin() + ms(11));
                drop(message);
                let Some(_next) = scan.recv().await else { break };
                drop((map.lock().await, work(1).await, claim));
            }
        });
        source(scans, &chain, 10, 2);
        let logger =
            job(None, async { (until(7).await, map.lock().hold(ms(6)).await, work(6).await) });
        assert_eq!((ends([logger]).await, counts(&chain)), (vec![17], [2, 0, 0]));
    });
}

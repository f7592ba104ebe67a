//! Deadlines that travel with messages, and what is counted at a chain's end.

use std::time::Instant;

use presync::sync::Mutex;
use presync::sync::topic::{Chain, Subscriber, Topic, fuse};
use presync::{Deadline, JoinHandle, Periodic, Preemption, with_deadline};

use crate::support::*;

/// A task that works on each message, and then publishes to the topic that is returned.
fn stage(mut input: Subscriber<()>, millis: u64) -> Topic<()> {
    let output = Topic::new("stage");
    let published = output.clone();
    presync::spawn(async move {
        while let Some(_message) = input.recv().await {
            work(millis).await;
            let _ = published.publish(());
        }
    });
    output
}

/// Gives the time at which it has worked on its first message.
fn sink(mut input: Subscriber<()>, millis: u64) -> JoinHandle<u64> {
    job(None, async move { (input.recv().await, work(millis).await).1 })
}

fn due_at(millis: u64) -> Option<Deadline> {
    Some(at(millis).into())
}

/// Ended, missed and lost, and the longest latency.
fn counts(chain: &Chain) -> [u64; 4] {
    let stats = chain.stats();
    [stats.ended, stats.misses, stats.lost, stats.latency.max().as_millis() as u64]
}

#[test]
fn every_stage_runs_under_the_chains_deadline() {
    simulation(1).run(async {
        let (scans, chain) = (Topic::new("scans"), Chain::new("braking", ms(10)));
        let brake = sink(stage(stage(scans.subscribe(1), 2).subscribe(1), 2).subscribe(1), 2);
        until(5).await;
        scans.start(&chain, at(4), ()).unwrap();
        let (before, after) = (job(13, work(1)), job(15, work(20)));
        assert_eq!(ends([before, brake, after]).await, [6, 12, 32]);
        assert_eq!(counts(&chain), [1, 0, 0, 8]);

        let metrics = presync::Handle::current().metrics();
        assert_eq!(metrics.chains["braking"].ended, 1);
        assert!(
            metrics.to_string().contains("\nbraking      1       0     0  8.0ms/"),
            "{metrics}"
        );
    });
}

#[test]
fn a_branch_takes_a_later_deadline_or_none() {
    simulation(1).run(async {
        let (braking, mapping) = (Chain::new("braking", ms(10)), Chain::new("mapping", ms(50)));
        let scans = Topic::new("scans");
        let [log, map, brake] = [(); 3].map(|()| scans.subscribe(1));
        let (brake, log) = (sink(brake, 1), sink(log.background(), 1));
        until(1).await;
        scans.start(&braking, at(0), ()).unwrap();
        // It applies to a message that has already come.
        let map = sink(stage(map.branch(&mapping), 1).subscribe(1), 1);
        until(5).await;
        scans.start(&braking, at(5), ()).unwrap();
        assert_eq!(ends([brake, log, map]).await, [2, 3, 5]);
        assert_eq!((counts(&braking), counts(&mapping)[0]), ([3, 0, 0, 2], 1));

        let (mut map, mut log) =
            (scans.subscribe(1).branch(&mapping), scans.subscribe(1).background());
        scans.start(&braking, at(3), ()).unwrap();
        let (map, log) = (map.recv().await.unwrap(), log.recv().await.unwrap());
        assert_eq!((map.origin(), map.deadline()), (at(3), due_at(53)));
        assert_eq!((log.origin(), log.deadline()), (at(3), None));
    });
}

#[test]
fn a_stage_hurries_for_a_message_that_waits_behind_another() {
    simulation(1).run(async {
        let (slow, fast) = (Topic::new("slow"), Topic::new("fast"));
        let (mut slows, mut fasts) = (slow.subscribe(1), fast.subscribe(1));
        let (output, log) = (Topic::new("output"), Log::new());
        let mut outputs = output.subscribe(2);
        presync::spawn(async move {
            loop {
                let _message = presync::select! {
                    Some(one) = slows.recv() => one,
                    Some(one) = fasts.recv() => one,
                    else => break,
                };
                work(4).await;
                output.publish(()).unwrap();
                log.push(now_ms());
            }
        });
        until(1).await;
        slow.start(&Chain::new("slow", ms(90)), at(0), ()).unwrap();
        let medium = job(50, async { (until(2).await, work(20).await) });
        job(4, async move { (until(3).await, fast.start(&Chain::new("fast", ms(10)), at(3), ())) });
        assert_eq!((ends([medium]).await, log.entries()), (vec![29], vec![6, 10]));
        // Each result has its own message's deadline, and not the one that hurried it.
        assert_eq!(
            [(); 2].map(|()| outputs.try_recv().unwrap().deadline()),
            [due_at(90), due_at(13)]
        );
    });
}

#[test]
fn the_queue_lends_its_earliest_deadline_until_that_message_goes() {
    simulation(1).run(async {
        let (topic, chain) = (Topic::new("topic"), Chain::new("chain", ms(100)));
        let mut input = topic.subscribe(3);
        assert!(input.try_recv().is_err());
        for (origin, lent) in [(5, 5), (2, 2), (2, 2), (7, 2), (4, 2), (9, 4), (8, 4), (9, 8)] {
            topic.start(&chain, at(origin), ()).unwrap();
            assert_eq!(Deadline::current(), due_at(100 + lent));
        }
        let (first, second) = (input.try_recv().unwrap(), input.try_recv().unwrap());
        assert_eq!(Deadline::current(), due_at(108));
        drop(second);
        assert_eq!(Deadline::current(), due_at(109));
        drop((input, first));
        assert_eq!((Deadline::current(), counts(&chain)), (None, [2, 0, 6, 0]));
    });
}

#[test]
fn a_fusion_carries_all_its_chains_and_counts_each_once() {
    simulation(1).run(async {
        let (lidar, camera) = (Chain::new("lidar", ms(30)), Chain::new("camera", ms(10)));
        let [front, rear, frames, world] = [(); 4].map(|()| Topic::new("topic"));
        let [mut a, mut b, mut c] = [&front, &rear, &frames].map(|topic| topic.subscribe(1));
        let end = sink(world.subscribe(1), 8);
        for (topic, chain, origin) in
            [(&front, &lidar, 1), (&rear, &lidar, 2), (&frames, &camera, 3)]
        {
            until(origin).await;
            topic.start(chain, at(origin), ()).unwrap();
        }
        let all = fuse((&mut a, &mut b, &mut c)).await.unwrap();
        assert_eq!(
            (all.origin(), all.deadline(), Deadline::current()),
            (at(1), due_at(13), due_at(13))
        );
        work(3).await;
        world.publish(()).unwrap();
        drop(all);
        assert_eq!((Deadline::current(), ends([end]).await), (None, vec![14]));
        assert_eq!((counts(&lidar), counts(&camera)), ([1, 0, 0, 13], [1, 1, 0, 11]));
    });
}

#[test]
fn a_sampler_inherits_nothing_and_chains_end_before_it() {
    simulation(1).run(async {
        let (scans, chain) = (Topic::new("scans"), Chain::new("perception", ms(10)));
        let (mut objects, plans) = (stage(scans.subscribe(1), 2).subscribe(1), Topic::new("plans"));
        let mut planned = plans.subscribe(1);
        let planner = Periodic::new(ms(50)).spawn(async move |mut cycle| {
            cycle.next().await;
            assert!(objects.latest().is_none());
            cycle.next().await;
            let seen = objects.latest().unwrap();
            assert_eq!((seen.origin(), Deadline::current()), (at(20), due_at(100)));
            plans.publish(()).unwrap();
        });
        for origin in [10, 20] {
            until(origin).await;
            scans.start(&chain, at(origin), ()).unwrap();
        }
        planner.await.unwrap();
        let plan = planned.recv().await.unwrap();
        assert_eq!((plan.origin(), plan.deadline()), (at(50), due_at(100)));
        assert_eq!(counts(&chain), [2, 0, 0, 2]);
    });
}

#[test]
fn stale_messages_are_dropped_unhandled() {
    simulation(1).run(async {
        let (topic, chain) = (Topic::new("topic"), Chain::new("chain", ms(10)));
        let [mut picky, mut sampler] = [(); 2].map(|()| topic.subscribe(4).skip_stale());
        assert!(sampler.latest().is_none());
        until(20).await;
        for origin in [5, 9, 10, 8] {
            topic.start(&chain, at(origin), origin).unwrap();
        }
        assert!(sampler.latest().is_none());
        assert_eq!(*picky.recv().await.unwrap(), 10);
        assert!(picky.try_recv().is_err());
        assert_eq!((picky.lost(), sampler.lost(), counts(&chain)), (3, 4, [1, 3, 3, 10]));
    });
}

#[test]
fn an_aborted_stage_loses_its_message() {
    simulation(2).run(async {
        let (topic, chain) = (Topic::new("topic"), Chain::new("chain", ms(10)));
        let end = sink(topic.subscribe(1), 50);
        topic.start(&chain, at(0), ()).unwrap();
        until(1).await;
        end.abort();
        assert!(end.await.is_err());
        assert_eq!(counts(&chain), [0, 0, 1, 0]);
    });
}

#[test]
fn the_deadline_reaches_the_holder_of_a_stages_lock() {
    simulation(1).run(async {
        let (topic, map) = (Topic::new("topic"), shared(Mutex::new(())));
        let mut input = topic.subscribe(1);
        let end = job(None, async move { drop((input.recv().await, map.lock().await)) });
        job(None, async { (map.lock().await, work(5).await).1 });
        job(50, async { (until(1).await, work(20).await) });
        job(
            3,
            async move { (until(2).await, topic.start(&Chain::new("chain", ms(10)), at(2), ())) },
        );
        assert_eq!(ends([end]).await, [6]);
    });
}

#[test]
fn scopes_and_adopting_tasks_carry_their_own_messages() {
    simulation(2).run(async {
        let (topic, chain, output) =
            (Topic::new("in"), Chain::new("chain", ms(50)), Topic::new("out"));
        let (mut input, mut outputs) = (topic.subscribe(3), output.subscribe(4));
        (1..=3).for_each(|origin| topic.start(&chain, at(origin), ()).unwrap());

        let first = with_deadline(ms(1), async { input.recv().await }).await;
        with_deadline(ms(1), async { output.publish(()).unwrap() }).await;
        drop(first);

        let side_by_side = |mut message: presync::sync::topic::Message<()>, millis| {
            let output = output.clone();
            async move {
                message.adopt();
                assert_eq!(Deadline::current(), message.deadline());
                until(millis).await;
                output.publish(()).unwrap();
            }
        };
        let second = presync::spawn(side_by_side(input.recv().await.unwrap(), 9));
        let third = presync::spawn(side_by_side(input.recv().await.unwrap(), 8));
        until(5).await;
        assert_eq!(Deadline::current(), None);
        output.publish(()).unwrap();
        presync::try_join!(second, third).unwrap();
        let origins = [(); 4].map(|()| outputs.try_recv().unwrap().origin());
        assert_eq!((origins, counts(&chain)[0]), ([1, 5, 3, 2].map(at), 3));
    });
}

#[test]
fn scopes_side_by_side_share_only_the_messages_of_their_task() {
    simulation(1).run(async {
        let [outer, left, right, output] = [(); 4].map(|()| Topic::new("topic"));
        let [mut outers, lefts, rights, mut outputs] =
            [&outer, &left, &right, &output].map(|topic| topic.subscribe(2));
        for (topic, due) in [(&outer, 20), (&left, 10), (&right, 30)] {
            topic.start(&Chain::new("chain", ms(due)), at(0), ()).unwrap();
        }
        let _held = outers.recv().await;
        let side = async |mut input: Subscriber<()>, millis| {
            let _message = input.recv().await;
            (until(millis).await, output.publish(()), until(5).await)
        };
        let scope = |input, millis| with_deadline(Deadline::NEVER, side(input, millis));
        let _ = presync::join!(scope(lefts, 1), scope(rights, 2));
        assert_eq!(
            [(); 2].map(|()| outputs.try_recv().unwrap().deadline()),
            [due_at(10), due_at(20)]
        );
    });
}

#[test]
fn a_loop_in_the_background_does_not_age_its_results() {
    simulation(1).run(async {
        let (scans, tracks, chain) =
            (Topic::new("scans"), Topic::new("tracks"), Chain::new("chain", ms(5)));
        let (mut scan, mut last) = (scans.subscribe(1), tracks.subscribe(1).background());
        tracks.publish(()).unwrap();
        for origin in [10, 20, 30] {
            until(origin).await;
            scans.start(&chain, at(origin), ()).unwrap();
            let both = fuse((&mut scan, &mut last)).await.unwrap();
            assert_eq!((both.origin(), both.deadline()), (at(origin), due_at(origin + 5)));
            tracks.publish(()).unwrap();
        }
        assert_eq!(counts(&chain), [3, 0, 0, 0]);
    });
}

#[test]
fn a_receiver_that_turns_to_sampling_stops_inheriting() {
    simulation(1).run(async {
        let (maps, chain) = (Topic::new("maps"), Chain::new("chain", ms(5)));
        let mut map = maps.subscribe(1);
        assert!(map.try_recv().is_err() && map.latest().is_none());
        maps.start(&chain, at(0), ()).unwrap();
        assert_eq!((Deadline::current(), counts(&chain)), (None, [1, 0, 0, 0]));
    });
}

#[test]
fn a_message_that_another_thread_finishes_with_has_ended() {
    let (runtime, topic, chain) =
        (runtime(1, Preemption::Off), Topic::new("topic"), Chain::new("chain", LONG));
    let mut input = topic.subscribe(1);
    topic.start(&chain, Instant::now(), ()).unwrap();
    drop(runtime.block_on(runtime.spawn(async move { input.recv().await })));
    assert_eq!(counts(&chain)[..3], [1, 0, 0]);
}

#[test]
fn stepping_aside_keeps_the_order_of_a_biased_select() {
    let (runtime, topic) = (runtime(1, Preemption::Off), Topic::new("topic"));
    let (mut input, (sender, mut other)) =
        (topic.subscribe(1), tokio::sync::mpsc::unbounded_channel());
    topic.publish(()).unwrap();
    sender.send(()).unwrap();
    let chosen = runtime.spawn(async move {
        presync::spawn_with_deadline(LONG, async {});
        presync::select! {
            biased;
            _ = input.recv() => "first",
            _ = other.recv() => "second",
        }
    });
    assert_eq!(runtime.block_on(chosen).unwrap(), "first");
}

#[test]
fn a_backlog_does_not_run_ahead_of_a_more_urgent_job() {
    let (runtime, log) = (runtime(1, Preemption::Off), Log::new());
    let (topic, now) = (Topic::new("topic"), Instant::now());
    let mut input = topic.subscribe(2);
    topic.start(&Chain::new("first", LONG), now, "first").unwrap();
    topic.start(&Chain::new("last", 3 * LONG), now, "last").unwrap();
    drop(topic);
    let stage = runtime.spawn(async move {
        while let Some(message) = input.recv().await {
            log.push(*message);
            presync::spawn_with_deadline(now + 2 * LONG, async { log.push("between") });
        }
    });
    runtime.block_on(stage).unwrap();
    assert_eq!(log.entries()[..3], ["first", "between", "last"]);
}

#[test]
fn chains_are_carried_between_plain_tokio_tasks() {
    watchdog();
    let (topic, output, chain) = (Topic::new("in"), Topic::new("out"), Chain::new("chain", LONG));
    let (mut input, mut outputs, origin) =
        (topic.subscribe(1), output.subscribe(2), Instant::now());
    topic.start(&chain, origin, ()).unwrap();
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let bystander = output.clone();
        let stage = tokio::spawn(async move {
            let _message = input.recv().await;
            tokio::spawn(async move { bystander.publish(()) }).await.unwrap().unwrap();
            output.publish(()).unwrap();
        });
        stage.await.unwrap();
    });
    let deadlines = [(); 2].map(|()| outputs.try_recv().unwrap().deadline());
    assert_eq!((deadlines, counts(&chain)[0]), ([None, Some((origin + LONG).into())], 1));
}

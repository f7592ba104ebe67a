//! Fusion by time, and what a subscriber does about a silent or earlier source. Times are virtual.

use presync::spawn;
use presync::sync::topic::{Chain, Subscriber, Topic, TryRecvError, fuse, fuse_within};
use presync::time::{now, sleep};

use crate::support::*;

/// Passes on, after `delay` ms, the samples that are not `lost`.
fn branch(
    mut input: Subscriber<u64>,
    delay: u64,
    lost: &'static [u64],
    keep: usize,
) -> Subscriber<u64> {
    let output = Topic::new("branch");
    let result = output.subscribe(keep);
    spawn(async move {
        while let Some(sample) = input.recv().await {
            sleep(ms(delay)).await;
            if !lost.contains(&sample) {
                let _ = output.publish(*sample);
            }
        }
    });
    result
}

async fn pairs(mut left: Subscriber<u64>, mut right: Subscriber<u64>) -> Vec<(u64, u64)> {
    let mut pairs = Vec::new();
    while let Some(both) = fuse((&mut left, &mut right)).await {
        pairs.push(*both);
    }
    pairs
}

#[test]
fn fusion_recovers_from_missing_samples() {
    const LOSSES: [[&[u64]; 2]; 4] =
        [[&[5], &[]], [&[], &[5]], [&[5, 6, 7], &[8, 12]], [&[4, 6, 8], &[5, 7, 8]]];
    for ([left, right], keep, chained) in
        LOSSES.into_iter().flat_map(|lost| [(lost, 1, true), (lost, 8, true), (lost, 1, false)])
    {
        let pairs = simulation(2).run(async move {
            let (scans, chain) = (Topic::new("scans"), Chain::new("chain", ms(20)));
            let inputs = [(1, left), (3, right)]
                .map(|(delay, lost)| branch(scans.subscribe(1), delay, lost, keep));
            every(ms(100), 20, move |number| {
                let _ = if chained {
                    scans.start(&chain, now(), number)
                } else {
                    scans.publish(number)
                };
            });
            let [left, right] = inputs;
            pairs(left, right).await
        });
        let whole = (0..20).filter(|number| !left.contains(number) && !right.contains(number));
        assert_eq!(pairs, Vec::from_iter(whole.map(|number| (number, number))), "{keep} {chained}");
    }
}

#[test]
fn a_fork_gets_in_step_even_if_its_first_sample_is_missing() {
    let pairs = simulation(2).run(async {
        let (scans, chain) = (Topic::new("scans"), Chain::new("chain", ms(20)));
        let inputs =
            (branch(scans.subscribe(1), 1, &[0], 1), branch(scans.subscribe(1), 3, &[], 1));
        every(ms(100), 5, move |number| _ = scans.start(&chain, now(), number));
        pairs(inputs.0, inputs.1).await
    });
    assert_eq!(pairs, [(1, 0), (2, 2), (3, 3), (4, 4)]);
}

#[test]
fn two_sensors_get_back_in_step() {
    for lost in [1, 5] {
        let (pairs, chain) = simulation(2).run(async move {
            let (chain, [front, rear]) =
                (Chain::new("chain", LONG), ["front", "rear"].map(Topic::new));
            let (left, right, started) = (front.subscribe(1), rear.subscribe(1), chain.clone());
            spawn(async move {
                for number in 0..20 {
                    until(100 * number + number % 3).await;
                    if number != lost {
                        front.start(&started, now(), number).unwrap();
                    }
                    until(100 * number + 7).await;
                    rear.start(&started, now(), number).unwrap();
                }
            });
            (pairs(left, right).await, chain)
        });
        let skewed = pairs.iter().filter(|pair| pair.0 != pair.1).count();
        assert!(skewed == 0 && pairs.len() >= 19, "{pairs:?}");
        assert_eq!((chain.stats().unpaired, chain.stats().lost), (1, 1));
    }
}

#[test]
fn inputs_that_cannot_be_of_one_sample_are_still_fused_in_order() {
    // A branch that takes longer than the period.
    let slow = simulation(2).run(async {
        let ([fast, slow], chain) = (["fast", "slow"].map(Topic::new), Chain::new("chain", LONG));
        let inputs = (fast.subscribe(1), slow.subscribe(1));
        let other = chain.clone();
        every(ms(10), 50, move |number| _ = fast.start(&chain, now(), number));
        until(35).await;
        every(ms(10), 45, move |number| _ = slow.start(&other, at(10 * number), number));
        pairs(inputs.0, inputs.1).await
    });
    assert_eq!(slow.len(), 45);

    // Bursts, and samples that are always most of a period apart.
    for (keep, lag) in [(8, 4), (1, 1)] {
        let fused = simulation(1).run(async move {
            let ([old, new], chain) = (["old", "new"].map(Topic::new), Chain::new("chain", LONG));
            let fused = spawn(pairs(old.subscribe(keep), new.subscribe(keep)));
            for round in 0..10 {
                for (topic, first) in [(&old, 0), (&new, 8 * lag + 10 * (lag - 1) * round)] {
                    for number in round * lag..(round + 1) * lag {
                        topic.start(&chain, at(10 * number + first), number).unwrap();
                    }
                }
                sleep(ms(10)).await;
            }
            drop((old, new));
            fused.await.unwrap()
        });
        assert_eq!(fused, Vec::from_iter((0..10 * lag).map(|number| (number, number))));
    }

    // Questions, and their answers much later.
    let zipped = simulation(1).run(async {
        let [questions, answers] = ["questions", "answers"].map(Topic::new);
        let inputs = (questions.subscribe(10), answers.subscribe(10));
        every(ms(10), 10, move |number| _ = questions.publish(number));
        until(55).await;
        every(ms(10), 10, move |number| _ = answers.publish(number));
        pairs(inputs.0, inputs.1).await
    });
    assert_eq!(zipped, Vec::from_iter((0..10).map(|number| (number, number))));
}

#[test]
fn a_tolerance_pairs_different_rates_by_their_origins() {
    simulation(2).run(async {
        let (chain, [gyro, camera]) =
            (Chain::new("pose", ms(90)), ["gyro", "camera"].map(Topic::new));
        let (mut turn, mut frame) = (gyro.subscribe(16).background(), camera.subscribe(1));
        let other = chain.clone();
        every(ms(5), 40, move |n| {
            _ = (!(18..=22).contains(&n)).then(|| gyro.start(&other, now(), 5 * n))
        });
        until(20).await;
        let started = chain.clone();
        every(ms(33), 5, move |n| _ = camera.start(&started, at(33 * n), 33 * n));
        let mut pairs = Vec::new();
        while let Some(both) = fuse_within(ms(4), (&mut turn, &mut frame)).await {
            assert!(both.origins().eq([at(both.0), at(both.1)]));
            pairs.push(*both);
        }
        assert_eq!(pairs, [(0, 0), (35, 33), (65, 66), (130, 132)]);
        assert_eq!(chain.stats().unpaired, 1);
    });
}

#[test]
fn a_pair_is_within_its_tolerance_while_other_threads_publish() {
    let runtime = runtime(1, presync::Preemption::Off);
    let (start, chain) = (std::time::Instant::now(), Chain::new("chain", LONG));
    let topics = ["left", "right"].map(Topic::new);
    let mut inputs = topics.each_ref().map(|topic| topic.subscribe(1));
    let fused = counter();
    let check = runtime.spawn(async move {
        while let Some(both) = fuse_within(us(0), &mut inputs[..]).await {
            assert_eq!(both[0], both[1]);
            fused.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
        }
    });
    for number in 0.. {
        topics.iter().for_each(|topic| _ = topic.start(&chain, start + us(number), number));
        if fused.load(std::sync::atomic::Ordering::SeqCst) >= 300 || check.is_finished() {
            break;
        }
        spin_for(us(number % 40));
    }
    drop(topics);
    runtime.block_on(check).unwrap();
}

#[test]
fn a_watchdog_tells_of_each_silence_once() {
    simulation(1).run(async {
        let (fixes, told) = (Topic::new("fixes"), Log::new());
        let fix = fixes.subscribe(1).watchdog(ms(10), |silence| {
            told.push((silence.topic.to_string(), silence.since, now_ms()));
        });
        for at in [15, 25, 35, 100] {
            until(at).await;
            fixes.publish(()).unwrap();
        }
        drop(fixes);
        until(200).await;
        let expected = [(0, 10), (35, 45), (100, 110)].map(|it| ("fixes".into(), at(it.0), it.1));
        assert_eq!(told.entries(), expected);

        drop((fix, Topic::<()>::new("gone").subscribe(1).watchdog(ms(1), |_| unreachable!())));
        until(300).await;
    });
}

#[test]
fn a_late_subscriber_of_a_latched_topic_gets_the_last_value() {
    simulation(1).run(async {
        let (modes, chain) = (Topic::latched("mode"), Chain::new("chain", ms(5)));
        let readers = modes.downgrade();
        assert_eq!(readers.subscribe(1).try_recv().unwrap_err(), TryRecvError::Empty);
        modes.publish("idle").unwrap();
        modes.start(&chain, at(0), "hover").unwrap();
        until(50).await;
        let mut mode = readers.subscribe(4).branch(&Chain::new("other", ms(1)));
        modes.publish("land").unwrap();
        drop(modes);
        let kept = mode.recv().await.unwrap();
        assert_eq!((*kept, kept.origin(), kept.deadline()), ("hover", at(0), None));
        assert_eq!(*mode.recv().await.unwrap(), "land");
        assert!(mode.recv().await.is_none());

        let mut after = readers.subscribe(1);
        assert_eq!(*after.recv().await.unwrap(), "land");
        assert!(after.recv().await.is_none());
        assert_eq!((chain.stats().ended, chain.stats().misses), (1, 0));
    });
}

//! Topics as channels: what is kept and lost, closing, cancellation and feeds.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use futures::StreamExt;
use presync::Preemption;
use presync::sync::topic::{Chain, Message, Subscriber, Topic, TryRecvError, TrySendError, fuse};
use tokio_test::{assert_pending, assert_ready};

use crate::support::*;

fn drain<T>(subscriber: &mut Subscriber<T>) -> Vec<T> {
    std::iter::from_fn(|| Some(subscriber.try_recv().ok()?.split().0)).collect()
}

#[test]
fn each_subscriber_keeps_its_newest_and_counts_the_rest() {
    let topic = Topic::new("numbers");
    assert_eq!(topic.publish(0).unwrap_err().0, 0);
    let mut subscribers = [1, 3, 10].map(|keep| topic.subscribe(keep));
    (1..=5).for_each(|number| topic.publish(number).unwrap());
    assert_eq!(subscribers.each_ref().map(Subscriber::lost), [4, 2, 0]);
    assert_eq!(subscribers.each_mut().map(drain), [vec![5], vec![3, 4, 5], vec![1, 2, 3, 4, 5]]);

    (6..=8).for_each(|number| topic.publish(number).unwrap());
    let mut roomy = subscribers.into_iter().last().unwrap();
    assert_eq!(topic.subscribers(), 1);
    assert_eq!((*roomy.latest().unwrap(), roomy.lost()), (8, 2));
    assert!(roomy.latest().is_none());
}

#[test]
fn the_last_publisher_closes_the_topic_once_it_is_drained() {
    let topic = Topic::new("numbers");
    let (other, mut full) = (topic.clone(), topic.subscribe(2));
    topic.publish(1).unwrap();
    let mut empty = topic.subscribe(2);
    drop(topic);
    assert_eq!(empty.try_recv().unwrap_err(), TryRecvError::Empty);
    let mut waiting = hand(None, empty.recv());
    assert_pending!(waiting.poll());
    drop(other);
    assert!(waiting.is_woken() && assert_ready!(waiting.poll()).is_none());
    assert_eq!(drain(&mut full), [1]);
    assert_eq!(full.try_recv().unwrap_err(), TryRecvError::Disconnected);
}

#[test]
fn a_dropped_wait_loses_nothing() {
    let (left, right) = (Topic::new("left"), Topic::new("right"));
    let (mut lefts, mut rights) = (left.subscribe(1), right.subscribe(1));
    let mut waiting = hand(None, lefts.recv());
    assert_pending!(waiting.poll());
    left.publish(1).unwrap();
    assert!(waiting.is_woken());
    drop(waiting);
    assert_pending!(hand(None, fuse((&mut lefts, &mut rights))).poll());

    let mut both = hand(None, fuse((&mut lefts, &mut rights)));
    assert_pending!(both.poll());
    right.publish('a').unwrap();
    assert!(both.is_woken());
    assert_eq!(*assert_ready!(both.poll()).unwrap(), (1, 'a'));
}

#[test]
fn a_fusion_takes_the_newest_of_each_and_ends_with_any_input() {
    let mut topics = Vec::from_iter((0..3).map(|_| Topic::new("input")));
    let mut inputs = Vec::from_iter(topics.iter().map(|topic| topic.subscribe(1)));
    let mut all = hand(None, fuse(&mut inputs[..]));
    for (to, value) in [(0, 1), (2, 2), (0, 3), (1, 4)] {
        assert_pending!(all.poll());
        topics[to].publish(value).unwrap();
    }
    assert_eq!(*assert_ready!(all.poll()).unwrap(), [3, 4, 2]);
    drop(all);

    topics[0].publish(5).unwrap();
    let mut all = hand(None, fuse(&mut inputs[..]));
    assert_pending!(all.poll());
    topics.pop();
    assert!(all.is_woken() && assert_ready!(all.poll()).is_none());
    drop(all);
    assert_eq!(drain(&mut inputs[0]), [5]);
}

#[test]
fn a_subscriber_is_a_stream_that_gives_other_tasks_a_turn() {
    let topic = Topic::new("numbers");
    let numbers = topic.subscribe(1000);
    (0..1000).for_each(|number| topic.publish(number).unwrap());
    drop(topic);
    let log = Log::new();
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let all = tokio::spawn(numbers.for_each(async |number| log.push(*number)));
        let seen = tokio::spawn(async { log.entries().len() });
        assert!(seen.await.unwrap() < 1000);
        all.await.unwrap();
    });
    assert_eq!(log.entries(), Vec::from_iter(0..1000));
}

#[test]
fn a_message_may_use_its_topic_as_it_is_cloned_or_dropped() {
    struct Nosy(&'static Topic<Nosy>, Arc<Counted>);
    impl Clone for Nosy {
        fn clone(&self) -> Self {
            drop(self.0.subscribe(1));
            Self(self.0, Arc::clone(&self.1))
        }
    }
    impl Drop for Nosy {
        fn drop(&mut self) {
            assert!(self.0.subscribers() <= 2);
        }
    }

    watchdog();
    let (topic, drops) = (shared(Topic::new("nosy")), Arc::new(AtomicUsize::new(0)));
    let subscribers = [topic.subscribe(1), topic.subscribe(2)];
    for _ in 0..3 {
        assert!(topic.publish(Nosy(topic, Arc::new(Counted(Arc::clone(&drops))))).is_ok());
    }
    assert_eq!(drops.load(SeqCst), 1);
    drop(subscribers);
    assert_eq!(drops.load(SeqCst), 3);
}

#[test]
#[should_panic = "a subscriber of \"scans\" must keep at least one message"]
fn a_subscriber_needs_room() {
    Topic::<()>::new("scans").subscribe(0);
}

#[test]
#[should_panic = "there is no memory to keep 18446744073709551615 messages"]
fn a_subscriber_is_bounded() {
    Topic::<()>::new("scans").subscribe(usize::MAX);
}

#[test]
fn a_feed_passes_everything_on_in_order_among_timers() {
    const COUNT: usize = 5000;
    let runtime = runtime(2, Preemption::Auto);
    let _entered = runtime.enter();
    let (topic, chain) = (Topic::new("blocks"), Chain::new("audio", LONG));
    let (blocks, mut feed) = (topic.subscribe(COUNT), topic.feed(&chain, 4));
    drop(topic);
    presync::spawn(async {
        loop {
            // Each of these sets the timer thread's bell, for a time that never comes.
            let _ = presync::time::timeout(LONG, presync::yield_now()).await;
        }
    });
    let urgent = |block: Message<usize>| (*block, presync::Deadline::current().is_some());
    let heard = presync::spawn(blocks.map(urgent).collect::<Vec<_>>());
    std::thread::spawn(move || {
        for block in 0..COUNT {
            while let Err(refused) = feed.publish(Instant::now(), block) {
                assert_eq!(refused, TrySendError::Full(block));
                std::thread::yield_now();
            }
        }
    });
    assert_eq!(runtime.block_on(heard).unwrap(), Vec::from_iter((0..COUNT).map(|at| (at, true))));
    assert_eq!(runtime.metrics().chains["audio"].ended, COUNT as u64);
}

#[test]
fn a_feed_ends_with_its_runtime() {
    let runtime = runtime(1, Preemption::Off);
    let topic = Topic::new("blocks");
    let mut blocks = topic.subscribe(1);
    let mut feed = runtime.block_on(async move { topic.feed(&Chain::new("audio", LONG), 1) });
    feed.publish(Instant::now(), 1).unwrap();
    drop(runtime);
    assert_eq!(feed.publish(Instant::now(), 2), Err(TrySendError::Closed(2)));
    assert_eq!(drain(&mut blocks), [1]);
    assert_eq!(blocks.try_recv().unwrap_err(), TryRecvError::Disconnected);
}

#[test]
fn a_feed_works_on_virtual_time() {
    simulation(1).run(async {
        let (topic, chain) = (Topic::new("blocks"), Chain::new("audio", ms(5)));
        let (mut blocks, mut feed) = (topic.subscribe(1), topic.feed(&chain, 1));
        until(3).await;
        feed.publish(at(2), ()).unwrap();
        assert_eq!(blocks.recv().await.unwrap().deadline(), Some(at(7).into()));
    });
}

#[test]
fn a_feed_whose_messages_are_slow_to_clone_holds_up_neither_timers_nor_other_feeds() {
    struct Frame(Arc<std::sync::Barrier>);
    impl Clone for Frame {
        fn clone(&self) -> Self {
            self.0.wait();
            self.0.wait();
            Self(Arc::clone(&self.0))
        }
    }

    let on_one_thread = presync::Builder::new_current_thread().build().unwrap();
    for runtime in [runtime(2, Preemption::Auto), on_one_thread] {
        let (_entered, gate) = (runtime.enter(), Arc::new(std::sync::Barrier::new(2)));
        let (frames, samples) = (Topic::new("frames"), Topic::new("samples"));
        let (video, audio) = (Chain::new("video", LONG), Chain::new("audio", LONG / 2));
        let (mut viewers, mut sample) =
            ([(); 2].map(|()| frames.subscribe(1)), samples.subscribe(1));
        let (mut camera, mut microphone) = (frames.feed(&video, 1), samples.feed(&audio, 1));
        let mut shoot = || camera.publish(Instant::now(), Frame(Arc::clone(&gate))).is_ok();
        assert!(shoot());
        gate.wait();
        assert!(shoot() && !shoot());
        microphone.publish(Instant::now(), 7).unwrap();
        runtime.block_on(async {
            presync::time::sleep(ms(1)).await;
            assert_eq!(*sample.recv().await.unwrap(), 7);
        });
        eventually(|| video.stats().refused == 1);
        (0..3).for_each(|_| _ = gate.wait());
        drop((camera, frames));
        runtime.block_on(async { while viewers[0].recv().await.is_some() {} });
    }
}

#[test]
fn a_blocking_call_carries_its_spawners_chain_on() {
    let (runtime, chain) = (runtime(1, Preemption::Off), Chain::new("chain", LONG));
    let (topic, output, start) = (Topic::new("in"), Topic::new("out"), Instant::now());
    let (mut input, mut outputs) = (topic.subscribe(2), output.subscribe(2));
    (1..=2).for_each(|origin| topic.start(&chain, start + ms(origin), ()).unwrap());
    drop(topic);
    let together = Arc::new(std::sync::Barrier::new(2));
    let stage = runtime.spawn(async move {
        let mut calls = Vec::new();
        while let Some(message) = input.recv().await {
            let (output, together) = (output.clone(), Arc::clone(&together));
            calls.push(presync::task::spawn_blocking(move || {
                together.wait();
                output.publish(()).unwrap();
                together.wait();
                drop(message);
            }));
        }
        futures::future::try_join_all(calls).await.unwrap();
    });
    runtime.block_on(stage).unwrap();
    assert_eq!(chain.stats().ended, 0);
    let mut origins = [(); 2].map(|()| outputs.try_recv().unwrap().origin());
    origins.sort();
    assert_eq!((origins, chain.stats().ended), ([1, 2].map(|origin| start + ms(origin)), 2));
}

#[test]
fn a_later_blocking_call_carries_all_that_is_still_held_and_no_more() {
    let (runtime, start) = (runtime(1, Preemption::Off), Instant::now());
    let (topic, output) = (Topic::new("in"), shared(Topic::new("out")));
    let (mut input, mut outputs) = (topic.subscribe(3), output.subscribe(3));
    let call = || presync::task::spawn_blocking(|| output.publish(()).unwrap());
    let stage = runtime.spawn(async move {
        topic.publish(()).unwrap();
        let plain = input.recv().await.unwrap();
        call().await.unwrap();
        assert_eq!(outputs.try_recv().unwrap().origin(), plain.origin());
        let old = plain.origin();
        drop(plain);
        call().await.unwrap();
        assert!(outputs.try_recv().unwrap().origin() > old);

        let mut held = Vec::new();
        for deadline in [LONG, 2 * LONG] {
            topic.start(&Chain::new("chain", deadline), start, ()).unwrap();
            held.push(input.recv().await);
            call().await.unwrap();
            assert_eq!(outputs.try_recv().unwrap().deadline(), Some((start + LONG).into()));
        }
    });
    runtime.block_on(stage).unwrap();
}

#[test]
fn a_feed_gets_through_beside_a_job_that_is_more_urgent_than_its_chain() {
    let runtime = runtime(1, Preemption::Off);
    let (_entered, topic) = (runtime.enter(), Topic::new("samples"));
    let (mut sample, mut feed) = (topic.subscribe(1), topic.feed(&Chain::new("slow", 2 * LONG), 4));
    let sampler = presync::spawn_with_deadline(LONG, async move {
        let mut seen = 0;
        while seen < 10 {
            seen += usize::from(sample.latest().is_some());
            presync::checkpoint().await;
        }
    });
    eventually(|| (feed.publish(Instant::now(), ()), sampler.is_finished()).1);
}

#[test]
fn a_message_that_stays_in_a_feed_is_a_miss_at_its_deadline() {
    let runtime = runtime(1, Preemption::Off);
    let (_entered, topic, chain) =
        (runtime.enter(), Topic::new("samples"), Chain::new("late", ms(1)));
    let (_sample, mut feed) = (topic.subscribe(1), topic.feed(&chain, 4));
    let _busy = compute(&runtime, LONG.into());
    feed.publish(Instant::now(), ()).unwrap();
    eventually(|| chain.stats().misses == 1);
}

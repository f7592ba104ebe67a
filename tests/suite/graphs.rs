//! Random graphs with lost samples, silent sources and slow stages, on virtual time.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fastrand::Rng;
use presync::sync::topic::{Chain, MissPolicy, Subscriber, Topic, fuse, fuse_within};
use presync::time::now;
use presync::{Deadline, Handle, JoinHandle, sim, spawn};

use crate::support::*;

/// What the tasks themselves see of one chain's messages.
#[derive(Default)]
struct Tally {
    /// Put in a subscriber's queue, or started with nobody to take them.
    copies: AtomicUsize,
    /// Handled and passed on, or made part of one that was.
    carried: AtomicUsize,
    ended: AtomicUsize,
    told: AtomicUsize,
    started: AtomicUsize,
}

/// Each stage has a topic for its results. Returns the stages.
fn graph(random: &mut Rng, chain: &Chain, tally: &'static Tally) -> Vec<JoinHandle<()>> {
    let mut topics = Vec::from_iter((0..random.usize(1..4)).map(|_| Topic::<()>::new("source")));
    for topic in &topics {
        let (topic, chain, mut random) = (topic.clone(), chain.clone(), random.fork());
        let (silent_from, loss) = (random.u64(10..100), random.u8(..60));
        every(ms(10 * random.u64(1..4)), 50, move |number| {
            if !(silent_from..silent_from + 20).contains(&number) && random.u8(..) >= loss {
                tally.started.fetch_add(1, SeqCst);
                tally.copies.fetch_add(topic.subscribers().max(1), SeqCst);
                let _ = topic.start(&chain, now(), ());
            }
        });
    }
    let mut stages = Vec::new();
    for _ in 0..random.usize(1..6) {
        let mut inputs = Vec::from_iter((0..random.usize(1..4)).map(|_| {
            let input = topics[random.usize(..topics.len())].subscribe(random.usize(1..12));
            if random.u8(..5) == 0 { input.skip_stale() } else { input }
        }));
        let (output, mut random) = (Topic::new("stage"), random.fork());
        topics.push(output.clone());
        let (longest, loss) = ([500, 5000, 60_000][random.usize(..3)], random.u8(..60));
        let tolerance = random.bool().then(|| ms(random.u64(..30)));
        stages.push(spawn(async move {
            while let Some(_message) = next(&mut inputs, tolerance).await {
                sim::work(us(random.u64(..longest))).await;
                assert!(Deadline::current().is_none_or(|lent| lent.instant() >= now()));
                let copies = if random.u8(..) < loss { 0 } else { output.subscribers() };
                if copies > 0 {
                    output.publish(()).unwrap();
                }
                tally.copies.fetch_add(copies, SeqCst);
                tally.ended.fetch_add(usize::from(copies == 0), SeqCst);
                tally.carried.fetch_add(inputs.len() - usize::from(copies == 0), SeqCst);
            }
        }));
    }
    stages
}

async fn next(
    inputs: &mut [Subscriber<()>],
    tolerance: Option<std::time::Duration>,
) -> Option<impl Send + use<>> {
    match (inputs, tolerance) {
        ([only], _) => only.recv().await.map(|message| message.split().1),
        (inputs, None) => fuse(inputs).await.map(|message| message.split().1),
        (inputs, Some(within)) => fuse_within(within, inputs).await.map(|it| it.split().1),
    }
}

/// Every deadline is a multiple of 10 ms, so none that is on time comes between a release of the
/// bystander and its deadline. `late_messages.rs` tries the other phases.
#[test]
fn a_bystander_stays_on_time_and_every_message_is_accounted_for_once() {
    let seeds = std::env::var("PRESYNC_GRAPHS").map_or(150, |seeds| seeds.parse().unwrap());
    let mut totals = [0; 4];
    for seed in 0..seeds {
        let all = simulation(1 + seed as usize % 2).run(async move {
            let mut random = Rng::with_seed(seed);
            bystander(ms(0), ms(4));
            let chains = Vec::from_iter((0..random.usize(1..4)).map(|_| {
                let tally = shared(Tally::default());
                let policy = [MissPolicy::Background, MissPolicy::Cancel][random.usize(..2)];
                let chain = Chain::new("chain", ms(10 * random.u64(1..6))).on_miss(policy);
                let chain = chain.miss_handler(|_| _ = tally.told.fetch_add(1, SeqCst));
                (graph(&mut random, &chain, tally), chain, tally)
            }));
            let mut all = Vec::new();
            pass(1600).await;
            for (stages, chain, tally) in chains {
                futures::future::try_join_all(stages).await.unwrap();
                all.push((chain, tally));
            }
            assert_eq!(harm(), 0, "seed {seed}");
            let ended: u64 = all.iter().map(|(chain, _)| chain.stats().ended).sum();
            assert_eq!(Handle::current().metrics().chains["chain"].ended, ended, "seed {seed}");
            all
        });
        for (chain, Tally { copies, carried, ended, told, started }) in all {
            let [copies, carried, ended, told, started] =
                [copies, carried, ended, told, started].map(|count| count.load(SeqCst) as u64);
            let stats = chain.stats();
            assert_eq!((stats.ended, stats.lost), (ended, copies - carried - ended), "seed {seed}");
            assert!(told <= started.min(stats.misses) && (told > 0) == (stats.misses > 0));
            assert!(stats.tardiness.count() <= stats.misses, "seed {seed}");
            let found = [stats.ended, stats.misses, stats.stale, stats.unpaired];
            totals = std::array::from_fn(|kind| totals[kind] + found[kind]);
        }
    }
    assert!(totals.iter().all(|&total| total > seeds), "{totals:?}");
}

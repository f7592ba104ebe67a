//! Delivery through a topic, without a chain, against tokio's `broadcast`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::AcqRel};
use std::time::{Duration, Instant};

use presync::Preemption;
use presync::sync::topic::Topic;
use tokio::sync::{Notify, broadcast};

use crate::support::runtimes::{Tokio, start_presync};
use crate::throughput::{ROUNDS, race};
use crate::{markdown, percentile};

const DELIVERIES: u32 = 128_000;

macro_rules! contender {
    ($name:ident, $runtime:ident, $open:expr, $subscribe:expr, $send:ident, $received:path) => {
        /// The next burst is published when every task has had the last, so that none is lost.
        async fn $name(tasks: u32, burst: u32) -> Duration {
            let (topic, heard) =
                ($open(burst as usize), Arc::new((AtomicU32::new(0), Notify::new())));
            let listen = |_| {
                let (mut input, heard) = ($subscribe(&topic, burst as usize), Arc::clone(&heard));
                $runtime::spawn(async move {
                    while let $received(message) = input.recv().await {
                        let number: &u32 = &message;
                        if *number == burst && (heard.0.fetch_add(1, AcqRel) + 1) % tasks == 0 {
                            heard.1.notify_one();
                        }
                    }
                })
            };
            let listeners: Vec<_> = (0..tasks).map(listen).collect();
            let round = async || {
                (1..=burst).for_each(|number| _ = topic.$send(number).unwrap());
                heard.1.notified().await;
            };
            round().await;
            let began = Instant::now();
            for _ in 0..DELIVERIES / tasks / burst {
                round().await;
            }
            let elapsed = began.elapsed();
            drop(topic);
            futures::future::try_join_all(listeners).await.unwrap();
            elapsed
        }
    };
}

fn channel(keep: usize) -> broadcast::Sender<u32> {
    broadcast::Sender::new(keep)
}

fn receiver(channel: &broadcast::Sender<u32>, _: usize) -> broadcast::Receiver<u32> {
    channel.subscribe()
}

contender!(theirs, tokio, channel, receiver, send, Ok);
contender!(theirs_here, presync, channel, receiver, send, Ok);
contender!(swapped, tokio, |_| Topic::new("topic"), Topic::subscribe, publish, Some);
contender!(ours, presync, |_| Topic::new("topic"), Topic::subscribe, publish, Some);

pub fn table() -> String {
    let (tokio, presync) = (Tokio::start(), start_presync(Preemption::Auto));
    let shapes = [1, 16].into_iter().flat_map(|burst| [1, 8, 1000].map(|tasks| (tasks, burst)));
    let rows = shapes.map(|(tasks, burst)| {
        let [theirs, theirs_here, swapped, ours] = race(
            DELIVERIES,
            ROUNDS,
            [
                &|| tokio.block_on(tokio.spawn(theirs(tasks, burst))).unwrap(),
                &|| presync.block_on(presync.spawn(theirs_here(tasks, burst))).unwrap(),
                &|| tokio.block_on(tokio.spawn(swapped(tasks, burst))).unwrap(),
                &|| presync.block_on(presync.spawn(ours(tasks, burst))).unwrap(),
            ],
        );
        let cells = [swapped.against(&theirs), ours.against(&theirs_here), ours.against(&theirs)];
        format!("{tasks} | {burst} | {:.0} | {}", percentile(&theirs.wall, 50), cells.join(" | "))
    });
    markdown(
        "Tasks | Messages at once | `broadcast` on tokio, ns | Both on tokio | Both on presync | Each on its own",
        rows,
    )
}

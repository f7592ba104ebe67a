//! The graph on presync: a task for each node, a topic for each output, and a chain for each path.

use std::collections::HashMap;

use presync::sync::topic::{Chain, Topic, fuse};
use presync::time::{Missed, sleep_until};
use presync::{JoinHandle, Periodic, Runtime, task, with_deadline};

use crate::Trial;
use crate::callback::{Callback, Sample, Source};
use crate::graph::{self, GRAPH, Kind, Name, Path, ms};

pub fn run(runtime: &Runtime, trial: Trial) -> Vec<Callback> {
    let _entered = runtime.enter();
    let nodes = spawn_nodes(trial);
    for _ in 0..trial.busy_tasks {
        presync::spawn(trial.keep_busy(presync::yield_now));
    }
    nodes.into_iter().flat_map(|node| runtime.block_on(node).unwrap()).collect()
}

fn spawn_nodes(trial: Trial) -> Vec<JoinHandle<Vec<Callback>>> {
    let chains: HashMap<Path, Chain> =
        Path::ALL.map(|path| (path, Chain::new(path.terms().0, path.terms().1))).into();
    let topics: HashMap<Name, (Topic<Sample>, Path)> =
        graph::topics().map(|(name, path)| (name, (Topic::new(name), path))).collect();

    let output = |name: Name| (topics[name].0.clone(), Callback::new(name));
    let input = |name: Name, keep: usize, path: Path| match &topics[name] {
        (topic, from) if *from == path => topic.subscribe(keep),
        (topic, _) => topic.subscribe(keep).branch(&chains[&path]),
    };

    let spawn = |&(name, path, ref kind): &(Name, Path, Kind)| {
        let (task, chain) = (task::Builder::new().name(name), chains[&path].clone());
        match *kind {
            Kind::Sensor(period) => {
                let (out, mut node) = output(name);
                let cycle = Periodic::new(period).deadline(ms(1)).starting_at(trial.start);
                task.spawn_periodic(cycle.missed(Missed::Burst), async move |mut cycle| {
                    for _ in 0..trial.releases(period) {
                        let release = cycle.next().await.at;
                        let _ = out.start(&chain, release, node.sense(release));
                    }
                    vec![node]
                })
            }
            Kind::Transform(from) => {
                let (mut from, (out, mut node)) = (input(from, 1, path), output(name));
                task.spawn(async move {
                    while let Some(sample) = from.recv().await {
                        let _ = out.publish(node.transform(&sample));
                    }
                    vec![node]
                })
            }
            Kind::Fusion(first, second) => {
                let (mut first, mut second) = (input(first, 1, path), input(second, 1, path));
                let (out, mut node) = output(name);
                task.spawn(async move {
                    while let Some(both) = fuse((&mut first, &mut second)).await {
                        let _ = out.publish(node.fuse(&both.0, &both.1));
                    }
                    vec![node]
                })
            }
            Kind::Cyclic(period, from) => {
                let mut from = from.map(|from| topics[from].0.subscribe(1));
                let (out, mut node) = output(name);
                task.spawn(async move {
                    for release in (0..trial.releases(period)).map(|n| trial.start + period * n) {
                        // It takes its inputs on time, and then gives way to the hot path alone.
                        let start = with_deadline(release + ms(1), async {
                            sleep_until(release).await;
                            (Source::now(release), from.each_mut().map(|from| from.latest()))
                        });
                        let job = async {
                            let (source, _inputs) = start.await;
                            let _ = out.start(&chain, release, node.plan(source));
                        };
                        with_deadline(release + Path::Hot.terms().1 + ms(1), job).await;
                    }
                    vec![node]
                })
            }
            Kind::Intersection(from, (side_from, side_name, side_path)) => {
                let (mut from, mut side_from) =
                    (input(from, 1, path), input(side_from, 1, side_path));
                let ((out, mut lane), (side_out, mut side)) = (output(name), output(side_name));
                task.spawn(async move {
                    loop {
                        let _ = presync::select! {
                            biased;
                            Some(sample) = from.recv() => out.publish(lane.transform(&sample)),
                            Some(sample) = side_from.recv() => side_out.publish(side.transform(&sample)),
                            else => break vec![lane, side],
                        };
                    }
                })
            }
            Kind::Command(from) => {
                let mut from = input(from, 10, path);
                task.spawn(async move {
                    while from.recv().await.is_some() {}
                    vec![]
                })
            }
        }
    };
    GRAPH.iter().map(spawn).collect()
}

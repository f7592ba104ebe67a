//! The graph on tokio: a task for each node, and a `watch` channel for each output.

use std::collections::HashMap;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch::{Receiver, Sender};
use tokio::task::JoinHandle;
use tokio::time::interval_at;

use crate::callback::{Callback, Sample, Source};
use crate::graph::{self, GRAPH, Kind, Name, PLANNER, Path};
use crate::system::be_nice;
use crate::{CORES, Trial};

pub fn run(trial: Trial) -> Vec<Callback> {
    let runtime = runtime(CORES, || ());
    run_on(&runtime, &runtime, trial)
}

/// The hot path and the planner have a runtime to themselves, with a thread for each of their nodes
/// that can run at once. The other runtime's threads are niced, which needs no privilege.
pub fn run_split(trial: Trial) -> Vec<Callback> {
    run_on(&runtime(3, || ()), &runtime(CORES, be_nice), trial)
}

fn runtime(workers: usize, on_start: fn()) -> Runtime {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(workers).on_thread_start(on_start).enable_time().build().unwrap()
}

fn run_on(urgent: &Runtime, other: &Runtime, trial: Trial) -> Vec<Callback> {
    let nodes = spawn_nodes(urgent, other, trial);
    for _ in 0..trial.busy_tasks {
        other.spawn(trial.keep_busy(tokio::task::yield_now));
    }
    nodes.into_iter().flat_map(|node| other.block_on(node).unwrap()).collect()
}

fn spawn_nodes(urgent: &Runtime, other: &Runtime, trial: Trial) -> Vec<JoinHandle<Vec<Callback>>> {
    let topics: HashMap<Name, Sender<Sample>> =
        graph::topics().map(|(name, _)| (name, Sender::new(Sample::blank()))).collect();

    let output = |name: Name| (topics[name].clone(), Callback::new(name));
    let input = |name: Name| topics[name].subscribe();
    let newest = |from: &mut Receiver<Sample>| from.borrow_and_update().clone();
    let timer = move |period: Duration| interval_at(trial.start.into(), period);

    let spawn = |&(name, path, ref kind): &(Name, Path, Kind)| {
        let runtime = if path == Path::Hot || name == PLANNER { urgent } else { other };
        match *kind {
            Kind::Sensor(period) => {
                let (out, mut node) = output(name);
                runtime.spawn(async move {
                    let mut cycle = timer(period);
                    for _ in 0..trial.releases(period) {
                        let release = cycle.tick().await.into();
                        let _ = out.send(node.sense(release));
                    }
                    vec![node]
                })
            }
            Kind::Transform(from) => {
                let (mut from, (out, mut node)) = (input(from), output(name));
                runtime.spawn(async move {
                    while from.changed().await.is_ok() {
                        let _ = out.send(node.transform(&newest(&mut from)));
                    }
                    vec![node]
                })
            }
            Kind::Fusion(first, second) => {
                let (mut first, mut second) = (input(first), input(second));
                let (out, mut node) = output(name);
                runtime.spawn(async move {
                    while first.changed().await.is_ok() && second.changed().await.is_ok() {
                        let _ = out.send(node.fuse(&newest(&mut first), &newest(&mut second)));
                    }
                    vec![node]
                })
            }
            Kind::Cyclic(period, from) => {
                let (mut from, (out, mut node)) = (from.map(input), output(name));
                runtime.spawn(async move {
                    let mut cycle = timer(period);
                    for _ in 0..trial.releases(period) {
                        let release = cycle.tick().await.into();
                        let _inputs = from.each_mut().map(newest);
                        let _ = out.send(node.plan(Source::now(release)));
                    }
                    vec![node]
                })
            }
            Kind::Intersection(from, (side_from, side_name, _)) => {
                let (mut from, mut side_from) = (input(from), input(side_from));
                let ((out, mut lane), (side_out, mut side)) = (output(name), output(side_name));
                runtime.spawn(async move {
                    loop {
                        let _ = tokio::select! {
                            biased;
                            Ok(()) = from.changed() => out.send(lane.transform(&newest(&mut from))),
                            Ok(()) = side_from.changed() => side_out.send(side.transform(&newest(&mut side_from))),
                            else => break vec![lane, side],
                        };
                    }
                })
            }
            Kind::Command(from) => {
                let mut from = input(from);
                runtime.spawn(async move {
                    while from.changed().await.is_ok() {}
                    vec![]
                })
            }
        }
    };
    GRAPH.iter().map(spawn).collect()
}

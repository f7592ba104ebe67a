//! Each chain's figures over a run, whether simulated or measured.

use std::time::Duration;

use presync::sim::Schedule;
use presync::taskset::TaskSet;
use presync::taskset::graph::Graph;
use serde_json::{Value, json};

use crate::render::{cell, label};
use crate::summary::TaskSummary;
use crate::time::Ticks;

#[derive(Clone, Debug)]
pub struct ChainSummary {
    name: String,
    deadline: Duration,
    pub misses: u64,
    lost: u64,
    /// From origin to end, at whichever of the chain's ends it is longer.
    mean: Option<Duration>,
    max: Option<Duration>,
}

impl ChainSummary {
    /// `counts` has each chain's misses and losses.
    pub fn all(
        set: &TaskSet,
        tasks: &[TaskSummary],
        counts: impl Iterator<Item = (u64, u64)>,
    ) -> Vec<Self> {
        let graph = Graph::of(set);
        let summary = |(chain, (misses, lost)): (usize, (u64, u64))| {
            let ((name, deadline), ends) = (graph.chains[chain].clone(), graph.ends(chain));
            let latencies = || ends.iter().map(|&end| &tasks[end].response);
            let mean = latencies().filter_map(|latency| latency.mean()).max();
            let max = latencies().filter_map(|latency| latency.percentile(100)).max();
            Self { name, deadline, misses, lost, mean, max }
        };
        counts.enumerate().map(summary).collect()
    }

    pub fn of(set: &TaskSet, tasks: &[TaskSummary], schedule: &Schedule) -> Vec<Self> {
        Self::all(set, tasks, schedule.chains.iter().map(|chain| (chain.misses, chain.lost)))
    }

    /// A table with each chain's figures from each source, such as a protocol, one below the other.
    pub fn table(heading: &str, sources: &[(String, &[Self])], tick: Duration) -> Vec<Vec<String>> {
        let head = ["chain", heading, "deadline", "misses", "lost", "mean latency", "max latency"];
        let mut rows = vec![head.map(String::from).to_vec()];
        for chain in 0..sources.first().map_or(0, |source| source.1.len()) {
            rows.extend(sources.iter().map(|(source, chains)| {
                let Self { name, deadline, misses, lost, mean, max } = &chains[chain];
                let [deadline, mean, max] = [Some(*deadline), *mean, *max].map(|it| cell(it, tick));
                vec![
                    label(name),
                    source.clone(),
                    deadline,
                    misses.to_string(),
                    lost.to_string(),
                    mean,
                    max,
                ]
            }));
        }
        rows
    }

    pub fn json(&self, tick: Duration) -> Value {
        let Self { name, deadline, misses, lost, mean, max } = self;
        let ticks = |time: Duration| Ticks::new(time, tick);
        json!({
            "chain": name, "deadline": ticks(*deadline), "misses": misses, "lost": lost,
            "latency": {"mean": mean.map(ticks), "max": max.map(ticks)},
        })
    }
}

//! The analysis of a set in which some tasks are released by others.

mod response;

use self::response::{Chains, Proof};
use super::effort::Effort;
use super::obstacle::certain_miss;
use super::{Analysis, ChainBounds, Options, TaskBounds, Tests};
use crate::taskset::{Step, TaskSet};

/// For a set that is valid.
pub(super) fn analyze(set: &TaskSet, options: &Options) -> Analysis {
    let chains = Chains::new(set, options.charge());
    let (miss, proof) =
        (certain_miss(set, set.processors), prove_on(set, &chains, set.processors, &Effort::new()));
    let of_task = |task: usize| proof.as_ref().ok().map(|proofs| &proofs[task]);
    let tasks = (0..set.tasks.len()).map(|task| TaskBounds {
        demand: chains.demand(task),
        blocking: of_task(task).map(|proof| proof.blocking),
        response: of_task(task).map(|proof| proof.response),
    });
    let bounds = chains.graph.chains.iter().enumerate().map(|(chain, (name, deadline))| {
        let ends = chains.graph.ends(chain).into_iter();
        let latency = ends.filter_map(|end| Some(of_task(end)?.response)).max();
        ChainBounds { name: name.clone(), deadline: *deadline, latency }
    });
    // A proof for m processors holds for more.
    let (counts, effort) = (Vec::from_iter(1..=set.tasks.len().max(set.processors)), Effort::new());
    let fewest = counts.partition_point(|&count| prove_on(set, &chains, count, &effort).is_err());
    let fewest =
        counts.get(fewest).copied().into_iter().chain(proof.is_ok().then_some(set.processors));
    Analysis {
        schedulable: proof.is_ok(),
        refuted: miss.is_some(),
        tests: Tests { rta_chains: Some(proof.is_ok()), ..Tests::default() },
        tasks: tasks.collect(),
        utilisation: chains.utilisation(),
        min_processors: fewest.min(),
        release_grid: None,
        chains: bounds.collect(),
        reason: miss.or(proof.as_ref().err().cloned()),
    }
}

/// For a set that is valid: `Ok` if it is proved, or else why not.
pub(super) fn prove(set: &TaskSet, options: &Options, effort: &Effort) -> Result<(), String> {
    prove_on(set, &Chains::new(set, options.charge()), set.processors, effort).map(drop)
}

fn prove_on(
    set: &TaskSet,
    chains: &Chains<'_>,
    processors: usize,
    effort: &Effort,
) -> Result<Vec<Proof>, String> {
    let joins = |step: &Step| matches!(step, Step::Join(_));
    match set.tasks.iter().find(|task| task.steps.iter().any(joins)) {
        Some(task) => Err(format!(
            "task {:?} joins another, and there is no sound bound for that wait",
            task.name
        )),
        None => chains.prove(processors, effort),
    }
}

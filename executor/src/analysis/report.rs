//! What the analysis is asked, and what it answers.

use std::time::Duration;

use super::chains;
use super::effort::Effort;
use super::problem::Problem;
use super::runner::Depth;
use super::sporadic::time;
use crate::scheduler::ORDER_LAG;
use crate::taskset::{InvalidTaskSet, TaskSet};

/// How to [`analyze`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The cost of one scheduling event, with any preemption that it causes. It is added to a job
    /// for its release, and for each sleep, lock and unlock.
    pub overhead: Duration,
    /// How long a ready job can be passed over for less urgent ones. Each event is charged twice
    /// this: for the job's own wait, and for that of the job which should take over from it.
    pub order_lag: Duration,
}

impl Options {
    /// The [`order_lag`](Self::order_lag) of a multi-threaded runtime, behind brief polls.
    pub const RUNTIME_ORDER_LAG: Duration = ORDER_LAG;

    /// What a job is charged for its release, and for each sleep, lock and unlock.
    pub(super) fn charge(&self) -> Duration {
        self.overhead + 2 * self.order_lag
    }
}

/// What could be proved about a task set.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Analysis {
    /// Whether some test proves that no job misses. If not, that may still be so.
    pub schedulable: bool,
    /// Whether some job is certain to miss, even without overheads. If neither this nor
    /// `schedulable` holds, a [simulation](crate::sim::simulate) may still find a miss.
    pub refuted: bool,
    /// Why there is no proof: what makes a miss certain, or else the task with the least room and
    /// the largest term of its bound.
    pub reason: Option<String>,
    /// Each test's answer.
    pub tests: Tests,
    /// In the set's order.
    pub tasks: Vec<TaskBounds>,
    /// The processors' worth of run time that the periodic tasks ask for, with overheads.
    pub utilisation: f64,
    /// The fewest processors found to be provably enough.
    pub min_processors: Option<usize>,
    /// `Some` if the proof holds only for releases on multiples of this time, as the set's own are.
    /// Otherwise they may come at any instant.
    pub release_grid: Option<Duration>,
    /// The set's chains, in order of first use.
    pub chains: Vec<ChainBounds>,
}

/// A bound for each message of one chain.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChainBounds {
    /// Its name.
    pub name: String,
    /// From origin to end.
    pub deadline: Duration,
    /// The longest time from origin to end, if the set is schedulable.
    pub latency: Option<Duration>,
}

/// `true` is a proof, `false` is none, and `None` means that the test does not apply.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Tests {
    /// The density bound.
    pub gfb: Option<bool>,
    /// Bertogna, Cirinei and Lipari's interference test.
    pub bcl: Option<bool>,
    /// Its iteration over slack.
    pub bcl_iterative: Option<bool>,
    /// Response-time analysis.
    pub rta: Option<bool>,
    /// Baruah's test.
    pub baruah: Option<bool>,
    /// Processor-demand analysis, for one processor. Exact for sporadic tasks that never wait.
    pub qpa: Option<bool>,
    /// Response-time analysis that knows about locks, claims and sleeps, for sets without nests.
    pub rta_locks: Option<bool>,
    /// Response-time analysis along chains. It is the one test for a set that has any.
    pub rta_chains: Option<bool>,
}

/// Bounds for each job of one task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TaskBounds {
    /// Its own running and sleeping, with overheads.
    pub demand: Duration,
    /// The time that locks can cost it, if there is a bound below its deadline.
    pub blocking: Option<Duration>,
    /// From release to finish, or for a stage from origin to finish, if the set is schedulable.
    pub response: Option<Duration>,
}

impl Tests {
    /// Each test's name, as in the command's JSON, and its answer.
    pub fn all(&self) -> impl Iterator<Item = (&'static str, Option<bool>)> + use<> {
        let Self { gfb, bcl, bcl_iterative, rta, baruah, qpa, rta_locks, rta_chains } = *self;
        let names =
            ["gfb", "bcl", "bcl_iterative", "rta", "baruah", "qpa", "rta_locks", "rta_chains"];
        names.into_iter().zip([gfb, bcl, bcl_iterative, rta, baruah, qpa, rta_locks, rta_chains])
    }

    pub(super) fn prove(&self) -> bool {
        self.all().any(|(_, answer)| answer == Some(true))
    }
}

/// Analyses a task set under presync's lock protocol. See the [module](super).
///
/// # Errors
///
/// If the set is invalid.
pub fn analyze(set: &TaskSet, options: &Options) -> Result<Analysis, InvalidTaskSet> {
    let problem = Problem::new(set, options)?;
    if has_chains(set) {
        return Ok(chains::analyze(set, options));
    }
    let answer = problem.solve(set.processors, Depth::EveryTest);
    let schedulable = answer.tests.prove();
    let bounds = problem.tasks.iter().enumerate().map(|(at, task)| TaskBounds {
        demand: time(task.wcet),
        blocking: answer
            .blocking
            .get(at)
            .filter(|&&blocking| blocking < task.deadline)
            .map(|&blocking| time(blocking)),
        response: schedulable.then(|| time(task.deadline - answer.slack.get(at).unwrap_or(&0))),
    });
    Ok(Analysis {
        schedulable,
        refuted: answer.refuted,
        tests: answer.tests,
        tasks: bounds.collect(),
        utilisation: problem.utilisation,
        min_processors: problem.fewest_processors(schedulable),
        release_grid: answer.grid.map(time),
        reason: answer.obstacle,
        chains: Vec::new(),
    })
}

fn has_chains(set: &TaskSet) -> bool {
    set.tasks.iter().any(|task| !task.after.is_empty())
}

/// `Ok` if some test proves the set, or else why none does.
pub(super) fn prove(set: &TaskSet, options: &Options, effort: &Effort) -> Result<(), String> {
    let problem = Problem::new(set, options).map_err(|invalid| invalid.to_string())?;
    if has_chains(set) {
        return chains::prove(set, options, effort);
    }
    let answer = problem.solve(set.processors, Depth::FirstProof(effort));
    answer.obstacle.map_or(Ok(()), Err)
}

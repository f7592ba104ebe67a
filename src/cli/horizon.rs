//! How long to simulate, when nobody has said.

use std::time::Duration;

use presync::sim::Schedule;
use presync::taskset::graph::Graph;
use presync::taskset::{Step, Task, TaskSet};

/// The longest time up to `wanted` in which the set's jobs take about this many steps.
pub fn affordable(set: &TaskSet, wanted: Duration, steps: f64) -> Duration {
    let rates = with_periods(set).map(|(task, period)| task.cost() as f64 / period.as_secs_f64());
    let longest = Duration::try_from_secs_f64(steps / rates.sum::<f64>()).unwrap_or(Duration::MAX);
    // In whole milliseconds, or else as it is.
    let rounded = Some(Duration::from_millis(longest.min(TaskSet::MAX_TIME).as_millis() as u64));
    wanted
        .min(rounded.filter(|time| !time.is_zero()).unwrap_or(longest))
        .max(Duration::from_nanos(1))
}

/// The tasks that have no job which has finished or missed.
pub fn unjudged(set: &TaskSet, schedule: &Schedule) -> Vec<usize> {
    let mut judged = vec![false; set.tasks.len()];
    schedule.jobs.iter().for_each(|job| judged[job.task] |= job.missed || job.finish.is_some());
    (0..judged.len()).filter(|&task| !judged[task]).collect()
}

/// The processors' worth of run time that the periodic tasks ask for. Stages drop what they
/// cannot keep up with.
pub fn utilisation(set: &TaskSet) -> f64 {
    let load = |(task, period): (&Task, Duration)| {
        let run = |step: &Step| if let Step::Run(length) = step { *length } else { Duration::ZERO };
        task.steps.iter().map(run).map(|length| length.div_duration_f64(period)).sum::<f64>()
    };
    with_periods(set).filter(|(task, _)| task.after.is_empty()).map(load).sum()
}

/// The tasks that repeat, and the least time between their jobs in the long run.
fn with_periods(set: &TaskSet) -> impl Iterator<Item = (&Task, Duration)> {
    let nodes = set.tasks.iter().zip(Graph::of(set).nodes);
    nodes.filter_map(|(task, node)| Some((task, node.period?)))
}

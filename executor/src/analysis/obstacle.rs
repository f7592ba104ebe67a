//! Why there is no proof: what makes a miss certain, or else the task and the term in the way.

use std::time::Duration;

use num_bigint::BigInt;

use super::locks::{Bound, Cause};
use super::sporadic::{Fraction, Sporadic, sum_is_within, time};
use crate::taskset::{Step, TaskSet};

/// What makes some job miss, whatever the schedule. Overheads are bounds, so they play no part.
pub(super) fn certain_miss(set: &TaskSet, processors: usize) -> Option<String> {
    let mut running: Vec<Sporadic> = Vec::new();
    for task in &set.tasks {
        let length: Duration = task.steps.iter().map(Step::length).sum();
        for (what, limit) in [("deadline", Some(task.deadline)), ("period", task.period)] {
            if let Some(limit) = limit.filter(|&limit| length > limit) {
                let name = &task.name;
                return Some(format!(
                    "task {name:?} needs {length:?}, longer than its {what} of {limit:?}"
                ));
            }
        }
        let runs = task.steps.iter().filter(|step| matches!(step, Step::Run(_)));
        let wcet = runs.map(Step::length).sum::<Duration>().as_nanos() as i128;
        let period = task.period.map(|period| period.as_nanos() as i128);
        running.extend(period.map(|period| Sporadic { wcet, deadline: period, period }));
    }
    overload(&running, processors, "")
}

/// Whether the utilisation is more than the processors give.
pub(super) fn is_overloaded(tasks: &[Sporadic], processors: usize) -> bool {
    !sum_is_within(tasks.iter().map(|task| (task.wcet, task.period)), processors as i128)
}

/// The same, in words.
pub(super) fn overload(tasks: &[Sporadic], processors: usize, counting: &str) -> Option<String> {
    if !is_overloaded(tasks, processors) {
        return None;
    }
    let roughly: f64 = tasks.iter().map(|task| task.wcet as f64 / task.period as f64).sum();
    let load: String = match roughly > processors as f64 + 0.001 {
        true => format!("{roughly:.3}"),
        false => barely_more(Fraction::utilisation(tasks), processors),
    };
    Some(format!(
        "the utilisation{counting} is {load}, more than the {processors} that the processors give"
    ))
}

fn barely_more(Fraction { above, below }: Fraction, processors: usize) -> String {
    // With as many digits as it takes to show the excess.
    let (digits, rounded) = (3..)
        .map(|digits: u32| (digits, BigInt::from(10).pow(digits)))
        .map(|(digits, scale)| (digits, (&above * &scale * 2 + &below) / (&below * 2), scale))
        .find(|(digits, rounded, scale)| *rounded > scale * processors || *digits == 40)
        .map(|(digits, rounded, _): (u32, BigInt, BigInt)| (digits as usize, rounded.to_string()))
        .expect("it ends at 40");
    let (whole, fraction) = rounded.split_at(rounded.len() - digits);
    format!("{whole}.{fraction}")
}

/// A search for a bound stops a nanosecond past the deadline, which is of no interest to a reader.
fn six_digits(nanos: i128) -> i128 {
    let step: i128 = 10i128.pow(nanos.max(1).ilog10().saturating_sub(5));
    nanos.saturating_add(step / 2) / step * step
}

/// The names that reasons are given in.
pub(super) struct Terms<'a> {
    pub set: &'a TaskSet,
    pub locks: &'a [String],
}

impl Terms<'_> {
    /// Says what a job of task `index` needs, what may delay it, and what most of that is for.
    pub(super) fn describe(&self, index: usize, task: Sporadic, delay: Bound) -> String {
        let name = |task: usize| &self.set.tasks[task].name;
        let limit: i128 = task.deadline.min(task.period);
        let needs =
            format!("task {:?} needs {:?} of its {:?}", name(index), time(task.wcet), time(limit));
        let Some(largest) = delay.largest else { return needs };
        let cause = match largest.cause {
            Cause::LaterHold { lock } => format!("a less urgent holder of {:?}", self.locks[lock]),
            Cause::Sections { task } => format!("the sections of task {:?}", name(task)),
            Cause::Claims { task } => format!("the claims of task {:?}", name(task)),
            Cause::Inherited { task } => {
                format!("task {:?} running on an inherited deadline", name(task))
            }
            Cause::Crowd => "other tasks' locks".into(),
            Cause::Processors => "a processor".into(),
        };
        // Bounds are not worked out far beyond the deadline.
        let (all, most) = (six_digits(delay.total), six_digits(largest.time));
        let at_most = |units: i128| match units < task.deadline {
            true => format!("{:?}", time(units)),
            false => "all of that".into(),
        };
        match most == all || most >= task.deadline {
            true => format!("{needs}, and may wait {} for {cause}", at_most(all)),
            false => format!(
                "{needs}, and may wait {}, {:?} of it for {cause}",
                at_most(all),
                time(most)
            ),
        }
    }
}

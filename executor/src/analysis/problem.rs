//! Turns a task set into the tests' model, and runs those that apply.

use std::time::Duration;

use num_bigint::BigInt;

use super::blocking::Blocking;
use super::sporadic::{Effort, Fraction, ONCE, Sporadic, Verdict};
use super::{Options, Tests, baruah, bcl, density, qpa, rta};
use crate::taskset::plan::{Action, Plan, unit};
use crate::taskset::{InvalidTaskSet, Step, TaskSet};

pub(super) struct Problem<'a> {
    set: &'a TaskSet,
    pub unit: u128,
    /// With sleeps and overheads counted as run time, and without blocking.
    pub tasks: Vec<Sporadic>,
    pub utilisation: f64,
    /// Or why there is no bound.
    blocking: Result<Blocking, String>,
}

#[derive(Clone, Copy)]
pub(super) enum Depth<'a> {
    EveryTest,
    FirstProof(&'a Effort),
}

#[derive(Default)]
pub(super) struct Answer {
    pub tests: Tests,
    pub blocking: Vec<i128>,
    pub slack: Vec<i128>,
    /// What to say if no test proves the set.
    pub obstacle: Option<String>,
}

impl<'a> Problem<'a> {
    pub(super) fn new(set: &'a TaskSet, options: &Options) -> Result<Self, InvalidTaskSet> {
        let mut plan = Plan::new(set)?;
        for (name, time) in [("overhead", options.overhead), ("order lag", options.order_lag)] {
            if time > Duration::from_secs(3600) {
                return Err(InvalidTaskSet::of_set(format!(
                    "the {name} is beyond the limit of an hour"
                )));
            }
        }
        let overhead = options.overhead + 2 * options.order_lag;
        if !overhead.is_zero() {
            plan = Plan::of_valid(&with_overhead(set, overhead));
        }
        let unit = unit(set, overhead);
        let units = |time: Duration| (time.as_nanos() / unit) as i128;
        let (mut tasks, mut utilisation, mut waits) = (Vec::new(), 0.0, false);
        for task in &plan.tasks {
            let (mut running, mut wcet) = (Duration::ZERO, 0);
            for action in &task.actions {
                running += if let Action::Run(length) = action { *length } else { Duration::ZERO };
                wcet += if let Action::Run(length) | Action::Sleep(length) = action {
                    units(*length)
                } else {
                    0
                };
                waits |= !matches!(action, Action::Run(_));
            }
            // A job that ends on a wait still needs a processor for an instant.
            let last = task.actions.iter().rfind(|action| !matches!(action, Action::Unlock(_)));
            wcet += i128::from(!matches!(last, Some(Action::Run(_))));
            utilisation += task.period.map_or(0.0, |period| running.div_duration_f64(period));
            tasks.push(Sporadic {
                wcet,
                deadline: units(task.deadline),
                period: task.period.map_or(ONCE, units),
            });
        }
        let joiner = set
            .tasks
            .iter()
            .find(|task| task.steps.iter().any(|step| matches!(step, Step::Join(_))));
        let overlapping =
            set.tasks.iter().find(|task| task.period.is_some_and(|period| task.deadline > period));
        let blocking = match (joiner, overlapping.filter(|_| waits)) {
            (Some(task), _) => Err(format!(
                "task {:?} joins another, and there is no sound bound for that wait",
                task.name
            )),
            (_, Some(task)) => Err(format!(
                "task {:?} has a deadline beyond its period, for which there is no sound bound with locks or sleeps",
                task.name
            )),
            _ if set.patience.is_some() && !plan.locks.is_empty() => {
                Err("its locks have a patience, for which there is no sound bound".into())
            }
            _ => Ok(Blocking::new(&plan, units)),
        };
        Ok(Self { set, unit, tasks, utilisation, blocking })
    }

    pub(super) fn solve(&self, processors: usize, depth: Depth<'_>) -> Answer {
        let blocking: Vec<i128> = match &self.blocking {
            Ok(blocking) => (0..self.tasks.len())
                .map(|task| blocking.bound(&self.tasks, task, processors))
                .collect(),
            Err(why) => return Answer { obstacle: Some(why.clone()), ..Answer::default() },
        };
        let inflate =
            |(task, blocking): (&Sporadic, &i128)| Sporadic { wcet: task.wcet + blocking, ..*task };
        let tasks: Vec<Sporadic> = self.tasks.iter().zip(&blocking).map(inflate).collect();
        let (m, mut obstacle) = (processors as i128, self.infeasibility(&tasks, processors));
        let (feasible, constrained) =
            (obstacle.is_none(), tasks.iter().all(|task| task.deadline <= task.period));
        let (mut proved, mut gave_up, mut slack) = (false, false, Vec::new());
        let mut run = |applies: bool, test: &mut dyn FnMut(&Effort) -> Verdict| {
            let verdict = match depth {
                _ if !applies => return None,
                _ if !feasible => Ok(false),
                Depth::EveryTest => test(&Effort::new()),
                Depth::FirstProof(_) if proved => return None,
                Depth::FirstProof(effort) => test(effort),
            };
            (proved, gave_up) =
                (proved || matches!(verdict, Ok(true)), gave_up || verdict.is_err());
            Some(verdict.unwrap_or(false))
        };
        let tests = Tests {
            gfb: run(true, &mut |_| Ok(density::test(&tasks, m))),
            qpa: run(processors == 1, &mut |effort| qpa::test(&tasks, effort)),
            bcl: run(constrained, &mut |_| Ok(bcl::test(&tasks, m))),
            bcl_iterative: run(constrained, &mut |effort| bcl::iterative(&tasks, m, effort)),
            rta: run(constrained, &mut |effort| {
                let verdict;
                (verdict, slack) = rta::test(&tasks, m, effort);
                verdict
            }),
            baruah: run(constrained, &mut |effort| baruah::test(&tasks, m, effort)),
        };
        obstacle.get_or_insert_with(|| match gave_up {
            true => "no test proves it, and one was stopped at its limit of work".into(),
            false => format!(
                "no test proves it on {processors} processor{}",
                if processors == 1 { "" } else { "s" }
            ),
        });
        Answer { tests, blocking, slack, obstacle }
    }

    /// What rules out a proof by any test.
    fn infeasibility(&self, tasks: &[Sporadic], processors: usize) -> Option<String> {
        if let Some(at) = tasks.iter().position(|task| task.wcet > task.deadline.min(task.period)) {
            let limit = if tasks[at].wcet > tasks[at].deadline { "deadline" } else { "period" };
            let with = if self.tasks[at].wcet > tasks[at].deadline.min(tasks[at].period) {
                ""
            } else {
                ", with its blocking,"
            };
            return Some(format!(
                "task {:?}{with} may need longer than its {limit}",
                self.set.tasks[at].name
            ));
        }
        (Fraction::utilisation(tasks).short_of(processors as i128) < BigInt::ZERO).then(|| {
            let total: f64 = tasks.iter().map(|task| task.wcet as f64 / task.period as f64).sum();
            let with = if total > self.utilisation * 1.000_001 { " with sleeps and blocking" } else { "" };
            format!("the utilisation{with} is {total:.3}, more than the {processors} that the processors give")
        })
    }

    /// A proof for m does not imply one for m + 1, so small counts are all tried before bisecting.
    pub(super) fn fewest_processors(&self) -> Option<usize> {
        const TRIED_IN_TURN: usize = 24;
        let effort = Effort::new();
        let enough =
            |processors: usize| self.solve(processors, Depth::FirstProof(&effort)).tests.prove();
        let (least, most) =
            ((self.utilisation as usize).max(1), self.tasks.len().max(self.set.processors));
        let bisected =
            if self.tasks.len() > 256 { least } else { least.saturating_add(TRIED_IN_TURN) };
        (least..bisected.min(most + 1)).find(|&processors| enough(processors)).or_else(|| {
            let rest: Vec<usize> = (bisected..=most).collect();
            rest.get(rest.partition_point(|&processors| !enough(processors))).copied()
        })
    }
}

fn with_overhead(set: &TaskSet, overhead: Duration) -> TaskSet {
    let mut set = set.clone();
    for task in &mut set.tasks {
        let charged = task.steps.drain(..).flat_map(|step| match step {
            Step::Lock(_) | Step::Sleep(_) => vec![step, Step::Run(overhead)],
            Step::Unlock(_) => vec![Step::Run(overhead), step],
            _ => vec![step],
        });
        task.steps = [Step::Run(overhead)].into_iter().chain(charged).collect();
    }
    set
}

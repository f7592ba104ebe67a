//! Turns a task set into the tests' model, and runs those that apply.

use std::time::Duration;

use presync_sync::__host::from_nanos;

use super::locks::response::{self, Responses};
use super::locks::{Bound, Locks};
use super::obstacle::{Terms, certain_miss, excess_load, overload};
use super::sporadic::{Effort, ONCE, Sporadic, Verdict};
use super::{Options, Tests, baruah, bcl, density, qpa, rta};
use crate::taskset::plan::{Action, Plan, PlannedTask, unit};
use crate::taskset::{InvalidTaskSet, Step, TaskSet};

pub(super) struct Problem<'a> {
    set: &'a TaskSet,
    unit: u128,
    /// With sleeps and overheads counted as run time, and without blocking.
    pub tasks: Vec<Sporadic>,
    pub utilisation: f64,
    /// Or why there is no bound.
    locks: Result<Locks, String>,
    lock_names: Vec<String>,
    /// Whether any job sleeps or takes a lock.
    waits: bool,
    has_overhead: bool,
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
    /// The obstacle is a certain miss.
    pub refuted: bool,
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
        let mut overrun = Duration::ZERO;
        if !overhead.is_zero() {
            let declared =
                std::mem::replace(&mut plan, Plan::of_valid(&with_overhead(set, overhead)));
            for (task, declared) in plan.tasks.iter_mut().zip(declared.tasks) {
                task.tolerance = declared.tolerance;
                let excess = declarations(task).zip(declarations(&declared)).map(|(a, b)| a - b);
                overrun = excess.fold(overrun, Duration::max);
            }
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
        let locks = match (joiner, overlapping.filter(|_| waits)) {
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
            _ => Ok(Locks::new(&plan, units(overrun), units)),
        };
        let (lock_names, has_overhead) = (plan.locks, !overhead.is_zero());
        Ok(Self { set, unit, tasks, utilisation, locks, lock_names, waits, has_overhead })
    }

    pub(super) fn time(&self, units: i128) -> Duration {
        from_nanos(units as u128 * self.unit)
    }

    pub(super) fn solve(&self, processors: usize, depth: Depth<'_>) -> Answer {
        let miss = certain_miss(self.set, processors);
        let locks = match &self.locks {
            Ok(locks) => locks,
            Err(why) => {
                let (refuted, obstacle) = (miss.is_some(), miss.or_else(|| Some(why.clone())));
                return Answer { obstacle, refuted, ..Answer::default() };
            }
        };
        let blocking: Vec<Bound> = (0..self.tasks.len())
            .map(|task| locks.blocking(&self.tasks, task, processors))
            .collect();
        // Anything from the whole deadline up fails alike.
        let inflate = |(task, blocking): (&Sporadic, &Bound)| Sporadic {
            wcet: task.wcet + blocking.total.min(task.deadline),
            ..*task
        };
        let tasks: Vec<Sporadic> = self.tasks.iter().zip(&blocking).map(inflate).collect();
        let (m, constrained) =
            (processors as i128, tasks.iter().all(|task| task.deadline <= task.period));
        let mut run =
            Runner { depth, feasible: fits(&tasks, processors), proved: false, gave_up: false };
        let mut slack = vec![0; tasks.len()];
        let mut tests = Tests {
            gfb: run.test(true, |_| Ok(density::test(&tasks, m))),
            qpa: run.test(processors == 1, |effort| qpa::test(&tasks, effort)),
            bcl: run.test(constrained, |_| Ok(bcl::test(&tasks, m))),
            bcl_iterative: run.test(constrained, |effort| bcl::iterative(&tasks, m, effort)),
            rta: run.test(constrained, |effort| {
                let verdict;
                (verdict, slack) = rta::test(&tasks, m, effort);
                verdict
            }),
            baruah: run.test(constrained, |effort| baruah::test(&tasks, m, effort)),
            rta_locks: None,
            rta_chains: None,
        };

        let (inflation_proves, mut delays) = (run.proved, None);
        run.feasible = self.tasks.iter().all(|task| task.wcet <= task.deadline) && miss.is_none();
        // Without waits it would repeat `rta`, but it also says what is in the way.
        let wanted = self.waits || (!run.proved && matches!(depth, Depth::EveryTest));
        if let Some(flat) = locks.flat.as_ref().filter(|_| constrained && wanted) {
            let answer = run.test(true, |effort| {
                let found: Responses = response::test(flat, &self.tasks, processors, effort);
                slack
                    .iter_mut()
                    .zip(found.slack)
                    .for_each(|(slack, found)| *slack = found.max(*slack));
                delays = found.verdict.is_ok().then_some(found.delays);
                found.verdict
            });
            tests.rta_locks = answer.filter(|&proof| self.waits || proof);
        }

        let reported =
            delays.as_ref().filter(|_| run.proved && !inflation_proves).unwrap_or(&blocking);
        let mut answer = Answer {
            tests,
            blocking: reported.iter().map(|bound| bound.for_locks).collect(),
            slack,
            ..Answer::default()
        };
        if !run.proved {
            let miss = miss.or_else(|| self.refuted_by_demand(tests, run.gave_up));
            answer.refuted = miss.is_some();
            answer.obstacle = miss.or_else(|| {
                let stopped =
                    if run.gave_up { ", and one was stopped at its limit of work" } else { "" };
                let (plural, why) = (
                    if processors == 1 { "" } else { "s" },
                    self.hardest(delays.as_ref().unwrap_or(&blocking)),
                );
                let counting =
                    if self.waits { " with sleeps and blocking" } else { " with overheads" };
                let load = overload(&tasks, processors, counting)
                    .filter(|_| delays.is_none() || !self.waits);
                let load = load.map_or(String::new(), |load| format!("{load}; "));
                Some(format!(
                    "no test proves it on {processors} processor{plural}{stopped}: {load}{why}"
                ))
            });
        }
        answer
    }

    /// `qpa` is exact for jobs that only run, and all begin together.
    fn refuted_by_demand(&self, tests: Tests, gave_up: bool) -> Option<String> {
        let together = self.set.tasks.windows(2).all(|pair| pair[0].offset == pair[1].offset);
        let exact = together && !self.waits && !self.has_overhead && !gave_up;
        let interval = (exact && tests.qpa == Some(false))
            .then(|| qpa::overloaded(&self.tasks, &Effort::new()));
        let interval = interval?.ok()??;
        let demands = self.tasks.iter().map(|task| task.demand(interval));
        let (most, _) = demands.clone().enumerate().max_by_key(|&(_, demand)| demand)?;
        Some(format!(
            "the jobs that are due within {:?} of the start need {:?}, the largest part of it for task {:?}",
            self.time(interval),
            self.time(demands.sum()),
            self.set.tasks[most].name
        ))
    }

    /// Describes the task that has the least room for these delays.
    fn hardest(&self, delays: &[Bound]) -> String {
        let strain = |&at: &usize| {
            let task = self.tasks[at];
            task.wcet.saturating_add(delays[at].total) as f64
                / task.deadline.min(task.period) as f64
        };
        let at = (0..self.tasks.len())
            .max_by(|a, b| strain(a).total_cmp(&strain(b)))
            .expect("there is a task");
        let terms =
            Terms { set: self.set, locks: &self.lock_names, time: &|units| self.time(units) };
        terms.describe(at, self.tasks[at], delays[at])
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

/// Whether the tests for independent tasks have a chance. They take this for granted.
fn fits(tasks: &[Sporadic], processors: usize) -> bool {
    tasks.iter().all(|task| task.wcet <= task.deadline.min(task.period))
        && excess_load(tasks, processors).is_none()
}

/// Runs tests to the depth that is wanted, and keeps track of how they went.
struct Runner<'a> {
    depth: Depth<'a>,
    feasible: bool,
    proved: bool,
    gave_up: bool,
}

impl Runner<'_> {
    fn test(&mut self, applies: bool, test: impl FnOnce(&Effort) -> Verdict) -> Option<bool> {
        let verdict = match self.depth {
            _ if !applies => return None,
            _ if !self.feasible => Ok(false),
            Depth::EveryTest => test(&Effort::new()),
            Depth::FirstProof(_) if self.proved => return None,
            Depth::FirstProof(effort) => test(effort),
        };
        self.proved |= matches!(verdict, Ok(true));
        self.gave_up |= verdict.is_err();
        Some(verdict.unwrap_or(false))
    }
}

/// The times that rule 2 takes on trust: each hold, and the time up to each request.
fn declarations(task: &PlannedTask) -> impl Iterator<Item = Duration> {
    let upcoming =
        task.first_request.iter().chain(task.sections().flat_map(|section| &section.next));
    upcoming.map(|next| next.after).chain(task.sections().map(|section| section.hold))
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

//! Turns a task set into the tests' model, and runs those that apply.

use std::time::Duration;

use super::effort::Effort;
use super::locks::response::{self, Responses};
use super::locks::{Bound, Locks, Order};
use super::obstacle::{Terms, certain_miss, is_overloaded, overload};
use super::runner::{Depth, Runner};
use super::sporadic::{ONCE, Sporadic, Wanted, nanos, time};
use super::{Options, Tests, qpa};
use crate::taskset::plan::{Action, Plan, PlannedTask, unit};
use crate::taskset::{InvalidTaskSet, Step, TaskSet};

/// Its times are in nanoseconds, so a step may end, and a job be released, at any instant.
pub(super) struct Problem<'a> {
    set: &'a TaskSet,
    /// What all its times are multiples of if its jobs only run, or else 1. Such jobs end no later when
    /// others run for less, so a proof in these units need only assume that releases are on this grid.
    grid: i128,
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

#[derive(Default)]
pub(super) struct Answer {
    pub tests: Tests,
    pub blocking: Vec<i128>,
    pub slack: Vec<i128>,
    /// The grid of releases, if the proof needs one.
    pub grid: Option<i128>,
    /// What to say if no test proves the set.
    pub obstacle: Option<String>,
    /// The obstacle is a certain miss.
    pub refuted: bool,
}

impl<'a> Problem<'a> {
    pub(super) fn new(set: &'a TaskSet, options: &Options) -> Result<Self, InvalidTaskSet> {
        let mut plan = Plan::new(set)?;
        for (name, length) in [("overhead", options.overhead), ("order lag", options.order_lag)] {
            if length > Duration::from_secs(3600) {
                return Err(InvalidTaskSet::of_set(format!(
                    "the {name} is beyond the limit of an hour"
                )));
            }
        }
        let overhead = options.charge();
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
        let (mut tasks, mut utilisation, mut waits) = (Vec::new(), 0.0, false);
        for task in &plan.tasks {
            let (mut running, mut wcet) = (Duration::ZERO, 0);
            for action in &task.actions {
                running += if let Action::Run(length) = action { *length } else { Duration::ZERO };
                wcet += if let Action::Run(length) | Action::Sleep(length) = action {
                    nanos(*length)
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
                deadline: nanos(task.deadline),
                period: task.period.map_or(ONCE, nanos),
            });
        }
        let joiner = set
            .tasks
            .iter()
            .find(|task| task.steps.iter().any(|step| matches!(step, Step::Join(_))));
        let overlapping = set.tasks.iter().find(|task| {
            task.period.is_some_and(|period| task.deadline > period)
                && task.steps.iter().any(|step| matches!(step, Step::Lock(_)))
        });
        let locks = match (joiner, overlapping) {
            (Some(task), _) => Err(format!(
                "task {:?} joins another, and there is no sound bound for that wait",
                task.name
            )),
            (_, Some(task)) => Err(format!(
                "task {:?} takes a lock and has a deadline beyond its period, for which there is no sound bound",
                task.name
            )),
            _ => Ok(Locks::new(&plan, nanos(overrun))),
        };
        let grid: i128 = if waits { 1 } else { unit(set, overhead) as i128 };
        let (lock_names, has_overhead) = (plan.locks, !overhead.is_zero());
        Ok(Self { set, grid, tasks, utilisation, locks, lock_names, waits, has_overhead })
    }

    pub(super) fn solve(&self, processors: usize, depth: Depth<'_>) -> Answer {
        let miss: Option<String> = certain_miss(self.set, processors);
        let locks: &Locks = match (&self.locks, depth, &miss) {
            (Ok(locks), Depth::EveryTest, _) | (Ok(locks), _, None) => locks,
            (locks, ..) => {
                let (refuted, obstacle) =
                    (miss.is_some(), miss.or_else(|| locks.as_ref().err().cloned()));
                return Answer { obstacle, refuted, ..Answer::default() };
            }
        };
        let wanted: Wanted = match depth {
            Depth::FirstProof(_) if !locks.depend_on_patience() => Wanted::Proof,
            _ => Wanted::Bounds,
        };
        let solve = |order: Order, wanted: Wanted| {
            self.solve_in(order, locks, Runner::new(processors, depth, wanted), miss.clone())
        };
        let answer: Answer = solve(Order::ByRules, wanted);
        let proved: Option<&Answer> = Some(&answer).filter(|answer| answer.tests.prove());
        let Some(task) = proved.and_then(|it| locks.impatient_task(&self.tasks, &it.slack)) else {
            return answer;
        };
        let mut answer: Answer = solve(Order::Any, wanted);
        if let Some(obstacle) = &mut answer.obstacle {
            let name: &str = &self.set.tasks[task].name;
            *obstacle = format!(
                "patience may let task {name:?} take a lock out of turn, and then {obstacle}"
            );
        }
        answer
    }

    fn solve_in(
        &self,
        order: Order,
        locks: &Locks,
        mut run: Runner<'_>,
        miss: Option<String>,
    ) -> Answer {
        let processors: usize = run.processors;
        let blocking: Vec<Bound> =
            run.with_effort(|effort| locks.blocking(&self.tasks, processors, order, effort));
        // Anything from the whole deadline up fails alike.
        let inflate = |(task, blocking): (&Sporadic, &Bound)| Sporadic {
            wcet: task.wcet + blocking.total.min(task.deadline),
            ..*task
        };
        let tasks: Vec<Sporadic> = self.tasks.iter().zip(&blocking).map(inflate).collect();
        run.feasible = each_fits(&tasks) && !is_overloaded(&tasks, processors);
        let (mut tests, mut slack): (Tests, Vec<i128>) = run.independent(&tasks, self.grid);
        let mut grid: Option<i128> = (self.grid > 1 && run.proved).then_some(self.grid);
        if grid.is_some() && run.wanted == Wanted::Bounds {
            let (anywhere, its_slack): (Tests, Vec<i128>) = run.independent(&tasks, 1);
            if anywhere.prove() {
                (grid, slack) = (None, its_slack);
            }
        }

        let (inflation_proves, mut delays) = (run.proved, None);
        run.feasible = each_fits(&self.tasks) && miss.is_none();
        // Without waits it would repeat `rta`, but it also says what is in the way.
        let explains: bool =
            !run.proved && matches!(run.depth, Depth::EveryTest) && tests.rta.is_some();
        if let Some(flat) = locks.flat.as_ref().filter(|_| self.waits || explains) {
            let wanted: Wanted = run.wanted;
            let answer = run.test(true, |effort| {
                let found: Responses =
                    response::test(flat, &self.tasks, processors, order, wanted, effort);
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
            grid,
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
            time(interval),
            time(demands.sum()),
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
        let terms = Terms { set: self.set, locks: &self.lock_names };
        terms.describe(at, self.tasks[at], delays[at])
    }

    /// A proof for m does not imply one for m + 1, so small counts are all tried before bisecting.
    pub(super) fn fewest_processors(&self, proved: bool) -> Option<usize> {
        const TRIED_IN_TURN: usize = 24;
        let (effort, given): (Effort, usize) =
            (Effort::of(Effort::SECOND / 2), self.set.processors);
        let enough = |processors: usize| match processors == given {
            true => proved,
            false => effort.attempt(Effort::SECOND / 8, |effort| {
                self.solve(processors, Depth::FirstProof(effort)).tests.prove()
            }),
        };
        let least: usize = (self.utilisation as usize).max(1);
        let most: usize = if proved { given } else { self.tasks.len().max(given) };
        let bisected =
            if self.tasks.len() > 256 { least } else { least.saturating_add(TRIED_IN_TURN) };
        (least..bisected.min(most + 1)).find(|&processors| enough(processors)).or_else(|| {
            let rest: Vec<usize> = (bisected..=most).collect();
            rest.get(rest.partition_point(|&processors| !enough(processors))).copied()
        })
    }
}

/// The tests take this for granted.
fn each_fits(tasks: &[Sporadic]) -> bool {
    tasks.iter().all(|task| task.wcet <= task.deadline.min(task.period))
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

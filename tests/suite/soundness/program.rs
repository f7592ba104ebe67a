//! A task set as a user would write it: with `Periodic`, event-driven tasks and ordinary locks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use presync::analysis::{Options, analyze};
use presync::sim::{Simulation, work};
use presync::sync::{Mutex, MutexGuard};
use presync::taskset::plan::{Action, Plan, PlannedTask};
use presync::taskset::{Step, Task, TaskSet};
use presync::time::{Missed, now, sleep, sleep_until};
use presync::{Periodic, task};

use super::case::{HORIZON, quarters};
use crate::support::*;

/// The choices that a set leaves to its program.
#[derive(Clone, Copy, Debug, Default)]
pub struct Style {
    /// It uses `respond_within`, if it neither claims nor sleeps.
    event_driven: bool,
    /// It declares no hold, unless the set has claims.
    plain: bool,
    declares_tolerance: bool,
    /// It has a claim for each request, and not only for the first.
    claims_each: bool,
    /// How much more than a period lies between its releases, in turn, in quarters of a tick.
    pub late: [u64; 3],
}

impl Style {
    pub fn random(rng: &mut Rng) -> Self {
        Self {
            event_driven: rng.bool(),
            plain: rng.bool(),
            declares_tolerance: rng.bool(),
            claims_each: rng.bool(),
            late: [(); 3].map(|()| if rng.u8(..4) == 0 { rng.u64(..24) } else { 0 }),
        }
    }
}

pub struct Program {
    /// What was analysed. Holds and claims are declared from this.
    pub declared: TaskSet,
    /// The offsets, and how long the steps really take.
    pub as_run: TaskSet,
    pub styles: Vec<Style>,
    pub overhead: Duration,
}

struct Running {
    program: Program,
    plan: Plan,
    locks: Vec<Mutex<()>>,
    start: Instant,
    /// For each task, when its jobs ended.
    ends: std::sync::Mutex<Vec<Vec<Duration>>>,
}

impl Program {
    /// Each job's task, and the time from its release to its end or to the horizon.
    pub fn responses(self) -> Vec<(usize, Duration)> {
        let mut sim = Simulation::new(self.declared.processors);
        let plan: Plan = Plan::new(&self.declared).unwrap();
        let patience: Duration = plan.patience.unwrap_or(Duration::MAX);
        let locks = plan.locks.iter().map(|_| Mutex::new(()).with_patience(patience)).collect();
        let ends = std::sync::Mutex::new(vec![Vec::new(); plan.tasks.len()]);
        let running: Arc<Running> = sim.run(async {
            // By then every task has placed its first claims.
            let start: Instant = now() + ms(1);
            let running = Arc::new(Running { program: self, plan, locks, start, ends });
            (0..running.plan.tasks.len()).for_each(|task| Arc::clone(&running).spawn(task));
            running
        });
        sim.run_for(ms(1) + HORIZON);
        let mut responses: Vec<(usize, Duration)> = Vec::new();
        for (task, ends) in running.ends.lock().unwrap().iter().enumerate() {
            let releases = (0..).map(|job| running.release(task, job));
            for (job, release) in releases.take_while(|&at| at < HORIZON).enumerate() {
                responses.push((task, *ends.get(job).unwrap_or(&HORIZON) - release));
            }
        }
        responses
    }
}

impl Running {
    fn release(&self, index: usize, job: usize) -> Duration {
        let (task, late) = (&self.program.as_run.tasks[index], self.program.styles[index].late);
        let late: u64 = late.iter().cycle().take(job).sum();
        task.offset + task.period.unwrap() * job as u32 + quarters(late)
    }

    fn spawn(self: Arc<Self>, index: usize) {
        let (task, style): (&PlannedTask, Style) =
            (&self.plan.tasks[index], self.program.styles[index]);
        let period: Duration = task.period.unwrap();
        let sleeps: bool = task.actions.iter().any(|action| matches!(action, Action::Sleep(_)));
        // An event that comes before the last job has ended would begin no job of its own.
        if style.event_driven && !task.announce && !sleeps && task.deadline < period {
            task::Builder::new().respond_within(task.deadline).least_gap(period).spawn(
                async move {
                    for job in 0.. {
                        sleep_until(self.start + self.release(index, job)).await;
                        self.job(index).await;
                    }
                },
            );
            return;
        }
        let cycle = Periodic::new(period).deadline(task.deadline).missed(Missed::Burst);
        let cycle = self.with_claims(index, cycle.starting_at(self.start + self.release(index, 0)));
        cycle.spawn(async move |mut cycle| {
            for job in 1.. {
                cycle.next().await;
                let next: Instant = self.start + self.release(index, job);
                if next != cycle.next_release() {
                    cycle.set_next_release(next);
                }
                self.job(index).await;
            }
        });
    }

    fn with_claims(&self, index: usize, mut cycle: Periodic) -> Periodic {
        let task: &PlannedTask = &self.plan.tasks[index];
        let (mut within, mut upcoming) = (task.tolerance, task.first_request.as_ref());
        let mut begins_nest: bool = task.announce;
        for action in &task.actions {
            let Action::Lock(section) = action else { continue };
            within += upcoming.unwrap().after;
            for &lock in upcoming.unwrap().nest.iter().filter(|_| begins_nest) {
                cycle = cycle.claim(&self.locks[lock], within);
            }
            begins_nest =
                task.announce && self.program.styles[index].claims_each && !section.nested;
            upcoming = section.next.as_ref();
        }
        cycle
    }

    async fn job(&self, index: usize) {
        let (task, style): (&PlannedTask, Style) =
            (&self.plan.tasks[index], self.program.styles[index]);
        let plain: bool = style.plain && !self.plan.tasks.iter().any(|task| task.announce);
        let overhead: Duration = self.program.overhead;
        let mut guards: Vec<(usize, MutexGuard<'_, ()>)> = Vec::new();
        work(overhead).await;
        for (action, step) in task.actions.iter().zip(&self.program.as_run.tasks[index].steps) {
            match (action, step) {
                (_, Step::Run(length)) => work(*length).await,
                (_, Step::Sleep(length)) => _ = (sleep(*length).await, work(overhead).await),
                (Action::Lock(section), _) => {
                    let mut request = self.locks[section.lock].lock();
                    if !plain {
                        request = request.hold(section.hold);
                    }
                    if style.declares_tolerance {
                        request = request.tolerance(task.tolerance);
                    }
                    for next in section.next.iter().filter(|_| section.nested) {
                        for &lock in &next.nest {
                            request = request.then(&self.locks[lock], next.after);
                        }
                    }
                    guards.push((section.lock, request.await));
                    work(overhead).await;
                }
                (Action::Unlock(lock), _) => {
                    work(overhead).await;
                    guards.retain(|guard| guard.0 != *lock);
                }
                _ => unreachable!("no job joins another"),
            }
        }
        self.ends.lock().unwrap()[index].push(now() - self.start);
    }
}

/// Sections are given as lock and hold, and `rest` is run after them.
fn user(
    offset: u64,
    deadline: u64,
    claims: Option<u64>,
    sections: &[(&str, u64)],
    rest: u64,
) -> Task {
    let section = |&(lock, hold): &(&str, u64)| {
        [Step::Lock(lock.into()), Step::Run(ms(hold)), Step::Unlock(lock.into())]
    };
    let steps = sections.iter().flat_map(section).chain((rest > 0).then(|| Step::Run(ms(rest))));
    let mut task = Task::once(format!("{offset} {deadline}"), ms(deadline), steps.collect());
    (task.offset, task.period) = (ms(offset), Some(ms(deadline.max(100))));
    (task.announce, task.tolerance) = (claims.is_some(), claims.map(ms));
    task
}

/// The last task's longest response in the plainest program, and any bound on it.
fn response_and_bound(processors: usize, tasks: Vec<Task>) -> (Duration, Option<Duration>) {
    let (last, set) = (tasks.len() - 1, TaskSet::new(processors, tasks));
    let bound: Option<Duration> = analyze(&set, &Options::default()).unwrap().tasks[last].response;
    let (styles, overhead) = (vec![Style::default(); last + 1], Duration::ZERO);
    let responses = Program { declared: set.clone(), as_run: set, styles, overhead }.responses();
    (responses.iter().filter(|job| job.0 == last).map(|job| job.1).max().unwrap(), bound)
}

#[test]
fn a_claim_that_stands_while_its_job_waits_for_another_lock_is_charged() {
    let tasks = vec![
        user(0, 30, Some(1), &[("A", 1), ("B", 1), ("A", 1)], 0),
        user(0, 100, None, &[("B", 10)], 0),
        user(1, 50, None, &[("A", 1)], 9),
    ];
    let (response, bound) = response_and_bound(3, tasks);
    assert!(response == ms(21) && Some(response) <= bound, "{response:?} against {bound:?}");
}

#[test]
fn holds_that_pass_a_request_without_a_tolerance_are_charged() {
    let tasks = vec![
        user(10, 30, Some(8), &[("A", 1)], 0),
        user(20, 30, Some(8), &[("A", 1)], 0),
        user(9, 200, None, &[("A", 9)], 0),
        user(19, 200, None, &[("A", 9)], 0),
        user(9, 47, None, &[("A", 10)], 20),
    ];
    let (response, bound) = response_and_bound(5, tasks);
    assert_eq!((response, bound), (ms(50), None));
}

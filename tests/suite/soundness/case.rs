//! A task set as the search changes it, and the check of its bounds.

use std::time::Duration;

use fastrand::Rng;
use presync::analysis::{Analysis, Options, analyze};
use presync::sim::{self, simulate};
use presync::taskset::{Step, Task, TaskSet};

use super::program::{Program, Style};
use crate::support::*;

pub const HORIZON: Duration = Duration::from_millis(200);

pub fn quarters(count: u64) -> Duration {
    us(250 * count)
}

/// Which of the bounds a search is after.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Family {
    /// No locks, but sleeps.
    Lockless,
    Unannounced,
    Claims,
    /// Only tasks count that are proved to wait for less than another's hold.
    Credited,
    Nests,
}

/// A task as the search changes it.
#[derive(Clone, Debug)]
pub struct Sketch {
    /// In quarters of a tick.
    offset: u64,
    /// How much the period is longer than the deadline.
    rest: u64,
    /// Without locks, it is that much shorter instead.
    overlaps: bool,
    deadline: u64,
    tolerance: Option<u64>,
    announce: bool,
    parts: Vec<Part>,
    style: Style,
}

#[derive(Clone, Copy, Debug)]
struct Part {
    lock: Option<u8>,
    /// Its lock is kept through the next part.
    nests: bool,
    sleeps: bool,
    length: u64,
    /// How much less the simulated jobs take than the analysis is told, in quarters of a tick.
    unused: u64,
}

#[derive(Clone, Debug)]
pub struct Case {
    pub family: Family,
    /// It is run as a program, and not by `simulate`.
    pub as_program: bool,
    /// Of each scheduling event of a program, in quarters of a tick.
    overhead: u64,
    patience: Option<u64>,
    processors: usize,
    pub tasks: Vec<Sketch>,
}

impl Part {
    fn random(rng: &mut Rng) -> Self {
        let longest = [2, 4, 12][rng.usize(..3)];
        let lock = (rng.u8(..3) > 0).then(|| rng.u8(..3).min(rng.u8(..3)));
        Self {
            lock,
            nests: rng.bool(),
            sleeps: rng.u8(..8) == 0,
            length: rng.u64(1..=longest),
            unused: if rng.u8(..4) == 0 { rng.u64(..4) } else { 0 },
        }
    }
}

impl Sketch {
    fn random(rng: &mut Rng) -> Self {
        Self {
            offset: rng.u64(..15) * 4 + if rng.u8(..4) == 0 { rng.u64(..4) } else { 0 },
            overlaps: rng.u8(..4) == 0,
            style: Style::random(rng),
            rest: if rng.bool() { 0 } else { rng.u64(..60) },
            deadline: rng.u64(8..120),
            tolerance: rng.bool().then(|| rng.u64(..4)),
            announce: rng.bool(),
            parts: (0..rng.usize(1..4)).map(|_| Part::random(rng)).collect(),
        }
    }

    /// It announces a short section early in each job.
    fn controller(rng: &mut Rng) -> Self {
        let run = |lock, length| Part { lock, nests: false, sleeps: false, length, unused: 0 };
        let parts = [run(None, 1), run(Some(0), 1), run(None, rng.u64(1..6))];
        Self {
            rest: rng.u64(..8),
            deadline: rng.u64(6..20),
            tolerance: Some(rng.u64(..2)),
            announce: true,
            parts: parts[rng.usize(..2)..].to_vec(),
            ..Self::random(rng)
        }
    }

    fn first_lock(&self) -> Option<u8> {
        self.parts.iter().find_map(|part| part.lock)
    }

    fn task(&self, name: usize, family: Family, as_run: bool) -> Task {
        let (mut steps, mut held) = (Vec::new(), Vec::new());
        for part in &self.parts {
            let lock = part.lock.filter(|_| family != Family::Lockless);
            let lock = lock.map(|lock| lock.to_string()).filter(|lock| !held.contains(lock));
            steps.extend(lock.clone().map(Step::Lock));
            held.extend(lock);
            let unused: u64 = if as_run { part.unused.min(4 * part.length - 1) } else { 0 };
            let length: Duration = ms(part.length) - quarters(unused);
            steps.push(if part.sleeps { Step::Sleep(length) } else { Step::Run(length) });
            if !(part.nests && family == Family::Nests) {
                steps.extend(held.drain(..).map(Step::Unlock));
            }
        }
        steps.extend(held.drain(..).rev().map(Step::Unlock));
        let overlaps: bool =
            self.overlaps && !steps.iter().any(|step| matches!(step, Step::Lock(_)));
        let period: u64 = match overlaps {
            true => self.deadline.saturating_sub(self.rest).max(1),
            false => self.deadline + self.rest,
        };
        let mut task = Task::once(format!("t{name}"), ms(self.deadline), steps);
        // The analysis is not told that releases are off the grid of ticks.
        (task.offset, task.period) =
            (quarters(if as_run { self.offset } else { 0 }), Some(ms(period)));
        (task.tolerance, task.announce) =
            (self.tolerance.map(ms), self.announce && family != Family::Unannounced);
        task
    }
}

impl Case {
    pub fn random(family: Family, as_program: bool, rng: &mut Rng) -> Self {
        let mut tasks: Vec<_> = (0..rng.usize(2..6)).map(|_| Sketch::random(rng)).collect();
        if family == Family::Credited {
            let at = if rng.bool() { 0 } else { tasks.len() - 1 };
            tasks[at] = Sketch::controller(rng);
        }
        let overhead: u64 = if as_program && rng.u8(..4) == 0 { rng.u64(1..3) } else { 0 };
        let patience: Option<u64> = rng.bool().then(|| [1, 3, 10, 100][rng.usize(..4)]);
        Self { family, as_program, overhead, patience, processors: rng.usize(1..4), tasks }
    }

    /// A shape that is hard for its family's bounds, and that chance seldom finds.
    pub fn hard(family: Family, as_program: bool, rng: &mut Rng) -> Self {
        const A: Option<u8> = Some(0);
        let task =
            |offset: u64, deadline: u64, claims: Option<u64>, parts: &[(Option<u8>, u64)]| {
                let part =
                    |&(lock, length)| Part { lock, nests: false, sleeps: false, length, unused: 0 };
                Sketch {
                    offset: 4 * offset,
                    rest: deadline.max(100) - deadline,
                    overlaps: false,
                    deadline,
                    tolerance: claims,
                    announce: claims.is_some(),
                    parts: parts.iter().map(part).collect(),
                    style: Style::default(),
                }
            };
        let (processors, patience, mut tasks): (usize, Option<u64>, Vec<Sketch>) = match family {
            // Three short jobs fill two processors for longer than whole ticks allow.
            Family::Lockless => {
                let short = |deadline: u64| task(0, deadline, None, &[(None, 1)]);
                (2, None, vec![task(0, 11, None, &[(None, 10)]), short(4), short(5), short(4)])
            }
            // Urgent requests pass long ones until their patience ends.
            Family::Unannounced => {
                let urgent = |offset: u64| task(offset, 40, None, &[(A, 2), (A, 2), (A, 2)]);
                let long = |offset: u64| task(offset, 100, None, &[(A, 9)]);
                (4, Some(1), vec![urgent(0), urgent(1), long(1), long(2)])
            }
            // Long holds only just fit between a controller's jobs.
            Family::Credited => {
                let controller = Sketch { rest: 6, ..task(3, 4, Some(1), &[(A, 1), (None, 1)]) };
                let long = |offset: u64| task(offset, 100, None, &[(A, 7)]);
                (3, Some(100), vec![controller, long(8), long(9)])
            }
            // A claim stands while its job waits for another lock.
            _ if rng.bool() => {
                let claimant: Sketch = task(0, 30, Some(1), &[(A, 1), (Some(1), 1), (A, 1)]);
                (
                    3,
                    None,
                    vec![
                        task(1, 50, None, &[(A, 1)]),
                        claimant,
                        task(0, 100, None, &[(Some(1), 10)]),
                    ],
                )
            }
            // Holds that fit each claim go ahead of a longer one.
            _ => {
                let claimant = |offset: u64| task(offset, 30, Some(8), &[(A, 1)]);
                let long = |offset: u64| task(offset, 150, None, &[(A, 9)]);
                (
                    5,
                    None,
                    vec![
                        task(9, 62, None, &[(A, 10)]),
                        claimant(10),
                        claimant(20),
                        long(9),
                        long(19),
                    ],
                )
            }
        };
        // The task that it is hard for comes first or last, as does the one that a climb is after.
        if rng.bool() {
            tasks.rotate_left(1);
        }
        Self { family, as_program, overhead: 0, patience, processors, tasks }
    }

    fn set(&self, as_run: bool) -> TaskSet {
        let tasks =
            self.tasks.iter().enumerate().map(|(at, task)| task.task(at, self.family, as_run));
        let mut set = TaskSet::new(self.processors, tasks.collect());
        (set.horizon, set.patience) = (Some(HORIZON), self.patience.map(ms));
        set
    }

    pub fn change(&mut self, rng: &mut Rng) {
        let (at, count) = (rng.usize(..self.tasks.len()), self.tasks.len());
        let by = [1, 1, 2, 3, 8, 20][rng.usize(..6)] * if rng.bool() { 1 } else { -1 };
        let nudge = |value: &mut u64, least: u64| {
            *value = value.saturating_add_signed(by).clamp(least, 150)
        };
        let task = &mut self.tasks[at];
        let part = rng.usize(..task.parts.len());
        match rng.u8(..28) {
            0..=4 => nudge(&mut task.offset, 0),
            5..=8 => nudge(&mut task.deadline, 1),
            9 | 10 => nudge(&mut task.rest, 0),
            11..=13 => nudge(&mut task.parts[part].length, 1),
            14 | 22 => nudge(&mut task.parts[part].unused, 0),
            15 => nudge(task.tolerance.get_or_insert(0), 0),
            16 => task.announce ^= true,
            17 => task.parts[part] = Part::random(rng),
            18 if task.parts.len() < 5 => task.parts.insert(part, Part::random(rng)),
            19 if task.parts.len() > 1 => _ = task.parts.remove(part),
            20 if count < 7 => self.tasks.insert(at, Sketch::random(rng)),
            21 if count > 2 => _ = self.tasks.remove(at),
            23 => task.style = Style::random(rng),
            24 => nudge(&mut task.style.late[rng.usize(..3)], 0),
            25 => task.overlaps ^= true,
            26 => self.patience.iter_mut().for_each(|patience| nudge(patience, 1)),
            27 => self.processors = rng.usize(1..6),
            _ => {}
        }
    }

    fn longest_hold_before(&self, task: usize) -> Duration {
        let lock = self.tasks[task].first_lock();
        let others = self.tasks.iter().enumerate().filter(|other| other.0 != task);
        let holds = others.flat_map(|other| &other.1.parts).filter(|part| part.lock == lock);
        ms(holds.filter(|_| lock.is_some()).map(|part| part.length).max().unwrap_or(0))
    }

    /// Each job's task, and the time from its release to its end or to the horizon.
    fn responses(&self, on_grid: bool) -> Vec<(usize, Duration)> {
        let (mut as_run, mut styles): (TaskSet, Vec<Style>) =
            (self.set(true), self.tasks.iter().map(|task| task.style).collect());
        for (task, style) in as_run.tasks.iter_mut().zip(&mut styles).filter(|_| on_grid) {
            (task.offset, style.late) =
                (ms(task.offset.as_millis() as u64), style.late.map(|late| late / 4 * 4));
        }
        if self.as_program {
            let overhead: Duration = quarters(self.overhead);
            return Program { declared: self.set(false), as_run, styles, overhead }.responses();
        }
        let jobs = simulate(&as_run, &sim::Options::default()).unwrap().jobs;
        jobs.iter().map(|job| (job.task, job.finish.unwrap_or(HORIZON) - job.release)).collect()
    }

    /// If it is accepted: the longest delay of one task's jobs, and the bound on that. Panics if any
    /// task's is beyond its bound.
    pub fn delay(&self, of: usize) -> Option<(Duration, Duration)> {
        let mut options = Options::default();
        options.overhead = quarters(self.overhead);
        let analysis: Analysis = analyze(&self.set(false), &options).unwrap();
        let beyond_demand = |time: Duration| time.saturating_sub(analysis.tasks[of].demand);
        let bound = beyond_demand(analysis.tasks[of].response.filter(|_| analysis.schedulable)?);
        if self.family == Family::Credited
            && analysis.tasks[of].blocking? >= self.longest_hold_before(of)
        {
            return None;
        }
        let mut longest = Duration::ZERO;
        for (task, took) in self.responses(analysis.release_grid.is_some()) {
            let response: Duration = analysis.tasks[task].response.unwrap();
            assert!(
                took <= response,
                "t{task} took {took:?}, beyond {response:?}: {self}{:?}",
                analysis.tests
            );
            longest = longest.max(if task == of { took } else { Duration::ZERO });
        }
        Some((beyond_demand(longest), bound))
    }
}

impl std::fmt::Display for Case {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { as_program, overhead, patience, processors, .. } = self;
        writeln!(
            f,
            "{processors} processors, program {as_program}, overhead {overhead}/4, patience {patience:?}"
        )?;
        for ((task, run), sketch) in
            self.set(false).tasks.iter().zip(self.set(true).tasks).zip(&self.tasks)
        {
            let Task { name, deadline, period, tolerance, announce, steps, .. } = task;
            write!(f, "{name} from {:?} due {deadline:?} every {period:?}", run.offset)?;
            writeln!(f, " tolerance {tolerance:?} announce {announce} {:?}", sketch.style)?;
            writeln!(f, "  {steps:?}")?;
            if run.steps != *steps {
                writeln!(f, "  run as {:?}", run.steps)?;
            }
        }
        Ok(())
    }
}

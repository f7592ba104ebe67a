//! Searches for a task set that the analysis accepts, and that breaks a bound in simulation.

use std::time::Duration;

use fastrand::Rng;
use presync::analysis::{Options, analyze};
use presync::sim::{self, simulate};
use presync::taskset::{Step, Task, TaskSet};

use crate::support::*;

/// Which of the bounds a search is after.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Family {
    Unannounced,
    Claims,
    /// Only tasks count that are proved to wait for less than another's hold.
    Credited,
    Nests,
}

/// A task as the search changes it.
#[derive(Clone, Debug)]
struct Sketch {
    offset: u64,
    /// How much the period is longer than the deadline.
    rest: u64,
    deadline: u64,
    tolerance: Option<u64>,
    announce: bool,
    parts: Vec<Part>,
}

#[derive(Clone, Copy, Debug)]
struct Part {
    lock: Option<u8>,
    /// Its lock is kept through the next part.
    nests: bool,
    sleeps: bool,
    length: u64,
    /// How much less the simulated jobs take than the analysis is told.
    unused: u64,
}

#[derive(Clone, Debug)]
struct Case {
    family: Family,
    processors: usize,
    tasks: Vec<Sketch>,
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
            unused: 0,
        }
    }
}

impl Sketch {
    fn random(rng: &mut Rng) -> Self {
        Self {
            offset: rng.u64(..15),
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
            let lock = part.lock.map(|lock| lock.to_string()).filter(|lock| !held.contains(lock));
            steps.extend(lock.clone().map(Step::Lock));
            held.extend(lock);
            let length =
                ms(part.length - if as_run { part.unused.min(part.length - 1) } else { 0 });
            steps.push(if part.sleeps { Step::Sleep(length) } else { Step::Run(length) });
            if !(part.nests && family == Family::Nests) {
                steps.extend(held.drain(..).map(Step::Unlock));
            }
        }
        steps.extend(held.drain(..).rev().map(Step::Unlock));
        let mut task = Task::once(format!("t{name}"), ms(self.deadline), steps);
        (task.offset, task.period) = (ms(self.offset), Some(ms(self.deadline + self.rest)));
        (task.tolerance, task.announce) =
            (self.tolerance.map(ms), self.announce && family != Family::Unannounced);
        task
    }
}

impl Case {
    fn random(family: Family, rng: &mut Rng) -> Self {
        let mut tasks: Vec<_> = (0..rng.usize(2..6)).map(|_| Sketch::random(rng)).collect();
        if family == Family::Credited {
            let at = if rng.bool() { 0 } else { tasks.len() - 1 };
            tasks[at] = Sketch::controller(rng);
        }
        Self { family, processors: rng.usize(1..4), tasks }
    }

    fn set(&self, as_run: bool) -> TaskSet {
        let tasks =
            self.tasks.iter().enumerate().map(|(at, task)| task.task(at, self.family, as_run));
        let mut set = TaskSet::new(self.processors, tasks.collect());
        set.horizon = Some(ms(200));
        set
    }

    fn change(&mut self, rng: &mut Rng) {
        let (at, count) = (rng.usize(..self.tasks.len()), self.tasks.len());
        let by = [1, 1, 2, 3, 8, 20][rng.usize(..6)] * if rng.bool() { 1 } else { -1 };
        let nudge = |value: &mut u64, least: u64| {
            *value = value.saturating_add_signed(by).clamp(least, 150)
        };
        let task = &mut self.tasks[at];
        let part = rng.usize(..task.parts.len());
        match rng.u8(..22) {
            0..=4 => nudge(&mut task.offset, 0),
            5..=8 => nudge(&mut task.deadline, 1),
            9 | 10 => nudge(&mut task.rest, 0),
            11..=13 => nudge(&mut task.parts[part].length, 1),
            14 => nudge(&mut task.parts[part].unused, 0),
            15 => nudge(task.tolerance.get_or_insert(0), 0),
            16 => task.announce ^= true,
            17 => task.parts[part] = Part::random(rng),
            18 if task.parts.len() < 5 => task.parts.insert(part, Part::random(rng)),
            19 if task.parts.len() > 1 => _ = task.parts.remove(part),
            20 if count < 7 => self.tasks.insert(at, Sketch::random(rng)),
            21 if count > 2 => _ = self.tasks.remove(at),
            _ => {}
        }
    }

    fn longest_hold_before(&self, task: usize) -> Duration {
        let lock = self.tasks[task].first_lock();
        let others = self.tasks.iter().enumerate().filter(|other| other.0 != task);
        let holds = others.flat_map(|other| &other.1.parts).filter(|part| part.lock == lock);
        ms(holds.filter(|_| lock.is_some()).map(|part| part.length).max().unwrap_or(0))
    }

    /// If it is accepted: the longest delay of one task's jobs, and the bound on that. Panics if any
    /// task's is beyond its bound.
    fn delay(&self, of: usize) -> Option<(Duration, Duration)> {
        let analysis = analyze(&self.set(false), &Options::default()).unwrap();
        let beyond_demand = |time: Duration| time.saturating_sub(analysis.tasks[of].demand);
        let bound = beyond_demand(analysis.tasks[of].response.filter(|_| analysis.schedulable)?);
        if self.family == Family::Credited
            && analysis.tasks[of].blocking? >= self.longest_hold_before(of)
        {
            return None;
        }
        let mut longest = Duration::ZERO;
        for job in simulate(&self.set(true), &sim::Options::default()).unwrap().jobs {
            let took = job.finish.unwrap_or(ms(200)) - job.release;
            let response = analysis.tasks[job.task].response.unwrap();
            assert!(!job.missed && took <= response, "{job:?} against {analysis:?} in {self:?}");
            longest = longest.max(if job.task == of { took } else { Duration::ZERO });
        }
        Some((beyond_demand(longest), bound))
    }
}

fn count(variable: &str, usual: u64) -> u64 {
    std::env::var(variable).map_or_else(|_| (watchdog(), usual).1, |count| count.parse().unwrap())
}

const FAMILIES: [Family; 4] =
    [Family::Unannounced, Family::Claims, Family::Credited, Family::Nests];

#[test]
fn random_accepted_sets_keep_their_bounds() {
    let sets = count("PRESYNC_SETS", 900);
    let is_accepted = |&seed: &u64| {
        let case = Case::random(FAMILIES[seed as usize % 4], &mut Rng::with_seed(seed));
        case.delay(0).is_some()
    };
    let accepted = (0..sets).filter(is_accepted).count() as u64;
    say(&format!("{accepted} of {sets} sets accepted"));
    assert!(accepted > sets / 5);
}

/// Each climb changes a set step by step, and keeps what brings one task nearer to its bound.
fn climb(family: Family) {
    let (climbs, mut simulated, mut best) = (count("PRESYNC_CLIMBS", 2), 0, 0.0);
    let steps = if climbs > 2 { 3000 } else { 300 };
    for seed in 0..climbs {
        let rng = &mut Rng::with_seed(seed);
        // A wide margin makes it seek long delays, where more of the terms are in play.
        let (margin, descent) = ([1, 3, 10][rng.usize(..3)], [0.004, 0.03, 0.1][rng.usize(..3)]);
        let (mut case, mut height, mut peak) = (Case::random(family, rng), -1.0, 0.0);
        for _ in 0..steps {
            let mut next = if height < 0.0 { Case::random(family, rng) } else { case.clone() };
            (0..rng.usize(1..4)).for_each(|_| next.change(rng));
            // Ties go by the order of the file, so both ends of it take a turn.
            let task = if seed % 2 == 0 { 0 } else { next.tasks.len() - 1 };
            let Some((delay, bound)) = next.delay(task) else { continue };
            simulated += 1;
            let found = delay.div_duration_f64(bound + ms(margin));
            if found >= peak - descent {
                (case, height, peak) = (next, found, found.max(peak));
                best = delay.div_duration_f64(bound.max(ms(2))).max(best);
            }
        }
    }
    say(&format!("{family:?}: {simulated} accepted sets simulated, the closest at {best:.2}"));
    assert!(best > 0.3);
}

#[test]
fn climbing_breaks_no_bound_without_claims() {
    climb(Family::Unannounced);
}

#[test]
fn climbing_breaks_no_bound_with_claims() {
    climb(Family::Claims);
}

#[test]
fn climbing_breaks_no_bound_that_credits_a_claim() {
    climb(Family::Credited);
}

#[test]
fn climbing_breaks_no_bound_with_nests() {
    climb(Family::Nests);
}

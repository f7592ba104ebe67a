//! A task set with its names resolved, and its holds, nests and tolerances worked out.
//!
//! Not public API: the `presync` command shares it with the simulator and the analysis.

use std::collections::BTreeMap;
use std::time::Duration;

use super::graph::Graph;
use super::{InvalidTaskSet, Step, Task, TaskSet};

/// A valid task set, ready to run.
#[derive(Debug)]
pub struct Plan {
    /// In order of first use.
    pub locks: Vec<String>,
    /// In the set's order.
    pub tasks: Vec<PlannedTask>,
    /// Which tasks release which.
    pub graph: Graph,
    /// As in [`TaskSet`].
    pub patience: Option<Duration>,
}

#[derive(Debug)]
#[expect(missing_docs, reason = "as in `Task`")]
pub struct PlannedTask {
    pub offset: Duration,
    pub deadline: Duration,
    pub period: Option<Duration>,
    pub tolerance: Duration,
    pub announce: bool,
    pub actions: Vec<Action>,
    /// What a job asks for first.
    pub first_request: Option<Upcoming>,
}

/// A job's next request, as seen from an earlier point.
#[derive(Clone, Debug)]
pub struct Upcoming {
    /// The least time until it is made.
    pub after: Duration,
    /// Its lock, and those taken after it until none is held.
    pub nest: Vec<usize>,
}

#[derive(Debug)]
#[expect(missing_docs, reason = "as in `Step`")]
pub enum Action {
    Run(Duration),
    Sleep(Duration),
    Lock(Section),
    Unlock(usize),
    Join(usize),
}

/// One request, and what follows its grant.
#[derive(Debug)]
pub struct Section {
    /// An index into [`Plan::locks`].
    pub lock: usize,
    /// The time from its grant to its unlock.
    pub hold: Duration,
    /// The next request, as seen from the grant.
    pub next: Option<Upcoming>,
    /// Whether a lock is still held when that is made.
    pub nested: bool,
}

impl Plan {
    /// # Errors
    ///
    /// As [`TaskSet::validate`].
    pub fn new(set: &TaskSet) -> Result<Self, InvalidTaskSet> {
        set.validate().map(|()| Self::of_valid(set))
    }

    pub(crate) fn of_valid(set: &TaskSet) -> Self {
        let tasks: BTreeMap<&str, usize> =
            set.tasks.iter().enumerate().map(|(at, task)| (&*task.name, at)).collect();
        let (mut locks, mut indices) = (Vec::new(), BTreeMap::new());
        for step in set.tasks.iter().flat_map(|task| &task.steps) {
            if let Step::Lock(name) = step {
                indices.entry(name.as_str()).or_insert_with(|| {
                    locks.push(name.clone());
                    locks.len() - 1
                });
            }
        }
        let mut plan = Self {
            locks,
            graph: Graph::of(set),
            patience: set.patience,
            tasks: set.tasks.iter().map(|task| PlannedTask::new(task, &indices, &tasks)).collect(),
        };
        let holds = plan.longest_holds();
        for (index, task) in plan
            .tasks
            .iter_mut()
            .enumerate()
            .filter(|(index, _)| set.tasks[*index].tolerance.is_none())
        {
            task.tolerance = task
                .sections()
                .map(|section| holds[section.lock].by_others(index))
                .max()
                .unwrap_or_default();
        }
        plan
    }

    pub(crate) fn longest_holds(&self) -> Vec<LongestHolds> {
        let mut holds = vec![LongestHolds::default(); self.locks.len()];
        for (index, task) in self.tasks.iter().enumerate() {
            task.sections().for_each(|section| holds[section.lock].add(index, section.hold));
        }
        holds
    }
}

/// A lock's longest hold and its task, and the longest by any other task.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct LongestHolds {
    longest: (Duration, Option<usize>),
    runner_up: Option<Duration>,
}

impl LongestHolds {
    fn add(&mut self, task: usize, hold: Duration) {
        if self.longest.1.is_some_and(|holder| holder != task) {
            self.runner_up = self.runner_up.max(Some(hold.min(self.longest.0)));
        }
        if self.longest.1.is_none() || hold > self.longest.0 {
            self.longest = (hold, Some(task));
        }
    }

    pub(crate) fn by_others(&self, task: usize) -> Duration {
        if self.longest.1 == Some(task) {
            self.runner_up.unwrap_or_default()
        } else {
            self.longest.0
        }
    }

    /// Whether more than one task takes the lock.
    pub(crate) fn is_shared(&self) -> bool {
        self.runner_up.is_some()
    }
}

impl PlannedTask {
    fn new(task: &Task, locks: &BTreeMap<&str, usize>, tasks: &BTreeMap<&str, usize>) -> Self {
        // Built from the last step to the first, since each needs to know what follows it.
        let mut actions = Vec::with_capacity(task.steps.len());
        let mut to_end = Duration::ZERO;
        let mut unlocks = BTreeMap::new();
        let (mut next, mut nested): (Option<Upcoming>, bool) = (None, false);
        for step in task.steps.iter().rev() {
            to_end += step.length();
            next.iter_mut().for_each(|next| next.after += step.length());
            actions.push(match step {
                Step::Run(length) => Action::Run(*length),
                Step::Sleep(length) => Action::Sleep(*length),
                Step::Join(name) => Action::Join(tasks[name.as_str()]),
                Step::Unlock(name) => {
                    unlocks.insert(name, to_end);
                    Action::Unlock(locks[name.as_str()])
                }
                Step::Lock(name) => {
                    let (lock, hold) =
                        (locks[name.as_str()], to_end - unlocks.remove(name).expect("balanced"));
                    let later = next.iter().filter(|_| nested).flat_map(|next| &next.nest);
                    let nest = [lock]
                        .into_iter()
                        .chain(later.copied().filter(|&later| later != lock))
                        .collect();
                    let section = Section {
                        lock,
                        hold,
                        next: next.replace(Upcoming { after: Duration::ZERO, nest }),
                        nested,
                    };
                    nested = !unlocks.is_empty();
                    Action::Lock(section)
                }
            });
        }
        actions.reverse();
        let Task { offset, deadline, period, announce, .. } = *task;
        let tolerance = task.tolerance.unwrap_or_default();
        Self { offset, deadline, period, tolerance, announce, actions, first_request: next }
    }

    pub(crate) fn sections(&self) -> impl Iterator<Item = &Section> {
        self.actions.iter().filter_map(|action| {
            if let Action::Lock(section) = action { Some(section) } else { None }
        })
    }
}

/// The largest number of nanoseconds that divides the tick, `extra` and every time of the tasks.
pub(crate) fn unit(set: &TaskSet, extra: Duration) -> u128 {
    let times =
        set.tasks.iter().flat_map(|task| task.steps.iter().map(Step::length).chain(task.times()));
    times.chain([extra, set.tick]).chain(set.patience).map(|time| time.as_nanos()).fold(0, gcd)
}

pub(crate) fn gcd(mut a: u128, mut b: u128) -> u128 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}

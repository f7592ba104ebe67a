//! The bounds on blocking for sets that are too large to compare each task with each other one.
//!
//! Every term is replaced by a straight line above it, and lines can be summed once for each lock.

use std::collections::BTreeSet;
use std::ops::{AddAssign, SubAssign};

use super::{Bound, Cause, Flat, General};
use crate::analysis::sporadic::Sporadic;

/// Rates are in units of 2 to the minus this.
const SCALE: u32 = 40;

/// A bound on some work in a window, for any length of the window.
#[derive(Clone, Copy, Default)]
struct Line {
    rate: i128,
    base: i128,
}

impl Line {
    /// `time` in every `period`. No window holds more than its own length.
    fn steady(time: i128, period: i128) -> Self {
        Self { rate: ((time.min(period) << SCALE) + period - 1) / period, base: 0 }
    }

    /// `time` for each job that overlaps the window, counting from `lead` before its release.
    fn of_jobs(time: i128, task: Sporadic, lead: i128) -> Self {
        let steady: Self = Self::steady(time, task.period);
        Self { base: steady.at(task.deadline + lead) + time, ..steady }
    }

    fn at(self, window: i128) -> i128 {
        ((self.rate * window + (1 << SCALE) - 1) >> SCALE) + self.base
    }
}

impl AddAssign for Line {
    fn add_assign(&mut self, other: Self) {
        (self.rate, self.base) = (self.rate + other.rate, self.base + other.base);
    }
}

impl SubAssign for Line {
    fn sub_assign(&mut self, other: Self) {
        (self.rate, self.base) = (self.rate - other.rate, self.base - other.base);
    }
}

/// At least [`General::bound`], for each task.
pub(super) fn general(general: &General, tasks: &[Sporadic], processors: usize) -> Vec<Bound> {
    // What each group costs its own users beyond what it costs everyone.
    let mut groups: Vec<Line> = vec![Line::default(); general.groups];
    let mut everyone = Line::default();
    for (uses, &task) in general.uses.iter().zip(tasks) {
        let lead: i128 = uses.iter().map(|used| used.lead).max().unwrap_or(0);
        for used in uses {
            groups[used.group] += Line::of_jobs(used.holding, task, 0);
            groups[used.group] += Line::of_jobs(used.claiming, task, lead);
            if tasks.len() > processors {
                everyone += Line::of_jobs(used.boosted, task, 0);
                groups[used.group] -= Line::of_jobs(used.boosted, task, 0);
            }
        }
    }
    let bound = |(index, task): (usize, &Sporadic)| {
        let mut line: Line = everyone;
        general.groups_of(index).into_iter().for_each(|group| line += groups[group]);
        Bound::from_iter([Cause::Crowd.costs(line.at(task.deadline))])
    };
    tasks.iter().enumerate().map(bound).collect()
}

/// At least [`stand_in::bound`](super::stand_in::bound), for each task.
pub(super) fn stand_in(flat: &Flat, tasks: &[Sporadic], processors: usize) -> Vec<Bound> {
    let longest: Vec<i128> = flat.longest_holds(0..tasks.len());
    let (mut inside, mut one_each) = (vec![Line::default(); flat.locks], vec![0; flat.locks]);
    let mut holding: Vec<i128> = vec![0; tasks.len()];
    for (index, task) in tasks.iter().enumerate().filter(|_| processors > 1) {
        for request in &flat.tasks[index].requests {
            inside[request.lock] += Line::steady(request.hold, task.deadline);
            one_each[request.lock] += request.hold;
            holding[index] += request.hold;
        }
    }
    holding.sort_unstable_by(|a, b| b.cmp(a));
    let carried: i128 = holding.iter().take(processors - 1).sum();
    let bound = |(index, task): (usize, &Sporadic)| {
        let locks = flat.tasks[index].requests.iter().map(|request| request.lock);
        let own: BTreeSet<usize> = locks.clone().collect();
        let inside: i128 = own.iter().map(|&lock| inside[lock].at(task.deadline)).sum();
        let carried: i128 = carried.min(own.iter().map(|&lock| one_each[lock]).sum());
        let later = locks.map(|lock| Cause::LaterHold { lock }.costs(longest[lock]));
        later.chain([Cause::Crowd.costs(inside + carried)]).collect()
    };
    tasks.iter().enumerate().map(bound).collect()
}

#[cfg(all(test, not(presync_loom)))]
mod tests {
    use std::time::Duration;

    use super::super::{Locks, stand_in as exact};
    use super::*;
    use crate::analysis::sporadic::nanos;
    use crate::taskset::plan::Plan;
    use crate::taskset::{Step, Task, TaskSet};

    #[test]
    fn the_lines_are_never_below_the_bounds_that_they_replace() {
        let (mut state, us): (u64, _) = (1, Duration::from_micros);
        let mut below = |limit: u64| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 33) % limit
        };
        for processors in (1..5).cycle().take(400) {
            let task = |at: usize| {
                let section = |_| {
                    let lock: String = below(4).to_string();
                    [Step::Lock(lock.clone()), Step::Run(us(1 + below(20))), Step::Unlock(lock)]
                };
                let steps: Vec<Step> =
                    (0..at % 3).flat_map(section).chain([Step::Run(us(1))]).collect();
                let (deadline, rest): (u64, u64) = (60 + below(900), below(2) * below(300));
                let (period, tolerance) = (Some(us(deadline + rest)), Some(us(below(9))));
                Task {
                    period,
                    tolerance,
                    announce: below(2) == 0,
                    ..Task::once(at.to_string(), us(deadline), steps)
                }
            };
            let plan: Plan =
                Plan::new(&TaskSet::new(processors, (0..9).map(task).collect())).unwrap();
            let times =
                plan.tasks.iter().map(|task| (nanos(task.deadline), nanos(task.period.unwrap())));
            let tasks: Vec<Sporadic> =
                times.map(|(deadline, period)| Sporadic { wcet: 1, deadline, period }).collect();
            let locks = Locks::new(&plan, 0);
            let flat: &Flat = locks.flat.as_ref().unwrap();
            let lines = general(&locks.general, &tasks, processors)
                .into_iter()
                .zip(stand_in(flat, &tasks, processors));
            for (at, (general, stand_in)) in lines.enumerate() {
                assert!(general.total >= locks.general.bound(&tasks, at, processors).total);
                assert!(stand_in.total >= exact::bound(flat, &tasks, at, processors).total);
            }
        }
    }
}

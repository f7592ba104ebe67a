//! The bound on blocking that holds for any set, with nests and claims.

use std::collections::BTreeSet;

use super::{Bound, Cause};
use crate::analysis::sporadic::{Sporadic, nanos};
use crate::taskset::plan::{Action, Plan, PlannedTask};

/// Time that each job of a task spends on one group of locks.
#[derive(Clone, Copy, Debug)]
pub(super) struct Use {
    pub group: usize,
    /// In its sections, running or asleep.
    pub holding: i128,
    /// In its sections, running, if another task takes one of their locks.
    pub boosted: i128,
    /// With an announced claim that may refuse a free lock...
    pub claiming: i128,
    /// ...which can begin this long before the job's release.
    pub lead: i128,
}

/// Groups are the sets of locks that nests and claims connect. A wait never leads out of its group.
pub(super) struct General {
    /// For each task.
    pub uses: Vec<Vec<Use>>,
    /// Their numbers are less than this.
    pub groups: usize,
}

impl General {
    pub(super) fn new(plan: &Plan, overrun: i128) -> Self {
        let (groups, holds, learned) = (groups(plan), plan.longest_holds(), learned_nests(plan));
        let uses_of = |(index, task): (usize, &PlannedTask)| {
            let mut uses: Vec<Use> = Vec::new();
            let (mut depth, mut shared, mut upcoming) = (0, false, task.first_request.as_ref());
            // A program's claim can stand on the way to its job's other requests too.
            let claims: bool =
                task.announce && task.sections().any(|section| holds[section.lock].is_shared());
            for action in &task.actions {
                match action {
                    Action::Lock(section) => {
                        if let Some(next) = upcoming.filter(|_| depth == 0) {
                            let hold = |&lock: &usize| {
                                nanos(holds[lock].by_others(index)).max(learned[lock])
                            };
                            let refused: i128 = next.nest.iter().map(hold).max().unwrap_or(0);
                            let lead: i128 = (refused - nanos(task.tolerance)).max(0);
                            let claiming: i128 = (lead + overrun).max(nanos(next.after));
                            let (claiming, lead) = if claims { (claiming, lead) } else { (0, 0) };
                            let group: usize = groups[section.lock];
                            uses.push(Use { group, holding: 0, boosted: 0, claiming, lead });
                            shared = next.nest.iter().any(|&lock| holds[lock].is_shared());
                        }
                        (depth, upcoming) = (depth + 1, section.next.as_ref());
                    }
                    Action::Unlock(_) => depth -= 1,
                    Action::Run(length) | Action::Sleep(length) if depth > 0 => {
                        let open = uses.last_mut().expect("a section has begun");
                        open.holding += nanos(*length);
                        open.boosted += if shared && matches!(action, Action::Run(_)) {
                            nanos(*length)
                        } else {
                            0
                        };
                    }
                    _ => {}
                }
            }
            uses
        };
        Self { uses: plan.tasks.iter().enumerate().map(uses_of).collect(), groups: groups.len() }
    }

    pub(super) fn groups_of(&self, task: usize) -> BTreeSet<usize> {
        self.uses[task].iter().map(|used| used.group).collect()
    }

    /// For a job of task `index`. Only the deadlines and periods of `tasks` are used.
    pub(super) fn bound(&self, tasks: &[Sporadic], index: usize, processors: usize) -> Bound {
        let mut own: Vec<bool> = vec![false; self.groups];
        self.uses[index].iter().for_each(|used| own[used.group] = true);
        let window = tasks[index].deadline;
        let others = self
            .uses
            .iter()
            .zip(tasks)
            .enumerate()
            .filter(|(at, (uses, _))| *at != index && !uses.is_empty());
        let from_each = others.flat_map(|(task, (uses, other))| {
            let (mut holding, mut boosted, mut claiming, mut lead) = (0, 0, 0, 0);
            for used in uses {
                if own[used.group] {
                    (holding, claiming, lead) =
                        (holding + used.holding, claiming + used.claiming, lead.max(used.lead));
                } else if tasks.len() > processors {
                    boosted += used.boosted;
                }
            }
            let claiming_jobs: i128 = if claiming > 0 {
                (window + other.deadline + lead - 1) / other.period + 1
            } else {
                0
            };
            let in_sections = Sporadic { wcet: holding + boosted, ..*other }.workload(window, 0);
            let sections = if holding >= boosted {
                Cause::Sections { task }
            } else {
                Cause::Inherited { task }
            };
            [
                sections.costs(in_sections),
                Cause::Claims { task }.costs(claiming_jobs.saturating_mul(claiming)),
            ]
        });
        from_each.collect()
    }
}

/// For each lock, the longest hold that it can learn from nests that begin at it and outlive its guard.
/// Those are measured with their waits, so only their deadlines bound them.
fn learned_nests(plan: &Plan) -> Vec<i128> {
    let mut learned: Vec<i128> = vec![0; plan.locks.len()];
    for task in &plan.tasks {
        let (mut depth, mut first): (usize, usize) = (0, 0);
        for action in &task.actions {
            match *action {
                Action::Lock(ref section) => {
                    (depth, first) = (depth + 1, if depth == 0 { section.lock } else { first });
                }
                Action::Unlock(lock) => {
                    depth -= 1;
                    if lock == first && depth > 0 {
                        learned[lock] = learned[lock].max(nanos(task.deadline));
                    }
                }
                _ => {}
            }
        }
    }
    learned
}

/// The group of each lock.
fn groups(plan: &Plan) -> Vec<usize> {
    fn root(parents: &mut [usize], mut lock: usize) -> usize {
        while parents[lock] != lock {
            parents[lock] = parents[parents[lock]];
            lock = parents[lock];
        }
        lock
    }
    let mut parents: Vec<usize> = (0..plan.locks.len()).collect();
    for (task, section) in
        plan.tasks.iter().flat_map(|task| task.sections().map(move |it| (task, it)))
    {
        if let Some(next) = section.next.as_ref().filter(|_| section.nested || task.announce) {
            let (outer, inner) =
                (root(&mut parents, section.lock), root(&mut parents, next.nest[0]));
            parents[inner] = outer;
        }
    }
    (0..parents.len()).map(|lock| root(&mut parents, lock)).collect()
}

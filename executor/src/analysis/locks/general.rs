//! The bound on blocking that holds for any set, with nests and claims.

use std::collections::BTreeSet;
use std::time::Duration;

use super::{Bound, Cause};
use crate::analysis::sporadic::Sporadic;
use crate::taskset::plan::{Action, Plan, PlannedTask};

/// Time that each job of a task spends on one group of locks.
#[derive(Clone, Copy, Debug)]
struct Use {
    group: usize,
    /// In its sections, running or asleep.
    holding: i128,
    /// In its sections, running, if another task takes one of their locks.
    boosted: i128,
    /// With an announced claim that may refuse a free lock...
    claiming: i128,
    /// ...which can begin this long before the job's release.
    lead: i128,
}

/// Groups are the sets of locks that nests connect. A wait never leads out of its group.
pub(super) struct General(Vec<Vec<Use>>);

impl General {
    pub(super) fn new(plan: &Plan, overrun: i128, units: impl Fn(Duration) -> i128) -> Self {
        let (groups, holds) = (groups(plan), plan.longest_holds());
        let uses_of = |(index, task): (usize, &PlannedTask)| {
            let mut uses: Vec<Use> = Vec::new();
            let (mut depth, mut shared, mut upcoming) = (0, false, task.first_request.as_ref());
            for action in &task.actions {
                match action {
                    Action::Lock(section) => {
                        if let Some(next) = upcoming.filter(|_| depth == 0) {
                            let refused = next
                                .nest
                                .iter()
                                .map(|&lock| holds[lock].by_others(index))
                                .max()
                                .unwrap_or_default();
                            shared = next.nest.iter().any(|&lock| holds[lock].is_shared());
                            let lead = if task.announce {
                                units(refused.saturating_sub(task.tolerance))
                            } else {
                                0
                            };
                            let claiming = if task.announce && shared {
                                (lead + overrun).max(units(next.after))
                            } else {
                                0
                            };
                            uses.push(Use {
                                group: groups[section.lock],
                                holding: 0,
                                boosted: 0,
                                claiming,
                                lead,
                            });
                        }
                        (depth, upcoming) = (depth + 1, section.next.as_ref());
                    }
                    Action::Unlock(_) => depth -= 1,
                    Action::Run(length) | Action::Sleep(length) if depth > 0 => {
                        let open = uses.last_mut().expect("a section has begun");
                        open.holding += units(*length);
                        open.boosted += if shared && matches!(action, Action::Run(_)) {
                            units(*length)
                        } else {
                            0
                        };
                    }
                    _ => {}
                }
            }
            uses
        };
        Self(plan.tasks.iter().enumerate().map(uses_of).collect())
    }

    /// For a job of task `index`. Only the deadlines and periods of `tasks` are used.
    pub(super) fn bound(&self, tasks: &[Sporadic], index: usize, processors: usize) -> Bound {
        let own: BTreeSet<usize> = self.0[index].iter().map(|used| used.group).collect();
        let window = tasks[index].deadline;
        let others = self
            .0
            .iter()
            .zip(tasks)
            .enumerate()
            .filter(|(at, (uses, _))| *at != index && !uses.is_empty());
        let from_each = others.flat_map(|(task, (uses, other))| {
            let (mut holding, mut boosted, mut claiming, mut lead) = (0, 0, 0, 0);
            for used in uses {
                if own.contains(&used.group) {
                    (holding, claiming, lead) =
                        (holding + used.holding, claiming + used.claiming, lead.max(used.lead));
                } else if tasks.len() > processors {
                    boosted += used.boosted;
                }
            }
            let claiming_jobs = (window + other.deadline + lead - 1) / other.period + 1;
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
    for section in plan.tasks.iter().flat_map(PlannedTask::sections) {
        if let Some(next) = section.next.as_ref().filter(|_| section.nested) {
            let (outer, inner) =
                (root(&mut parents, section.lock), root(&mut parents, next.nest[0]));
            parents[inner] = outer;
        }
    }
    (0..parents.len()).map(|lock| root(&mut parents, lock)).collect()
}

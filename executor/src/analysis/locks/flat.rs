//! A set in which no job holds two locks at once, as the closer bounds see it.

use std::collections::BTreeSet;

use crate::analysis::sporadic::nanos;
use crate::taskset::plan::{Action, Plan, PlannedTask};

pub(in crate::analysis) struct Flat {
    pub(super) tasks: Vec<User>,
    pub(super) locks: usize,
    /// For each lock.
    pub(super) sharing: Vec<Sharing>,
    /// The effort of one pass over its tasks and requests.
    pub(super) steps: usize,
    /// How much longer than declared a hold or a lead-up may be.
    pub(super) overrun: i128,
    /// Whether any request is announced.
    pub(super) has_claims: bool,
    /// Whether any job sleeps.
    pub(super) has_sleeps: bool,
}

/// How many tasks take a lock, and how many of those claim it.
#[derive(Clone, Copy, Default)]
pub(super) struct Sharing {
    pub users: usize,
    pub claimants: usize,
}

/// What each job of a task does.
pub(super) struct User {
    pub requests: Vec<Request>,
    /// Its time on a processor.
    pub running: i128,
    pub tolerance: i128,
    pub announces: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Request {
    pub lock: usize,
    /// The job's running and sleeping since its release or its last grant.
    pub lead_up: i128,
    pub hold: i128,
    /// The part of the hold that needs a processor.
    pub running: i128,
}

impl Flat {
    pub(super) fn new(plan: &Plan, overrun: i128) -> Option<Self> {
        if plan.tasks.iter().flat_map(PlannedTask::sections).any(|section| section.nested) {
            return None;
        }
        let tasks: Vec<User> = plan.tasks.iter().map(User::new).collect();
        let mut sharing: Vec<Sharing> = vec![Sharing::default(); plan.locks.len()];
        for task in &tasks {
            for lock in
                task.requests.iter().map(|request| request.lock).collect::<BTreeSet<usize>>()
            {
                sharing[lock].users += 1;
                sharing[lock].claimants += usize::from(task.announces);
            }
        }
        let mut actions = plan.tasks.iter().flat_map(|task| &task.actions);
        Some(Self {
            locks: plan.locks.len(),
            steps: tasks.iter().map(|task| 8 * (task.requests.len() + 1)).sum(),
            sharing,
            overrun,
            has_claims: tasks.iter().any(|task| task.announces),
            has_sleeps: actions.any(|action| matches!(action, Action::Sleep(_))),
            tasks,
        })
    }

    /// For each lock, whether this task takes it.
    pub(super) fn locks_of(&self, task: usize) -> Vec<bool> {
        let mut taken = vec![false; self.locks];
        self.tasks[task].requests.iter().for_each(|request| taken[request.lock] = true);
        taken
    }

    /// For each lock, the longest hold by these tasks.
    pub(super) fn longest_holds(&self, tasks: impl Iterator<Item = usize>) -> Vec<i128> {
        let mut longest = vec![0; self.locks];
        for request in tasks.flat_map(|task| &self.tasks[task].requests) {
            longest[request.lock] = request.hold.max(longest[request.lock]);
        }
        longest
    }
}

impl User {
    fn new(task: &PlannedTask) -> Self {
        let (mut requests, mut running) = (Vec::<Request>::new(), 0);
        let (mut holds, mut upcoming) = (false, task.first_request.as_ref());
        for action in &task.actions {
            match action {
                Action::Lock(section) => {
                    let lead_up = nanos(upcoming.expect("it was foreseen").after);
                    let hold = nanos(section.hold);
                    requests.push(Request { lock: section.lock, lead_up, hold, running: 0 });
                    (holds, upcoming) = (true, section.next.as_ref());
                }
                Action::Unlock(_) => holds = false,
                Action::Run(length) => {
                    running += nanos(*length);
                    if let Some(open) = requests.last_mut().filter(|_| holds) {
                        open.running += nanos(*length);
                    }
                }
                Action::Sleep(_) | Action::Join(_) => {}
            }
        }
        let announces = task.announce && !requests.is_empty();
        Self { requests, running, tolerance: nanos(task.tolerance), announces }
    }

    /// Its requests up to the last that it announces on a marked lock.
    pub(super) fn claimed(&self, locks: &[bool]) -> &[Request] {
        let last = self.requests.iter().rposition(|request| self.announces && locks[request.lock]);
        &self.requests[..last.map_or(0, |last| last + 1)]
    }

    /// The length of its sections on the marked locks.
    pub(super) fn holding(&self, locks: &[bool]) -> i128 {
        self.requests.iter().filter(|request| locks[request.lock]).map(|request| request.hold).sum()
    }
}

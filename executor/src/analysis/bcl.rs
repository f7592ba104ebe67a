//! The interference tests of Bertogna, Cirinei and Lipari: in one pass, and iterated over slack.

use super::sporadic::{Effort, Sporadic, Verdict, others, refine_slack};

pub(super) fn test(tasks: &[Sporadic], processors: i128) -> bool {
    tasks.iter().enumerate().all(|(index, task)| {
        let room = task.deadline - task.wcet;
        let interference =
            || others(tasks, index).map(|(_, other)| other.carried_demand(task.deadline, 0));
        let total: i128 = interference().map(|work| work.min(room)).sum();
        total < processors * room
            || (total == processors * room && interference().any(|work| 0 < work && work <= room))
    })
}

pub(super) fn iterative(tasks: &[Sporadic], processors: i128, effort: &Effort) -> Verdict {
    let slack_of = |index: usize, slack: &[i128]| {
        effort.spend(tasks)?;
        let task = tasks[index];
        let room = task.deadline - task.wcet;
        let interference =
            others(tasks, index).map(|(at, other)| other.carried_demand(task.deadline, slack[at]));
        let total: i128 = interference.map(|work| work.min(room + 1)).sum();
        Ok(Some(room - total / processors).filter(|&slack| slack >= 0))
    };
    refine_slack(tasks.len(), slack_of).0
}

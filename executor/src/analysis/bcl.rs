//! The interference tests of Bertogna, Cirinei and Lipari: in one pass, and iterated over slack.

use super::effort::{Effort, Verdict};
use super::sporadic::{Sporadic, Wanted, others, refine_slack};

pub(super) fn test(tasks: &[Sporadic], processors: i128, effort: &Effort) -> Verdict {
    for (index, task) in tasks.iter().enumerate() {
        effort.spend(tasks)?;
        let room = task.deadline - task.wcet;
        let interference =
            || others(tasks, index).map(|(_, other)| other.carried_demand(task.deadline, 0));
        let total: i128 = interference().map(|work| work.min(room)).sum();
        let survives: bool = total < processors * room
            || (total == processors * room && interference().any(|work| 0 < work && work <= room));
        if !survives {
            return Ok(false);
        }
    }
    Ok(true)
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
    refine_slack(tasks, Wanted::Proof, slack_of).0
}

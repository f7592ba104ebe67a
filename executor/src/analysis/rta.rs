//! Bertogna and Cirinei's response-time analysis.

use super::effort::{Effort, GaveUp, Verdict};
use super::sporadic::{Sporadic, Wanted, others, refine_slack};

/// Also gives each task's slack, which holds if any test proves the set.
pub(super) fn test(
    tasks: &[Sporadic],
    processors: i128,
    wanted: Wanted,
    effort: &Effort,
) -> (Verdict, Vec<i128>) {
    refine_slack(tasks, wanted, |index, slack| {
        Ok(response(tasks, index, slack, processors, effort)?
            .map(|response| tasks[index].deadline - response))
    })
}

/// The least fixed point of the response-time equation, if it is within the deadline.
fn response(
    tasks: &[Sporadic],
    index: usize,
    slack: &[i128],
    processors: i128,
    effort: &Effort,
) -> Result<Option<i128>, GaveUp> {
    let task = tasks[index];
    let (mut response, mut rises) = (task.wcet, Vec::new());
    while response <= task.deadline {
        effort.spend(tasks)?;
        rises.clear();
        let mut total = 0;
        for (at, other) in others(tasks, index) {
            let workload = other.workload(response, slack[at]);
            let due = other.carried_demand(task.deadline, slack[at]);
            let term = workload.min(due).min(response - task.wcet + 1);
            total += term;
            // For how long the term goes on rising as fast as the response does.
            let into_job = (response + other.deadline - other.wcet - slack[at]) % other.period;
            rises.push((workload + (other.wcet - into_job).max(0)).min(due) - term);
        }
        let next = task.wcet + total / processors;
        if next == response {
            return Ok(Some(response));
        }
        // While m terms rise there is no fixed point. Stepping would take a pass for each unit.
        let nth = (processors - 1) as usize;
        let leap = if nth < rises.len() {
            *rises.select_nth_unstable_by(nth, |a, b| b.cmp(a)).1
        } else {
            0
        };
        response = next + leap;
    }
    Ok(None)
}

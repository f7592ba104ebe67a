//! Baruah's test, which lets only m - 1 tasks carry work into the interval before a miss.
//!
//! Another task's interference is capped at one unit more than in the printed paper, as its author
//! later corrected it.

use num_bigint::BigInt;

use super::effort::{Effort, GaveUp, Verdict};
use super::sporadic::{Fraction, LONGEST_INTERVAL, Sporadic};

pub(super) fn test(tasks: &[Sporadic], processors: i128, effort: &Effort) -> Verdict {
    // For the exact sums.
    effort.spend_steps(tasks.len() * tasks.len())?;
    let utilisation = Fraction::utilisation(tasks);
    let spare = utilisation.short_of(processors);
    if spare <= BigInt::ZERO {
        return Ok(false);
    }
    let carriers = (processors - 1) as usize;
    let mut scratch: Vec<i128> = tasks.iter().map(|task| task.wcet).collect();
    let carried = sum_of_largest(&mut scratch, carriers);
    let backlog = Fraction::backlog(tasks);
    for (index, task) in tasks.iter().enumerate() {
        let excess = &utilisation.below * (carried + processors * task.wcet) + &backlog;
        let longest = i128::try_from((excess + &spare - 1) / &spare).unwrap_or(i128::MAX);
        // Demand steps up only at deadlines.
        let mut interval = task.deadline;
        while interval <= longest {
            effort.spend(tasks)?;
            if !survives(tasks, index, interval, processors, &mut scratch) {
                return Ok(false);
            }
            let next = |other: &Sporadic| {
                other.deadline + other.demand(interval) / other.wcet * other.period
            };
            interval = tasks.iter().map(next).min().expect("there is a task");
            if interval > LONGEST_INTERVAL && interval <= longest {
                return Err(GaveUp);
            }
        }
    }
    Ok(true)
}

/// Whether the processors cannot be kept busy enough, in an interval that ends at a job's deadline.
fn survives(
    tasks: &[Sporadic],
    index: usize,
    interval: i128,
    processors: i128,
    extra: &mut [i128],
) -> bool {
    let task = tasks[index];
    let mut total = 0;
    for (at, other) in tasks.iter().enumerate() {
        let (own, cap) = if at == index {
            (task.wcet, interval - task.deadline)
        } else {
            (0, interval - task.wcet + 1)
        };
        let plain = (other.demand(interval) - own).min(cap);
        extra[at] = (other.carried_demand(interval, 0) - own).min(cap) - plain;
        total += plain;
    }
    total + sum_of_largest(extra, (processors - 1) as usize) <= processors * (interval - task.wcet)
}

fn sum_of_largest(values: &mut [i128], count: usize) -> i128 {
    if count < values.len() {
        values.select_nth_unstable_by(count, |a, b| b.cmp(a));
    }
    values.iter().take(count).sum()
}

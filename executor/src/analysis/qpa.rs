//! Zhang and Burns's quick processor-demand analysis: exact, for one processor.

use num_bigint::BigInt;

use super::effort::{Effort, GaveUp, Verdict};
use super::sporadic::{Fraction, LONGEST_INTERVAL, Sporadic};

pub(super) fn test(tasks: &[Sporadic], effort: &Effort) -> Verdict {
    Ok(overloaded(tasks, effort)?.is_none())
}

/// An interval whose jobs need more than its length, if there is one.
pub(super) fn overloaded(tasks: &[Sporadic], effort: &Effort) -> Result<Option<i128>, GaveUp> {
    // Then demand never passes utilisation, which the caller has checked.
    if tasks.iter().all(|task| task.deadline >= task.period) {
        return Ok(None);
    }
    let shortest = tasks.iter().map(|task| task.deadline).min().expect("there is a task");
    let mut interval = last_deadline_before(tasks, longest_interval(tasks, effort)? + 1);
    loop {
        effort.spend(tasks)?;
        match tasks.iter().map(|task| task.demand(interval)).sum::<i128>() {
            demand if demand > interval => return Ok(Some(interval)),
            demand if demand <= shortest => return Ok(None),
            demand if demand < interval => interval = demand,
            _ => interval = last_deadline_before(tasks, interval),
        }
    }
}

/// An overload shows by the end of the first busy period, and by where linear demand falls behind.
fn longest_interval(tasks: &[Sporadic], effort: &Effort) -> Result<i128, GaveUp> {
    // For the exact sums.
    effort.spend_steps(tasks.len() * tasks.len())?;
    let spare = Fraction::utilisation(tasks).short_of(1);
    let linear =
        (spare > BigInt::ZERO).then(|| i128::try_from(Fraction::backlog(tasks) / spare + 1));
    if let Some(Ok(linear @ ..=LONGEST_INTERVAL)) = linear {
        return Ok(tasks.iter().map(|task| task.deadline).fold(linear, i128::max));
    }
    let mut busy = 1;
    while busy <= LONGEST_INTERVAL {
        effort.spend(tasks)?;
        let released = tasks.iter().map(|task| ((busy - 1) / task.period + 1) * task.wcet).sum();
        if released == std::mem::replace(&mut busy, released) {
            return Ok(busy);
        }
    }
    Err(GaveUp)
}

fn last_deadline_before(tasks: &[Sporadic], time: i128) -> i128 {
    let due = tasks.iter().filter(|task| task.deadline < time);
    due.map(|task| time - 1 - (time - 1 - task.deadline) % task.period).max().unwrap_or(0)
}

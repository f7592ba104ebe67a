//! The density bound of Goossens, Funk and Baruah.

use super::sporadic::{Sporadic, sum_is_within};

/// Total density is at most m - (m - 1) times the greatest.
pub(super) fn test(tasks: &[Sporadic], processors: i128) -> bool {
    let densities = || tasks.iter().map(|task| (task.wcet, task.deadline.min(task.period)));
    let greatest = densities().max_by(|a, b| (a.0 * b.1).cmp(&(b.0 * a.1)));
    let extra = greatest.map(|(wcet, window)| (wcet * (processors - 1), window));
    sum_is_within(densities().chain(extra), processors)
}

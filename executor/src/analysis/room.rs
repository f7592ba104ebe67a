//! How much a proved set's run times could grow.

use std::time::Duration;

use presync_sync::__host::from_nanos;

use super::Options;
use super::change::Change;
use super::search::{Search, bisect, third_digit};
use crate::taskset::{InvalidTaskSet, Task, TaskSet};

/// The answer of [`room`]. The set has been proved with each figure in it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Room {
    /// By what part of itself every task's run time could grow at once: 0.25 is a quarter. `None` if
    /// the set is not proved, or no task runs.
    pub together: Option<f64>,
    /// How much longer each task could run if the others stay as they are, in the set's order. `None`
    /// likewise, or if the search did not get that far.
    pub tasks: Vec<Option<Duration>>,
    /// The search met its limit of work, so there may be more room than this.
    pub cut_short: bool,
}

/// Finds how much longer tasks could run with the set still proved. A task's sections grow with the
/// rest of it, as in [`Change::RunTime`]. It takes a second or two at most.
///
/// ```
/// use presync_executor::analysis::{Options, room};
/// use presync_executor::taskset::{Task, TaskSet};
/// use std::time::Duration;
///
/// let ms = Duration::from_millis;
/// let tasks = vec![Task::periodic("a", ms(10), ms(3)), Task::periodic("b", ms(20), ms(10))];
/// let room = room(&TaskSet::new(1, tasks), &Options::default())?;
/// assert_eq!((room.together, room.tasks), (Some(0.25), vec![Some(ms(2)), Some(ms(4))]));
/// # Ok::<(), presync_executor::taskset::InvalidTaskSet>(())
/// ```
///
/// # Errors
///
/// If the set is invalid.
pub fn room(set: &TaskSet, options: &Options) -> Result<Room, InvalidTaskSet> {
    let search = Search::new(set, options)?;
    let proved: bool = search.proves([]);
    let together: Option<f64> = proved.then(|| together(&search, set)).flatten();
    let alone = |(index, task): (usize, &Task)| {
        (proved && search.has_time()).then(|| alone(&search, index, task)).flatten()
    };
    let tasks: Vec<Option<Duration>> = set.tasks.iter().enumerate().map(alone).collect();
    Ok(Room { together, tasks, cut_short: search.was_cut_short() })
}

/// A task's run time, and the most that could be added to it, in nanoseconds. `None` if it has none.
fn limits(task: &Task) -> Option<(u128, u128)> {
    let running: u128 = task.run_time().as_nanos();
    let most: Duration = task.deadline.min(task.period.unwrap_or(Duration::MAX));
    (running > 0).then(|| (running, most.as_nanos().saturating_sub(running)))
}

fn longer(task: usize, running: u128, by: u128) -> Change {
    Change::RunTime { task, from: from_nanos(running), to: from_nanos(running + by) }
}

fn together(search: &Search<'_>, set: &TaskSet) -> Option<f64> {
    let tasks = || set.tasks.iter().enumerate().filter_map(|(at, task)| Some((at, limits(task)?)));
    let most: u128 = tasks().map(|(_, (running, spare))| spare * 1000 / running).min()?;
    let thousandths: u128 = bisect(0, most + 1, |part| {
        search.proves(
            tasks().map(|(at, (running, _))| longer(at, running, (running * part).div_ceil(1000))),
        )
    });
    Some(thousandths as f64 / 1000.0)
}

fn alone(search: &Search<'_>, index: usize, task: &Task) -> Option<Duration> {
    let (running, spare): (u128, u128) = limits(task)?;
    let step: u128 = third_digit(running);
    let steps: u128 =
        bisect(0, spare / step + 1, |steps| search.proves([longer(index, running, steps * step)]));
    Some(from_nanos(steps * step)).filter(|_| steps > 0 || search.has_time())
}

//! The smallest single change that gets a set proved.

use std::collections::BTreeSet;
use std::time::Duration;

use presync_sync::__host::from_nanos;

use super::Options;
use super::change::{Change, sections};
use super::search::{Search, bisect, third_digit};
use crate::taskset::{InvalidTaskSet, Step, Task, TaskSet};

/// No change is by a larger factor than this.
const MOST: f64 = 100.0;

/// The answer of [`remedy`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Remedy {
    /// The set has been proved with it. `None` if none is needed, or none was found.
    pub change: Option<Change>,
    /// The search met its limit of work, so there may be a smaller change.
    pub cut_short: bool,
}

/// Finds the single change that gets a set proved, and multiplies or divides its figure by the least
/// factor, of 100 at most. A stage of a chain keeps its deadline. It takes a second or two at most.
///
/// ```
/// use presync_executor::analysis::{Options, analyze, remedy};
/// use presync_executor::taskset::{Task, TaskSet};
/// use std::time::Duration;
///
/// let (ms, options) = (Duration::from_millis, Options::default());
/// let tasks = vec![Task::periodic("a", ms(10), ms(3)), Task::periodic("b", ms(20), ms(15))];
/// let mut set = TaskSet::new(1, tasks);
/// remedy(&set, &options)?.change.unwrap().apply(&mut set);
/// assert!(analyze(&set, &options)?.schedulable);
/// # Ok::<(), presync_executor::taskset::InvalidTaskSet>(())
/// ```
///
/// # Errors
///
/// If the set is invalid.
pub fn remedy(set: &TaskSet, options: &Options) -> Result<Remedy, InvalidTaskSet> {
    let search = Search::new(set, options)?;
    let (mut change, mut factor): (Option<Change>, f64) = (None, MOST);
    if !search.proves([]) {
        for dial in dials(set).take_while(|_| search.has_time()) {
            if let Some(to) = dial.least_turn(&search, factor) {
                (change, factor) = (Some((dial.change)(to)), dial.factor(to));
            }
        }
    }
    Ok(Remedy { change, cut_short: search.was_cut_short() })
}

/// A figure that can be turned from its value towards a limit. Times are in nanoseconds.
struct Dial<'a> {
    from: u128,
    limit: u128,
    step: u128,
    change: Box<dyn Fn(u128) -> Change + 'a>,
}

impl<'a> Dial<'a> {
    fn of_time(
        from: Duration,
        limit: Duration,
        change: impl Fn(Duration, Duration) -> Change + 'a,
    ) -> Self {
        Self {
            from: from.as_nanos(),
            limit: limit.as_nanos(),
            step: third_digit(from.as_nanos()),
            change: Box::new(move |to| change(from, from_nanos(to))),
        }
    }

    fn factor(&self, to: u128) -> f64 {
        self.from.max(to) as f64 / self.from.min(to) as f64
    }

    /// The nearest value that proves the set, if its factor is less than `best`.
    fn least_turn(&self, search: &Search<'_>, best: f64) -> Option<u128> {
        let Self { from, limit, step, .. } = *self;
        let (near, far): (u128, u128) = if limit > from {
            (
                from / step,
                (((from as f64 * best).ceil() as u128 - 1).min(limit) / step).max(from / step),
            )
        } else {
            let least: u128 = ((from as f64 / best) as u128 + 1).max(limit);
            (from.div_ceil(step), least.div_ceil(step).min(from.div_ceil(step)))
        };
        let proves = |steps: u128| search.proves([(self.change)(steps * step)]);
        // A deadline that is too long loses to others, so the far end may fail where the middle holds.
        let middle: u128 = near.saturating_mul(far).isqrt();
        let good: u128 = [far, middle].into_iter().find(|&steps| steps != near && proves(steps))?;
        Some(bisect(good, near, proves) * step).filter(|&to| self.factor(to) < best)
    }
}

/// The likeliest come first, in case the search is cut short.
fn dials(set: &TaskSet) -> impl Iterator<Item = Dial<'_>> {
    let from: usize = set.processors;
    let processors = Dial {
        from: from as u128,
        limit: set.tasks.len().max(from) as u128,
        step: 1,
        change: Box::new(move |to| Change::Processors { from, to: to as usize }),
    };
    let density = |&at: &usize| {
        let task: &Task = &set.tasks[at];
        task.run_time().div_duration_f64(task.deadline.min(task.period.unwrap_or(Duration::MAX)))
    };
    let mut order: Vec<usize> = (0..set.tasks.len()).collect();
    order.sort_by(|a, b| density(b).total_cmp(&density(a)));
    [processors].into_iter().chain(order.into_iter().flat_map(|at| dials_of(at, &set.tasks[at])))
}

fn dials_of(task: usize, of: &Task) -> Vec<Dial<'_>> {
    let least: Duration = Duration::from_nanos(1);
    let locks: BTreeSet<&String> = of
        .steps
        .iter()
        .filter_map(|step| if let Step::Lock(lock) = step { Some(lock) } else { None })
        .collect();
    let mut dials: Vec<Dial<'_>> = Vec::new();
    for &lock in &locks {
        let longest: Duration = sections(of, lock).iter().map(|it| it.1).max().unwrap_or_default();
        let change = move |from, to| Change::Section { task, lock: lock.clone(), from, to };
        dials.push(Dial::of_time(longest, least, change));
    }
    dials.push(Dial::of_time(of.run_time(), least, move |from, to| Change::RunTime {
        task,
        from,
        to,
    }));
    if of.after.is_empty() {
        // Fewer tests apply to a deadline beyond its period, so that is a search of its own.
        let within: Option<Duration> = of.period.filter(|&period| period > of.deadline);
        let beyond: Option<Duration> =
            (locks.is_empty() || of.period.is_none()).then_some(TaskSet::MAX_TIME);
        let (deadline, period) = (
            move |from, to| Change::Deadline { task, from, to },
            move |from, to| Change::Period { task, from, to },
        );
        dials.extend(
            within
                .into_iter()
                .chain(beyond)
                .map(|limit| Dial::of_time(of.deadline, limit, deadline)),
        );
        dials.extend(of.period.map(|from| Dial::of_time(from, TaskSet::MAX_TIME, period)));
    }
    dials.retain(|dial| dial.from > 0);
    dials
}

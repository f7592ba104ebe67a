//! Single changes to a task set.

use std::ops::Range;
use std::time::Duration;

use presync_sync::__host::from_nanos;

use crate::taskset::{Step, Task, TaskSet};

/// One change to a task set. Tasks are given by their place in it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each variant describes its fields")]
pub enum Change {
    /// The task's `Run` steps, those under a lock too, change in proportion from one total to another.
    RunTime { task: usize, from: Duration, to: Duration },
    /// The task's sections on this lock are cut down to `to`. The longest was `from`.
    Section { task: usize, lock: String, from: Duration, to: Duration },
    /// The task has another deadline.
    Deadline { task: usize, from: Duration, to: Duration },
    /// The task has another period. A deadline that was equal to it stays so.
    Period { task: usize, from: Duration, to: Duration },
    /// The set has another number of processors.
    Processors { from: usize, to: usize },
}

impl Change {
    /// Makes the change.
    ///
    /// # Panics
    ///
    /// If the set has no such task.
    pub fn apply(&self, set: &mut TaskSet) {
        match *self {
            Self::RunTime { task, to, .. } => {
                let steps = set.tasks[task].steps.iter_mut();
                resize(steps.filter(|step| matches!(step, Step::Run(_))), to);
            }
            Self::Section { task, ref lock, to, .. } => {
                let task: &mut Task = &mut set.tasks[task];
                for (section, _) in sections(task, lock).into_iter().filter(|it| it.1 > to) {
                    resize(task.steps[section].iter_mut(), to);
                }
            }
            Self::Deadline { task, to, .. } => set.tasks[task].deadline = to,
            Self::Period { task, to, .. } => {
                let task: &mut Task = &mut set.tasks[task];
                if task.period.replace(to) == Some(task.deadline) {
                    task.deadline = to;
                }
            }
            Self::Processors { to, .. } => set.processors = to,
        }
    }
}

/// The steps and the length of each of the task's sections on a lock.
pub(super) fn sections(task: &Task, lock: &str) -> Vec<(Range<usize>, Duration)> {
    let is_edge =
        |&at: &usize| matches!(&task.steps[at], Step::Lock(it) | Step::Unlock(it) if it == lock);
    let edges: Vec<usize> = (0..task.steps.len()).filter(is_edge).collect();
    let section = |pair: &[usize]| {
        (pair[0]..pair[1], task.steps[pair[0]..pair[1]].iter().map(Step::length).sum())
    };
    edges.chunks_exact(2).map(section).collect()
}

/// Scales the steps to a new total. No step may be empty, so each keeps a nanosecond.
fn resize<'a>(steps: impl Iterator<Item = &'a mut Step>, to: Duration) {
    let length = |step: &'a mut Step| match step {
        Step::Run(length) | Step::Sleep(length) => Some(length),
        _ => None,
    };
    let lengths: Vec<&mut Duration> = steps.filter_map(length).collect();
    let (mut old, mut new): (u128, u128) =
        (lengths.iter().map(|it| it.as_nanos()).sum(), to.as_nanos());
    for length in lengths {
        let share: u128 = length.as_nanos().saturating_mul(new) / old.max(1);
        (old, new) = (old - length.as_nanos(), new - share);
        *length = from_nanos(share.max(1));
    }
}

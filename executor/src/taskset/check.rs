//! What makes a task set invalid.

use std::collections::BTreeMap;
use std::error::Error;
use std::fmt;
use std::time::Duration;

use super::graph::Graph;
use super::{Step, Task, TaskSet};

/// Why a task set cannot be used. The message names the task and step.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InvalidTaskSet {
    task: Option<usize>,
    message: String,
}

impl InvalidTaskSet {
    pub(crate) fn of_set(message: String) -> Self {
        Self { task: None, message }
    }

    fn of_task(index: usize, task: &Task, problem: impl fmt::Display) -> Self {
        Self { task: Some(index), message: format!("task {:?}: {problem}", task.name) }
    }

    /// The index of the task at fault, if it is one task.
    pub fn task(&self) -> Option<usize> {
        self.task
    }
}

impl fmt::Display for InvalidTaskSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Error for InvalidTaskSet {}

pub(super) fn check(set: &TaskSet) -> Result<(), InvalidTaskSet> {
    check_sizes(set).map_err(InvalidTaskSet::of_set)?;
    let mut names = BTreeMap::new();
    for (index, task) in set.tasks.iter().enumerate() {
        if let Some(first) = names.insert(task.name.as_str(), index) {
            let problem =
                format!("duplicate name: tasks {} and {} both have it", first + 1, index + 1);
            return Err(InvalidTaskSet::of_task(index, task, problem));
        }
    }
    for (index, task) in set.tasks.iter().enumerate() {
        check_task(task, &names)
            .map_err(|problem| InvalidTaskSet::of_task(index, task, problem))?;
    }
    if set.tasks.iter().map(Task::cost).sum::<u64>() > TaskSet::MAX_COST {
        return Err(InvalidTaskSet::of_set(
            "the tasks have too many nests of hundreds of locks".into(),
        ));
    }
    Graph::new(&set.tasks)
        .map_err(|(index, problem)| InvalidTaskSet::of_task(index, &set.tasks[index], problem))?;
    check_joins(&set.tasks, &names)
}

fn check_sizes(set: &TaskSet) -> Result<(), String> {
    for (what, count, most) in [
        ("processors", set.processors, TaskSet::MAX_PROCESSORS),
        ("tasks", set.tasks.len(), TaskSet::MAX_TASKS),
    ] {
        if count == 0 {
            return Err(format!("there are no {what}: at least one is needed"));
        } else if count > most {
            return Err(format!("there are {count} {what}, and the limit is {most}"));
        }
    }
    positive("tick", set.tick)?;
    set.patience.map_or(Ok(()), |patience| positive("patience", patience))?;
    set.horizon.map_or(Ok(()), |horizon| positive("horizon", horizon))
}

fn bounded(what: &str, time: Duration) -> Result<(), String> {
    if time > TaskSet::MAX_TIME {
        Err(format!("the {what} is beyond the limit of ten years"))
    } else {
        Ok(())
    }
}

fn positive(what: &str, time: Duration) -> Result<(), String> {
    if time.is_zero() {
        Err(format!("the {what} is zero, and must be positive"))
    } else {
        bounded(what, time)
    }
}

fn check_task(task: &Task, names: &BTreeMap<&str, usize>) -> Result<(), String> {
    if task.name.is_empty() {
        return Err("the name is empty".into());
    }
    task.period.map_or(Ok(()), |period| positive("period", period))?;
    positive("deadline", task.deadline)?;
    bounded("offset", task.offset)?;
    bounded("tolerance", task.tolerance.unwrap_or_default())?;
    if task.steps.is_empty() {
        return Err("it has no steps".into());
    } else if task.steps.len() > TaskSet::MAX_STEPS {
        return Err(format!(
            "it has {} steps, and the limit is {}",
            task.steps.len(),
            TaskSet::MAX_STEPS
        ));
    }
    let mut held = BTreeMap::new();
    for (at, step) in task.steps.iter().enumerate() {
        let checked = match step {
            Step::Run(length) => positive("run time", *length),
            Step::Sleep(length) => positive("sleep", *length),
            Step::Lock(lock) if held.insert(lock, at).is_some() => {
                Err(format!("unbalanced locks: {lock:?} is already held"))
            }
            Step::Unlock(lock) if held.remove(lock).is_none() => {
                Err(format!("unbalanced locks: {lock:?} is unlocked but not held"))
            }
            Step::Join(other) if !names.contains_key(other.as_str()) => {
                Err(format!("it joins {other:?}, an unknown task"))
            }
            _ => Ok(()),
        };
        checked.map_err(|problem| {
            if task.steps.len() == 1 { problem } else { format!("step {}: {problem}", at + 1) }
        })?;
    }
    match held.into_iter().min_by_key(|held| held.1) {
        Some((lock, at)) => {
            Err(format!("step {}: unbalanced locks: {lock:?} is never unlocked", at + 1))
        }
        None => bounded("sum of its steps", task.steps.iter().map(Step::length).sum()),
    }
}

fn check_joins(tasks: &[Task], names: &BTreeMap<&str, usize>) -> Result<(), InvalidTaskSet> {
    let joins = |task: usize| {
        tasks[task].steps.iter().filter_map(|step| {
            if let Step::Join(name) = step { Some(names[name.as_str()]) } else { None }
        })
    };
    let (mut cleared, mut on_path) = (vec![false; tasks.len()], vec![false; tasks.len()]);
    for start in 0..tasks.len() {
        let mut path = vec![(start, joins(start))];
        while let Some((task, rest)) = path.last_mut() {
            on_path[*task] = true;
            match rest.find(|&next| !cleared[next]) {
                Some(next) if on_path[next] => {
                    let cycle = path
                        .iter()
                        .map(|step| step.0)
                        .skip_while(|&task| task != next)
                        .chain([next]);
                    let cycle: Vec<String> =
                        cycle.map(|task| format!("{:?}", tasks[task].name)).collect();
                    return Err(InvalidTaskSet::of_task(
                        next,
                        &tasks[next],
                        format!("circular join: {}", cycle.join(" joins ")),
                    ));
                }
                Some(next) => path.push((next, joins(next))),
                None => {
                    (cleared[*task], on_path[*task]) = (true, false);
                    path.pop();
                }
            }
        }
    }
    Ok(())
}

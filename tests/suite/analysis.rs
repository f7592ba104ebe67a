//! The analysis: known answers, and a search for a set that it wrongly accepts.

use std::time::Duration;

use fastrand::Rng;
use presync::analysis::{Analysis, Options, analyze};
use presync::sim::{self, simulate};
use presync::taskset::{Step, Task, TaskSet};

use crate::support::*;

fn verdict(processors: usize, tasks: Vec<Task>) -> Analysis {
    watchdog();
    analyze(&TaskSet::new(processors, tasks), &Options::default()).unwrap()
}

fn periodic(times: &[(u64, u64)]) -> Vec<Task> {
    times
        .iter()
        .enumerate()
        .map(|(at, &(wcet, period))| Task::periodic(format!("t{at}"), ms(period), ms(wcet)))
        .collect()
}

#[test]
fn one_processor_is_decided_exactly_at_full_load() {
    assert_eq!(verdict(1, periodic(&[(1, 3), (1, 3), (1, 3)])).tests.qpa, Some(true));
    let mut over = periodic(&[(1, 3), (1, 3), (1, 3)]);
    over.push(Task::periodic("speck", TaskSet::MAX_TIME, Duration::from_nanos(1)));
    let over = verdict(1, over);
    assert_eq!((over.schedulable, over.min_processors), (false, Some(2)));
}

#[test]
fn light_tasks_can_defeat_a_heavy_one() {
    let dhall = verdict(2, periodic(&[(2, 20), (2, 20), (20, 21)]));
    assert_eq!((dhall.schedulable, dhall.tests.qpa, dhall.min_processors), (false, None, Some(3)));
}

#[test]
fn huge_and_coprime_times_neither_overflow_nor_take_long() {
    let most = TaskSet::MAX_TIME.as_nanos() as u64;
    let task = |at: u64| {
        Task::periodic(
            format!("t{at}"),
            Duration::from_nanos(most - 2 * at - 1),
            Duration::from_nanos(most / 40 + at),
        )
    };
    let analysis = verdict(4, (0..60).map(task).collect());
    assert!(
        analysis.tests.all().filter(|test| test.1 == Some(true)).count() == 5,
        "{:?}",
        analysis.tests
    );
}

#[test]
fn overhead_counts_and_joins_are_not_proved() {
    let (set, mut options) = (TaskSet::new(1, periodic(&[(5, 10), (5, 10)])), Options::default());
    options.overhead = Duration::from_micros(1);
    assert!(
        verdict(1, set.tasks.clone()).schedulable && !analyze(&set, &options).unwrap().schedulable
    );
    let joiner = Task::once("joiner", LONG, vec![Step::Join("t0".into())]);
    let analysis = verdict(8, [set.tasks, vec![joiner]].concat());
    assert!(!analysis.schedulable && analysis.reason.unwrap().contains("joins"));
}

#[test]
fn the_order_lag_is_charged_twice_for_each_event() {
    let steps = vec![Step::Run(ms(1)), Step::Sleep(ms(1)), Step::Run(ms(1))];
    let (set, mut options) =
        (TaskSet::new(1, vec![Task::once("t", ms(10), steps)]), Options::default());
    options.order_lag = Options::RUNTIME_ORDER_LAG;
    assert_eq!(analyze(&set, &options).unwrap().tasks[0].demand, Duration::from_micros(3800));
    options.order_lag = Duration::MAX;
    assert!(analyze(&set, &options).unwrap_err().to_string().contains("order lag"));
}

#[test]
fn a_task_without_locks_is_charged_for_holders_that_may_inherit() {
    let user = |name: &str, hold: u64| {
        Task::once(
            name,
            ms(100),
            vec![Step::Lock("R".into()), Step::Run(ms(hold)), Step::Unlock("R".into())],
        )
    };
    let tasks =
        vec![Task::once("free", ms(50), vec![Step::Run(ms(1))]), user("a", 3), user("b", 4)];
    assert_eq!(
        [2, 3].map(|processors| verdict(processors, tasks.clone()).tasks[0].blocking),
        [Some(ms(7)), Some(ms(0))]
    );
}

fn random_task(name: usize, rng: &mut Rng) -> Task {
    let (mut steps, mut held) = (Vec::new(), Vec::new());
    for _ in 0..rng.usize(1..7) {
        let lock = ["A", "B", "C"][rng.usize(..3)].to_string();
        steps.push(match rng.u8(..10) {
            0..=3 if !held.contains(&lock) => (held.push(lock.clone()), Step::Lock(lock)).1,
            4 if !held.is_empty() => Step::Unlock(held.swap_remove(rng.usize(..held.len()))),
            5 => Step::Sleep(ms(rng.u64(1..4))),
            _ => Step::Run(ms(rng.u64(1..5))),
        });
    }
    steps.extend(held.into_iter().rev().flat_map(|lock| [Step::Run(ms(1)), Step::Unlock(lock)]));
    let period = rng.u64(12..150);
    let mut task = Task::once(format!("t{name}"), ms(rng.u64(period / 3..=period)), steps);
    (task.period, task.announce, task.tolerance) =
        (Some(ms(period)), rng.bool(), rng.bool().then(|| ms(rng.u64(..3))));
    task
}

/// The same set with other offsets, and with shorter steps unless `full`.
fn varied(set: &TaskSet, full: bool, rng: &mut Rng) -> TaskSet {
    let mut set = set.clone();
    for task in &mut set.tasks {
        task.offset = ms(rng.u64(..12));
        for step in task.steps.iter_mut().filter(|_| !full) {
            if let Step::Run(length) | Step::Sleep(length) = step {
                *length = ms(rng.u64(1..=length.as_millis() as u64));
            }
        }
    }
    set.horizon = Some(ms(400));
    set
}

/// `PRESYNC_SETS=100000 cargo test --release accepted_sets` makes the long search.
#[test]
fn accepted_sets_keep_their_response_bounds_in_simulation() {
    let sets: u64 = std::env::var("PRESYNC_SETS")
        .map_or_else(|_| (watchdog(), 500).1, |sets| sets.parse().unwrap());
    let mut accepted = 0;
    for seed in 0..sets {
        let rng = &mut Rng::with_seed(seed);
        let set = TaskSet::new(
            rng.usize(1..5),
            (0..rng.usize(2..6)).map(|name| random_task(name, rng)).collect(),
        );
        let analysis = analyze(&set, &Options::default()).unwrap();
        accepted += u64::from(analysis.schedulable);
        for round in (0..6).filter(|_| analysis.schedulable) {
            let varied = varied(&set, round < 4, rng);
            for job in simulate(&varied, &sim::Options::default()).unwrap().jobs {
                let bound = job.release + analysis.tasks[job.task].response.unwrap();
                assert!(
                    !job.missed && job.finish.unwrap_or(ms(400)) <= bound,
                    "seed {seed}: {job:?} in {varied:#?}"
                );
            }
        }
    }
    say(&format!("{accepted} of {sets} sets accepted"));
    assert!(accepted > sets / 10);
}

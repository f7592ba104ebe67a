//! How much a proved set could grow, and what would get another proved.

use std::time::Duration;

use fastrand::Rng;
use presync::analysis::{Change, Options, Room, analyze, remedy, room};
use presync::taskset::{Step, Task, TaskSet};

use crate::support::*;

fn task(name: &str, [deadline, period]: [u64; 2], steps: Vec<Step>) -> Task {
    let mut task = Task::once(name, ms(deadline), steps);
    task.period = Some(ms(period));
    task
}

fn run(length: u64) -> Vec<Step> {
    vec![Step::Run(ms(length))]
}

fn section(hold: u64, rest: u64) -> Vec<Step> {
    [vec![Step::Lock("R".into())], run(hold), vec![Step::Unlock("R".into())], run(rest)].concat()
}

fn is_proved_with(
    set: &TaskSet,
    options: &Options,
    changes: impl IntoIterator<Item = Change>,
) -> bool {
    let mut set: TaskSet = set.clone();
    changes.into_iter().for_each(|change| change.apply(&mut set));
    analyze(&set, options).unwrap().schedulable
}

#[test]
fn each_kind_of_change_is_chosen_where_it_is_the_smallest() {
    let change = |processors: usize, tasks: Vec<Task>| {
        remedy(&TaskSet::new(processors, tasks), &Options::default()).unwrap().change
    };
    assert_eq!(change(1, vec![task("a", [10, 10], run(10))]), None);
    // It is too long for its deadline and its period alike.
    let shorter = Change::RunTime { task: 0, from: ms(12), to: ms(9) };
    assert_eq!(change(1, vec![task("a", [9, 10], run(12))]), Some(shorter));
    let tasks = vec![task("a", [4, 100], run(3)), task("b", [4, 100], run(2))];
    assert_eq!(change(1, tasks), Some(Change::Deadline { task: 0, from: ms(4), to: ms(5) }));
    let tasks = vec![
        task("a", [100, 10], run(7)),
        task("b", [10, 10], vec![Step::Sleep(ms(1))]),
        task("c", [100, 100], run(30)),
    ];
    assert!(matches!(
        change(1, tasks),
        Some(Change::RunTime { task: 0, .. } | Change::Period { task: 0, .. })
    ));
    let tasks = (0..5).map(|at| task(&at.to_string(), [10, 10], run(9))).collect();
    assert_eq!(change(4, tasks), Some(Change::Processors { from: 4, to: 5 }));
    let tasks = vec![
        task("a", [10, 100], section(1, 1)),
        task("b", [900, 900], section(8, 9)),
        task("c", [10, 100], section(1, 1)),
    ];
    assert!(matches!(change(3, tasks), Some(Change::Section { task: 1, .. })));
    assert_eq!(
        change(1, vec![task("a", [9, 9], run(1)), task("b", [9, 9], vec![Step::Join("a".into())])]),
        None
    );
}

#[test]
fn a_change_keeps_the_shape_of_its_task() {
    let mut set =
        TaskSet::new(1, vec![task("a", [20, 20], [section(4, 2), section(1, 1)].concat())]);
    Change::Section { task: 0, lock: "R".into(), from: ms(4), to: ms(2) }.apply(&mut set);
    Change::RunTime { task: 0, from: ms(6), to: ms(12) }.apply(&mut set);
    Change::Period { task: 0, from: ms(20), to: ms(30) }.apply(&mut set);
    assert_eq!(set.tasks, [task("a", [30, 30], [section(4, 4), section(2, 2)].concat())]);
}

fn random_set(rng: &mut Rng) -> TaskSet {
    let random = |at: usize| {
        let (period, rest): (u64, u64) = (rng.u64(10..60), rng.u64(1..12));
        let steps: Vec<Step> = if rng.bool() { run(rest) } else { section(rng.u64(1..5), rest) };
        let mut task: Task = task(&at.to_string(), [rng.u64(period / 2..=period), period], steps);
        task.announce = rng.u8(..4) == 0;
        task
    };
    let mut set = TaskSet::new(1, (0..4).map(random).collect());
    (set.processors, set.patience) = (rng.usize(1..3), rng.bool().then(|| ms(30)));
    set
}

#[test]
fn every_figure_gives_a_set_that_is_proved() {
    watchdog();
    let (mut grown, mut mended): (u32, u32) = (0, 0);
    for seed in 0..60 {
        let (set, mut options) = (random_set(&mut Rng::with_seed(seed)), Options::default());
        options.overhead = us(seed % 2 * 100);
        let found: Room = room(&set, &options).unwrap();
        assert_eq!(found.together.is_some(), is_proved_with(&set, &options, []), "{set:?}");
        let Some(together) = found.together else {
            let change: Option<Change> = remedy(&set, &options).unwrap().change;
            mended += u32::from(change.is_some());
            assert_eq!(change.is_some(), is_proved_with(&set, &options, change.clone()), "{set:?}");
            continue;
        };
        let longer = |task: usize, by: &dyn Fn(Duration) -> Duration| {
            let runs = set.tasks[task].steps.iter();
            let from: Duration =
                runs.map(|step| if let Step::Run(it) = step { *it } else { ms(0) }).sum();
            Change::RunTime { task, from, to: from + by(from) }
        };
        let all = |part: f64| (0..4).map(move |task| longer(task, &|from| from.mul_f64(part)));
        assert!(is_proved_with(&set, &options, all(together)), "{set:?}");
        assert!(!is_proved_with(&set, &options, all(together + 0.05)), "{set:?}");
        for (task, more) in found.tasks.iter().enumerate() {
            assert!(is_proved_with(&set, &options, [longer(task, &|_| more.unwrap())]), "{set:?}");
        }
        grown += u32::from(together > 0.0 && !found.cut_short);
    }
    assert!(grown > 10 && mended > 10, "{grown} and {mended}");
}

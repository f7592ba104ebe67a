//! The analysis: known answers.

use std::time::Duration;

use presync::analysis::{Analysis, Options, analyze};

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

fn section(lock: &str, hold: u64) -> Vec<Step> {
    vec![Step::Lock(lock.into()), Step::Run(ms(hold)), Step::Unlock(lock.into())]
}

fn user(name: &str, period: u64, steps: Vec<Step>) -> Task {
    let mut task = Task::periodic(name, ms(period), ms(1));
    task.steps = steps;
    task
}

#[test]
fn a_task_without_locks_is_charged_only_for_holders_that_claims_hurry() {
    let blocking = |processors: usize, announce: bool| {
        let mut tasks = vec![
            Task::once("free", ms(50), vec![Step::Run(ms(1))]),
            Task::once("a", ms(100), section("R", 3)),
            Task::once("b", ms(100), section("R", 4)),
        ];
        tasks[1].announce = announce;
        verdict(processors, tasks).tasks[0].blocking.unwrap()
    };
    assert_eq!([blocking(2, true), blocking(3, true), blocking(2, false)], [7, 0, 0].map(ms));
}

#[test]
fn a_request_is_charged_one_later_section_and_the_earlier_ones() {
    let tasks = vec![
        user("fast", 20, section("R", 1)),
        user("middle", 100, section("R", 2)),
        user("slow", 400, section("R", 5)),
        user("slower", 500, section("R", 4)),
    ];
    // On two processors: five jobs of `fast`, and one job that was released earlier.
    let blocking =
        |processors: usize| verdict(processors, tasks.clone()).tasks[1].blocking.unwrap();
    assert_eq!([blocking(1), blocking(2)], [5, 5 + 5 + 5].map(ms));
}

/// A controller that is due in 3 ms, and a logger that holds its lock for `hold`.
fn control_loop(announce: bool, hold: u64) -> Analysis {
    let mut control = user("control", 10, [section("state", 1), vec![Step::Run(ms(1))]].concat());
    (control.deadline, control.tolerance, control.announce) = (ms(3), Some(ms(1)), announce);
    verdict(2, vec![control, user("logger", 29, section("state", hold))])
}

#[test]
fn a_claim_is_credited_while_holds_fit_between_jobs() {
    let claimed = control_loop(true, 6);
    assert_eq!((claimed.tests.rta_locks, claimed.tests.rta), (Some(true), Some(false)));
    assert_eq!((claimed.tasks[0].blocking, claimed.tasks[0].response), (Some(ms(1)), Some(ms(3))));
    assert!(!control_loop(true, 9).schedulable);

    let unclaimed = control_loop(false, 6);
    let reason = unclaimed.reason.unwrap();
    assert!(reason.contains(r#"task "control" needs 2ms of its 3ms"#), "{reason}");
    assert!(
        reason.contains(r#"a less urgent holder of "state""#) && !unclaimed.refuted,
        "{reason}"
    );
}

#[test]
fn overheads_make_holds_and_lead_ups_longer_than_they_declare() {
    let (naps, mut options) = (vec![Step::Sleep(ms(1)); 8], Options::default());
    options.overhead = ms(1);
    let analysis = |deadline: u64, claimant: Vec<Step>, holder: Vec<Step>| {
        let mut claimant = Task::once("claimant", ms(deadline), claimant);
        (claimant.announce, claimant.tolerance) = (true, Some(ms(7)));
        let tasks = vec![claimant, Task::once("holder", ms(200), holder)];
        analyze(&TaskSet::new(2, tasks), &options).unwrap()
    };
    // It declares 8, which fits the claim if it is granted just before the release, and takes 18.
    let hold = [&section("A", 1)[..1], &naps, &section("A", 1)[2..]].concat();
    assert!(!analysis(16, section("A", 1), hold).schedulable);

    // The claim refuses the hold from 15 before the release until the unlock, at 20 after it.
    let refused = analysis(60, [naps, section("A", 1)].concat(), section("A", 30));
    assert!(refused.tasks[1].blocking >= Some(ms(34)));
}

#[test]
fn first_claims_are_placed_before_any_lock_is_taken() {
    let mut control = user("control", 10, section("state", 1));
    (control.offset, control.deadline) = (ms(2), ms(2));
    (control.tolerance, control.announce) = (Some(ms(0)), true);
    for processors in [1, 2] {
        let tasks = vec![user("logger", 30, section("state", 6)), control.clone()];

        let mut options = presync::sim::Options::default();
        options.until = Some(ms(30));
        let schedule = presync::sim::simulate(&TaskSet::new(processors, tasks), &options).unwrap();
        assert!(schedule.jobs.iter().all(|job| !job.missed), "{:?}", schedule.jobs);
    }
}

#[test]
fn a_certain_miss_is_told_from_the_lack_of_a_proof() {
    let due = |deadline: u64, offset: u64, name: &str| {
        let mut task = Task::periodic(name, ms(10), ms(2));
        (task.deadline, task.offset) = (ms(deadline), ms(offset));
        task
    };
    for (tasks, refuted, reason) in [
        (periodic(&[(51, 101), (51, 103)]), true, "the utilisation is 1.0001, more than the 1"),
        (vec![due(1, 0, "a")], true, r#"task "a" needs 2ms, longer than its deadline of 1ms"#),
        (vec![due(3, 0, "a"), due(3, 0, "b")], true, "due within 3ms of the start need 4ms"),
        // Strictly periodic, these two never meet.
        (
            vec![due(3, 0, "a"), due(3, 5, "b")],
            false,
            "needs 2ms of its 3ms, and may wait 2ms for a processor",
        ),
    ] {
        let analysis = verdict(1, tasks);
        assert_eq!((analysis.schedulable, analysis.refuted), (false, refuted), "{reason}");
        assert!(analysis.reason.as_ref().unwrap().contains(reason), "{:?}", analysis.reason);
    }
}

/// Three short jobs can keep two processors for a tick and a half, and `j` can spare one tick.
fn three_short_jobs(third: Vec<Step>) -> Vec<Task> {
    let run = |length: u64| vec![Step::Run(ms(length))];
    let due = |(name, deadline, steps): (&str, u64, Vec<Step>)| {
        let mut task: Task = user(name, 20, steps);
        task.deadline = ms(deadline);
        task
    };
    [("a", 4, run(1)), ("b", 5, run(1)), ("c", 4, third), ("j", 11, run(10))].map(due).to_vec()
}

fn misses(processors: usize, tasks: Vec<Task>) -> bool {
    let mut options = presync::sim::Options::default();
    options.until = Some(ms(200));
    presync::sim::simulate(&TaskSet::new(processors, tasks), &options).unwrap().misses() > 0
}

#[test]
fn a_proof_covers_a_sleep_that_ends_half_a_tick_early() {
    let sleeping = |length: Duration| three_short_jobs(vec![Step::Sleep(length), Step::Run(ms(1))]);
    assert!(!misses(2, sleeping(ms(1))) && misses(2, sleeping(us(500))));
    assert!(!verdict(2, sleeping(ms(1))).schedulable);
}

#[test]
fn a_proof_that_needs_releases_on_a_grid_says_so() {
    let mut tasks: Vec<Task> = three_short_jobs(vec![Step::Run(ms(1))]);
    let on_grid: Analysis = verdict(2, tasks.clone());
    assert_eq!((on_grid.schedulable, on_grid.release_grid), (true, Some(ms(1))));
    tasks[2].offset = us(500);
    assert!(misses(2, tasks.clone()) && !verdict(2, tasks.clone()).schedulable);
    (tasks[2].offset, tasks[3].deadline) = (ms(0), ms(12));
    let anywhere: Analysis = verdict(2, tasks);
    assert_eq!((anywhere.tasks[3].response, anywhere.release_grid), (Some(us(11_500)), None));
}

#[test]
fn a_deadline_beyond_the_period_has_a_bound_unless_its_task_locks() {
    let with = |processors: usize, steps: Vec<Step>| {
        let mut late: Task = user("late", 10, steps);
        late.deadline = ms(25);
        let tasks = vec![user("a", 20, section("R", 2)), user("b", 30, section("R", 3)), late];
        verdict(processors, tasks)
    };
    assert!(with(1, vec![Step::Run(ms(5))]).schedulable);
    assert!(!with(1, vec![Step::Run(us(8500))]).schedulable);
    assert!(with(2, vec![Step::Run(ms(3))]).tasks[2].response.unwrap() <= ms(10));
    assert!(with(2, section("R", 1)).reason.unwrap().contains("deadline beyond its period"));
}

#[test]
fn a_patience_costs_nothing_unless_it_can_run_out() {
    let with = |patience: Option<u64>, deadline: u64| {
        let mut control =
            user("control", 10, [section("state", 1), vec![Step::Run(ms(1))]].concat());
        (control.deadline, control.tolerance, control.announce) = (ms(deadline), Some(ms(1)), true);
        let mut set = TaskSet::new(2, vec![control, user("logger", 50, section("state", 6))]);
        set.patience = patience.map(ms);
        analyze(&set, &Options::default()).unwrap()
    };
    assert!(with(None, 3).schedulable);
    assert_eq!(with(Some(100), 3), with(None, 3));
    assert!(with(Some(1), 3).reason.unwrap().contains("patience"));
    assert_eq!(with(Some(1), 9).tasks[0].response, Some(ms(8)));
}

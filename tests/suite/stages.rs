//! Chains in task sets: how they run, and a search for a broken bound.

use std::time::Duration;

use fastrand::Rng;
use presync::analysis::{self, Analysis, analyze};
use presync::sim::{Options, Schedule, simulate};
use presync::taskset::{Step, Task, TaskSet};

use crate::support::*;

fn source(name: &str, period: u64, wcet: u64) -> Task {
    Task::periodic(name, ms(period), ms(wcet))
}

fn stage(name: &str, after: &[&str], deadline: u64, wcet: u64) -> Task {
    let mut task = Task::once(name, ms(deadline), vec![Step::Run(ms(wcet))]);
    task.after = after.iter().map(|&name| name.into()).collect();
    task
}

fn run(set: &TaskSet, until: Duration) -> Schedule {
    watchdog();
    let mut options = Options::default();
    options.until = Some(until);
    simulate(set, &options).unwrap()
}

fn proof(set: &TaskSet) -> Analysis {
    analyze(set, &analysis::Options::default()).unwrap()
}

/// Each finished job's origin and end, in ms.
fn jobs(schedule: &Schedule, task: usize) -> Vec<(u128, u128)> {
    let own = schedule.jobs.iter().filter(|job| job.task == task);
    own.filter_map(|job| Some((job.release.as_millis(), job.finish?.as_millis()))).collect()
}

#[test]
fn stages_run_under_the_deadline_of_their_origin() {
    let mut other = source("other", 20, 4);
    (other.offset, other.deadline) = (ms(3), ms(9));
    let tasks = vec![
        source("scan", 20, 1),
        stage("left", &["scan"], 10, 2),
        stage("right", &["scan"], 10, 3),
        stage("both", &["left", "right"], 10, 1),
        stage("log", &["both"], 19, 2),
        other,
    ];
    let schedule = run(&TaskSet::new(1, tasks), ms(40));
    assert_eq!(jobs(&schedule, 3), [(0, 7), (20, 27)]);
    assert_eq!((jobs(&schedule, 5)[0], jobs(&schedule, 4)[0]), ((3, 11), (0, 13)));
    let names = Vec::from_iter(schedule.chains.iter().map(|chain| &*chain.name));
    assert_eq!((names, schedule.misses()), (vec!["left", "right", "log"], 0));
}

#[test]
fn a_slow_stage_takes_the_newest_end_and_a_starved_one_shows_in_its_chain() {
    let slow = TaskSet::new(2, vec![source("scan", 10, 1), stage("map", &["scan"], 50, 25)]);
    let schedule = run(&slow, ms(80));
    assert_eq!(
        (jobs(&schedule, 1), schedule.chains[0].lost),
        (vec![(0, 26), (20, 51), (50, 76)], 4)
    );

    let mut hog = source("hog", 100, 99);
    (hog.offset, hog.deadline) = (ms(1), ms(1));
    let starved =
        TaskSet::new(1, vec![source("scan", 100, 1), stage("map", &["scan"], 50, 1), hog]);
    let schedule = run(&starved, ms(90));
    assert_eq!((jobs(&schedule, 1), schedule.chains[0].misses), (vec![], 1));
}

#[test]
fn a_chain_that_makes_no_sense_is_refused_with_the_cause() {
    type Mistake = fn(&mut Task);
    let mistakes: [(Mistake, &str); 6] = [
        (|task| task.after[0] = "scam".into(), "\"scam\", an unknown task"),
        (|task| task.after[0] = "last".into(), "come before it"),
        (|task| task.after.push("first".into()), "twice"),
        (|task| task.period = Some(ms(5)), "no period"),
        (|task| task.chain = Some("first".into()), "that of chain \"first\" is 9ms"),
        (|task| (task.after, task.chain) = (Vec::new(), Some("first".into())), "no `after`"),
    ];
    for (mistake, cause) in mistakes {
        let mut last = stage("last", &["first"], 8, 1);
        mistake(&mut last);
        let tasks = vec![source("scan", 10, 1), stage("first", &["scan"], 9, 1), last];
        let error = TaskSet::new(1, tasks).validate().unwrap_err();
        assert!(error.to_string().contains(cause) && error.task() == Some(2), "{error}");
    }
}

#[test]
fn a_chain_that_has_the_processors_to_itself_is_bounded_by_its_length() {
    let tasks = |deadline| {
        let mut scan = source("scan", 20, 1);
        scan.deadline = ms(1);
        vec![
            scan,
            stage("filter", &["scan"], deadline, 3),
            stage("brake", &["filter"], deadline, 2),
        ]
    };
    assert_eq!(proof(&TaskSet::new(1, tasks(7))).chains[0].latency, Some(ms(6)));
    let tight = proof(&TaskSet::new(1, tasks(5)));
    assert!(tight.chains[0].latency.is_none() && !tight.schedulable, "{tight:?}");
}

fn random_steps(random: &mut Rng, locks: bool) -> Vec<Step> {
    let mut steps = vec![Step::Run(ms(random.u64(1..6)))];
    if random.u8(..6) == 0 {
        steps.insert(random.usize(..2), Step::Sleep(ms(random.u64(1..5))));
    }
    for lock in ["a", "b"] {
        if locks && random.u8(..3) == 0 {
            let from = random.usize(..steps.len());
            steps.insert(random.usize(from + 1..=steps.len()), Step::Unlock(lock.into()));
            steps.insert(from, Step::Lock(lock.into()));
        }
    }
    steps
}

fn random_set(random: &mut Rng) -> TaskSet {
    let (sources, locks) = (random.usize(1..5), random.u8(..3) == 0);
    let mut tasks: Vec<Task> = Vec::new();
    for index in 0..sources + random.usize(1..6) {
        let mut task = Task::once(format!("t{index}"), ms(1), random_steps(random, locks));
        if index < sources {
            let period = [10, 20, 20, 30, 45][random.usize(..5)];
            (task.period, task.deadline) = (Some(ms(period)), ms(random.u64(period / 3..=period)));
            task.offset = ms(if random.bool() { 0 } else { random.u64(..period) });
            task.announce = random.bool();
        } else {
            let inputs = std::collections::BTreeSet::from_iter(
                (0..random.usize(1..3)).map(|_| format!("t{}", random.usize(..index))),
            );
            task.after.extend(inputs);
            task.deadline = ms([15, 25, 40, 80, 200, 500][random.usize(..6)]);
        }
        tasks.push(task);
    }
    let mut set = TaskSet::new(random.usize(1..5), tasks);
    set.patience = random.bool().then(|| ms(random.u64(1..10)));
    set
}

/// Steps end early by fractions of a tick, and sources that are not fused start at any instant.
fn variant(set: &TaskSet, random: &mut Rng) -> TaskSet {
    let (mut set, fuses) = (set.clone(), set.tasks.iter().any(|task| task.after.len() > 1));
    for task in &mut set.tasks {
        if task.after.is_empty() && !fuses {
            task.offset = us(250 * random.u64(..80));
        }
        for step in &mut task.steps {
            if let (Step::Run(length) | Step::Sleep(length), 0) = (step, random.u8(..4)) {
                *length = us(250 * random.u64(1..=length.as_micros() as u64 / 250));
            }
        }
    }
    set
}

#[test]
fn no_simulation_breaks_a_chains_bound() {
    let sets = std::env::var("PRESYNC_SETS").map_or(600, |sets| sets.parse().unwrap());
    let (mut proved, mut fused, mut closest) = (0, 0, 0.0_f64);
    for seed in 0..sets {
        let mut random = Rng::with_seed(seed);
        let set = random_set(&mut random);
        let analysis = proof(&set);
        if !analysis.schedulable {
            continue;
        }
        proved += 1;
        fused += u64::from(set.tasks.iter().any(|task| task.after.len() > 1));
        for tried in [set.clone(), variant(&set, &mut random), variant(&set, &mut random)] {
            let schedule = run(&tried, ms(400));
            assert!(schedule.chains.iter().all(|chain| chain.misses == 0), "{tried:#?}");
            for job in &schedule.jobs {
                let bound = analysis.tasks[job.task].response.unwrap();
                if job.release + bound >= schedule.end {
                    continue;
                }
                let response = job.finish.unwrap_or(schedule.end) - job.release;
                assert!(
                    response <= bound && !job.missed,
                    "{job:?} against {bound:?} in {tried:#?}"
                );
                closest = closest.max(response.div_duration_f64(bound));
            }
        }
    }
    say(&format!("Chains: {proved} of {sets} sets proved, {fused} with fusions"));
    assert!(proved > sets / 10 && fused > sets / 50 && closest == 1.0);
}

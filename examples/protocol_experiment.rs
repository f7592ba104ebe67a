//! The three protocols on seeded random periodic task sets, at rising load.
//!
//! It prints the table in `docs/experiment.md`, the same on every machine.

use std::time::Duration;

use fastrand::Rng;
use presync::sim::{Options, Protocol, simulate};
use presync::taskset::{Step, Task, TaskSet};

const SETS: u64 = 200;
const PROCESSORS: usize = 2;
const TASKS: usize = 6;
const TICK: Duration = Duration::from_micros(100);
const HORIZON: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug)]
enum Family {
    /// Two fast tasks with tight deadlines announce their short sections. Slow tasks have long ones.
    Control,
    /// The same sets, but nobody announces.
    Unannounced,
    /// Similar periods, deadlines at the period, everybody announces, and nothing is tolerated.
    Uniform,
    /// As `Unannounced`, but slow tasks take both locks, in either order.
    Nested,
}

fn task_set(family: Family, load: f64, rng: &mut Rng) -> TaskSet {
    let weights: Vec<f64> = (0..TASKS).map(|_| 0.5 + rng.f64()).collect();
    let total: f64 = weights.iter().sum();
    let task = |(index, weight): (usize, &f64)| {
        let uniform = matches!(family, Family::Uniform);
        let fast = index < 2 && !uniform;
        let period: u32 = if uniform {
            rng.u32(200..400)
        } else if fast {
            rng.u32(80..160)
        } else {
            rng.u32(300..900)
        };
        let wcet = ((load * PROCESSORS as f64 * weight / total * f64::from(period)) as u32).max(6);
        let section = if fast { 2 } else { (wcet / 2).clamp(2, rng.u32(30..70)) };
        let first = rng.usize(..2);
        let [outer, inner] = [first, 1 - first].map(|lock| ["A", "B"][lock].to_string());
        let run = |ticks: u32| Step::Run(TICK * ticks);
        let held = match family {
            Family::Nested if !fast => vec![
                run(section / 2),
                Step::Lock(inner.clone()),
                run(section - section / 2),
                Step::Unlock(inner),
            ],
            _ => vec![run(section)],
        };
        let mut task = Task::periodic(format!("t{index}"), TICK * period, TICK);
        task.steps = [
            vec![run(1), Step::Lock(outer.clone())],
            held,
            vec![Step::Unlock(outer), run(wcet - section - 1)],
        ]
        .concat();
        task.offset = TICK * rng.u32(..period);
        if fast {
            task.deadline = TICK * (wcet + 15);
        }
        task.tolerance = (fast || uniform).then_some(if fast { TICK * 5 } else { Duration::ZERO });
        task.announce = uniform || (fast && matches!(family, Family::Control));
        task
    };
    let mut set = TaskSet::new(PROCESSORS, weights.iter().enumerate().map(task).collect());
    (set.tick, set.horizon) = (TICK, Some(HORIZON));
    set
}

/// The percentage of jobs that missed, the mean wait and jitter in ms, and the sets that deadlocked.
fn measure(sets: &[TaskSet], protocol: Protocol) -> [f64; 4] {
    let mut options = Options::default();
    options.protocol = protocol;
    let [mut due, mut on_time, mut finished, mut wait, mut jitter, mut stuck] = [0.0; 6];
    for set in sets {
        let schedule = simulate(set, &options).expect("the sets are valid");
        // Counted from the periods, since a job behind an unfinished one is not listed.
        let jobs_due = |task: &Task| {
            (HORIZON - task.offset - task.deadline).div_duration_f64(task.period.unwrap()).floor()
                + 1.0
        };
        due += set.tasks.iter().map(jobs_due).sum::<f64>();
        stuck += f64::from(u8::from(
            schedule.jobs.iter().any(|job| job.finish.is_none() && job.waited > HORIZON / 4)
                || schedule.deadlock,
        ));
        for job in
            schedule.jobs.iter().filter(|job| job.finish.is_some() && job.deadline <= HORIZON)
        {
            on_time += f64::from(u8::from(!job.missed));
            finished += 1.0;
            wait += job.waited.as_secs_f64() * 1e3;
            jitter += (job.start.unwrap() - job.release).as_secs_f64() * 1e3;
        }
    }
    [100.0 * (due - on_time) / due, wait / finished, jitter / finished, stuck]
}

fn main() {
    println!(
        "| Sets | Load | Jobs missed, % | Mean wait, ms | Mean jitter, ms | Sets stuck |\n|---|---|---|---|---|---|"
    );
    for family in [Family::Control, Family::Unannounced, Family::Uniform, Family::Nested] {
        for load in [0.3, 0.5, 0.7, 0.9] {
            let sets: Vec<TaskSet> =
                (0..SETS).map(|seed| task_set(family, load, &mut Rng::with_seed(seed))).collect();
            let results = [Protocol::Fifo, Protocol::Inherit, Protocol::Presync]
                .map(|protocol| measure(&sets, protocol));
            let cell = |(column, digits): (usize, usize)| {
                results.map(|result| format!("{:.digits$}", result[column])).join(" / ")
            };
            println!(
                "| {family:?} | {load} | {} |",
                [(0, 2), (1, 2), (2, 2), (3, 0)].map(cell).join(" | ")
            );
        }
    }
}

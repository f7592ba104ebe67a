//! The shares of random sets that are proved, as `docs/analysis.md` gives them.

use std::time::Duration;

use fastrand::Rng;
use presync::analysis::{Options, analyze};
use presync::taskset::{Step, Task, TaskSet};

use super::count;
use crate::support::*;

fn section(lock: usize, hold: Duration) -> [Step; 3] {
    [Step::Lock(lock.to_string()), Step::Run(hold), Step::Unlock(lock.to_string())]
}

/// Splits a load evenly at random, by Bini and Buttazzo's UUniFast.
fn split(mut load: f64, tasks: usize, rng: &mut Rng) -> Vec<f64> {
    let take = |left: usize| {
        let rest: f64 = if left == 0 { 0.0 } else { load * rng.f64().powf(1.0 / left as f64) };
        std::mem::replace(&mut load, rest) - rest
    };
    (0..tasks).rev().map(take).collect()
}

fn with_locks(tasks: usize, processors: usize, load: f64, rng: &mut Rng) -> TaskSet {
    let loads: Vec<f64> = split(load * processors as f64, tasks, rng);
    let task = |(at, load): (usize, f64)| {
        let period: u64 = rng.u64(10..=100);
        let mut left: u64 = ((load * period as f64 * 1000.0) as u64).max(5);
        let mut task = Task::periodic(format!("t{at}"), ms(period), ms(1));
        task.steps.clear();
        for lock in 0..4 {
            if rng.u8(..4) == 0 {
                let hold: u64 = rng.u64(1..=1000).min(left / 2).max(1);
                task.steps.extend(section(lock, us(hold)));
                left -= hold;
            }
        }
        task.steps.push(Step::Run(us(left.max(1))));
        task
    };
    TaskSet::new(processors, loads.into_iter().enumerate().map(task).collect())
}

fn with_claims(rng: &mut Rng) -> TaskSet {
    let task = |at: usize| {
        let fast: bool = at < 2;
        let period: u64 = if fast { rng.u64(10..=20) } else { rng.u64(100..=400) };
        let hold: Duration = us(if fast { rng.u64(50..=300) } else { rng.u64(1000..=7000) });
        let mut task = Task::periodic(format!("t{at}"), ms(period), us(rng.u64(200..=800)));
        task.steps.splice(..0, section(rng.usize(..2), hold));
        if fast {
            (task.deadline, task.tolerance, task.announce) = (ms(period) / 2, Some(us(500)), true);
        }
        task
    };
    TaskSet::new(2, (0..6).map(task).collect())
}

#[test]
fn the_documented_shares_are_proved() {
    let sets: u64 = count("PRESYNC_SETS", 40);
    type Draw<'a> = &'a dyn Fn(&mut Rng) -> TaskSet;
    let rows: [(Draw<'_>, [u64; 2]); 5] = [
        (&|rng| with_locks(6, 1, 0.7, rng), [99, 99]),
        (&|rng| with_locks(8, 2, 0.3, rng), [100, 100]),
        (&|rng| with_locks(8, 2, 0.5, rng), [97, 97]),
        (&|rng| with_locks(16, 4, 0.3, rng), [99, 99]),
        (&with_claims, [76, 61]),
    ];
    for (row, (random, documented)) in rows.into_iter().enumerate() {
        for (patience, documented) in [None, Some(ms(100))].into_iter().zip(documented) {
            let is_proved = |&seed: &u64| {
                let mut set: TaskSet = random(&mut Rng::with_seed(seed));
                set.patience = patience;
                analyze(&set, &Options::default()).unwrap().schedulable
            };
            let share: f64 = 100.0 * (0..sets).filter(is_proved).count() as f64 / sets as f64;
            say(&format!("row {row}, patience {patience:?}: {share:.1}% of {sets}"));
            // A small sample may be some way off.
            assert!(share + 100.0 / (sets as f64).sqrt() >= documented as f64);
        }
    }
}

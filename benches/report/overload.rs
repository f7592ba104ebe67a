//! Twice the load that fits: 2,000 jobs of 1 ms arrive every 0.5 ms at one worker, each due in 10 ms.

use std::time::{Duration, Instant};

use presync::task::{Builder, MissPolicy};

use crate::{compute, markdown};

const JOBS: u32 = 2000;
const COST: Duration = Duration::from_millis(1);
const DEADLINE: Duration = Duration::from_millis(10);

fn on_time(policy: fn(Builder) -> Builder) -> usize {
    let runtime = presync::Builder::new().worker_threads(1).build().unwrap();
    let start = Instant::now();
    let arrive = |job: u32| {
        let arrival = start + COST / 2 * job;
        std::thread::sleep(arrival.saturating_duration_since(Instant::now()));
        let work = async move {
            compute(COST);
            arrival.elapsed() <= DEADLINE
        };
        policy(Builder::new().deadline(arrival + DEADLINE)).spawn_on(work, runtime.handle())
    };
    let jobs: Vec<_> = (0..JOBS).map(arrive).collect();
    jobs.into_iter()
        .map(|job| runtime.block_on(job))
        .filter(|result| matches!(result, Ok(true)))
        .count()
}

pub fn table() -> String {
    let possible = (COST / 2 * (JOBS - 1) + DEADLINE).as_millis();
    let rows = [
        ("`Continue`", on_time(|job| job)),
        ("`Cancel`", on_time(|job| job.on_miss(MissPolicy::Cancel))),
        ("`shed_unless_fits`", on_time(|job| job.shed_unless_fits(COST))),
    ];
    markdown(
        &format!("Policy | On time, of {possible} possible"),
        rows.map(|(policy, count)| format!("{policy} | {count}")),
    )
}

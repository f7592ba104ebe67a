//! A job misses its deadline because less urgent work holds its lock, and says so.
//!
//! It prints the warning and the metrics, and writes `why_late.json` for Perfetto. Run it with
//! `--claim` to see the cure.

use std::sync::Arc;
use std::time::{Duration, Instant};

use presync::sync::Mutex;
use presync::{Periodic, task, time, timeline};
use tracing::Level;
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::prelude::*;

const MS: Duration = Duration::from_millis(1);

fn compute(length: Duration) {
    let began = Instant::now();
    while began.elapsed() < length {}
}

fn main() -> std::io::Result<()> {
    let (timeline, recording) = timeline::Builder::new("why_late.json").layer()?;
    let warnings =
        tracing_subscriber::fmt::layer().with_filter(LevelFilter::from_level(Level::WARN));
    tracing_subscriber::registry().with(timeline).with(warnings).init();

    let runtime = presync::Builder::new().worker_threads(2).build()?;
    let (map, start) = (Arc::new(Mutex::new(()).with_name("map")), Instant::now() + 5 * MS);
    let mut cycle = Periodic::new(10 * MS).deadline(4 * MS).starting_at(start);
    if std::env::args().any(|argument| argument == "--claim") {
        cycle = cycle.claim(&map, MS);
    }

    let saved = Arc::clone(&map);
    let save = async move {
        time::sleep_until(start + 18 * MS).await;
        let _map = saved.lock().hold(8 * MS).await;
        compute(7 * MS);
    };
    let steer = async move {
        for _ in 0..5 {
            cycle.next().await;
            let _map = map.lock().await;
            compute(MS);
        }
    };
    let tasks = [
        task::Builder::new().name("save").spawn_on(save, runtime.handle()),
        task::Builder::new().name("steer").spawn_on(steer, runtime.handle()),
    ];
    for task in tasks {
        runtime.block_on(task)?;
    }
    println!("\n{}\nwrote {}", runtime.metrics(), recording.finish()?.files[0].display());
    Ok(())
}

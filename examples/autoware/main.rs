//! The Autoware reference system on tokio and on presync, idle and beside busy background tasks.
//!
//! `graph.rs` has the table of nodes, and `on_presync.rs` turns it into tasks and topics.

mod callback;
#[path = "../support/compute.rs"]
mod compute;
mod graph;
mod on_presync;
mod on_tokio;
mod report;
mod system;

use std::time::{Duration, Instant};

use clap::Parser;
use indicatif::{ProgressBar, ProgressStyle};
use presync::{Builder, Preemption};

use callback::Callback;
use compute::compute;
use graph::ms;
use report::Row;

/// Every runtime gets this many cores, whatever the machine has.
const CORES: usize = 2;
const BUSY_TASKS: usize = 2;
const BUSY_POLL: Duration = ms(20);

/// Runs the Autoware reference system on tokio and on presync.
#[derive(Parser)]
struct Args {
    /// Print a JSON list of rows, in place of the table
    #[arg(long)]
    json: bool,
    /// The length of each row's run
    #[arg(long, default_value_t = 6, value_parser = clap::value_parser!(u64).range(2..=3600))]
    seconds: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Platform {
    Tokio,
    TokioSplit,
    Auto,
    AutoWithPauses,
    RealTime,
}

impl Platform {
    fn name(self) -> &'static str {
        match self {
            Self::Tokio => "tokio",
            Self::TokioSplit => "tokio-split",
            Self::Auto => "auto",
            Self::AutoWithPauses => "auto-pauses",
            Self::RealTime => "real-time",
        }
    }

    fn run(self, trial: Trial) -> Vec<Callback> {
        let run_on = |builder: Builder| on_presync::run(&builder.build().unwrap(), trial);
        match self {
            Self::Tokio => on_tokio::run(trial),
            Self::TokioSplit => on_tokio::run_split(trial),
            Self::Auto => run_on(presync()),
            Self::AutoWithPauses => run_on(presync().pause_by_signal(true)),
            Self::RealTime => run_on(presync().preemption(Preemption::RealTime)),
        }
    }
}

fn presync() -> Builder {
    Builder::new().worker_threads(CORES)
}

/// One run of the graph.
#[derive(Clone, Copy)]
struct Trial {
    /// All timers begin in phase, here.
    start: Instant,
    length: Duration,
    busy_tasks: usize,
}

impl Trial {
    fn releases(self, period: Duration) -> u32 {
        (self.length.as_nanos() / period.as_nanos()) as u32
    }

    async fn keep_busy<F: Future>(self, yield_now: fn() -> F) {
        while Instant::now() < self.start + self.length {
            compute(BUSY_POLL);
            yield_now().await;
        }
    }
}

fn main() {
    let args = Args::parse();
    system::confine(CORES);
    let mut platforms =
        vec![Platform::Tokio, Platform::TokioSplit, Platform::Auto, Platform::AutoWithPauses];
    match presync().preemption(Preemption::RealTime).build() {
        Ok(_) => platforms.push(Platform::RealTime),
        Err(error) => eprintln!("Leaving out real-time: {error}"),
    }

    let length = Duration::from_secs(args.seconds);
    let style = ProgressStyle::with_template("{bar:40} {pos}/{len} {elapsed} {msg}").unwrap();
    let bar = ProgressBar::new(2 * platforms.len() as u64).with_style(style);
    bar.enable_steady_tick(Duration::from_secs(1));
    let mut rows: Vec<Row> = Vec::new();
    for (busy_tasks, load) in [(0, "idle"), (BUSY_TASKS, "under stress")] {
        for &platform in &platforms {
            bar.set_message(format!("{}, {load}", platform.name()));
            let trial = Trial { start: Instant::now() + ms(100), length, busy_tasks };
            let before = system::process_time();
            let nodes = platform.run(trial);
            let used = system::process_time().zip(before).map(|(after, before)| after - before);
            rows.push(Row::new(platform, trial, &nodes, used));
            bar.inc(1);
        }
    }
    bar.finish_and_clear();

    if args.json {
        println!("{:#}", serde_json::Value::from_iter(rows.iter().map(Row::json)));
    } else {
        report::print_table(&rows);
    }
}

//! Resident memory for each idle task, measured in a fresh process.

use std::future::pending;
use std::process::Command;
use std::time::Duration;

use presync::Preemption;

use crate::markdown;
use crate::support::runtimes::{Tokio, start_presync};

const TASKS: usize = 500_000;
const HOUR: Duration = Duration::from_secs(3600);

fn resident() -> usize {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with("VmRSS")).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() * 1024
}

pub fn child(runtime: &str, task: &str) {
    let (tokio, presync) = (Tokio::start(), start_presync(Preemption::Auto));
    let before = resident();
    for count in 0..TASKS {
        match (runtime, task) {
            ("tokio", "empty") => drop(tokio.spawn(pending::<()>())),
            ("tokio", _) => drop(tokio.spawn(async { tokio::time::sleep(HOUR).await })),
            (_, "empty") => drop(presync.spawn_with_deadline(HOUR, pending::<()>())),
            _ => {
                drop(presync.spawn_with_deadline(HOUR, async { presync::time::sleep(HOUR).await }))
            }
        }
        if count % 1000 == 999 {
            // So that every task is polled, and the run queue stays small.
            std::thread::sleep(Duration::from_millis(2));
        }
    }
    print!("{}", (resident() - before) / TASKS);
}

pub fn table() -> String {
    let bytes = |runtime: &str, task: &str| -> usize {
        let output = Command::new(std::env::current_exe().unwrap())
            .args(["--memory-of", runtime, task])
            .output()
            .unwrap();
        String::from_utf8(output.stdout).unwrap().parse().unwrap()
    };
    let rows = [
        ("idle task, empty future", bytes("tokio", "empty"), bytes("presync", "empty")),
        ("idle task, in a sleep", bytes("tokio", "sleep"), bytes("presync", "sleep")),
        ("`Mutex<()>`", size_of::<tokio::sync::Mutex<()>>(), size_of::<presync::sync::Mutex<()>>()),
    ];
    let row = |(name, tokio, ours): (&str, usize, usize)| {
        format!("{name} | {tokio} | {ours} | {:.2}", ours as f64 / tokio as f64)
    };
    markdown("Bytes for | tokio | presync | presync over tokio", rows.map(row))
}

//! Measures every table in `docs/performance.md`, each peer in the same run. Linux only.
//!
//! `cargo bench --all-features --bench report -- [--write] [SECTION...]` prints the sections, and
//! with `--write` replaces them in that page.
#![allow(missing_docs)]

#[cfg(target_os = "linux")]
mod company;
#[cfg(target_os = "linux")]
mod latency;
mod locks;
#[cfg(target_os = "linux")]
mod memory;
mod overload;
mod pool;
mod scaling;
#[cfg(target_os = "linux")]
mod servers;
#[cfg(target_os = "linux")]
mod service;
#[cfg(target_os = "linux")]
mod setting;
#[cfg(target_os = "linux")]
mod sockets;
#[path = "../support/mod.rs"]
mod support;
mod throughput;
mod topics;

use std::time::{Duration, Instant};

/// A table's name in the page, and what measures it.
type Section = (&'static str, fn() -> String);

const SECTIONS: &[Section] = &[
    ("throughput", throughput::table),
    ("locks", locks::table),
    #[cfg(target_os = "linux")]
    ("cost", sockets::cost),
    #[cfg(target_os = "linux")]
    ("sockets", sockets::round_trips),
    ("timers", throughput::timers),
    #[cfg(target_os = "linux")]
    ("latency", latency::short_job),
    #[cfg(target_os = "linux")]
    ("long-job", latency::long_job),
    #[cfg(target_os = "linux")]
    ("company", company::table),
    ("topics", topics::table),
    ("overload", overload::table),
    #[cfg(target_os = "linux")]
    ("service", service::table),
    #[cfg(target_os = "linux")]
    ("servers", servers::table),
    ("pool", pool::table),
    #[cfg(target_os = "linux")]
    ("memory", memory::table),
    ("scaling", scaling::table),
    ("timeline", throughput::with_timeline),
];

fn main() {
    let arguments: Vec<String> =
        std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        #[cfg(target_os = "linux")]
        ["--memory-of", runtime, task] => return memory::child(runtime, task),
        #[cfg(target_os = "linux")]
        ["--busy"] => return setting::BusyProgram::child(),
        #[cfg(target_os = "linux")]
        ["--serve", kind, runtime] => return servers::child(kind, runtime),
        ["--repeat", runtime, workload] => return throughput::repeat(runtime, workload),
        _ => {}
    }
    let (write, wanted): (Vec<&String>, Vec<&String>) =
        arguments.iter().partition(|argument| *argument == "--write");
    let names: Vec<&str> = SECTIONS.iter().map(|section| section.0).collect();
    assert!(wanted.iter().all(|name| names.contains(&name.as_str())), "the sections are {names:?}");
    for (name, measure) in SECTIONS
        .iter()
        .filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name))
    {
        let table = measure();
        println!("{name}\n\n{table}");
        if !write.is_empty() {
            replace(name, &table);
        }
    }
}

fn replace(name: &str, table: &str) {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/performance.md");
    let (page, marker) = (std::fs::read_to_string(path).unwrap(), format!("<!-- {name} -->\n"));
    let (before, rest) = page.split_once(&marker).expect("the page has the section's marker");
    let after = &rest[rest.find("<!-- end -->").expect("the section has an end")..];
    std::fs::write(path, format!("{before}{marker}{table}{after}")).unwrap();
}

/// A Markdown table from a heading and rows whose cells are separated by ` | `.
fn markdown(heading: &str, rows: impl IntoIterator<Item = String>) -> String {
    let rule = "---|".repeat(heading.split(" | ").count());
    format!("| {heading} |\n|{rule}\n")
        + &rows.into_iter().map(|row| format!("| {row} |\n")).collect::<String>()
}

fn percentile<T: Copy + PartialOrd>(values: &[T], percent: usize) -> T {
    let mut sorted = values.to_vec();
    sorted.sort_by(|a, b| a.partial_cmp(b).unwrap());
    sorted[(sorted.len() * percent).div_ceil(100).max(1) - 1]
}

/// The processor time of all threads.
fn process_time() -> Duration {
    #[cfg(target_os = "linux")]
    return read(rustix::time::ClockId::ProcessCPUTime);
    #[cfg(not(target_os = "linux"))]
    Duration::ZERO
}

#[cfg(target_os = "linux")]
fn thread_time() -> Duration {
    read(rustix::time::ClockId::ThreadCPUTime)
}

#[cfg(target_os = "linux")]
fn read(clock: rustix::time::ClockId) -> Duration {
    rustix::time::clock_gettime(clock).try_into().unwrap()
}

/// Unlike `compute`, it takes longer if it has to share its core.
#[cfg(target_os = "linux")]
fn work(length: Duration) {
    let began = thread_time();
    while thread_time() - began < length {}
}

fn compute(length: Duration) {
    let began = Instant::now();
    while began.elapsed() < length {}
}

//! Any bytes must give an error, or a task set that can be simulated without a panic.
#![no_main]
#![allow(dead_code, unused_imports, reason = "it borrows parts of the command")]

#[path = "../../src/cli/input/mod.rs"]
mod input;
#[path = "../../src/cli/render/mod.rs"]
mod render;
#[path = "../../src/cli/time.rs"]
mod time;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok((set, _)) = input::parse(bytes, "", None) {
        let mut options = presync::sim::Options::default();
        options.until = set.tasks.iter().map(|task| task.period.unwrap_or(task.deadline) * 3).min();
        let _ = presync::sim::simulate(&set, &options);
    }
});

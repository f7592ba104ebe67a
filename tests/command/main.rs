//! The `presync` command, run as a process.

mod chains;
mod input;
mod oracles;
mod output;
mod profile;
mod room;
mod round_trip;
#[path = "../support/mod.rs"]
mod support;

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

struct Ran {
    status: i32,
    out: String,
    error: String,
}

impl Ran {
    fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("{}{}", self.out, self.error))
    }
}

/// Runs the command in the folder of example task sets.
fn presync(arguments: &str, input: impl AsRef<[u8]>) -> Ran {
    presync_with(&arguments.split(' ').collect::<Vec<_>>(), input)
}

fn presync_with(arguments: &[&str], input: impl AsRef<[u8]>) -> Ran {
    support::watchdog();
    let mut command = Command::new(env!("CARGO_BIN_EXE_presync"));
    command.args(arguments).current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples/tasksets"));
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // It may refuse the input without reading all of it.
    let _ = child.stdin.take().unwrap().write_all(input.as_ref());
    let output = child.wait_with_output().unwrap();
    let text = |bytes: Vec<u8>| String::from_utf8(bytes).unwrap();
    Ran {
        status: output.status.code().unwrap(),
        out: text(output.stdout),
        error: text(output.stderr),
    }
}

/// The finish times of one task's jobs, or of all jobs.
fn finishes(result: &Value, task: Option<&str>) -> Vec<Value> {
    let jobs = result["jobs"].as_array().unwrap().iter();
    jobs.filter(|job| task.is_none_or(|task| job["task"] == task))
        .map(|job| job["finish"].clone())
        .collect()
}

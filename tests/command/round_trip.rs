//! Real runs, from their timelines to task sets.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{say, scratch};
use crate::{Ran, presync, presync_with};

const SETS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/tasksets");

/// An example set in the schema of JSON and TOML, read without the command.
fn original(file: &Path) -> Value {
    let text: String = std::fs::read_to_string(file).unwrap();
    match file.extension().unwrap().to_str().unwrap() {
        "json" => serde_json::from_str(&text).unwrap(),
        "toml" => toml::from_str(&text).unwrap(),
        "txt" => original(&file.with_extension("json")),
        _ => {
            let mut rows = text.lines().map(|row| row.split(','));
            let keys = rows.next().unwrap();
            let tasks = rows.map(|row| Value::from_iter(keys.clone().zip(row)));
            json!({"processors": 1, "tasks": Value::from_iter(tasks)})
        }
    }
}

/// A time of `set`, in microseconds.
fn micros(time: &Value, set: &Value) -> Option<f64> {
    let text: String = time.as_str().map_or_else(|| time.to_string(), String::from);
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let number: f64 = number.parse().ok()?;
    Some(
        number
            * match unit {
                "us" => 1.0,
                "ms" => 1e3,
                "s" => 1e6,
                _ => micros(&set["tick"], set).unwrap_or(1e3),
            },
    )
}

/// A task's locks and unlocks, and its run and sleep before each and after the last.
fn outline(task: &Value, set: &Value) -> (Vec<Value>, Vec<[f64; 2]>) {
    let (mut changes, mut spans) =
        (Vec::new(), vec![[micros(&task["wcet"], set).unwrap_or(0.0), 0.0]]);
    for step in task["steps"].as_array().into_iter().flatten() {
        let span: &mut [f64; 2] = spans.last_mut().unwrap();
        span[0] += micros(&step["run"], set).unwrap_or(0.0);
        span[1] += micros(&step["sleep"], set).unwrap_or(0.0);
        if step["lock"].is_string() || step["unlock"].is_string() {
            changes.push(step.clone());
            spans.push([0.0; 2]);
        }
    }
    (changes, spans)
}

fn tasks(set: &Value) -> &[Value] {
    set["tasks"].as_array().unwrap()
}

fn inputs(task: &Value) -> Vec<&str> {
    let several = task["after"].as_array().into_iter().flatten();
    let mut names: Vec<&str> = several.chain([&task["after"]]).filter_map(Value::as_str).collect();
    names.sort_unstable();
    names
}

/// The first way in which `found` lacks the task `ours` of `set`.
fn compare(ours: &Value, set: &Value, found: &Value) -> Result<(), &'static str> {
    let check = |holds: bool, what: &'static str| if holds { Ok(()) } else { Err(what) };
    let theirs: &Value = tasks(found).iter().find(|it| it["name"] == ours["name"]).ok_or("name")?;
    let timed = tasks(set).iter().filter(|task| inputs(task).is_empty());
    let start: f64 =
        timed.map(|task| micros(&task["offset"], set).unwrap_or(0.0)).fold(f64::MAX, f64::min);
    let both = |key: &str| (micros(&ours[key], set), micros(&theirs[key], found));
    let (period, deadline, offset) = (both("period"), both("deadline"), both("offset"));
    check(period.0 == period.1 && inputs(ours) == inputs(theirs), "releases")?;
    check(deadline.0.or(period.0).is_none_or(|it| Some(it) == deadline.1), "deadline")?;
    check(offset.0.map_or(0.0, |it| it - start) == offset.1.unwrap_or(0.0), "offset")?;
    check(ours["announce"] == theirs["announce"], "claims")?;
    check(ours["chain"].is_null() || ours["chain"] == theirs["chain"], "chain")?;
    let (stated, tolerance) = both("tolerance");
    check(
        stated.is_none_or(|it| tolerance.is_some_and(|got| (0.25 * it..=it).contains(&got))),
        "tolerance",
    )?;

    let (ours, theirs) = (outline(ours, set), outline(theirs, found));
    check(ours.0 == theirs.0, "locks")?;
    ours.1.into_iter().zip(theirs.1).try_for_each(|([run, sleep], [ran, slept])| {
        // An unoptimised build adds to each run. A busy machine makes a sleep any amount longer.
        check((0.9 * run..1.3 * run + 1500.0).contains(&ran), "runs")?;
        check(slept >= 0.5 * sleep, "sleeps")
    })
}

/// Runs and profiles a set until each of its tasks has come back once, since any one run can be disturbed.
fn round_trip(file: &Path, trace: &str) {
    let set: Value = original(file);
    let mut left: Vec<&Value> = tasks(&set).iter().collect();
    let mut faults: Vec<String> = Vec::new();
    for length in ["250ms", "500ms", "1s", "500ms", "2s", "1s", "4s", "2s"] {
        let run: [&str; 7] =
            ["run", file.to_str().unwrap(), "--for", length, "--json", "--trace", trace];
        let report: Value = presync_with(&run, "").json();
        let profile: Ran = presync_with(&["profile", trace], "");
        assert!(
            profile.status == 0 && !profile.error.contains("earlier deadline"),
            "{}",
            profile.error
        );
        assert!(presync("run - --for 10ms", &profile.out).status < 2);
        let found: Value = toml::from_str(&profile.out).unwrap();
        assert!(
            found["processors"] == set["processors"] && tasks(&found).len() <= tasks(&set).len(),
            "{}",
            profile.out
        );

        faults.clear();
        left.retain(|task| {
            let Err(what) = compare(task, &set, &found) else { return false };
            // On a busy machine a late stage may never get a processor.
            let row: &Value =
                tasks(&report).iter().find(|row| row["task"] == task["name"]).unwrap();
            if inputs(task).is_empty() || !row["response"]["max"].is_null() {
                faults.push(format!("{what} of {} in\n{}", task["name"], profile.out));
            }
            true
        });
        if left.is_empty() {
            break;
        }
    }
    assert!(faults.is_empty(), "{}: {}", file.display(), faults[0]);
    assert!(2 * left.len() < tasks(&set).len(), "most of {} never ran", file.display());
}

#[test]
fn the_trace_of_each_example_set_gives_that_set_back() {
    let trace: PathBuf = scratch("round-trip").join("trace.json");
    for file in std::fs::read_dir(SETS).unwrap() {
        round_trip(&file.unwrap().path(), trace.to_str().unwrap());
    }
}

/// The three commands of `docs/proving.md`.
#[test]
fn the_control_loop_goes_from_a_run_to_a_proof() {
    let example: PathBuf =
        std::env::current_exe().unwrap().with_file_name("../examples/control_loop");
    if !example.exists() {
        return say("SKIPPED: run `cargo build --all-features --example control_loop`");
    }
    let trace: PathBuf = scratch("proving").join("trace.json");
    assert!(Command::new(example).arg("--trace").arg(&trace).output().unwrap().status.success());
    let profile: Ran = presync_with(&["profile", trace.to_str().unwrap()], "");
    let verdict: Ran = presync("analyze -", &profile.out);
    assert_eq!(
        verdict.status,
        i32::from(!verdict.out.contains("\nSchedulable")),
        "{}",
        verdict.error
    );

    let mut set: Value = toml::from_str(&profile.out).unwrap();
    let control: &Value = &tasks(&set)[0];
    let terms: Value = ["name", "period", "deadline", "announce"]
        .iter()
        .map(|&key| control[key].clone())
        .collect();
    assert_eq!(terms, json!(["control", "10ms", "3ms", true]));
    let logger: &Value = tasks(&set).iter().find(|task| task["name"] == "logger").unwrap();
    assert!(micros(&logger["period"], &set).unwrap() >= 1e6, "{logger}");
    let (changes, spans) = outline(logger, &set);
    assert_eq!(changes, [json!({"lock": "plant"}), json!({"unlock": "plant"})]);
    assert!(spans[1][0] >= 450.0 && spans[1][1] >= 2000.0, "{}", profile.out);

    // A busy machine stretches the times, and then there is rightly no proof. So cut them down to
    // what an idle one measures.
    for task in set["tasks"].as_array_mut().unwrap() {
        let steps: &mut Vec<Value> = task["steps"].as_array_mut().unwrap();
        for (key, time) in steps.iter_mut().flat_map(|step| step.as_object_mut().unwrap()) {
            let most: f64 = if key == "sleep" { 5500.0 } else { 500.0 };
            if let Some(micros) = micros(time, &Value::Null) {
                *time = format!("{}us", micros.min(most)).into();
            }
        }
    }
    let status = |set: &Value| presync("analyze -", set.to_string()).status;
    assert_eq!(status(&set), 0, "{set}");
    set["tasks"][0]["announce"] = false.into();
    assert_eq!(status(&set), 1, "{set}");
}

#[test]
fn a_run_reports_its_overhead_and_the_time_that_was_stolen() {
    let set: &str = "name,wcet,period\nbusy,20,40";
    let report: Value = presync("run - --for 200ms --json", set).json();
    if cfg!(target_os = "linux") {
        // The work itself is not overhead.
        let overhead: f64 = report["overhead"].as_f64().unwrap();
        assert!((0.0..15.0).contains(&overhead) && report["stolen"].is_number(), "{report}");
        let text: String = presync("run - --for 50ms", set).out;
        assert!(text.contains("Overhead: ") && text.contains("Stolen by the host: "), "{text}");
    }
}

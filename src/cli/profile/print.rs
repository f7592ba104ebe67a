//! A model as TOML.

use std::io::{self, Write};
use std::time::Duration;

use presync::taskset::{Step, Task};
use serde_json::Value;

use super::model::Model;
use super::remarks::Remarks;
use crate::render::inert;

const WIDTH: usize = 100;

pub fn toml(out: &mut dyn Write, Model { set, remarks, comments }: &Model) -> io::Result<()> {
    comment(out, remarks)?;
    writeln!(out, "\nprocessors = {}\ntick = {}", set.processors, time(set.tick))?;
    if let Some(patience) = set.patience {
        writeln!(
            out,
            "patience = {} # a lock's default; the timeline does not say",
            time(patience)
        )?;
    }
    for (task, remarks) in set.tasks.iter().zip(comments) {
        writeln!(out)?;
        comment(out, remarks)?;
        table(out, task)?;
    }
    Ok(())
}

fn comment(out: &mut dyn Write, Remarks { notes, warnings }: &Remarks) -> io::Result<()> {
    let warnings = warnings.iter().map(|warning| format!("WARNING: {warning}"));
    for remark in notes.iter().cloned().chain(warnings) {
        let mut line = String::from("#");
        for word in inert(&remark).split(' ') {
            if line.len() + word.len() >= WIDTH {
                writeln!(out, "{}", std::mem::replace(&mut line, "#  ".into()))?;
            }
            line.extend([" ", word]);
        }
        writeln!(out, "{line}")?;
    }
    Ok(())
}

fn table(out: &mut dyn Write, task: &Task) -> io::Result<()> {
    let after: Vec<String> = task.after.iter().map(|name| text(name)).collect();
    let keys: [(&str, Option<String>); 8] = [
        ("name", Some(text(&task.name))),
        ("after", (!after.is_empty()).then(|| format!("[{}]", after.join(", ")))),
        ("chain", task.chain.as_deref().map(text)),
        ("offset", (!task.offset.is_zero()).then(|| time(task.offset))),
        ("period", task.period.map(time)),
        ("deadline", Some(time(task.deadline))),
        ("announce", task.announce.then(|| "true".into())),
        ("tolerance", task.tolerance.map(time)),
    ];
    writeln!(out, "[[tasks]]")?;
    for (key, value) in keys {
        value.map_or(Ok(()), |value| writeln!(out, "{key} = {value}"))?;
    }
    writeln!(out, "steps = [")?;
    for step in &task.steps {
        let (key, value): (&str, String) = match step {
            Step::Run(length) => ("run", time(*length)),
            Step::Sleep(length) => ("sleep", time(*length)),
            Step::Lock(lock) => ("lock", text(lock)),
            Step::Unlock(lock) => ("unlock", text(lock)),
            Step::Join(other) => ("join", text(other)),
            _ => unreachable!("the model has no other steps"),
        };
        writeln!(out, "  {{ {key} = {value} }},")?;
    }
    writeln!(out, "]")
}

/// JSON's escapes are also TOML's, and inert text needs no others.
fn text(text: &str) -> String {
    Value::from(inert(text)).to_string()
}

/// In whole units, since a point can be taken to mark thousands.
fn time(time: Duration) -> String {
    match time.as_micros() {
        micros if micros % 1000 == 0 => format!("\"{}ms\"", micros / 1000),
        micros => format!("\"{micros}us\""),
    }
}

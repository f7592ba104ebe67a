//! `presync analyze`.

use std::io::{self, Write};
use std::time::Duration;

use presync::analysis::{Analysis, Options, analyze};
use presync::taskset::TaskSet;
use serde_json::{Value, json};

use crate::args::Analyze;
use crate::render::{self, cell, plural};
use crate::time::Ticks;
use crate::{Failure, Report};

pub fn command(args: Analyze) -> Result<Report, Failure> {
    let set = args.common.load()?;
    let mut options = Options::default();
    options.overhead = args.overhead.map_or(Duration::ZERO, |overhead| overhead.resolve(set.tick));
    options.order_lag = args.order_lag.map_or(Duration::ZERO, |lag| {
        lag.map_or(Options::RUNTIME_ORDER_LAG, |lag| lag.resolve(set.tick))
    });
    let analysis = analyze(&set, &options).map_err(|invalid| args.common.failure(invalid))?;
    let met = analysis.schedulable;
    let print = if args.common.json { print_json } else { print_text };
    Ok(Report { met, print: Box::new(move |out| print(out, &set, &analysis)) })
}

fn print_text(out: &mut dyn Write, set: &TaskSet, analysis: &Analysis) -> io::Result<()> {
    let (tasks, processors) =
        (plural(set.tasks.len(), "task"), plural(set.processors, "processor"));
    writeln!(
        out,
        "{tasks} on {processors}, utilisation {:.3}; times are in ticks of {:?}\n",
        analysis.utilisation, set.tick
    )?;
    let answers = analysis.tests.all().map(|(test, answer)| {
        vec![
            test.into(),
            answer
                .map_or("does not apply", |proved| if proved { "proved" } else { "not proved" })
                .into(),
        ]
    });
    render::table(out, &answers.collect::<Vec<_>>(), 2)?;
    writeln!(out)?;
    let mut rows =
        vec![["task", "demand", "blocking", "response", "deadline"].map(String::from).to_vec()];
    for (task, bounds) in set.tasks.iter().zip(&analysis.tasks) {
        let times = [Some(bounds.demand), bounds.blocking, bounds.response, Some(task.deadline)];
        rows.push(
            [render::label(&task.name)]
                .into_iter()
                .chain(times.map(|time| cell(time, set.tick)))
                .collect(),
        );
    }
    render::table(out, &rows, 1)?;
    match &analysis.reason {
        None => writeln!(out, "\nSchedulable: no job misses its deadline.")?,
        Some(reason) => writeln!(out, "\nNot proved: {}.", render::inert(reason))?,
    }
    match analysis.min_processors {
        Some(fewest) => writeln!(out, "It can be proved on {}.", plural(fewest, "processor")),
        None => writeln!(out, "More processors give no proof either."),
    }
}

fn print_json(out: &mut dyn Write, set: &TaskSet, analysis: &Analysis) -> io::Result<()> {
    let ticks = |time: Duration| Ticks::new(time, set.tick);
    let tasks = set.tasks.iter().zip(&analysis.tasks).map(|(task, bounds)| {
        json!({
            "task": task.name, "deadline": ticks(task.deadline), "demand": ticks(bounds.demand),
            "blocking": bounds.blocking.map(ticks), "response": bounds.response.map(ticks),
        })
    });
    let report = json!({
        "schedulable": analysis.schedulable, "tests": analysis.tests, "reason": analysis.reason,
        "processors": set.processors, "min_processors": analysis.min_processors, "utilisation": analysis.utilisation,
        "tick_ns": set.tick.as_nanos() as u64, "tasks": tasks.collect::<Value>(),
    });
    writeln!(out, "{report:#}")
}

//! `presync analyze`.

use std::io::{self, Write};
use std::time::Duration;

use presync::analysis::{Analysis, Options, analyze};
use presync::sim;
use presync::taskset::TaskSet;
use serde_json::{Value, json};

use crate::args::Analyze;
use crate::render::{self, lower_bound, plural, upper_bound};
use crate::time::Ticks;
use crate::trial::{Trial, describe_miss};
use crate::{Failure, Report, horizon};

pub fn command(args: Analyze) -> Result<Report, Failure> {
    let (set, doubt) = args.common.load_for_proof()?;
    let mut options = Options::default();
    options.overhead = args.overhead.map_or(Duration::ZERO, |overhead| overhead.resolve(set.tick));
    options.order_lag = args.order_lag.map_or(Duration::ZERO, |lag| {
        lag.map_or(Options::RUNTIME_ORDER_LAG, |lag| lag.resolve(set.tick))
    });
    let mut analysis = analyze(&set, &options).map_err(|invalid| args.common.failure(invalid))?;
    if let Some(miss) =
        (!analysis.schedulable && !analysis.refuted).then(|| find_miss(&set)).flatten()
    {
        let obstacle = analysis.reason.take().unwrap_or_default();
        analysis.reason = Some(format!("in simulation, {miss}. As for a proof, {obstacle}"));
        analysis.refuted = true;
    }
    if let Some(doubt) = doubt.filter(|_| analysis.schedulable) {
        analysis.reason = Some(format!("a proof would rest on a guess: {doubt}"));
        (analysis.schedulable, analysis.min_processors) = (false, None);
        analysis.tasks.iter_mut().for_each(|task| task.response = None);
    }
    let met = analysis.schedulable;
    let print = if args.common.json { print_json } else { print_text };
    Ok(Report { met, print: Box::new(move |out| print(out, &set, &analysis)) })
}

/// Simulates the set as it is written, for a fraction of a second.
fn find_miss(set: &TaskSet) -> Option<String> {
    let settled = set
        .tasks
        .iter()
        .map(|task| task.offset + 100 * task.deadline.max(task.period.unwrap_or_default()));
    let mut options = sim::Options::default();
    options.until =
        Some(horizon::affordable(set, settled.max()?.min(TaskSet::MAX_TIME), 200_000.0));
    Some(describe_miss(set, &Trial::run(set, options).ok()?.first_miss?))
}

fn in_words(test: &str) -> &str {
    match test {
        "gfb" => "Density bound",
        "bcl" => "Interference test",
        "bcl_iterative" => "Interference test, iterated",
        "rta" => "Response-time analysis",
        "baruah" => "Baruah's carry-in test",
        "qpa" => "Processor-demand analysis",
        "rta_locks" => "Response-time analysis with locks",
        other => other,
    }
}

fn print_text(out: &mut dyn Write, set: &TaskSet, analysis: &Analysis) -> io::Result<()> {
    let (tasks, processors) =
        (plural(set.tasks.len(), "task"), plural(set.processors, "processor"));
    writeln!(out, "{tasks} on {processors}, utilisation {:.3}\n", analysis.utilisation)?;
    let answers = analysis.tests.all().map(|(test, answer)| {
        vec![
            format!("{} ({test})", in_words(test)),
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
        let times = [Some(bounds.demand), bounds.blocking, bounds.response].map(upper_bound);
        rows.push(
            [render::label(&task.name)]
                .into_iter()
                .chain(times)
                .chain([lower_bound(Some(task.deadline))])
                .collect(),
        );
    }
    render::table(out, &rows, 1)?;
    match &analysis.reason {
        None => writeln!(out, "\nSchedulable: no job misses its deadline.")?,
        Some(reason) if analysis.refuted => {
            writeln!(out, "\nNot schedulable: {}.", render::inert(reason))?
        }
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
        "schedulable": analysis.schedulable, "refuted": analysis.refuted,
        "tests": analysis.tests, "reason": analysis.reason,
        "processors": set.processors, "min_processors": analysis.min_processors, "utilisation": analysis.utilisation,
        "tick_ns": set.tick.as_nanos() as u64, "tasks": tasks.collect::<Value>(),
    });
    writeln!(out, "{report:#}")
}

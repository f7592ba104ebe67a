//! `presync simulate`.

use std::io::{self, Write};
use std::time::Duration;

use presync::sim::{Options, simulate};
use presync::taskset::{Task, TaskSet};
use serde::Serialize;
use serde_json::{Value, json};

use crate::args::{Common, Protocol, Simulate};
use crate::chains::ChainSummary;
use crate::render::{self, Chart, plural};
use crate::summary::TaskSummary;
use crate::time::Ticks;
use crate::trial::Trial;
use crate::{Failure, Report, horizon};

/// A chart covers about this many steps at most, since it keeps a span for each.
const MOST_STEPS: f64 = 2e6;

pub fn command(args: Simulate) -> Result<Report, Failure> {
    let set = args.common.load()?;
    let mut options = Options::default();
    options.until = args.until.map(|until| until.resolve(set.tick));
    options.detail_until = window(&set, args.window.map(|window| window.resolve(set.tick)))?;
    options.protocol = args.protocol.into();
    let chosen = judge(&args.common, &set, options)?;
    let (met, options) = (chosen.is_on_time(), chosen.options);
    let run = |options: Options| {
        Trial::run(&set, options)
            .map(Trial::trimmed)
            .map_err(|invalid| args.common.failure(invalid))
    };

    let lists_its_jobs = args.common.json && !args.compare;
    let mut trials = vec![if lists_its_jobs { chosen } else { chosen.trimmed() }];
    if args.compare {
        let order = [Protocol::Fifo, Protocol::Inherit, Protocol::Presync]
            .map(presync::sim::Protocol::from);
        for protocol in order.into_iter().filter(|&protocol| protocol != options.protocol) {
            let mut options = options;
            options.protocol = protocol;
            trials.push(run(options)?);
        }
        trials.sort_by_key(|trial| {
            order.iter().position(|&protocol| protocol == trial.options.protocol)
        });
    }
    let last = trials.iter().map(|trial| trial.last).max().unwrap_or_default();
    let shown = options.detail_until.min(last).max(Duration::from_nanos(1));
    let mut panels: Vec<(Trial, Option<Trial>)> = Vec::new();
    for trial in trials {
        let wanted = !args.common.json || args.svg.is_some();
        let close_up = trial.around_first_miss(shown, set.tick).filter(|_| wanted).map(|part| {
            let mut options = trial.options;
            (options.detail_from, options.detail_until) = (part.start, part.end);
            // A deadlock is found only before the end.
            options.until = if trial.schedule.deadlock { options.until } else { Some(part.end) };
            run(options)
        });
        panels.push((trial, close_up.transpose()?));
    }

    if let Some(path) = &args.svg {
        args.common.check_output(path)?;
        std::fs::write(path, render::svg(&charts(&set, &panels, shown)))
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    let print = move |out: &mut dyn Write| {
        let trials: Vec<&Trial> = panels.iter().map(|panel| &panel.0).collect();
        match args.common.json {
            true => print_json(out, &set, &trials),
            false => print_text(out, &set, &trials, &charts(&set, &panels, shown)),
        }
    };
    Ok(Report { met, print: Box::new(print) })
}

/// Simulates, and sees to it that a lack of misses is not for lack of time.
fn judge(file: &Common, set: &TaskSet, mut options: Options) -> Result<Trial, Failure> {
    let mut trial = Trial::run(set, options).map_err(|invalid| file.failure(invalid))?;
    if !trial.is_on_time() {
        return Ok(trial);
    }
    let first_deadlines = trial.unjudged.iter().map(|&task| &set.tasks[task]);
    if let Some(needed) = first_deadlines.map(|task| task.offset + task.deadline).max() {
        let name = render::label(&set.tasks[trial.unjudged[0]].name);
        let short = format!("the horizon is too short to judge any job of task {name:?}");
        let is_default = options.until.or(set.horizon).is_none();
        (options.until, trial) = (Some(needed), trial.trimmed());
        match is_default.then(|| Trial::run(set, options)) {
            Some(Ok(longer)) => {
                file.remark(format!(
                    "note: simulated {}, to reach every task's first deadline",
                    render::time(needed)
                ));
                trial = longer;
            }
            _ => file
                .remark(format!("warning: {short}; that takes --until {}", render::time(needed))),
        }
    }
    if trial.misses == 0 && horizon::utilisation(set) > set.processors as f64 + 1e-12 {
        file.remark("warning: the horizon is too short: the tasks ask for more than the processors give, so a miss comes later");
    }
    Ok(trial)
}

/// By default a few periods, and at least up to every task's first deadline.
fn window(set: &TaskSet, asked: Option<Duration>) -> Result<Duration, Failure> {
    let latest = |of: fn(&Task) -> Duration| -> Duration {
        set.tasks.iter().map(|task| task.offset + of(task)).max().unwrap_or_default()
    };
    let wanted: Duration = match (asked, set.tasks.iter().filter_map(|task| task.period).min()) {
        (Some(Duration::ZERO), _) => return Err("--window must be more than zero".into()),
        (Some(asked), _) => asked,
        (None, Some(fastest)) => {
            let slowest = latest(|task| task.deadline.max(task.period.unwrap_or_default()) * 4);
            slowest.min(fastest * 12).max(latest(|task| task.deadline))
        }
        (None, None) => TaskSet::MAX_TIME,
    };
    Ok(horizon::affordable(set, wanted, MOST_STEPS))
}

fn charts<'a>(
    set: &'a TaskSet,
    panels: &'a [(Trial, Option<Trial>)],
    shown: Duration,
) -> Vec<Chart<'a>> {
    let of_panel = |(trial, close_up): &'a (Trial, Option<Trial>)| {
        [trial.chart(set, shown)]
            .into_iter()
            .chain(close_up.as_ref().map(|trial| trial.close_up(set)))
    };
    panels.iter().flat_map(of_panel).collect()
}

fn print_text(
    out: &mut dyn Write,
    set: &TaskSet,
    trials: &[&Trial],
    charts: &[Chart<'_>],
) -> io::Result<()> {
    writeln!(
        out,
        "{} on {}\n",
        plural(set.tasks.len(), "task"),
        plural(set.processors, "processor")
    )?;
    for chart in charts {
        writeln!(out, "{}\n{}", chart.heading().join("\n"), render::gantt(chart))?;
    }
    writeln!(out, "{}\n", render::gantt_key(charts))?;
    let mut rows: Vec<Vec<String>> =
        vec![["task", "protocol"].into_iter().chain(Trial::FIGURES).map(String::from).collect()];
    for (index, task) in set.tasks.iter().enumerate() {
        for trial in trials {
            let names = [render::label(&task.name), trial.options.protocol.to_string()];
            rows.push([&names[..], &trial.figures[index]].concat());
        }
    }
    render::table(out, &rows, 2)?;
    if trials[0].chains.is_empty() {
        return Ok(());
    }
    let chains = trials.iter().map(|trial| (trial.options.protocol.to_string(), &*trial.chains));
    writeln!(out, "\nA stage's times count from its origin.")?;
    render::table(out, &ChainSummary::table("protocol", &chains.collect::<Vec<_>>(), set.tick), 2)
}

fn print_json(out: &mut dyn Write, set: &TaskSet, trials: &[&Trial]) -> io::Result<()> {
    #[derive(Serialize)]
    struct Job<'a> {
        task: &'a str,
        release: Ticks,
        deadline: Ticks,
        finish: Option<Ticks>,
        waited: Ticks,
    }

    let ticks = |time: Duration| Ticks::new(time, set.tick);
    let compared = trials.len() > 1;
    for (at, trial) in trials.iter().enumerate() {
        // A trimmed one is run again, so that only one protocol's jobs are in memory at a time.
        let again = (trial.schedule.jobs.len() < trial.jobs)
            .then(|| simulate(set, &trial.options).expect("it has run before"));
        let schedule = again.as_ref().unwrap_or(&trial.schedule);
        let protocol = trial.options.protocol.to_string();
        if compared {
            write!(out, "{}\"{protocol}\":", if at == 0 { "{" } else { ",\n" })?;
        }
        // Written job by job: there may be millions.
        write!(out, "{{\"deadlock\":{},\"jobs\":[", schedule.deadlock)?;
        for (at, job) in schedule.jobs.iter().enumerate() {
            out.write_all(if at == 0 { b"\n" } else { b",\n" })?;
            let (release, deadline, waited) =
                (ticks(job.release), ticks(job.deadline), ticks(job.waited));
            let task = &set.tasks[job.task].name;
            serde_json::to_writer(
                &mut *out,
                &Job { task, release, deadline, finish: job.finish.map(ticks), waited },
            )?;
        }
        let summaries = TaskSummary::of(schedule, set.tasks.len());
        let tasks = set.tasks.iter().zip(summaries).map(|(task, summary)| {
            let mut summary = summary.json(set.tick);
            summary["task"] = task.name.as_str().into();
            summary
        });
        let mut summary = json!({
            "protocol": protocol, "processors": set.processors, "tick_ns": set.tick.as_nanos() as u64, "end": ticks(schedule.end),
            "jobs": schedule.jobs.len(), "misses": schedule.misses(), "tasks": tasks.collect::<Value>(),
        });
        if !trial.chains.is_empty() {
            summary["chains"] = trial.chains.iter().map(|chain| chain.json(set.tick)).collect();
        }
        write!(out, "\n],\"summary\":{summary}}}")?;
    }
    writeln!(out, "{}", if compared { "}" } else { "" })
}

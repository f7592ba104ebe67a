//! `presync simulate`.

use std::io::{self, Write};
use std::time::Duration;

use presync::sim::{Options, Schedule, simulate};
use presync::taskset::TaskSet;
use serde::Serialize;
use serde_json::{Value, json};

use crate::args::{Protocol, Simulate};
use crate::render::{self, Chart, cell, plural};
use crate::summary::TaskSummary;
use crate::time::Ticks;
use crate::{Failure, Report};

/// A chart covers at most this many periods of the fastest task.
const MOST_PERIODS: u32 = 1000;

pub fn command(args: Simulate) -> Result<Report, Failure> {
    let set = args.common.load()?;
    let mut options = Options::default();
    options.until = args.until.map(|until| until.resolve(set.tick));
    options.detail_until = window(&set, args.window.map(|window| window.resolve(set.tick)))?;
    let protocols = if args.compare {
        vec![Protocol::Fifo, Protocol::Inherit, Protocol::Presync]
    } else {
        vec![args.protocol]
    };
    let (mut runs, mut met) = (Vec::new(), false);
    for protocol in protocols {
        options.protocol = protocol.into();
        let schedule = simulate(&set, &options).map_err(|invalid| args.common.failure(invalid))?;
        met |= protocol == args.protocol && schedule.misses() == 0;
        runs.push((options.protocol.to_string(), schedule));
    }
    let last = runs.iter().flat_map(|(_, run)| {
        run.jobs.iter().filter(|job| job.missed).map(|job| job.deadline).chain([run.end])
    });
    let window =
        options.detail_until.min(last.max().unwrap_or_default()).max(Duration::from_nanos(1));
    if let Some(path) = &args.svg {
        args.common.check_output(path)?;
        let picture = render::svg(&charts(&set, &runs, window));
        std::fs::write(path, picture)
            .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    let print = move |out: &mut dyn Write| match args.common.json {
        true => print_json(out, &set, &runs),
        false => print_text(out, &set, &charts(&set, &runs, window)),
    };
    Ok(Report { met, print: Box::new(print) })
}

fn window(set: &TaskSet, asked: Option<Duration>) -> Result<Duration, Failure> {
    let fastest = set.tasks.iter().filter_map(|task| task.period).min();
    let slowest = set
        .tasks
        .iter()
        .map(|task| task.offset + task.deadline.max(task.period.unwrap_or_default()) * 4)
        .max();
    match (asked, fastest) {
        (Some(Duration::ZERO), _) => Err("--window must be more than zero".into()),
        (Some(asked), fastest) => {
            Ok(fastest.map_or(asked, |period| asked.min(period * MOST_PERIODS)))
        }
        (None, Some(period)) => Ok(slowest.unwrap_or_default().min(period * 12)),
        (None, None) => Ok(TaskSet::MAX_TIME),
    }
}

fn charts<'a>(
    set: &'a TaskSet,
    runs: &'a [(String, Schedule)],
    window: Duration,
) -> Vec<Chart<'a>> {
    runs.iter().map(|(protocol, schedule)| Chart { set, protocol, schedule, window }).collect()
}

fn print_text(out: &mut dyn Write, set: &TaskSet, charts: &[Chart<'_>]) -> io::Result<()> {
    writeln!(
        out,
        "{} on {}; times are in ticks of {:?}\n",
        plural(set.tasks.len(), "task"),
        plural(set.processors, "processor"),
        set.tick
    )?;
    for chart in charts {
        writeln!(out, "{}\n{}", chart.title(), render::gantt(chart))?;
    }
    writeln!(out, "{}\n", render::GANTT_KEY)?;
    let head = [
        "task",
        "protocol",
        "jobs",
        "misses",
        "max response",
        "mean wait",
        "max wait",
        "mean jitter",
        "max jitter",
    ];
    let mut rows = vec![head.map(String::from).to_vec()];
    let summaries: Vec<_> =
        charts.iter().map(|chart| TaskSummary::of(chart.schedule, set.tasks.len())).collect();
    for (index, task) in set.tasks.iter().enumerate() {
        for (chart, summaries) in charts.iter().zip(&summaries) {
            let TaskSummary { jobs, misses, response, jitter, wait } = &summaries[index];
            let times = [
                response.percentile(100),
                wait.mean(),
                wait.percentile(100),
                jitter.mean(),
                jitter.percentile(100),
            ];
            let counts = [
                render::label(&task.name),
                chart.protocol.into(),
                jobs.to_string(),
                misses.to_string(),
            ];
            rows.push(counts.into_iter().chain(times.map(|time| cell(time, set.tick))).collect());
        }
    }
    render::table(out, &rows, 2)
}

fn print_json(out: &mut dyn Write, set: &TaskSet, runs: &[(String, Schedule)]) -> io::Result<()> {
    #[derive(Serialize)]
    struct Job<'a> {
        task: &'a str,
        release: Ticks,
        deadline: Ticks,
        finish: Option<Ticks>,
        waited: Ticks,
    }

    let ticks = |time: Duration| Ticks::new(time, set.tick);
    let compared = runs.len() > 1;
    for (at, (protocol, schedule)) in runs.iter().enumerate() {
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
        let summary = json!({
            "protocol": protocol, "processors": set.processors, "tick_ns": set.tick.as_nanos() as u64, "end": ticks(schedule.end),
            "jobs": schedule.jobs.len(), "misses": schedule.misses(), "tasks": tasks.collect::<Value>(),
        });
        write!(out, "\n],\"summary\":{summary}}}")?;
    }
    writeln!(out, "{}", if compared { "}" } else { "" })
}

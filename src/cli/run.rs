//! `presync run`.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use presync::sim::{Options, Protocol, simulate};
use presync::sync::topic::{Chain, ChainStats};
use presync::taskset::TaskSet;
use presync::taskset::plan::Plan;
use presync::taskset::script::{Locks, Script};
use presync_sync::__host::{Time, now};
use serde_json::{Value, json};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::args::{Run, Runtime};
use crate::chains::ChainSummary;
use crate::noise::{Meter, Noise};
use crate::render::{self, cell, plural};
use crate::stages::{Measurements, OnPresync, OnTokio};
use crate::summary::{Samples, TaskSummary};
use crate::time::Ticks;
use crate::{Failure, Report, horizon, tell};

/// Each processor is a thread, and has standby threads.
const MAX_WORKERS: usize = 256;
/// For every task to take on its first deadline and claims.
const LEAD: Duration = Duration::from_millis(20);

struct Outcome {
    set: TaskSet,
    runtime: &'static str,
    /// The rules that the prediction is for.
    protocol: Protocol,
    length: Duration,
    interrupted: bool,
    /// How much of the run the prediction is for.
    predicted_length: Duration,
    predicted: Figures,
    measured: Figures,
    noise: Noise,
}

struct Figures {
    tasks: Vec<TaskSummary>,
    chains: Vec<ChainSummary>,
}

pub fn command(args: Run) -> Result<Report, Failure> {
    let set = args.common.load()?;
    let length = args.duration.resolve(set.tick);
    let (runtime, protocol) = match args.runtime {
        Runtime::Presync => ("presync", Protocol::Presync),
        Runtime::Tokio if args.trace.is_some() => {
            return Err("--trace records presync's events, so it needs --runtime presync".into());
        }
        Runtime::Tokio => ("tokio", Protocol::Fifo),
    };
    if length.is_zero() {
        return Err("--for must be more than zero".into());
    } else if set.processors > MAX_WORKERS {
        return Err(args
            .common
            .failure(format!("a real run can have {MAX_WORKERS} processors at most")));
    }
    let predict = |length: Duration| {
        let mut options = Options::default();
        // The results of a long run must not wait for a simulation of all of it.
        let until = horizon::affordable(&set, length, 2e6);
        (options.protocol, options.until) = (protocol, Some(until));
        let schedule = simulate(&set, &options).map_err(|invalid| args.common.failure(invalid))?;
        let tasks = TaskSummary::of(&schedule, set.tasks.len());
        let chains = ChainSummary::of(&set, &tasks, &schedule);
        Ok::<_, Failure>((until, Figures { tasks, chains }))
    };
    // A set that is past the simulator's limits is refused before it runs.
    let beginning = predict(Duration::from_nanos(1))?;
    if let Some(cores) =
        std::thread::available_parallelism().ok().filter(|cores| cores.get() < set.processors)
    {
        tell(&format!(
            "the set has {} processors and this machine {cores}, so expect worse than predicted",
            set.processors
        ));
    }
    args.trace.iter().try_for_each(|path| args.common.check_output(path))?;
    let (measured, ran, noise) = measure(&args, &set, length).map_err(|error| error.to_string())?;

    let met = measured.tasks.iter().all(|task| task.misses == 0)
        && measured.chains.iter().all(|chain| chain.misses == 0);
    let (predicted_length, predicted) = predict(ran).unwrap_or(beginning);
    let (length, interrupted) = (ran, ran < length);
    let outcome = Outcome {
        set,
        runtime,
        protocol,
        length,
        interrupted,
        predicted_length,
        predicted,
        measured,
        noise,
    };
    let print = if args.common.json { print_json } else { print_text };
    Ok(Report { met, print: Box::new(move |out| print(out, &outcome)) })
}

/// Also returns how long it was let run, and what disturbed it.
fn measure(args: &Run, set: &TaskSet, length: Duration) -> io::Result<(Figures, Duration, Noise)> {
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        // The second one ends the process.
        signal_hook::flag::register_conditional_default(signal, Arc::clone(&stop))?;
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }
    let plan = Plan::new(set).expect("validated on loading");
    let measurements = Measurements::new(&plan);
    let timeline = args.trace.as_ref().map(presync::timeline::init).transpose()?;
    let meter: Meter = Meter::start();
    let (start, ran, counts): (Time, Duration, Vec<ChainStats>) = match args.runtime {
        Runtime::Presync => {
            let runtime = presync::Builder::new()
                .worker_threads(set.processors)
                .preemption(args.preemption.into())
                // The prediction gives every job a whole core, and these make no call to interrupt.
                .pause_by_signal(true)
                .background_share(0.0)
                .build()?;
            let (stage, start) =
                (OnPresync(Locks::new(&plan), Arc::clone(&measurements)), now() + LEAD);
            let script = Script::new(plan, stage, start, start + length);
            let spawn = |(index, task): (usize, &presync::taskset::Task)| {
                presync::task::Builder::new()
                    .name(&task.name)
                    .spawn_on(Arc::clone(&script).run(index), runtime.handle())
            };
            let tasks: Vec<_> = set.tasks.iter().enumerate().map(spawn).collect();
            (
                start,
                wait(start, length, &stop, || tasks.iter().all(presync::JoinHandle::is_finished)),
                script.chains().iter().map(Chain::stats).collect(),
            )
        }
        Runtime::Tokio => {
            let runtime = tokio::runtime::Builder::new_multi_thread()
                .worker_threads(set.processors)
                .enable_all()
                .build()?;
            let (stage, start) = (
                OnTokio(
                    plan.locks.iter().map(|_| Arc::default()).collect(),
                    Arc::clone(&measurements),
                ),
                now() + LEAD,
            );
            let script = Script::new(plan, stage, start, start + length);
            let tasks: Vec<_> = (0..set.tasks.len())
                .map(|index| runtime.spawn(Arc::clone(&script).run(index)))
                .collect();
            (
                start,
                wait(start, length, &stop, || {
                    tasks.iter().all(tokio::task::JoinHandle::is_finished)
                }),
                script.chains().iter().map(Chain::stats).collect(),
            )
        }
    };
    if let Some(dropped @ 1..) =
        timeline.map(presync::timeline::Guard::finish).transpose()?.map(|summary| summary.dropped)
    {
        tell(&format!(
            "the trace lacks {dropped} events that came faster than they could be written"
        ));
    }
    let measured: Vec<TaskSummary> = measurements.close(start + ran);
    let noise: Noise = meter.stop(measurements.work(), measured.iter().map(|task| task.jobs).sum());
    let chains = ChainSummary::all(set, &measured, counts.iter().map(|it| (it.misses, it.lost)));
    Ok((Figures { tasks: measured, chains }, ran, noise))
}

/// Shows progress on a terminal until the time is up or `done`, and returns `length`. On
/// `stop`, it returns the time until then.
fn wait(start: Time, length: Duration, stop: &AtomicBool, done: impl Fn() -> bool) -> Duration {
    let style =
        ProgressStyle::with_template("running {wide_bar} {percent:>3}%").expect("a valid template");
    let (bar, end) =
        (ProgressBar::new(length.as_millis() as u64).with_style(style), start + length);
    while now() < end && !done() && !stop.load(Relaxed) {
        std::thread::sleep(end.since(now()).min(Duration::from_millis(100)));
        bar.set_position(now().since(start).as_millis() as u64);
    }
    bar.finish_and_clear();
    let elapsed = Duration::from_millis(now().since(start).as_millis() as u64);
    if stop.load(Relaxed) { elapsed.min(length) } else { length }
}

fn print_text(out: &mut dyn Write, outcome: &Outcome) -> io::Result<()> {
    let Outcome {
        set,
        runtime,
        protocol,
        length,
        interrupted,
        predicted_length,
        predicted,
        measured,
        noise,
    } = outcome;
    let how_long = if *interrupted { "Interrupted after" } else { "Up to" };
    let workers = plural(set.processors, "worker");
    writeln!(out, "{how_long} {length:?} on {runtime} with {workers}; times are p50/p99/max.")?;
    let part = if predicted_length < length {
        format!(", over the first {predicted_length:?}")
    } else {
        String::new()
    };
    writeln!(out, "The prediction is for ideal EDF with {protocol} locks{part}.\n")?;
    let mut rows = vec![
        ["task", "", "jobs", "misses", "response", "jitter", "wait"].map(String::from).to_vec(),
    ];
    let spread = |samples: &Samples| {
        [50, 99, 100].map(|percent| cell(samples.percentile(percent), set.tick)).join("/")
    };
    for (index, task) in set.tasks.iter().enumerate() {
        for (source, summary) in
            [("predicted", &predicted.tasks[index]), ("measured", &measured.tasks[index])]
        {
            let TaskSummary { jobs, misses, response, jitter, wait } = summary;
            let counts =
                [render::label(&task.name), source.into(), jobs.to_string(), misses.to_string()];
            rows.push(counts.into_iter().chain([response, jitter, wait].map(spread)).collect());
        }
    }
    render::table(out, &rows, 2)?;
    if !measured.chains.is_empty() {
        let sources =
            [("predicted".into(), &*predicted.chains), ("measured".into(), &*measured.chains)];
        writeln!(out)?;
        render::table(out, &ChainSummary::table("", &sources, set.tick), 2)?;
    }
    noise.print(out)
}

fn print_json(out: &mut dyn Write, outcome: &Outcome) -> io::Result<()> {
    let Outcome { set, runtime, predicted, measured, .. } = outcome;
    let tasks = set.tasks.iter().zip(measured.tasks.iter().zip(&predicted.tasks)).map(
        |(task, (measured, predicted))| {
            let mut entry = measured.json(set.tick);
            (entry["task"], entry["predicted"]) =
                (task.name.as_str().into(), predicted.json(set.tick));
            entry
        },
    );
    let ticks = |time: Duration| Ticks::new(time, set.tick);
    let mut report = json!({
        "runtime": runtime, "processors": set.processors, "tick_ns": set.tick.as_nanos() as u64,
        "length": ticks(outcome.length), "predicted_length": ticks(outcome.predicted_length),
        "stolen": outcome.noise.stolen.map(ticks), "overhead": outcome.noise.overhead.map(ticks),
        "interrupted": outcome.interrupted, "tasks": tasks.collect::<Value>(),
    });
    if !measured.chains.is_empty() {
        let chains = measured.chains.iter().zip(&predicted.chains).map(|(measured, predicted)| {
            let mut entry = measured.json(set.tick);
            entry["predicted"] = predicted.json(set.tick);
            entry
        });
        report["chains"] = chains.collect();
    }
    writeln!(out, "{report:#}")
}

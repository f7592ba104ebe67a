//! `presync analyze`.

use std::io::{self, Write};
use std::time::Duration;

use presync::analysis::{Analysis, Change, Options, Remedy, Room, analyze, remedy, room};
use presync::sim;
use presync::taskset::{Task, TaskSet};
use serde_json::{Value, json};

use crate::args::Analyze;
use crate::render::{self, lower_bound, plural, upper_bound};
use crate::time::Ticks;
use crate::trial::{Trial, describe_miss};
use crate::{Failure, Report, horizon};

/// What is searched for once the verdict is known.
enum Advice {
    Room(Room),
    Remedy(Remedy),
    /// No change would get a proof for a set that was read by a guess.
    Withheld,
}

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
    let is_guessed: bool = doubt.is_some();
    if let Some(doubt) = doubt.filter(|_| analysis.schedulable) {
        analysis.reason = Some(format!("a proof would rest on a guess: {doubt}"));
        (analysis.schedulable, analysis.min_processors, analysis.release_grid) =
            (false, None, None);
        analysis.tasks.iter_mut().for_each(|task| task.response = None);
        analysis.chains.iter_mut().for_each(|chain| chain.latency = None);
    }
    let met = analysis.schedulable;
    let advice = match met {
        _ if is_guessed => Ok(Advice::Withheld),
        true => room(&set, &options).map(Advice::Room),
        false => remedy(&set, &options).map(Advice::Remedy),
    };
    let advice: Advice = advice.map_err(|invalid| args.common.failure(invalid))?;
    let print = if args.common.json { print_json } else { print_text };
    Ok(Report { met, print: Box::new(move |out| print(out, &set, &analysis, &advice)) })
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
        "rta_chains" => "Response-time analysis along chains",
        other => other,
    }
}

fn print_text(
    out: &mut dyn Write,
    set: &TaskSet,
    analysis: &Analysis,
    advice: &Advice,
) -> io::Result<()> {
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
    print_chains(out, analysis)?;
    match &analysis.reason {
        None => writeln!(out, "\nSchedulable: no job misses its deadline.")?,
        Some(reason) if analysis.refuted => {
            writeln!(out, "\nNot schedulable: {}.", render::inert(reason))?
        }
        Some(reason) => writeln!(out, "\nNot proved: {}.", render::inert(reason))?,
    }
    if let Some(grid) = analysis.release_grid {
        let grid: String = render::time(grid);
        writeln!(
            out,
            "The proof needs every release to fall on a multiple of {grid}. For releases at any instant, set the tick to 1ns."
        )?;
    }
    match analysis.min_processors {
        Some(fewest) => writeln!(out, "It can be proved on {}.", plural(fewest, "processor"))?,
        None if matches!(advice, Advice::Withheld) => {}
        None => writeln!(out, "More processors give no proof either.")?,
    }
    match advice {
        Advice::Room(room) => print_room(out, set, room),
        Advice::Remedy(remedy) => print_remedy(out, set, remedy),
        Advice::Withheld => Ok(()),
    }
}

fn print_chains(out: &mut dyn Write, analysis: &Analysis) -> io::Result<()> {
    if analysis.chains.is_empty() {
        return Ok(());
    }
    let mut rows: Vec<Vec<String>> =
        vec![["chain", "latency", "deadline"].map(String::from).to_vec()];
    rows.extend(analysis.chains.iter().map(|chain| {
        vec![
            render::label(&chain.name),
            upper_bound(chain.latency),
            lower_bound(Some(chain.deadline)),
        ]
    }));
    writeln!(out)?;
    render::table(out, &rows, 1)
}

fn percent(thousandths: u128) -> String {
    format!("{}.{}%", thousandths / 10, thousandths % 10)
}

fn print_room(out: &mut dyn Write, set: &TaskSet, room: &Room) -> io::Result<()> {
    let mut rows: Vec<Vec<String>> =
        vec![["task", "run time", "room", ""].map(String::from).to_vec()];
    for (task, &more) in set.tasks.iter().zip(&room.tasks) {
        let (Some(more), running) = (more, task.run_time()) else { continue };
        let part: String = percent(more.as_nanos() * 1000 / running.as_nanos());
        rows.push(vec![
            render::label(&task.name),
            lower_bound(Some(running)),
            lower_bound(Some(more)),
            part,
        ]);
    }
    if rows.len() > 1 {
        writeln!(out, "\nIt is still proved if any one task runs longer by its room:\n")?;
        render::table(out, &rows, 1)?;
    }
    writeln!(out)?;
    if let Some(together) = room.together {
        let part: String = percent((together * 1000.0).round() as u128);
        writeln!(out, "All run times together could grow by {part}.")?;
    }
    if room.cut_short {
        writeln!(
            out,
            "The search for room was cut short at its limit of work, so there may be more."
        )?;
    }
    Ok(())
}

/// A change's kind as in the JSON, its task and lock, and the times before and after it.
fn parts(change: &Change) -> Option<(&'static str, usize, Option<&str>, [Duration; 2])> {
    Some(match *change {
        Change::RunTime { task, from, to } => ("run_time", task, None, [from, to]),
        Change::Section { task, ref lock, from, to } => ("section", task, Some(lock), [from, to]),
        Change::Deadline { task, from, to } => ("deadline", task, None, [from, to]),
        Change::Period { task, from, to } => ("period", task, None, [from, to]),
        _ => return None,
    })
}

fn describe(set: &TaskSet, change: &Change) -> String {
    let Some((kind, task, lock, [from, to])) = parts(change) else {
        let mut changed: TaskSet = set.clone();
        change.apply(&mut changed);
        return format!(
            "use {} instead of {}",
            plural(changed.processors, "processor"),
            set.processors
        );
    };
    let task: &Task = &set.tasks[task];
    let what: String = match lock {
        Some(lock) => format!("longest section on {lock:?}"),
        None if kind == "period" && task.deadline == from => "period and deadline".into(),
        None => kind.replace('_', " "),
    };
    let (verb, from, to) =
        (if to < from { "shorten" } else { "lengthen" }, render::time(from), render::time(to));
    format!("{verb} the {what} of task {:?} from {from} to {to}", task.name)
}

fn print_remedy(out: &mut dyn Write, set: &TaskSet, remedy: &Remedy) -> io::Result<()> {
    match &remedy.change {
        Some(change) => {
            let change: String = render::inert(&describe(set, change));
            writeln!(out, "The smallest single change found to prove it: {change}.")?;
        }
        None => writeln!(out, "No single change was found to prove it.")?,
    }
    if remedy.cut_short {
        writeln!(out, "The search for a change was cut short at its limit of work.")?;
    }
    Ok(())
}

fn change_json(set: &TaskSet, change: &Change) -> Value {
    if let Change::Processors { from, to } = change {
        return json!({"kind": "processors", "task": null, "lock": null, "from": from, "to": to});
    }
    json!(parts(change).map(|(kind, task, lock, times)| {
        let [from, to] = times.map(|time| Ticks::new(time, set.tick));
        json!({"kind": kind, "task": set.tasks[task].name, "lock": lock, "from": from, "to": to})
    }))
}

fn print_json(
    out: &mut dyn Write,
    set: &TaskSet,
    analysis: &Analysis,
    advice: &Advice,
) -> io::Result<()> {
    let ticks = |time: Duration| Ticks::new(time, set.tick);
    let (room, change, cut_short): (Option<&Room>, Option<&Change>, bool) = match advice {
        Advice::Room(room) => (Some(room), None, room.cut_short),
        Advice::Remedy(remedy) => (None, remedy.change.as_ref(), remedy.cut_short),
        Advice::Withheld => (None, None, false),
    };
    let tasks = set.tasks.iter().zip(&analysis.tasks).enumerate().map(|(at, (task, bounds))| {
        json!({
            "task": task.name, "deadline": ticks(task.deadline), "demand": ticks(bounds.demand),
            "blocking": bounds.blocking.map(ticks), "response": bounds.response.map(ticks),
            "room": room.and_then(|room| room.tasks[at]).map(ticks),
        })
    });
    let chains = analysis.chains.iter().map(|chain| {
        json!({"chain": chain.name, "deadline": ticks(chain.deadline), "latency": chain.latency.map(ticks)})
    });
    let report = json!({
        "chains": chains.collect::<Value>(),
        "schedulable": analysis.schedulable, "refuted": analysis.refuted,
        "tests": analysis.tests, "reason": analysis.reason,
        "processors": set.processors, "min_processors": analysis.min_processors, "utilisation": analysis.utilisation,
        "tick_ns": set.tick.as_nanos() as u64, "tasks": tasks.collect::<Value>(),
        "release_grid": analysis.release_grid.map(ticks), "room": room.and_then(|room| room.together),
        "change": change.map(|change| change_json(set, change)), "search_cut_short": cut_short,
    });
    writeln!(out, "{report:#}")
}

//! A schedule as rows of characters: two rows for each task.

use std::fmt::Write;
use std::ops::Range;
use std::time::Duration;

use presync::sim::Activity;
use presync_sync::__host::from_nanos;

use super::{Chart, MOST_ROWS, label, round_step};

const COLUMNS: u128 = 120;

#[derive(Clone, Copy, Default)]
struct Cell {
    pending: bool,
    running: bool,
    holding: bool,
    waiting: bool,
    yielding: bool,
    claiming: bool,
    mark: Option<char>,
}

impl Cell {
    fn symbol(self) -> char {
        match self {
            Self { running: true, holding: true, .. } => '=',
            Self { running: true, .. } => '#',
            Self { yielding: true, .. } => 'y',
            Self { waiting: true, .. } => 'w',
            Self { holding: true, .. } => '-',
            Self { pending: true, .. } => '.',
            Self { claiming: true, .. } => '~',
            _ => ' ',
        }
    }
}

pub fn key(charts: &[Chart<'_>]) -> String {
    let mut key = String::from(
        "# runs   = runs holding a lock   - holds a lock   w waits for a holder or a task   . is ready or asleep\n\
         ^ release   | deadline   ! missed deadline",
    );
    if charts.iter().any(|chart| chart.claims().next().is_some()) {
        key += "\n~ claims a lock   ] the claim's horizon   y yields to a claim, though the lock is free";
    }
    key
}

pub fn gantt(chart: &Chart<'_>) -> String {
    let finest = from_nanos(chart.length().as_nanos().div_ceil(COLUMNS));
    let step = round_step(finest, chart.set.tick);
    let column = |time: Duration| (chart.across(time).as_nanos() / step.as_nanos()) as usize;
    let columns = |from: Duration, to: Duration| -> Range<usize> {
        column(from)..chart.across(to).as_nanos().div_ceil(step.as_nanos()) as usize
    };
    let width = columns(chart.window.start, chart.window.end).end + 1;
    let mut rows = vec![vec![Cell::default(); width]; chart.set.tasks.len().min(MOST_ROWS)];
    for job in chart.jobs() {
        let row = &mut rows[job.task];
        row[columns(job.release, job.finish.unwrap_or(chart.window.end))]
            .iter_mut()
            .for_each(|cell| cell.pending = true);
        let marks = [(job.deadline, if job.missed { '!' } else { '|' }), (job.release, '^')];
        for (time, mark) in marks.into_iter().filter(|mark| chart.shows(mark.0)) {
            let cell = &mut row[column(time)];
            cell.mark = cell.mark.filter(|&old| old == '!').or(Some(mark));
        }
    }
    for span in chart.spans().filter(|span| span.task < MOST_ROWS) {
        for cell in &mut rows[span.task][columns(span.from, span.to)] {
            match span.activity {
                Activity::Running(_) => cell.running = true,
                Activity::Holding(_) => cell.holding = true,
                _ => cell.waiting = true,
            }
        }
    }

    for span in chart.yields() {
        rows[span.task][columns(span.from, span.to)]
            .iter_mut()
            .for_each(|cell| cell.yielding = true);
    }
    // A horizon gives way to the marks before it.
    for claim in chart.claims().filter(|claim| chart.shows(claim.horizon)) {
        rows[claim.task][column(claim.horizon)].mark.get_or_insert(']');
    }
    for claim in chart.claims() {
        for cell in &mut rows[claim.task][columns(claim.from, claim.to)] {
            cell.claiming = true;
        }
    }

    let unit = chart.unit();
    let names: Vec<String> =
        chart.set.tasks.iter().take(MOST_ROWS).map(|task| label(&task.name)).collect();
    let indent = names.iter().map(|name| name.chars().count()).fold(unit.len(), usize::max);
    let mut text = String::new();
    let mut line = |name: &str, body: String| {
        _ = writeln!(text, "{}", format!("{name:<indent$}  {body}").trim_end())
    };
    let number = |at: usize| format!("{:<9} ", chart.number(chart.window.start + step * at as u32));
    line(unit, (0..width).step_by(10).map(number).collect());
    for (name, row) in names.iter().zip(&rows) {
        line(name, row.iter().map(|cell| cell.symbol()).collect());
        line("", row.iter().map(|cell| cell.mark.unwrap_or(' ')).collect());
    }
    text
}

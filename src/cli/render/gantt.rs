//! A schedule as rows of characters: two rows for each task.

use std::fmt::Write;
use std::ops::Range;
use std::time::Duration;

use presync::sim::Activity;
use presync_sync::__host::from_nanos;

use super::{Chart, MOST_ROWS, label, round_step};

pub const KEY: &str = "# runs   = runs holding a lock   - holds a lock   w waits   . is ready or asleep\n\
                       ^ release   | deadline   ! missed deadline";
const COLUMNS: u128 = 120;

#[derive(Clone, Copy, Default)]
struct Cell {
    pending: bool,
    running: bool,
    holding: bool,
    waiting: bool,
    mark: Option<char>,
}

impl Cell {
    fn symbol(self) -> char {
        match self {
            Self { running: true, holding: true, .. } => '=',
            Self { running: true, .. } => '#',
            Self { waiting: true, .. } => 'w',
            Self { holding: true, .. } => '-',
            Self { pending: true, .. } => '.',
            _ => ' ',
        }
    }
}

pub fn gantt(chart: &Chart<'_>) -> String {
    let finest = from_nanos(chart.window.as_nanos().div_ceil(COLUMNS));
    let step = round_step(finest, chart.set.tick);
    let column = |time: Duration| (time.min(chart.window).as_nanos() / step.as_nanos()) as usize;
    let columns = |from: Duration, to: Duration| -> Range<usize> {
        column(from)..to.min(chart.window).as_nanos().div_ceil(step.as_nanos()) as usize
    };
    let width = columns(Duration::ZERO, chart.window).end + 1;
    let mut rows = vec![vec![Cell::default(); width]; chart.set.tasks.len().min(MOST_ROWS)];
    for job in chart.jobs() {
        let row = &mut rows[job.task];
        row[columns(job.release, job.finish.unwrap_or(chart.window))]
            .iter_mut()
            .for_each(|cell| cell.pending = true);
        let deadline = (job.deadline <= chart.window)
            .then_some((job.deadline, if job.missed { '!' } else { '|' }));
        for (time, mark) in deadline.into_iter().chain([(job.release, '^')]) {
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

    let names: Vec<String> =
        chart.set.tasks.iter().take(MOST_ROWS).map(|task| label(&task.name)).collect();
    let indent = names.iter().map(|name| name.chars().count()).max().unwrap_or(0);
    let mut text = String::new();
    let mut line = |name: &str, body: String| {
        _ = writeln!(text, "{}", format!("{name:<indent$}  {body}").trim_end())
    };
    line(
        "",
        (0..width).step_by(10).map(|at| format!("{:<9} ", chart.ticks(step * at as u32))).collect(),
    );
    for (name, row) in names.iter().zip(&rows) {
        line(name, row.iter().map(|cell| cell.symbol()).collect());
        line("", row.iter().map(|cell| cell.mark.unwrap_or(' ')).collect());
    }
    text
}

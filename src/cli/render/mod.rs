//! Tables and charts. Names come from files, so they are never trusted to be plain text.

mod gantt;
mod svg;

use std::io::{self, Write};
use std::time::Duration;

pub use gantt::{KEY as GANTT_KEY, gantt};
use presync::sim::{JobRecord, Schedule, Span};
use presync::taskset::TaskSet;
use presync_sync::__host::from_nanos;
pub use svg::svg;

use crate::time::Ticks;

/// Charts leave out tasks, locks and processors beyond this many.
const MOST_ROWS: usize = 40;

/// One protocol's schedule, up to `window`.
pub struct Chart<'a> {
    pub set: &'a TaskSet,
    pub protocol: &'a str,
    pub schedule: &'a Schedule,
    pub window: Duration,
}

impl Chart<'_> {
    pub fn title(&self) -> String {
        let Schedule { deadlock, end, jobs, .. } = self.schedule;
        let mut title = format!(
            "{}: {} of {} missed",
            self.protocol,
            self.schedule.misses(),
            plural(jobs.len(), "job")
        );
        if *deadlock {
            title += ", in a deadlock";
        } else if let unfinished @ 1.. = jobs.iter().filter(|job| job.finish.is_none()).count() {
            title += &format!(", {unfinished} unfinished at {}", self.ticks(*end));
        }
        if self.window < *end {
            title += &format!(
                " (the chart shows {} of {} ticks)",
                self.ticks(self.window),
                self.ticks(*end)
            );
        }
        if self.set.tasks.len() > MOST_ROWS {
            title += &format!(" (the chart shows the first {MOST_ROWS} tasks)");
        }
        title
    }

    fn ticks(&self, time: Duration) -> Ticks {
        Ticks::new(time, self.set.tick)
    }

    fn jobs(&self) -> impl Iterator<Item = &JobRecord> {
        self.schedule.jobs.iter().filter(|job| job.release < self.window && job.task < MOST_ROWS)
    }

    fn spans(&self) -> impl Iterator<Item = &Span> {
        self.schedule.spans.iter().filter(|span| span.from < self.window)
    }
}

/// The least of 1, 2, 5, 10, 20... ticks, or such fractions of one, that is `at_least` this long.
fn round_step(at_least: Duration, tick: Duration) -> Duration {
    let (at_least, mut base) = (at_least.as_nanos(), tick.as_nanos());
    while base > at_least && base % 10 == 0 {
        base /= 10;
    }
    let mut steps = (0..).flat_map(|power| [1, 2, 5].map(|digit| base * digit * 10u128.pow(power)));
    from_nanos(steps.find(|&step| step >= at_least).expect("the steps grow without end"))
}

/// Text with everything that could steer a terminal or break XML spelled out.
pub fn inert(text: &str) -> String {
    let steers = |c: char| {
        c.is_control()
            || matches!(c, '\u{200E}' | '\u{200F}' | '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}' | '\u{FFFE}' | '\u{FFFF}')
    };
    text.chars()
        .map(|c| if steers(c) { c.escape_default().to_string() } else { c.into() })
        .collect()
}

pub fn clip(text: &str, most: usize) -> String {
    if text.chars().nth(most).is_none() {
        text.into()
    } else {
        text.chars().take(most - 1).chain(['…']).collect()
    }
}

/// A name, fit for a table or chart.
pub fn label(name: &str) -> String {
    inert(&clip(name, 32))
}

pub fn plural(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn cell(time: Option<Duration>, tick: Duration) -> String {
    time.map_or_else(|| "-".into(), |time| Ticks::new(time, tick).to_string())
}

/// The first `text_columns` are aligned left, and the rest right.
pub fn table(out: &mut dyn Write, rows: &[Vec<String>], text_columns: usize) -> io::Result<()> {
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<usize> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    rows.iter().try_for_each(|row| {
        let pad = |(column, (cell, width)): (usize, (&String, &usize))| {
            if column < text_columns {
                format!("{cell:<width$}")
            } else {
                format!("{cell:>width$}")
            }
        };
        writeln!(
            out,
            "{}",
            row.iter().zip(&widths).enumerate().map(pad).collect::<Vec<_>>().join("  ").trim_end()
        )
    })
}

//! Tables and charts. Names come from files, so they are never trusted to be plain text.

mod gantt;
mod svg;

use std::io::{self, Write};
use std::ops::Range;
use std::time::Duration;

pub use gantt::{gantt, key as gantt_key};
use presync::sim::{ClaimSpan, JobRecord, Schedule, Span};
use presync::taskset::TaskSet;
use presync_sync::__host::from_nanos;
pub use svg::svg;

use crate::time::Ticks;

/// Charts leave out tasks, locks and processors beyond this many.
const MOST_ROWS: usize = 40;

/// Of one task in a chart. More cannot be told apart.
const MOST_JOBS: usize = 121;

/// One part of a schedule.
pub struct Chart<'a> {
    pub set: &'a TaskSet,
    pub title: String,
    pub note: Option<String>,
    pub schedule: &'a Schedule,
    pub window: Range<Duration>,
}

impl Chart<'_> {
    /// The lines above it.
    pub fn heading(&self) -> Vec<String> {
        let cut = (self.set.tasks.len() > MOST_ROWS)
            .then(|| format!("the chart shows the first {MOST_ROWS} tasks"));
        let crowded = self.crowded().iter().position(|&is_crowded| is_crowded).map(|task| {
            let name: String = label(&self.set.tasks[task].name);
            format!("the jobs of {name} are too close to tell apart; a shorter --window shows them")
        });
        let notes = self.note.clone().into_iter().chain(cut).chain(crowded);
        [self.title.clone()].into_iter().chain(notes).collect()
    }

    /// For each task, whether it has too many jobs here to mark each.
    fn crowded(&self) -> Vec<bool> {
        let mut counts: [usize; MOST_ROWS] = [0; MOST_ROWS];
        self.jobs().filter(|job| self.shows(job.release)).for_each(|job| counts[job.task] += 1);
        counts.iter().map(|&count| count > MOST_JOBS).collect()
    }

    fn length(&self) -> Duration {
        self.window.end - self.window.start
    }

    /// From the left edge to `time`, or to the nearer edge.
    fn across(&self, time: Duration) -> Duration {
        time.saturating_sub(self.window.start).min(self.length())
    }

    fn shows(&self, time: Duration) -> bool {
        self.window.start <= time && time <= self.window.end
    }

    /// The number for `time` on its axis.
    fn number(&self, time: Duration) -> Ticks {
        Ticks::new(time, unit_for(self.length()).0)
    }

    /// What the numbers on its axis count.
    fn unit(&self) -> &'static str {
        unit_for(self.length()).1
    }

    fn jobs(&self) -> impl Iterator<Item = &JobRecord> {
        self.schedule
            .jobs
            .iter()
            .filter(|job| job.release < self.window.end && job.task < MOST_ROWS)
    }

    /// What is under way in a deadlock never ends.
    fn end_of(&self, to: Duration) -> Duration {
        if self.schedule.deadlock && to == self.schedule.end { to.max(self.window.end) } else { to }
    }

    fn clipped<'a>(&'a self, spans: &'a [Span]) -> impl Iterator<Item = Span> {
        let lasting = spans.iter().copied().map(|mut span| {
            span.to = self.end_of(span.to);
            span
        });
        lasting.filter(|span| span.from < self.window.end && self.window.start < span.to)
    }

    fn spans(&self) -> impl Iterator<Item = Span> {
        self.clipped(&self.schedule.spans)
    }

    fn yields(&self) -> impl Iterator<Item = Span> {
        self.clipped(&self.schedule.yields).filter(|span| span.task < MOST_ROWS)
    }

    fn claims(&self) -> impl Iterator<Item = &ClaimSpan> {
        self.schedule
            .claims
            .iter()
            .filter(|claim| claim.from < self.window.end && claim.task < MOST_ROWS)
    }
}

/// A time as it could be typed.
pub fn time(time: Duration) -> String {
    if time.is_zero() { "0".into() } else { format!("{time:?}").replace('µ', "u") }
}

/// The least of 1, 2, 5, 10, 20... ticks, or such fractions of one, that is `at_least` this long.
pub fn round_step(at_least: Duration, tick: Duration) -> Duration {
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

/// The largest unit that `time` has one of, as the library's reasons choose it.
fn unit_for(time: Duration) -> (Duration, &'static str) {
    let units = [(1_000_000_000, "s"), (1_000_000, "ms"), (1_000, "us")];
    let (nanos, name) =
        units.into_iter().find(|unit| time.as_nanos() >= unit.0).unwrap_or((1, "ns"));
    (from_nanos(nanos), name)
}

/// To three decimals of its unit. `steps` divides nanoseconds by those of the last decimal.
fn rounded(exact: Option<Duration>, steps: fn(u128, u128) -> u128) -> String {
    exact.map_or("-".into(), |exact| {
        let step: u128 = unit_for(exact).0.as_nanos().div_ceil(1000);
        time(from_nanos(steps(exact.as_nanos(), step) * step))
    })
}

/// A time with its unit, to the nearest figure.
pub fn cell(time: Option<Duration>, _tick: Duration) -> String {
    rounded(time, |nanos, step| (nanos + step / 2) / step)
}

/// A time that is never exceeded, such as a response: rounded up, so that it stays true.
pub fn upper_bound(time: Option<Duration>) -> String {
    rounded(time, u128::div_ceil)
}

/// A time that can be counted on, such as a deadline: rounded down.
pub fn lower_bound(time: Option<Duration>) -> String {
    rounded(time, |nanos, step| nanos / step)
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

//! Schedules as a picture: a panel for each, with rows for processors, locks and tasks.

use std::collections::HashSet;
use std::fmt::Write;
use std::time::Duration;

use presync::sim::{Activity, Span};

use super::{Chart, MOST_ROWS, clip, inert, round_step, time};

const WIDTH: f64 = 960.0;
const LEFT: f64 = 130.0;
const RIGHT: f64 = 24.0;
const ROW: f64 = 26.0;
const BAR: f64 = 18.0;
/// Okabe and Ito's colours, which most colour-blind readers can tell apart, less the red of a miss.
const COLOURS: [&str; 7] =
    ["#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#7f9fd1", "#b0b0b0"];
const MISS: &str = "#d01010";

pub fn svg(charts: &[Chart<'_>]) -> String {
    let mut picture = Picture { body: String::new(), y: 8.0, inked: HashSet::new() };
    charts.iter().for_each(|chart| picture.panel(chart));
    picture.key(charts.iter().any(|chart| chart.claims().next().is_some()));
    let (body, height) = (picture.body, picture.y);
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="12">
<defs><pattern id="wait" width="5" height="5" patternUnits="userSpaceOnUse" patternTransform="rotate(45)"><path d="M0 0V5" stroke="#555" stroke-width="3"/></pattern>
<pattern id="yield" width="5" height="5" patternUnits="userSpaceOnUse"><rect width="5" height="5" fill="#eee"/><circle cx="2.5" cy="2.5" r="1" fill="#333"/></pattern></defs>
<rect width="100%" height="100%" fill="white"/>
{body}</svg>
"##
    )
}

struct Picture {
    body: String,
    /// The top of what is drawn next.
    y: f64,
    /// The pixels that have a thin mark, by column, row and colour.
    inked: HashSet<(u32, u32, &'static str)>,
}

impl Picture {
    /// Whether a mark would add anything. A fast task has thousands in each pixel.
    fn is_new(&mut self, (from, to): (f64, f64), y: f64, colour: &'static str) -> bool {
        to - from >= 1.0 || self.inked.insert((from as u32, y as u32, colour))
    }

    fn panel(&mut self, chart: &Chart<'_>) {
        let x = |time: Duration| {
            LEFT + (WIDTH - LEFT - RIGHT) * chart.across(time).div_duration_f64(chart.length())
        };
        let processors = chart.set.processors.min(chart.set.tasks.len()).min(MOST_ROWS);
        let (locks, tasks) =
            (chart.schedule.locks.len().min(MOST_ROWS), chart.set.tasks.len().min(MOST_ROWS));
        for (at, line) in chart.heading().iter().enumerate() {
            self.y += 16.0;
            self.text(
                8.0,
                self.y,
                if at == 0 { r#"font-size="14" font-weight="bold""# } else { "" },
                line,
            );
        }
        let top = self.y + 12.0;
        let row = |index: usize| top + ROW * index as f64;
        let task_row = |task: usize| row(processors + locks + task) + 8.0;
        let bottom = task_row(tasks);

        let step = round_step(chart.length() / 20, chart.set.tick);
        self.text(
            LEFT - 22.0,
            bottom + 13.0,
            r##"text-anchor="end" fill="#555""##,
            &format!("time, {}", chart.unit()),
        );
        for time in (0..)
            .map(|count| chart.window.start + step * count)
            .take_while(|&time| chart.shows(time))
        {
            self.path(&format!("M{:.1} {top}V{bottom}", x(time)), "#e4e4e4", "none");
            self.text(
                x(time),
                bottom + 13.0,
                r##"text-anchor="middle" fill="#555""##,
                &chart.number(time).to_string(),
            );
        }
        let rows = (0..processors).map(|at| (row(at), format!("processor {}", at + 1)));
        let rows = rows.chain(
            (0..locks)
                .map(|at| (row(processors + at), format!("lock {}", chart.schedule.locks[at]))),
        );
        for (y, name) in
            rows.chain((0..tasks).map(|at| (task_row(at), chart.set.tasks[at].name.clone())))
        {
            self.text(LEFT - 10.0, y + 17.0, r#"text-anchor="end""#, &clip(&name, 17));
        }

        let crowded: Vec<bool> = chart.crowded();
        let colour_of = |task: usize| COLOURS[task % COLOURS.len()];
        // Claims come first, so that the bars of their row cover them.
        for claim in chart.claims() {
            let across = (x(claim.from), x(claim.to.max(claim.horizon)));
            if across.1 > LEFT && !crowded[claim.task] {
                self.claim(across, task_row(claim.task), &chart.schedule.locks[claim.lock]);
            }
        }
        for Span { task, activity, from, to, .. } in chart.spans() {
            let (name, colour, across) =
                (&chart.set.tasks[task].name, colour_of(task), (x(from), x(to)));
            let hint = format!("{name}: {} to {}", time(from), time(to));
            let (shared_row, own_fill) = match activity {
                Activity::Running(processor) => {
                    (Some(processor).filter(|&at| at < processors), Some(colour))
                }
                Activity::Holding(lock) => ((lock < locks).then_some(processors + lock), None),
                _ => (None, Some("url(#wait)")),
            };
            if let Some(at) = shared_row {
                self.bar(across, row(at), colour, &hint);
                if across.1 - across.0 > 7.0 * name.chars().count() as f64 + 4.0 {
                    self.text(
                        (across.0 + across.1) / 2.0,
                        row(at) + 17.0,
                        r#"text-anchor="middle""#,
                        name,
                    );
                }
            }
            own_fill
                .filter(|_| task < tasks)
                .inspect(|fill| self.bar(across, task_row(task), fill, &hint));
        }
        for Span { task, from, to, .. } in chart.yields() {
            let hint = format!("yields to a claim: {} to {}", time(from), time(to));
            self.bar((x(from), x(to)), task_row(task), "url(#yield)", &hint);
        }
        for job in chart.jobs() {
            let (y, finish) = (task_row(job.task), job.finish.unwrap_or(chart.window.end));
            let (release, due): (f64, f64) = (x(job.release), x(job.deadline));
            if chart.shows(job.release) && !crowded[job.task] {
                self.release(release, y);
            }
            let is_marked: bool =
                !crowded[job.task] || job.missed && self.is_new((due, due), y, MISS);
            if chart.shows(job.deadline) && is_marked {
                self.deadline(due, y, if job.missed { MISS } else { "black" });
            }
            if job.missed && job.deadline < chart.window.end && is_marked {
                self.lateness((due, x(finish)), y);
            }
        }
        for claim in
            chart.claims().filter(|claim| chart.shows(claim.horizon) && !crowded[claim.task])
        {
            self.horizon(x(claim.horizon), task_row(claim.task));
        }
        self.y = bottom + 26.0;
    }

    fn key(&mut self, has_claims: bool) {
        let y = self.y;
        self.release(LEFT, y);
        self.deadline(LEFT + 100.0, y, "black");
        self.deadline(LEFT + 205.0, y, MISS);
        self.lateness((LEFT + 205.0, LEFT + 225.0), y);
        self.bar((LEFT + 410.0, LEFT + 435.0), y, "url(#wait)", "waiting");
        for (x, text) in [
            (10.0, "release"),
            (110.0, "deadline"),
            (232.0, "missed, and by how much"),
            (442.0, "waits for a holder or a task"),
        ] {
            self.text(LEFT + x, y + 17.0, "", text);
        }
        if has_claims {
            self.y += ROW;
            self.claim((LEFT, LEFT + 40.0), self.y, "a lock");
            self.horizon(LEFT + 40.0, self.y);
            self.text(
                LEFT + 50.0,
                self.y + 17.0,
                "",
                "a claim, and the horizon by which the lock must be free",
            );
            self.bar((LEFT + 410.0, LEFT + 435.0), self.y, "url(#yield)", "yielding");
            self.text(
                LEFT + 442.0,
                self.y + 17.0,
                "",
                "yields to a claim, though the lock is free",
            );
        }
        self.y += ROW + 6.0;
    }

    fn claim(&mut self, (from, to): (f64, f64), y: f64, lock: &str) {
        let (y, lock) = (y + ROW / 2.0, escape(lock));
        let _ = writeln!(
            self.body,
            r##"<path d="M{from:.1} {y}H{to:.1}" stroke="#555" stroke-dasharray="4 2"><title>claims {lock}</title></path>"##
        );
    }

    fn horizon(&mut self, x: f64, y: f64) {
        self.path(&format!("M{x:.1} {}l4 4l-4 4l-4-4z", y + ROW / 2.0 - 4.0), "black", "white");
    }

    fn release(&mut self, x: f64, y: f64) {
        self.path(
            &format!("M{x:.1} {}V{}m-3.5 6l3.5-6l3.5 6z", y + 23.0, y + 1.0),
            "black",
            "black",
        );
    }

    fn deadline(&mut self, x: f64, y: f64, colour: &str) {
        self.path(&format!("M{x:.1} {}V{}m-3.5-6l3.5 6l3.5-6z", y + 1.0, y + 23.0), colour, colour);
    }

    fn lateness(&mut self, (from, to): (f64, f64), y: f64) {
        let _ = writeln!(
            self.body,
            r#"<rect x="{from:.1}" y="{}" width="{:.1}" height="3" fill="{MISS}"/>"#,
            y + 22.0,
            to - from
        );
    }

    fn bar(&mut self, (from, to): (f64, f64), y: f64, fill: &'static str, hint: &str) {
        if !self.is_new((from, to), y, fill) {
            return;
        }
        // An outline would hide a thin bar.
        let outline: &str = if to - from < 2.0 { "none" } else { "white" };
        let (y, width, hint) = (y + 4.0, (to - from).max(1.0), escape(hint));
        let _ = writeln!(
            self.body,
            r#"<rect x="{from:.1}" y="{y}" width="{width:.1}" height="{BAR}" fill="{fill}" stroke="{outline}" stroke-width="0.5"><title>{hint}</title></rect>"#
        );
    }

    fn path(&mut self, path: &str, stroke: &str, fill: &str) {
        let _ = writeln!(self.body, r#"<path d="{path}" stroke="{stroke}" fill="{fill}"/>"#);
    }

    fn text(&mut self, x: f64, y: f64, style: &str, text: &str) {
        let _ = writeln!(self.body, r#"<text x="{x:.1}" y="{y}" {style}>{}</text>"#, escape(text));
    }
}

fn escape(text: &str) -> String {
    inert(&clip(text, 200))
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

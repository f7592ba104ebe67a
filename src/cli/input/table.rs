//! A CSV table with a task on each row, as spreadsheets save it.

use csv::{ReaderBuilder, StringRecord, Trim};
use presync::taskset::{Step, Task, TaskSet};

use super::document::Timing;
use super::{Parsed, Problem, suggest};
use crate::render::clip;
use crate::time::{Written, unit};

const COLUMNS: [&str; 5] = ["name", "offset", "wcet", "deadline", "period"];
const IGNORED: [&str; 4] = ["id", "comment", "notes", "remarks"];
const TOTALS: [&str; 4] = ["total", "totals", "grand total", "subtotal"];
const DELIMITERS: [u8; 4] = *b",;\t|";
/// Titles and notes may come before the header, up to this many lines.
const HEADER_WITHIN: usize = 50;

/// What a heading says: `WCET (us)` is the column `wcet`, in microseconds.
struct Heading {
    name: String,
    unit: Option<String>,
}

impl Heading {
    fn new(cell: &str) -> Self {
        let cell = cell.trim_start_matches('#').trim().to_lowercase();
        let split = cell.trim_end_matches([')', ']']).rsplit_once(['(', '[', '_', ' ']);
        match split.filter(|(_, after)| unit(after.trim()).is_some() || after.trim() == "ticks") {
            Some((name, after)) => Self {
                name: name.trim().into(),
                unit: unit(after.trim()).map(|_| after.trim().into()),
            },
            None => Self { name: cell, unit: None },
        }
    }

    fn is_known(&self) -> bool {
        COLUMNS.contains(&&*self.name)
    }
}

fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = (usize, StringRecord)> {
    let mut reader = ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .trim(Trim::All)
        .from_reader(text.as_bytes());
    std::iter::from_fn(move || {
        let mut row = StringRecord::new();
        // Reading valid text from memory with rows of any length cannot fail.
        reader.read_record(&mut row).ok()?.then_some(())?;
        // The reader's position is before the empty lines that it skipped.
        let start = row.position()?;
        let blank = text.as_bytes()[start.byte() as usize..]
            .iter()
            .take_while(|&&byte| byte == b'\n')
            .count();
        Some((start.line() as usize + blank, row))
    })
}

/// The delimiter and line with the most known headings, if that is two or more.
fn find_header(text: &str) -> Option<(u8, usize)> {
    let candidates = text
        .lines()
        .take(HEADER_WITHIN)
        .zip(0..)
        .flat_map(|(line, at)| DELIMITERS.map(|delimiter| (line, at, delimiter)));
    let scored = candidates.map(|(line, at, delimiter)| {
        let row = rows(line, delimiter).next().unwrap_or_default().1;
        (
            row.iter().filter(|cell| Heading::new(cell).is_known()).count(),
            std::cmp::Reverse(at),
            delimiter,
        )
    });
    scored.filter(|score| score.0 >= 2).max().map(|(_, at, delimiter)| (delimiter, at.0))
}

pub(super) fn parse(text: &str) -> Result<Parsed, Problem> {
    let (delimiter, skipped) = find_header(text).ok_or_else(|| {
        Problem::new(format!("this is not JSON, TOML or the paper's lines, and no row has the headings of a table: {}", COLUMNS.join(", ")))
    })?;
    let start: usize = text.split_inclusive('\n').take(skipped).map(str::len).sum();
    let mut rows = rows(&text[start..], delimiter).map(|(line, row)| (line + skipped, row));
    let (header_line, header) = rows.next().expect("found above");
    let headings: Vec<Heading> = header.iter().map(Heading::new).collect();
    check_headings(&headings).map_err(|cause| Problem::on_line(header_line, cause))?;

    let mut parsed = Parsed::empty(1);
    for (line, row) in rows {
        let is_note = row.get(0).is_some_and(|first| first.starts_with('#'))
            && !row.iter().skip(1).any(|cell| cell.parse::<Written>().is_ok());
        if is_note || row == header || row.iter().all(str::is_empty) {
            continue;
        } else if let Some(label) = row.iter().find(|cell| is_total(cell)) {
            // Read as a task, a sum of the others would double the load unnoticed.
            let cause =
                format!("{label:?} looks like a row of sums: remove it, or rename the task");
            return Err(Problem::on_line(line, cause));
        }
        parsed.add(line, |set| task(set, &headings, &row))?;
    }
    Ok(parsed)
}

fn is_total(cell: &str) -> bool {
    TOTALS.iter().any(|total| cell.trim_end_matches(':').eq_ignore_ascii_case(total))
}

fn check_headings(headings: &[Heading]) -> Result<(), String> {
    let mut seen = Vec::new();
    for Heading { name, .. } in headings
        .iter()
        .filter(|heading| !heading.name.is_empty() && !IGNORED.contains(&&*heading.name))
    {
        if !COLUMNS.contains(&&**name) {
            return Err(format!(
                "unknown column `{}`: {}",
                clip(name, 40),
                suggest(name, &COLUMNS)
            ));
        } else if seen.contains(&&**name) {
            return Err(format!("the column `{name}` is there twice"));
        }
        seen.push(name);
    }
    if seen.contains(&"wcet") { Ok(()) } else { Err("the column `wcet` is missing".into()) }
}

fn task(set: &TaskSet, headings: &[Heading], row: &StringRecord) -> Result<Task, String> {
    // A nameless first column is the row number that data-frame libraries write.
    let nameless =
        |at: usize| headings.get(at).is_none_or(|heading| heading.name.is_empty() && at > 0);
    if let Some((at, cell)) =
        row.iter().enumerate().find(|(at, cell)| !cell.is_empty() && nameless(*at))
    {
        return Err(format!("{:?} is in column {}, which has no heading", clip(cell, 40), at + 1));
    }
    let cell = |column: &str| {
        headings.iter().zip(row).find(|(heading, cell)| heading.name == column && !cell.is_empty())
    };
    let time = |column: &str| {
        let read = cell(column).map(|(heading, cell)| match &heading.unit {
            Some(unit) if cell.ends_with(|c: char| c.is_ascii_digit()) => {
                format!("{cell}{unit}").parse()
            }
            _ => cell.parse::<Written>(),
        });
        read.transpose().map_err(|cause| format!("column `{column}`: {cause}"))
    };
    let name =
        cell("name").map_or_else(|| format!("t{}", set.tasks.len()), |(_, name)| name.into());
    let timing =
        Timing { offset: time("offset")?, deadline: time("deadline")?, period: time("period")? };
    let task = match time("wcet")? {
        Some(wcet) => timing.task(&name, vec![Step::Run(wcet.resolve(set.tick))], set.tick),
        None => Err("its wcet is empty".into()),
    };
    task.map_err(|cause| format!("task {:?}: {cause}", clip(&name, 40)))
}

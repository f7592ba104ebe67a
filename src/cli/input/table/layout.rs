//! Text to rows and cells: CSV as spreadsheets save it, Markdown, LaTeX, or columns of spaces.

use std::cmp::Reverse;

use csv::{ReaderBuilder, StringRecord, Trim};

use super::heading::{Heading, Meaning};
use super::{Row, Sheet};
use crate::input::Problem;
use crate::time::Decimal;

/// Titles and notes may come before the header, up to this many lines.
const HEADER_WITHIN: usize = 50;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Layout {
    /// One space between cells, or at least two.
    Spaces {
        wide: bool,
    },
    Latex,
    Delimited(u8),
}

const LAYOUTS: [Layout; 7] = {
    use Layout::*;
    [
        Delimited(b','),
        Delimited(b';'),
        Delimited(b'\t'),
        Delimited(b'|'),
        Latex,
        Spaces { wide: true },
        Spaces { wide: false },
    ]
};

impl Layout {
    fn rows(self, text: &str) -> Box<dyn Iterator<Item = Row> + '_> {
        let lines = text.lines().zip(1..);
        match self {
            Self::Delimited(delimiter) => Box::new(delimited(text, delimiter)),
            Self::Latex => {
                Box::new(lines.filter(|(text, _)| text.contains('&')).map(|(text, line)| {
                    let text = without_markup(&text.replace("\\hline", ""));
                    Row::new(
                        line,
                        text.split("\\\\").next().unwrap_or_default().split('&').map(str::trim),
                    )
                }))
            }
            Self::Spaces { wide } => Box::new(lines.map(move |(text, line)| {
                let cells = text.trim_start_matches('#').split(if wide { "  " } else { " " });
                let mut row = Row::new(line, cells.map(str::trim).filter(|cell| !cell.is_empty()));
                row.is_comment = text.starts_with('#');
                row
            })),
        }
    }

    fn first_row(self, line: &str) -> Vec<String> {
        self.rows(line).next().map(|row| row.cells).unwrap_or_default()
    }
}

fn without_markup(text: &str) -> String {
    let marks = ["**", "`", "$", "\\text{", "\\textbf{", "\\mathrm{", "\\,", "{", "}"];
    let plain = marks.iter().fold(text.to_owned(), |text, mark| text.replace(mark, ""));
    plain.replace("\\tau", "τ").replace("\\mu ", "u").replace("\\mu", "u")
}

fn delimited(text: &str, delimiter: u8) -> impl Iterator<Item = Row> {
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
        Some(Row::new(start.line() as usize + blank, row.iter()))
    })
}

/// How many cells are headings, if that is two or more and they make a header.
fn score(cells: &[String], layout: Layout) -> Option<usize> {
    let headings: Vec<Heading> = cells.iter().map(|cell| Heading::new(cell)).collect();
    let known = headings.iter().filter(|heading| {
        heading.column().is_some() || matches!(heading.meaning, Meaning::Misspelt(_))
    });
    // Any sentence has spaces in it, and a row of data may have a task named C.
    let known = known.count();
    let is_prose = matches!(layout, Layout::Spaces { .. }) && known * 2 <= cells.len();
    (known >= 2 && !is_prose && numbers(cells) < 2).then_some(known)
}

fn numbers(cells: &[String]) -> usize {
    cells.iter().filter(|cell| Decimal::split(cell).is_ok()).count()
}

pub(super) fn read(text: &str) -> Result<Sheet, Problem> {
    let lines = text.lines().take(HEADER_WITHIN).enumerate();
    let candidates = lines.flat_map(|(at, line)| LAYOUTS.map(|layout| (at, line, layout)));
    let scored = candidates.filter_map(|(at, line, layout)| {
        let is_delimited = !matches!(layout, Layout::Spaces { .. });
        Some((is_delimited, score(&layout.first_row(line), layout)?, Reverse(at), layout))
    });
    let (_, _, Reverse(skipped), layout) = scored.max().ok_or_else(|| no_header(text))?;
    let start: usize = text.split_inclusive('\n').take(skipped).map(str::len).sum();
    let mut rows = layout.rows(&text[start..]).map(|row| Row { line: row.line + skipped, ..row });
    let Row { line, cells: header, .. } = rows.next().expect("found above");
    let is_markdown = layout == Layout::Delimited(b'|') && header[0].is_empty();

    let quotes_pair_up = text[start..].matches('"').count() % 2 == 0;
    let mut sheet = Sheet::new(line, header)?;
    while let Some(mut row) = rows.next() {
        // Prose ends a Markdown table.
        if is_markdown && !row.cells[0].is_empty() && row.cells.len() == 1 {
            let warn = |row: Row| {
                Problem::on_line(row.line, "warning: this table is not read, only the one above")
            };
            sheet.remarks.extend(rows.find(|row| row.cells.len() > 2).map(warn));
            break;
        }
        let is_rule = |cell: &String| cell.chars().all(|c| "-:=+ ".contains(c));
        let is_note = row.is_comment
            || row
                .cells
                .first()
                .is_some_and(|first| first.starts_with('#') && numbers(&row.cells) == 0);
        if is_note || row.cells == sheet.header || row.cells.iter().all(is_rule) {
            continue;
        }
        if let Some(cell) = row
            .cells
            .iter()
            .position(|cell| cell.lines().skip(1).any(|line| numbers(&layout.first_row(line)) >= 2))
        {
            let cause = format!(
                "the quote that opens cell {} is not closed on its line, and takes in the rows below",
                cell + 1
            );
            if !quotes_pair_up {
                return Err(Problem::on_line(row.line, cause));
            }
            sheet.remarks.push(Problem::on_line(row.line, format!("warning: {cause}")));
        }
        if is_markdown {
            row.cells.iter_mut().for_each(|cell| *cell = without_markup(cell));
        }
        sheet.push(row)?;
    }
    Ok(sheet)
}

fn no_header(text: &str) -> Problem {
    let lines = || text.lines().take(HEADER_WITHIN).filter(|line| !line.trim().is_empty());
    let is_transposed = |&layout: &Layout| {
        let rows = lines().map(|line| layout.first_row(line)).filter(|row| numbers(row) > 0);
        let first: Vec<String> =
            rows.filter_map(|row| row.into_iter().find(|cell| !cell.is_empty())).collect();
        first.iter().filter(|cell| matches!(Heading::new(cell).meaning, Meaning::Is(_))).count()
            >= 2
    };
    let is_data = |line: &str| LAYOUTS.iter().any(|layout| numbers(&layout.first_row(line)) >= 2);
    Problem::new(if LAYOUTS.iter().any(is_transposed) {
        "the table has a task in each column: transpose it, so that each has a row"
    } else if lines().next().is_some_and(is_data) {
        "the table has no header, and its columns could be in any order: add a first line such as `name,wcet,period,deadline`"
    } else {
        "this is not JSON, TOML or the paper's lines, and no row has the headings of a table: name, offset, wcet, deadline, period"
    })
}

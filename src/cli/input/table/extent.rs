//! Finds the table in a text: its header, its rows, and what around it is left unread.

use std::cmp::Reverse;

use super::heading::{Column, Heading, Meaning, Unit};
use super::layout::{LAYOUTS, Layout};
use super::markup::{plain, uncommented};
use super::{Row, Sheet};
use crate::input::Problem;
use crate::time::Decimal;

/// Titles and notes may come before the header, up to this many lines.
const HEADER_WITHIN: usize = 50;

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

/// The header's line, from zero. Titles can look like one, so those that tasks follow come first.
fn find_header(text: &str) -> Option<(usize, Layout)> {
    let lines: Vec<&str> = text.lines().take(HEADER_WITHIN + 3).collect();
    let candidates =
        (0..lines.len().min(HEADER_WITHIN)).flat_map(|at| LAYOUTS.map(|layout| (at, layout)));
    let ranked = candidates.filter_map(|(at, layout)| {
        let cells = layout.first_row(lines[at]);
        let score = score(&cells, layout)?;
        let has_wcet = cells.iter().any(|cell| Heading::new(cell).column() == Some(Column::Wcet));
        let mut below = lines[at + 1..].iter().map(|line| layout.first_row(line));
        let next = below.find(|cells| !is_rule(cells)).unwrap_or_default();
        let first = (has_wcet && numbers(&next) >= 2).then_some(Reverse(at));
        Some((!matches!(layout, Layout::Spaces { .. }), first, score, Reverse(at), layout))
    });
    ranked.max().map(|(.., Reverse(at), layout)| (at, layout))
}

/// Whether the row has one cell more than the header, and that is a name or its own number.
fn is_labelled(row: &Row, at: usize, header: &[String]) -> bool {
    let is_name = |cell: &String| Heading::new(cell).column() == Some(Column::Name);
    row.cells.len() == header.len() + 1
        && (row.cells[0] == at.to_string()
            || numbers(&row.cells[..1]) == 0 && !header.iter().any(is_name))
}

fn is_rule(cells: &[String]) -> bool {
    cells.iter().all(|cell| cell.chars().all(|c| "-:=+ ".contains(c)))
}

/// For a line above the header that seems to matter.
fn unread(line: &str, layout: Layout) -> Option<&'static str> {
    let line = if layout == Layout::Latex { uncommented(line) } else { line };
    let lower = line.to_lowercase();
    let words = || lower.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    let is_other_unit = |word: &str| {
        word.len() > 1 && matches!(Unit::named(word), Some(Unit::Time(unit)) if unit != super::TICK)
    };
    let counts = |word: &str| ["processors", "cores", "cpus", "m"].contains(&word);
    if numbers(&layout.first_row(line)) >= 2 {
        Some("this row is above the header, and is not read")
    } else if words().any(is_other_unit) {
        Some("a unit is not read from a title: give it in the headings, as in `wcet (us)`")
    } else if words().any(counts) && words().any(|word| word.parse().is_ok_and(|n: u16| n > 1)) {
        Some("the number of processors is not read from a title: use --processors")
    } else {
        None
    }
}

pub(super) fn read(text: &str) -> Result<Sheet, Problem> {
    let (skipped, layout) = find_header(text).ok_or_else(|| no_header(text))?;
    let start: usize = text.split_inclusive('\n').take(skipped).map(str::len).sum();
    let mut rows = layout.rows(&text[start..]).map(|row| Row { line: row.line + skipped, ..row });
    let Row { line, cells: mut header, .. } = rows.next().expect("found above");
    let below: Vec<Row> = layout.rows(&text[start..]).skip(1).take(3).collect();
    // In a comment of source code, each line begins with the same mark, such as `///`.
    let has_margin: bool = layout == Layout::Delimited(b'|')
        && !header[0].contains(char::is_alphanumeric)
        && below.first().is_some_and(|row| row.cells[0] == header[0]);
    let margin: Option<String> = has_margin.then(|| std::mem::take(&mut header[0]));
    let mut rows = rows.map(|mut row| {
        row.cells
            .iter_mut()
            .take(1)
            .filter(|cell| Some(&**cell) == margin.as_ref())
            .for_each(String::clear);
        row
    });
    // Spaces cannot show an empty first heading, but for the indent.
    if matches!(layout, Layout::Spaces { .. })
        && text[start..].starts_with(' ')
        && below.iter().zip(0..).all(|(row, at)| is_labelled(row, at, &header))
    {
        header.insert(0, String::new());
    }
    let is_markdown = layout == Layout::Delimited(b'|') && header[0].is_empty();

    let quotes_pair_up = text[start..].matches('"').count() % 2 == 0;
    let mut sheet = Sheet::new(line, header)?;
    let warn = |line: usize, cause: &str| Problem::on_line(line, format!("warning: {cause}"));
    let mut above = text.lines().take(skipped).zip(1..);
    sheet.remarks.extend(above.find_map(|(text, line)| Some(warn(line, unread(text, layout)?))));
    while let Some(mut row) = rows.next() {
        let (is_repeat, is_text) = (row.cells == sheet.header, numbers(&row.cells) == 0);
        let is_note = row.is_comment
            || (is_text && row.cells.first().is_some_and(|first| first.starts_with('#')));
        let is_header = is_text && !is_repeat && !is_note && score(&row.cells, layout).is_some();
        let is_prose = is_markdown && row.cells.len() == 1 && !row.cells[0].is_empty();
        if is_prose || is_header {
            let second = [row].into_iter().chain(rows).find(|row| row.cells.len() > 1);
            let cause = "this table is not read, only the one above";
            sheet.remarks.extend(second.map(|row| warn(row.line, cause)));
            break;
        }
        if is_note || is_repeat || is_rule(&row.cells) {
            continue;
        }
        if row.cells[0].starts_with("# ") {
            sheet
                .remarks
                .push(warn(row.line, "this row is read as a task: to leave it out, delete it"));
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
            sheet.remarks.push(warn(row.line, &cause));
        }
        if is_markdown {
            row.cells.iter_mut().for_each(|cell| *cell = plain(cell));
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

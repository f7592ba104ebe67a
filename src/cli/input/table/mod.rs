//! A table with a task on each row, as spreadsheets, courses and papers write it.

mod extent;
mod header;
mod heading;
mod json;
mod layout;
mod markup;
mod tree;
mod unread;
mod vocabulary;

use std::time::Duration;

use presync::taskset::{Step, Task, TaskSet};

use self::header::Header;
use self::heading::{Column, Heading, Meaning, Unit};
use super::document::Timing;
use super::{Parsed, Problem};
use crate::render::{clip, plural};
use crate::time::{DOUBTFUL_POINT, Decimal, Written, could_mark_thousands, not_a_time};

/// A table cannot set another.
const TICK: Duration = Duration::from_millis(1);
const TOTALS: [&str; 5] = ["total", "totals", "grand total", "subtotal", "sum total"];
/// Spreadsheets pad rows with empty cells, and those do not count.
const MOST_COLUMNS: usize = 256;

pub(super) fn parse(text: &str) -> Result<Parsed, Problem> {
    tasks(extent::read(text)?)
}

pub(super) fn from_json(text: &str) -> Result<Parsed, Problem> {
    json::parse(text)
}

struct Sheet {
    header_line: usize,
    header: Vec<String>,
    /// Of the times that have none of their own.
    unit: Option<Unit>,
    rows: Vec<Row>,
    remarks: Vec<Problem>,
}

struct Row {
    line: usize,
    cells: Vec<String>,
    is_comment: bool,
}

impl Row {
    fn new<'a>(line: usize, cells: impl Iterator<Item = &'a str>) -> Self {
        let cells = cells.enumerate().filter(|(at, cell)| *at < MOST_COLUMNS || !cell.is_empty());
        let cells = cells.take(MOST_COLUMNS + 1).map(|(_, cell)| cell.into()).collect();
        Self { line, cells, is_comment: false }
    }
}

impl Sheet {
    fn new(header_line: usize, header: Vec<String>) -> Result<Self, Problem> {
        let mut sheet = Self {
            header_line,
            header: Vec::new(),
            unit: None,
            rows: Vec::new(),
            remarks: Vec::new(),
        };
        header.into_iter().try_for_each(|heading| sheet.add_column(heading))?;
        Ok(sheet)
    }

    fn add_column(&mut self, heading: String) -> Result<(), Problem> {
        if self.header.len() == MOST_COLUMNS {
            let cause = format!("there are more columns than the limit of {MOST_COLUMNS}");
            return Err(Problem::on_line(self.header_line, cause));
        }
        self.header.push(heading);
        self.rows.iter_mut().for_each(|row| row.cells.push(String::new()));
        Ok(())
    }

    fn push(&mut self, row: Row) -> Result<(), Problem> {
        Parsed::check_room(self.rows.len(), row.line)?;
        self.rows.push(row);
        Ok(())
    }

    fn column(&self, at: usize) -> impl Iterator<Item = &str> {
        self.rows.iter().map(move |row| row.cells.get(at).map_or("", String::as_str))
    }
}

fn is_blank(cell: &str) -> bool {
    ["", "-", "–", "—", "n/a", "N/A"].contains(&cell)
}

fn tasks(sheet: Sheet) -> Result<Parsed, Problem> {
    let header = Header::new(&sheet).map_err(|cause| Problem::on_line(sheet.header_line, cause))?;
    let times = header.columns.iter().filter(|(column, _)| **column != Column::Name);
    let cells = || times.clone().flat_map(|(_, &at)| sheet.column(at));
    let marks_decimals = |mark: char| {
        cells().any(|cell| {
            let number = cell.trim_end_matches(|c: char| !c.is_ascii_digit());
            number.matches(['.', ',']).eq([&*mark.to_string()])
                && !could_mark_thousands(number, mark)
        })
    };
    let decimal_mark = ['.', ','].into_iter().find(|&mark| marks_decimals(mark));
    let mut reader = Reader { header: &header, decimal_mark, doubt: None, guess: None };

    let mut parsed = Parsed::empty(1);
    for row in &sheet.rows {
        parsed.add(row.line, |set| reader.task(set, row))?;
    }
    let remarks = header.remarks.iter().map(|remark| Problem::on_line(sheet.header_line, remark));
    let doubts = header.doubts.iter().map(|doubt| Problem::doubt(sheet.header_line, doubt));
    parsed.remarks = remarks
        .chain(doubts)
        .chain(reader.guess)
        .chain(reader.doubt)
        .chain(sheet.remarks)
        .collect();
    Ok(parsed)
}

struct Reader<'a> {
    header: &'a Header,
    /// If some number shows which it is.
    decimal_mark: Option<char>,
    /// The first number that may have been misread.
    doubt: Option<Problem>,
    /// The first row that may ask for more than was read.
    guess: Option<Problem>,
}

impl Reader<'_> {
    fn task(&mut self, set: &TaskSet, row: &Row) -> Result<Task, String> {
        check_shape(&self.header.headings, &row.cells)?;
        let name = self.header.columns.get(&Column::Name).map(|&at| &row.cells[at]);
        let name = name.filter(|name| !name.is_empty()).cloned();
        let name = name.unwrap_or_else(|| format!("t{}", set.tasks.len()));
        let of_task = |cause: String| format!("task {:?}: {cause}", clip(&name, 40));

        let (wcet, offset) = (self.time(row, Column::Wcet)?, self.time(row, Column::Offset)?);
        let period = match (self.time(row, Column::Period)?, self.time(row, Column::Rate)?) {
            (Some(period), Some(rate)) if period.abs_diff(rate) > period / 50 => {
                Err(format!("its period is {period:?}, and its rate gives {rate:?}"))
            }
            (Some(Duration::ZERO), _) => {
                Err("the period is zero: for a single job, leave it empty".into())
            }
            (period, rate) => Ok(period.or(rate)),
        };
        let due = self.time(row, Column::AbsoluteDeadline)?;
        let due = due.map(|due| due.saturating_sub(offset.unwrap_or_default()));
        let deadline = match (self.time(row, Column::Deadline)?, due) {
            (Some(deadline), Some(due)) if deadline != due => {
                let cause =
                    format!("its deadline is {deadline:?}, and its absolute one gives {due:?}");
                return Err(of_task(cause));
            }
            (deadline, due) => deadline.or(due),
        };
        let [offset, deadline, period] =
            [offset, deadline, period.map_err(of_task)?].map(|time| time.map(Written::Exact));
        let wcet = wcet.ok_or_else(|| of_task("its wcet is empty".into()))?;
        let timing = Timing { offset, deadline, period };
        let task: Task = timing.task(&name, vec![Step::Run(wcet)], TICK).map_err(of_task)?;
        let single = if task.period.is_none() { self.check_single(row) } else { Ok(()) };
        if let Err(cause) = single.and_then(|()| self.check_variants(row, &task, wcet)) {
            self.guess.get_or_insert(Problem::doubt(row.line, &of_task(cause)));
        }
        Ok(task)
    }

    /// `N/A` is also what people write for a task that events release, any number of times.
    fn check_single(&self, row: &Row) -> Result<(), String> {
        let says = |words: &[&str]| {
            let has =
                |cell: &&String| words.iter().any(|word| cell.to_lowercase().starts_with(word));
            row.cells.iter().find(has)
        };
        let columns = [Column::Period, Column::Rate].map(|column| self.header.columns.get(&column));
        let mut cells = columns.into_iter().flatten().map(|&at| &row.cells[at]);
        let placeholder: Option<&String> = cells.find(|cell| !cell.is_empty());
        let is_said: bool = says(&["once", "one-shot", "oneshot", "one shot", "one-off"]).is_some();
        match says(&["sporadic"]).or(placeholder).filter(|_| !is_said) {
            Some(cell) => Err(format!(
                "{:?} does not say how often it is released, and is read as once: give the least time between releases as its period, or for a single job leave that empty",
                clip(cell, 40)
            )),
            None => Ok(()),
        }
    }

    /// A second figure, such as a mean, is safe to skip only where the first is the stricter.
    fn check_variants(&mut self, row: &Row, task: &Task, wcet: Duration) -> Result<(), String> {
        for (at, heading) in self.header.headings.iter().enumerate() {
            let Meaning::Variant(column) = heading.meaning else { continue };
            let Some(time) = self.cell(row, column, at)? else { continue };
            let is_stricter: bool = match column {
                Column::Wcet => time > wcet,
                Column::Period | Column::Rate => task.period.is_none_or(|period| time < period),
                Column::Deadline => time < task.deadline,
                Column::AbsoluteDeadline => time < task.offset + task.deadline,
                Column::Offset | Column::Name => time != task.offset,
            };
            if is_stricter {
                return Err(unread::stricter_variant(heading, column));
            }
        }
        Ok(())
    }

    fn time(&mut self, row: &Row, column: Column) -> Result<Option<Duration>, String> {
        self.header.columns.get(&column).map_or(Ok(None), |&at| self.cell(row, column, at))
    }

    /// A rate is given as its period.
    fn cell(&mut self, row: &Row, column: Column, at: usize) -> Result<Option<Duration>, String> {
        if is_blank(&row.cells[at]) {
            return Ok(None);
        }
        let (Heading { text, unit, .. }, cell) = (&self.header.headings[at], &row.cells[at]);
        let in_column = |cause: String| format!("column `{text}`: {cause}");
        let number = if self.decimal_mark == Some(',') && !cell.contains('.') {
            cell.replace(',', ".")
        } else {
            cell.clone()
        };
        if self.decimal_mark != Some('.') && could_mark_thousands(cell, '.') {
            if unit.is_none() || self.decimal_mark.is_some() {
                return Err(in_column(not_a_time(cell, DOUBTFUL_POINT)));
            }
            let warning = format!(
                "warning: column `{text}`: {cell} is read as a decimal, but {DOUBTFUL_POINT}"
            );
            self.doubt.get_or_insert(Problem::on_line(row.line, warning));
        }
        let own_unit =
            Decimal::split(&number).ok().map(|(count, name)| (count, name, Unit::named(name)));
        let usual =
            (column == Column::Rate).then(|| unit.unwrap_or(Unit::Rate(Duration::from_secs(1))));
        match own_unit.map(|(count, name, own)| (count, if name.is_empty() { usual } else { own }))
        {
            Some((count, Some(Unit::Rate(per))))
                if matches!(column, Column::Period | Column::Rate) =>
            {
                count.period(per).map(Some).ok_or_else(|| in_column("the rate is zero".into()))
            }
            _ if column == Column::Rate => {
                Err(in_column(format!("{:?} is not a rate, such as 50 Hz", clip(cell, 40))))
            }
            _ => {
                let usual = if let Some(Unit::Time(unit)) = unit { Some(*unit) } else { None };
                Ok(Some(Written::read(&number, usual).map_err(in_column)?.resolve(TICK)))
            }
        }
    }
}

fn first_named(headings: &[Heading]) -> usize {
    headings.iter().position(|heading| !heading.text.is_empty()).unwrap_or(0)
}

fn check_shape(headings: &[Heading], cells: &[String]) -> Result<(), String> {
    let is_total = |cell: &&String| {
        TOTALS.iter().any(|total| cell.trim_end_matches(':').eq_ignore_ascii_case(total))
    };
    // A nameless column before all the others has names, or the numbers of the rows.
    let labels: usize = first_named(headings).saturating_sub(1);
    let nameless = |at: usize| {
        headings.get(at).is_none_or(|heading| heading.text.is_empty() && at > 0 && at != labels)
    };
    let needed = headings
        .iter()
        .rposition(|heading| heading.meaning != Meaning::Comment)
        .map_or(0, |last| last + 1);
    if let Some(label) = cells.iter().find(is_total) {
        // Read as a task, a sum of the others would double the load unnoticed.
        Err(format!("{label:?} looks like a row of sums: remove it, or rename the task"))
    } else if let Some((at, cell)) =
        cells.iter().enumerate().find(|(at, cell)| !cell.is_empty() && nameless(*at))
    {
        Err(format!("{:?} is in column {}, which has no heading", clip(cell, 40), at + 1))
    } else if cells.len() < needed {
        let (cells, headings) = (plural(cells.len(), "cell"), plural(headings.len(), "heading"));
        Err(format!(
            "the row has {cells} under {headings}: add the missing value, or an empty cell in its place"
        ))
    } else {
        Ok(())
    }
}

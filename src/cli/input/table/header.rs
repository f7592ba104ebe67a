//! Which column has what, given all the headings and the cells under them.

use std::collections::{BTreeMap, BTreeSet};

use super::heading::{Column, Heading, Meaning, Unit};
use super::unread::{self, Objection};
use super::{Sheet, first_named, is_blank};
use crate::time::Decimal;

pub(super) struct Header {
    pub headings: Vec<Heading>,
    pub columns: BTreeMap<Column, usize>,
    /// Notes and warnings.
    pub remarks: Vec<String>,
    /// Columns that are skipped, and may matter.
    pub doubts: Vec<String>,
}

impl Header {
    /// Fails with all of the header's problems.
    pub(super) fn new(sheet: &Sheet) -> Result<Self, String> {
        let headings: Vec<Heading> = sheet.header.iter().map(|cell| Heading::new(cell)).collect();
        let mut header =
            Self { headings, columns: BTreeMap::new(), remarks: Vec::new(), doubts: Vec::new() };
        let mut problems = header.choose(sheet);
        header.name_by_labels(sheet);
        for (column, &at) in &header.columns {
            let heading: &mut Heading = &mut header.headings[at];
            heading.unit = heading.unit.or(sheet.unit.filter(|_| *column != Column::Rate));
        }
        problems.extend(header.doubtful_units(sheet));
        let mut skipped: Vec<String> = Vec::new();
        for (at, heading) in header.headings.iter().enumerate() {
            if header.columns.values().any(|&chosen| chosen == at)
                || heading.meaning == Meaning::Comment
            {
                continue;
            }
            match unread::objection(heading, sheet.column(at), |column| header.has(column)) {
                Some(Objection::Error(problem)) => problems.push(problem),
                Some(Objection::Doubt(doubt)) => header.doubts.push(doubt),
                None => skipped.push(format!("`{}`", heading.text)),
            }
        }
        let is_misspelt_wcet = |heading: &Heading| heading.meaning == Meaning::Misspelt("wcet");
        if !header.has(Column::Wcet) && !header.headings.iter().any(is_misspelt_wcet) {
            problems.push("the column `wcet` is missing".into());
        }
        if !problems.is_empty() {
            problems.dedup();
            return Err(problems.join("; "));
        }
        if !skipped.is_empty() {
            header.remarks.push(format!("note: skipped {}", skipped.join(", ")));
        }
        header.warn(sheet);
        Ok(header)
    }

    fn has(&self, column: Column) -> bool {
        let twin = match column {
            Column::Period => Column::Rate,
            Column::Deadline => Column::AbsoluteDeadline,
            column => column,
        };
        self.columns.contains_key(&column) || self.columns.contains_key(&twin)
    }

    /// Gives each column its plainest heading.
    fn choose(&mut self, sheet: &Sheet) -> Vec<String> {
        for (at, heading) in self.headings.iter_mut().enumerate() {
            let is_text = |cell: &str| !is_blank(cell) && Decimal::split(cell).is_err();
            // Some write T for the task.
            if ["t", "ti", "p", "pi"].contains(&&*heading.key) && sheet.column(at).all(is_text) {
                heading.meaning = Meaning::MayBe(Column::Name);
            }
        }
        let is_period =
            |it: &Heading| it.column() == Some(Column::Period) && it.meaning != Meaning::LeastGap;
        let has_period: bool = self.headings.iter().any(is_period);
        for heading in self.headings.iter_mut().filter(|it| it.meaning == Meaning::LeastGap) {
            let meaning = if has_period { Meaning::Variant } else { Meaning::MayBe };
            heading.meaning = meaning(Column::Period);
        }
        // Beside another execution time, `C (min)` is the least one.
        let is_wcet = |heading: &Heading| heading.column() == Some(Column::Wcet);
        if self.headings.iter().any(|heading| is_wcet(heading) && !heading.is_in_minutes()) {
            let least = self.headings.iter_mut().filter(|it| is_wcet(it) && it.is_in_minutes());
            least.for_each(|heading| heading.meaning = Meaning::Harmless);
        }
        let mut problems = Vec::new();
        let mut order: Vec<(usize, &Heading)> = self.headings.iter().enumerate().collect();
        order.sort_by_key(|(_, heading)| match heading.meaning {
            Meaning::Is(_) => 0,
            _ if ["task", "t", "ti", "c", "ci"].contains(&&*heading.key) => 1,
            _ => 2,
        });
        for (at, heading) in order {
            let Some(column) = heading.column() else { continue };
            let first = &self.headings[*self.columns.entry(column).or_insert(at)];
            // Beside a period, a P is a priority.
            let is_full = || !sheet.column(self.columns[&column]).any(is_blank);
            let gives_way = column == Column::Name
                || sheet.column(at).all(is_blank)
                || (heading.key.starts_with('p') && first.key != "p" && is_full());
            let same_cells = || sheet.column(at).eq(sheet.column(self.columns[&column]));
            let is_plain = heading.meaning == Meaning::Is(column);
            if self.columns[&column] != at && (is_plain || !(gives_way || same_cells())) {
                let (first, second, name) = (&first.text, &heading.text, column.name());
                problems.push(format!("`{first}` and `{second}` give the column `{name}` twice: put each task's worst case in one of them, and remove the other"));
            }
            let is_rate = matches!(heading.unit, Some(Unit::Rate(_)));
            let unsuited = heading.unit.is_some() && is_rate != (column == Column::Rate);
            if (unsuited || heading.text.contains('%')) && column != Column::Name {
                problems.push(format!(
                    "`{}` has a unit that does not suit a {}",
                    heading.text,
                    column.name()
                ));
            }
        }
        problems
    }

    /// A first column with no heading gives the names, if its cells can be names.
    fn name_by_labels(&mut self, sheet: &Sheet) {
        let Some(at) = first_named(&self.headings).checked_sub(1) else { return };
        let mut seen: BTreeSet<&str> = BTreeSet::new();
        if sheet.column(at).all(|cell| cell.starts_with(char::is_alphabetic) && seen.insert(cell)) {
            self.columns.entry(Column::Name).or_insert(at);
        }
    }

    /// `T_min` is the least period as often as one in minutes, and `T_s` may be a sampling period.
    fn doubtful_units(&self, sheet: &Sheet) -> Vec<String> {
        let times = || self.columns.iter().filter(|(column, _)| **column != Column::Name);
        let is_habit: bool = times().all(|(_, &at)| self.headings[at].suffix.is_some());
        let is_bare = |cell: &str| cell.ends_with(|c: char| c.is_ascii_digit() || c == '.');
        let doubt = |(column, &at): (&Column, &usize)| {
            let (Heading { text, suffix, key, .. }, name) = (&self.headings[at], column.name());
            let (unit, other): (&str, &str) = match suffix.as_deref()? {
                "min" => ("min", "a minimum"),
                unit @ ("s" | "h") if key.len() == 1 && !is_habit => (unit, "a subscript"),
                _ => return None,
            };
            let word: &str = match unit {
                "min" => "minutes",
                "h" => "hours",
                _ => "seconds",
            };
            sheet.column(at).any(is_bare).then(|| {
                format!("`{unit}` in `{text}` could mean {word} or {other}: write `{name} ({unit})` for {word}, or else `{name}` with its unit, as in `{name} (ms)`")
            })
        };
        times().filter_map(doubt).collect()
    }

    fn warn(&mut self, sheet: &Sheet) {
        let times = self.columns.iter().filter(|(column, _)| **column != Column::Name);
        let (mut with, mut without) = (false, Vec::new());
        for (&column, &at) in times {
            let numbers = || sheet.column(at).filter_map(|cell| Decimal::split(cell).ok());
            let bare = numbers().any(|(number, unit)| unit.is_empty() && !number.is_zero());
            let is_tick = |unit: Unit| [Unit::Ticks, Unit::Time(super::TICK)].contains(&unit);
            match self.headings[at].unit {
                _ if column == Column::Rate => with = true,
                Some(unit) => with |= !is_tick(unit),
                None if bare => without.push(format!("`{}`", self.headings[at].text)),
                None => {
                    with |= numbers()
                        .any(|(_, unit)| Unit::named(unit).is_some_and(|unit| !is_tick(unit)))
                }
            }
        }
        for heading in &self.headings {
            if let Meaning::Qualified(column) = heading.meaning {
                let (text, name) = (&heading.text, column.name());
                self.remarks
                    .push(format!("warning: `{text}` may be another {name}, and is not read"));
            }
        }
        if with && !without.is_empty() {
            let without = without.join(" and ");
            self.remarks.push(format!(
                "warning: other columns have a unit, but numbers under {without} are read as milliseconds; add a unit to the heading"
            ));
        }
        let arrives =
            self.columns.get(&Column::Offset).is_some_and(|&at| self.headings[at].key != "offset");
        if arrives
            && !self.has(Column::Period)
            && !self.columns.contains_key(&Column::AbsoluteDeadline)
        {
            self.remarks.push(
                "warning: deadlines count from each job's arrival; if they count from zero, write `absolute deadline`".into(),
            );
        }
    }
}

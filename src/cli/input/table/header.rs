//! Which column has what, given all the headings and the cells under them.

use std::collections::BTreeMap;

use super::heading::{Column, Heading, Meaning, Unit};
use super::{Sheet, is_blank};
use crate::time::Decimal;

pub(super) struct Header {
    pub headings: Vec<Heading>,
    pub columns: BTreeMap<Column, usize>,
    /// Notes and warnings.
    pub remarks: Vec<String>,
}

impl Header {
    /// Fails with all of the header's problems.
    pub(super) fn new(sheet: &Sheet) -> Result<Self, String> {
        let headings: Vec<Heading> = sheet.header.iter().map(|cell| Heading::new(cell)).collect();
        let mut header = Self { headings, columns: BTreeMap::new(), remarks: Vec::new() };
        let mut problems = header.choose(sheet);
        let mut skipped: Vec<String> = Vec::new();
        for (at, heading) in header.headings.iter().enumerate() {
            if header.columns.values().any(|&chosen| chosen == at)
                || heading.meaning == Meaning::Comment
            {
                continue;
            }
            match header.objection(heading, sheet.column(at)) {
                Some(problem) => problems.push(problem),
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
            // One of them may be the deadline, under a name that is not known.
            let doubt = header.headings.iter().enumerate().any(|(at, heading)| {
                heading.meaning == Meaning::Unknown
                    && sheet.column(at).any(|cell| Decimal::split(cell).is_ok())
            });
            let (level, consequence) = match doubt && !header.has(Column::Deadline) {
                true => ("warning", "; no column is a `deadline`, so each is its task's period"),
                false => ("note", ""),
            };
            header.remarks.push(format!("{level}: skipped {}{consequence}", skipped.join(", ")));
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
                || (heading.key.starts_with('p') && first.key != "p" && is_full());
            let same_cells = || sheet.column(at).eq(sheet.column(self.columns[&column]));
            let is_plain = heading.meaning == Meaning::Is(column);
            if self.columns[&column] != at && (is_plain || !(gives_way || same_cells())) {
                let (first, second, name) = (&first.text, &heading.text, column.name());
                problems.push(format!("`{first}` and `{second}` give the column `{name}` twice"));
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

    /// Why a column that is not read cannot be skipped.
    fn objection<'a>(
        &self,
        heading: &Heading,
        cells: impl Iterator<Item = &'a str>,
    ) -> Option<String> {
        let (text, mut cells) = (&heading.text, cells.filter(|cell| !is_blank(cell)));
        let is_zero = |cell: &str| {
            Decimal::split(cell).is_ok_and(|(number, _)| number.is_zero())
                || ["none", "no", "false", "[]"].contains(&&*cell.to_lowercase())
        };
        match heading.meaning {
            Meaning::Misspelt(known) => {
                Some(format!("unknown column `{text}`: did you mean `{known}`?"))
            }
            Meaning::Qualified(column) if !self.has(column) => {
                Some(format!("unknown column `{text}`: rename it if it is the `{}`", column.name()))
            }
            Meaning::MustBeZero(remedy) if !cells.all(is_zero) => {
                Some(format!("`{text}` is not all zero, and would change the verdict: {remedy}"))
            }
            Meaning::MustAgree(remedy)
                if cells.next().is_some_and(|first| cells.any(|cell| cell != first)) =>
            {
                Some(format!("`{text}` puts the tasks in several groups: {remedy}"))
            }
            // Were it the period under another name, every task would become a single job.
            Meaning::Unknown
                if !self.has(Column::Period) && cells.any(|cell| Decimal::split(cell).is_ok()) =>
            {
                Some(format!(
                    "unknown column `{text}`, and none is a period: rename it `period`, or remove it"
                ))
            }
            _ => None,
        }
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

//! Other programs' JSON as a table: tasks in a list or under their names, among other settings.

use super::heading::{Column, Heading, Meaning, Unit};
use super::tree::{Node, Object};
use super::vocabulary::{PROCESSORS, RUN_LENGTHS, is_listed};
use super::{MOST_COLUMNS, Row, Sheet, TICK, unread};
use crate::input::{Parsed, Problem};
use crate::render::clip;
use crate::time::{Decimal, Written};

pub(super) fn parse(text: &str) -> Result<Parsed, Problem> {
    let (root, mut found) = (Node::parse(text)?, Found::default());
    match &root {
        Node::Object(object) => found.search(object)?,
        Node::List(items) => found.list(items, 1)?,
        Node::Text(_) => {}
    }
    let Found { tasks, settings } = found;
    let line: usize = tasks.first().map(|(_, task)| task.line).ok_or_else(|| {
        Problem::new("there are no tasks: give each an object, with keys such as wcet and period")
    })?;
    let mut sheet = Sheet::new(line, Vec::new())?;
    tasks.into_iter().try_for_each(|(name, task)| add_row(&mut sheet, name, task))?;

    let (mut processors, mut horizon, mut skipped) = (1, None, Vec::new());
    for Setting { line, key, value } in settings {
        let (heading, value) = (Heading::new(key), value.cell());
        let bad = |cause: &str| Problem::on_line(line, format!("`{}` {cause}", heading.text));
        if is_listed(PROCESSORS, &heading.key) {
            let count = Decimal::split(&value).ok().and_then(|(count, _)| count.whole());
            processors = count.ok_or_else(|| bad("must be a positive whole number"))?;
        } else if is_listed("unit units timeunit timeunits", &heading.key)
            || heading.unit == Some(Unit::Ticks) && heading.key == "time"
        {
            sheet.unit = Some(Unit::named(&value).ok_or_else(|| bad("is not ns, us, ms or s"))?);
        } else if key == "horizon" {
            horizon = Some((line, value));
        } else if is_listed(RUN_LENGTHS, &heading.key) || unread::is_idle_setting(&heading, &value)
        {
            skipped.push(format!("`{}`", heading.text));
        } else {
            return Err(bad(
                "is not read, and may change the verdict: remove it, or use presync's own keys, with `processors` and `tasks`",
            ));
        }
    }
    if !skipped.is_empty() {
        let keys: String = clip(&skipped.join(", "), 200);
        sheet.remarks.push(Problem::new(format!("note: skipped {keys}")));
    }
    let usual = if let Some(Unit::Time(unit)) = sheet.unit { Some(unit) } else { None };
    let mut parsed: Parsed = super::tasks(sheet)?;
    parsed.set.processors = processors.try_into().unwrap_or(usize::MAX);
    if let Some((line, value)) = horizon {
        let time = Written::read(&value, usual).map_err(|cause| Problem::on_line(line, cause))?;
        parsed.set.horizon = Some(time.resolve(TICK));
    }
    Ok(parsed)
}

#[derive(Default)]
struct Found<'a> {
    /// Each with the key that it is under, if it has one.
    tasks: Vec<(Option<&'a str>, &'a Object)>,
    settings: Vec<Setting<'a>>,
}

struct Setting<'a> {
    line: usize,
    key: &'a str,
    value: &'a Node,
}

impl<'a> Found<'a> {
    fn search(&mut self, object: &'a Object) -> Result<(), Problem> {
        let line: usize = object.line;
        // Beside one task, every object is a task, so that a faulty one is not passed over.
        let is_by_name: bool = has_task(object.entries.iter().map(|(_, value)| value));
        if is_by_name {
            self.check_first(line)?;
        }
        for (key, value) in &object.entries {
            match value {
                Node::Object(task) if is_by_name => self.tasks.push((Some(key), task)),
                Node::Object(inner)
                    if !matches!(Heading::new(key).meaning, Meaning::MustBeZero(_)) =>
                {
                    self.search(inner)?;
                }
                Node::List(items) if has_task(items.iter()) => self.list(items, line)?,
                _ if self.settings.len() == MOST_COLUMNS => {
                    let cause =
                        format!("there are more than {MOST_COLUMNS} keys that are not tasks");
                    return Err(Problem::on_line(line, cause));
                }
                _ => self.settings.push(Setting { line, key, value }),
            }
        }
        Ok(())
    }

    fn list(&mut self, items: &'a [Node], line: usize) -> Result<(), Problem> {
        self.check_first(items.iter().find_map(Node::object).map_or(line, |task| task.line))?;
        for item in items {
            let task: &Object = item.object().ok_or_else(|| {
                let item: String = clip(&item.cell(), 40);
                Problem::new(format!("{item:?} is not a task, with keys such as wcet and period"))
            })?;
            self.tasks.push((None, task));
        }
        Ok(())
    }

    fn check_first(&self, line: usize) -> Result<(), Problem> {
        let cause = "this is a second group of tasks: join the groups, or make a file for each";
        if self.tasks.is_empty() { Ok(()) } else { Err(Problem::on_line(line, cause)) }
    }
}

/// Whether one of the first few has two of a task's times.
fn has_task<'a>(nodes: impl Iterator<Item = &'a Node>) -> bool {
    let is_time = |(key, value): &&(String, Node)| {
        let is_known = || match Heading::new(key).meaning {
            Meaning::Is(column) | Meaning::MayBe(column) => column != Column::Name,
            meaning => matches!(meaning, Meaning::Misspelt(_) | Meaning::Variant(_)),
        };
        matches!(value, Node::Text(_)) && is_known()
    };
    let is_task =
        |task: &Object| task.entries.iter().take(MOST_COLUMNS).filter(is_time).count() > 1;
    nodes.filter_map(Node::object).take(16).any(is_task)
}

fn add_row(sheet: &mut Sheet, name: Option<&str>, task: &Object) -> Result<(), Problem> {
    let is_named: bool = task.entries.iter().any(|(key, _)| key.eq_ignore_ascii_case("name"));
    let name = name.filter(|_| !is_named).map(|name| ("name", name.to_owned()));
    let cells = task.entries.iter().map(|(key, value)| (key.as_str(), value.cell()));
    let mut row: Vec<Option<String>> = vec![None; sheet.header.len()];
    for (key, cell) in name.into_iter().chain(cells) {
        let at: usize = sheet.header.iter().position(|known| known == key).unwrap_or(row.len());
        if at == row.len() {
            sheet.add_column(key.into())?;
            row.push(None);
        }
        if row[at].replace(cell).is_some() {
            let cause = format!("the key `{}` is given twice", clip(key, 40));
            return Err(Problem::on_line(task.line, cause));
        }
    }
    sheet.push(Row::new(task.line, row.iter().map(|cell| cell.as_deref().unwrap_or_default())))
}

//! A JSON list of objects, as the rows of a table.

use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use super::{Row, Sheet};
use crate::input::Problem;
use crate::input::document::from_json;

/// An object's keys and values as text, in order, and with any that repeat.
struct Cells(Vec<(String, String)>);

impl<'de> Deserialize<'de> for Cells {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Cells {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a task, with keys such as name, wcet and period")
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some((key, value)) = map.next_entry::<String, Value>()? {
            let cell = match value {
                Value::Null => String::new(),
                Value::String(text) => text,
                // The zero rules out a point that marks thousands.
                value if crate::time::could_mark_thousands(&value.to_string(), '.') => {
                    format!("{value}0")
                }
                value => value.to_string(),
            };
            self.0.push((key, cell));
        }
        Ok(self)
    }
}

/// `lines` has the line of each object.
pub(super) fn read(text: &str, lines: &[usize]) -> Result<Sheet, Problem> {
    let mut sheet = Sheet::new(lines.first().copied().unwrap_or(1), Vec::new())?;
    for (Cells(cells), &line) in from_json::<Vec<Cells>>(text)?.into_iter().zip(lines) {
        let mut row: Vec<Option<String>> = vec![None; sheet.header.len()];
        for (key, cell) in cells {
            let at = sheet.header.iter().position(|known| *known == key).unwrap_or(row.len());
            if at == row.len() {
                sheet.add_column(key.clone())?;
                row.push(None);
            }
            if row[at].replace(cell).is_some() {
                return Err(Problem::on_line(
                    line,
                    format!("the key `{}` is given twice", crate::render::clip(&key, 40)),
                ));
            }
        }
        sheet.push(Row::new(line, row.iter().map(|cell| cell.as_deref().unwrap_or_default())))?;
    }
    Ok(sheet)
}

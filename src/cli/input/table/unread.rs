//! Whether a column may be left unread. A proof must not rest on a guess that it does not matter.

use super::heading::{Column, Heading, Meaning, Unit};
use super::is_blank;
use super::vocabulary::AS_STEPS;
use crate::time::Decimal;

const TO_SKIP: &str = "if it does not matter, remove it or begin its heading with `note`";

/// Why a column cannot just be skipped.
pub(super) enum Objection {
    Error(String),
    /// The set is read without it, and can be simulated, but not proved.
    Doubt(String),
}

/// Why these cells cannot be skipped, in a table that `has` some columns.
pub(super) fn objection<'a>(
    heading: &Heading,
    cells: impl Iterator<Item = &'a str>,
    has: impl Fn(Column) -> bool,
) -> Option<Objection> {
    use Objection::{Doubt, Error};
    let (text, mut cells) = (&heading.text, cells.filter(|cell| !is_blank(cell)));
    let is_yes = |cell: &str| ["yes", "y", "true", "1", "full"].contains(&&*cell.to_lowercase());
    let has_unit = |cell: &str| Decimal::split(cell).is_ok_and(|it| Unit::named(it.1).is_some());
    let is_time =
        |cell: &str| may_be_time(cell) && (heading.meaning != Meaning::NotATime || has_unit(cell));
    Some(match heading.meaning {
        Meaning::Misspelt(known) => {
            Error(format!("unknown column `{text}`: did you mean `{known}`?"))
        }
        Meaning::Qualified(column) | Meaning::Variant(column) if !has(column) => {
            Error(format!("unknown column `{text}`: rename it if it is the `{}`", column.name()))
        }
        Meaning::MustBeZero(remedy) if !cells.all(is_zero) => {
            Error(format!("`{text}` is not all zero, and would change the verdict: {remedy}"))
        }
        Meaning::MayTie if !cells.all(is_zero) => {
            Doubt(format!("`{text}` is skipped, and may tie tasks together: {AS_STEPS}; {TO_SKIP}"))
        }
        Meaning::MustBeYes(remedy) if !cells.all(is_yes) => {
            Doubt(format!("`{text}` is skipped, and is not all yes: {remedy}"))
        }
        Meaning::MustAgree(remedy)
            if cells.next().is_some_and(|first| cells.any(|cell| cell != first)) =>
        {
            Error(format!("`{text}` puts the tasks in several groups: {remedy}"))
        }
        // Without a deadline beside it, `max response` may be one.
        Meaning::Unknown if heading.key.contains("response") && has(Column::Deadline) => {
            return None;
        }
        Meaning::Unknown | Meaning::Qualified(_) | Meaning::NotATime if cells.any(is_time) => {
            // Were it the period under another name, every task would become a single job.
            if heading.meaning == Meaning::Unknown && !has(Column::Period) {
                let remedy: &str = "rename it `period`, or remove it";
                return Some(Error(format!(
                    "unknown column `{text}`, and none is a period: {remedy}"
                )));
            }
            let remedy: &str = match has(Column::Deadline) {
                true => "count it in the other columns",
                false => "no column is a `deadline`, so rename it if it is that",
            };
            Doubt(format!(
                "`{text}` is skipped, and may hold times: {remedy}, or write locks as steps in JSON or TOML; {TO_SKIP}"
            ))
        }
        _ => return None,
    })
}

/// Whether a key beside the tasks, such as `"version": 2`, has no bearing on them.
pub(super) fn is_idle_setting(heading: &Heading, value: &str) -> bool {
    match heading.meaning {
        Meaning::Is(Column::Name) | Meaning::Comment | Meaning::Harmless => true,
        Meaning::Is(_)
        | Meaning::MayBe(_)
        | Meaning::Variant(_)
        | Meaning::LeastGap
        | Meaning::MustAgree(_) => !may_be_time(value),
        _ => objection(heading, [value].into_iter(), |_| true).is_none(),
    }
}

pub(super) fn stricter_variant(heading: &Heading, column: Column) -> String {
    let (text, name) = (&heading.text, column.name());
    format!(
        "`{text}` may be another {name}, and asks for more: put the worst case in that column; {TO_SKIP}"
    )
}

fn is_zero(cell: &str) -> bool {
    let is_number: bool = Decimal::split(cell).is_ok_and(|(number, rest)| {
        number.is_zero() && !rest.contains(|c: char| c.is_ascii_digit())
    });
    is_number || ["none", "no", "false", "[]", "{}"].contains(&&*cell.to_lowercase())
}

/// As `2`, `< 1,5 ms`, `1-3`, `R1: 2` and `[1, 2]` may be, unlike `4 KB`, `30%` and `R1`.
fn may_be_time(cell: &str) -> bool {
    let begins_with_one = |part: &str| {
        let number: &str = part.trim_start_matches(|c: char| !c.is_alphanumeric());
        let rest: &str =
            number.trim_start_matches(|c: char| c.is_ascii_digit() || ".,".contains(c));
        let word: &str = rest.trim_start().split(|c: char| !c.is_alphabetic()).next().unwrap_or("");
        let is_unit: bool = ["", "e", "E", "cycles"].contains(&word) || Unit::named(word).is_some();
        rest.len() < number.len() && is_unit && !rest.ends_with('%')
    };
    !is_zero(cell) && !cell.starts_with('#') && cell.split([':', '=', '(']).any(begins_with_one)
}

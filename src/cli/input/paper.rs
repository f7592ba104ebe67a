//! The paper's notation: `p1:A=1;B=8;D=8;R=2-7`.
//!
//! A is the arrival, B the burst and D the relative deadline. R gives the ticks of the burst,
//! counted from 1, in which the task holds the one resource: a device that needs no processor.

use std::time::Duration;

use presync::taskset::{Step, Task};

use super::document::Timing;
use super::{Parsed, Problem};
use crate::render::clip;
use crate::time::Written;

/// As in the paper's experiment.
const PROCESSORS: usize = 2;
const RESOURCE: &str = "R";

/// Whether a line has the shape `name:K=...`.
pub(super) fn is_task(line: &str) -> bool {
    let key = line
        .split_once(':')
        .and_then(|(_, fields)| fields.split_once('='))
        .map(|(key, _)| key.trim());
    key.is_some_and(|key| key.len() == 1 && key.chars().all(char::is_alphabetic))
}

pub(super) fn parse(text: &str) -> Result<Parsed, Problem> {
    let mut parsed = Parsed::empty(PROCESSORS);
    for (line, number) in text.lines().zip(1..) {
        // A spreadsheet quotes each line, and pads it with delimiters.
        let line = line.trim_matches(|c: char| c.is_whitespace() || matches!(c, '"' | ';' | ','));
        let is_title = parsed.lines.is_empty() && !line.contains('=');
        if line.is_empty() || line.starts_with('#') || is_title {
            continue;
        }
        parsed.add(number, |set| task(line, set.tick))?;
    }
    Ok(parsed)
}

fn task(line: &str, tick: Duration) -> Result<Task, String> {
    let (name, fields) =
        line.split_once(':').ok_or("expected a line such as p1:A=1;B=8;D=8;R=2-7")?;
    let mut values: [Option<&str>; 4] = [None; 4];
    for field in fields
        .split([';', ',', '\t'])
        .map(|field| field.trim_matches([' ', '"']))
        .filter(|field| !field.is_empty())
    {
        let (key, value) = field.split_once('=').unwrap_or((field, ""));
        let at =
            ["A", "B", "D", "R"].iter().position(|known| known.eq_ignore_ascii_case(key.trim()));
        let at = at.ok_or_else(|| {
            format!("unknown field {:?}: the known ones are A, B, D and R", clip(field, 40))
        })?;
        if values[at].replace(value).is_some() {
            return Err(format!("{} is given twice", key.trim()));
        }
    }
    let ticks =
        |key: &str, value: Option<&str>| match value.ok_or(format!("{key} is missing"))?.parse() {
            Ok(Written::Ticks(ticks)) => ticks.whole().ok_or(format!("{key} is in whole ticks")),
            Ok(Written::Exact(_)) => Err(format!("{key} is in ticks, and takes no unit")),
            Err(cause) => Err(format!("{key}: {cause}")),
        };
    let [arrival, burst, deadline, range] = values;
    let (arrival, burst, deadline) =
        (ticks("A", arrival)?, ticks("B", burst)?, ticks("D", deadline)?);
    let length = |ticks: u64| Written::Ticks(ticks.into()).resolve(tick);
    let steps = match range {
        None => vec![Step::Run(length(burst))],
        Some(range) => {
            let (first, last) = range.split_once(['-', '–']).unwrap_or((range, range));
            let (first, last) = (ticks("R", Some(first))?, ticks("R", Some(last))?);
            if first == 0 || last < first || burst < last {
                return Err(format!("R={first}-{last} is not a range within the burst, 1-{burst}"));
            }
            let run = |ticks: u64| (ticks > 0).then(|| Step::Run(length(ticks)));
            let held = [
                Step::Lock(RESOURCE.into()),
                Step::Sleep(length(last - first + 1)),
                Step::Unlock(RESOURCE.into()),
            ];
            run(first - 1).into_iter().chain(held).chain(run(burst - last)).collect()
        }
    };
    let timing = Timing {
        offset: Some(Written::Ticks(arrival.into())),
        deadline: Some(Written::Ticks(deadline.into())),
        period: None,
    };
    timing.task(name.trim(), steps, tick)
}

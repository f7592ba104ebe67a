//! Other tools' formats, recognised so that a refusal can name the remedy.

use super::Problem;

const TABLE: &str = "a table with the header `name,wcet,period,deadline`";

/// For a text that could not be read.
pub(super) fn refusal(text: &str) -> Option<Problem> {
    let start = text.trim_start();
    let is_yaml_item = |line: &str| line.trim_start().starts_with("- ") && line.contains(": ");
    let cause = if start.starts_with('<') && text.contains("<simulation") {
        format!(
            "this is a SimSo configuration, which is not read: copy each task's name, WCET, period and deadline into {TABLE}"
        )
    } else if start.starts_with('<') {
        format!("XML and HTML are not read: write the tasks as {TABLE}")
    } else if is_rt_app(text) {
        "this looks like an rt-app workload, which is not read: write each thread's `run` and its timer's `period` in a table with the header `name,wcet (us),period (us)`".into()
    } else if text.lines().take(50).any(is_yaml_item) && !text.contains(['|', '=']) {
        format!("this looks like YAML, which is not read: convert it to JSON, or write {TABLE}")
    } else {
        return None;
    };
    Some(Problem::new(cause))
}

pub(super) fn is_rt_app(text: &str) -> bool {
    let value =
        |after: &str| Some(after.trim_start().strip_prefix(':')?.trim_start().starts_with('{'));
    let has_named_tasks: bool = text.split("\"tasks\"").nth(1).and_then(value) == Some(true);
    let marks: [&str; 6] = ["\"run\"", "\"run0", "\"run1", "\"timer", "\"dl-", "\"global\""];
    has_named_tasks && marks.iter().any(|mark| text.contains(mark))
}

//! Reads a task set from any of the four formats.

mod document;
mod paper;
mod table;
mod text;

use presync::taskset::{Task, TaskSet};

pub use text::MAX_BYTES;

/// What is wrong, and on which line if that is known.
#[derive(Debug)]
pub struct Problem {
    line: Option<usize>,
    column: Option<usize>,
    cause: String,
}

impl Problem {
    fn new(cause: impl Into<String>) -> Self {
        Self { line: None, column: None, cause: cause.into() }
    }

    fn on_line(line: usize, cause: impl Into<String>) -> Self {
        Self { line: Some(line), ..Self::new(cause) }
    }

    /// As compilers write it: `file:line:column: cause`.
    pub fn in_file(&self, file: &str) -> String {
        let place: String =
            self.line.iter().chain(&self.column).map(|number| format!(":{number}")).collect();
        format!("{file}{place}: {}", self.cause)
    }
}

/// A task set that has not been validated.
struct Parsed {
    set: TaskSet,
    /// The line on which each task begins.
    lines: Vec<usize>,
}

impl Parsed {
    fn empty(processors: usize) -> Self {
        Self { set: TaskSet::new(processors, Vec::new()), lines: Vec::new() }
    }

    /// Adds the task that `read` finds on a line. A file is refused at the first one too many.
    fn add(
        &mut self,
        line: usize,
        read: impl FnOnce(&TaskSet) -> Result<Task, String>,
    ) -> Result<(), Problem> {
        if self.set.tasks.len() == TaskSet::MAX_TASKS {
            let cause = format!("there are more tasks than the limit of {}", TaskSet::MAX_TASKS);
            return Err(Problem::on_line(line, cause));
        }
        let task = read(&self.set).map_err(|cause| Problem::on_line(line, cause))?;
        self.set.tasks.push(task);
        self.lines.push(line);
        Ok(())
    }
}

/// Parses and validates a file's bytes. `extension` settles the format, or else the content does.
pub fn parse(bytes: &[u8], extension: &str, processors: Option<usize>) -> Result<TaskSet, Problem> {
    let text = text::decode(bytes)?;
    let mut lines =
        text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    let first = lines.clone().next().ok_or_else(|| Problem::new("the file is empty"))?;
    let Parsed { mut set, lines } = match extension.to_lowercase().as_str() {
        "json" => document::json(&text),
        "toml" => document::toml(&text),
        _ if first.starts_with('{') || first.starts_with("[{") || first == "[" => {
            document::json(&text)
        }
        _ if lines.clone().any(document::is_toml) => document::toml(&text),
        _ if lines.any(paper::is_task) => paper::parse(&text),
        _ => table::parse(&text),
    }?;
    set.processors = processors.unwrap_or(set.processors);
    set.validate().map_err(|invalid| Problem {
        line: invalid.task().and_then(|task| lines.get(task).copied()),
        ..Problem::new(invalid.to_string())
    })?;
    Ok(set)
}

/// The end of a message about a name that is not one of `known`.
fn suggest(unknown: &str, known: &[&str]) -> String {
    let unknown = crate::render::clip(unknown, 40).to_lowercase();
    let likeness = |name: &str| strsim::jaro_winkler(&unknown, name);
    match known
        .iter()
        .filter(|name| likeness(name) > 0.75)
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
    {
        Some(closest) => format!("did you mean `{closest}`?"),
        None => format!("the known ones are {}", known.join(", ")),
    }
}

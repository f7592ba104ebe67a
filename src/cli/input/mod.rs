//! Reads a task set from any of its formats.

mod document;
mod foreign;
mod paper;
mod table;
mod text;

use std::collections::BTreeMap;

use presync::taskset::{Step, Task, TaskSet};

pub use text::MAX_BYTES;

/// What is wrong, and on which line if that is known.
#[derive(Debug)]
pub struct Problem {
    line: Option<usize>,
    column: Option<usize>,
    cause: String,
    /// The file is read by a guess here, on which no proof may rest.
    pub is_doubt: bool,
}

impl Problem {
    fn new(cause: impl Into<String>) -> Self {
        Self { line: None, column: None, cause: cause.into(), is_doubt: false }
    }

    fn on_line(line: usize, cause: impl Into<String>) -> Self {
        Self { line: Some(line), ..Self::new(cause) }
    }

    fn doubt(line: usize, cause: &str) -> Self {
        Self { is_doubt: true, ..Self::on_line(line, format!("warning: {cause}")) }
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
    /// What was left out, and what may be a slip.
    remarks: Vec<Problem>,
}

impl Parsed {
    fn empty(processors: usize) -> Self {
        Self { set: TaskSet::new(processors, Vec::new()), lines: Vec::new(), remarks: Vec::new() }
    }

    /// A file is refused at its first task too many.
    fn check_room(tasks: usize, line: usize) -> Result<(), Problem> {
        let cause = || format!("there are more tasks than the limit of {}", TaskSet::MAX_TASKS);
        if tasks < TaskSet::MAX_TASKS { Ok(()) } else { Err(Problem::on_line(line, cause())) }
    }

    /// Adds the task that `read` finds on a line.
    fn add(
        &mut self,
        line: usize,
        read: impl FnOnce(&TaskSet) -> Result<Task, String>,
    ) -> Result<(), Problem> {
        Self::check_room(self.set.tasks.len(), line)?;
        let task = read(&self.set).map_err(|cause| Problem::on_line(line, cause))?;
        self.set.tasks.push(task);
        self.lines.push(line);
        Ok(())
    }
}

/// Parses and validates a file's bytes. `extension` settles the format, or else the content does.
/// Also returns notes and warnings.
pub fn parse(
    bytes: &[u8],
    extension: &str,
    processors: Option<usize>,
) -> Result<(TaskSet, Vec<Problem>), Problem> {
    let text = text::decode(bytes)?;
    let mut lines =
        text.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with('#'));
    let first = lines.clone().next().ok_or_else(|| Problem::new("the file is empty"))?;
    let is_list = text
        .trim_start()
        .strip_prefix('[')
        .is_some_and(|rest| rest.trim_start().starts_with(['{', ']']));
    let parsed = match extension.to_lowercase().as_str() {
        "toml" => document::toml(&text),
        _ if is_list => document::json(&text),
        "json" => document::json(&text),
        _ if first.starts_with('{') => document::json(&text),
        _ if lines.clone().any(document::is_toml) => document::toml(&text),
        _ if lines.any(paper::is_task) => paper::parse(&text),
        _ => table::parse(&text),
    };
    let Parsed { mut set, lines, mut remarks } =
        parsed.map_err(|problem| foreign::refusal(&text).unwrap_or(problem))?;
    set.processors = processors.unwrap_or(set.processors);
    set.validate().map_err(|invalid| Problem {
        line: invalid.task().and_then(|task| lines.get(task).copied()),
        ..Problem::new(invalid.to_string())
    })?;
    remarks.extend(twin_locks(&set, &lines));
    Ok((set, remarks))
}

/// Two spellings of one lock's name would hide all the waiting for it.
fn twin_locks(set: &TaskSet, lines: &[usize]) -> Option<Problem> {
    let mut spellings: BTreeMap<String, &str> = BTreeMap::new();
    let mut steps = set
        .tasks
        .iter()
        .enumerate()
        .flat_map(|(at, task)| task.steps.iter().map(move |step| (at, step)));
    steps.find_map(|(at, step)| {
        let Step::Lock(name) = step else { return None };
        let letters = name.to_lowercase().replace([' ', '_', '-', '\t', '\u{A0}'], "");
        let first = *spellings.entry(letters).or_insert(name);
        (first != name).then(|| {
            let [first, name] = [first, name].map(|name| crate::render::clip(name, 40));
            let cause = format!("warning: {first:?} and {name:?} are two locks; if they are meant as one, spell them alike");
            Problem { line: lines.get(at).copied(), ..Problem::new(cause) }
        })
    })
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

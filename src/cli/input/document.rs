//! JSON and TOML, which share one schema.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use presync::taskset::{Step, Task, TaskSet};
use serde::de::{DeserializeSeed, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::{Parsed, Problem, foreign, suggest, table};
use crate::time::Written;

/// JSON in this schema, or else as the rows of a table, which have no steps.
pub(super) fn json(text: &str) -> Result<Parsed, Problem> {
    let (is_list, has) = (text.trim_start().starts_with('['), |key: &str| text.contains(key));
    let lines = |brackets: &[u8]| json_object_lines(text, |open| open == brackets);
    if is_list && has("\"steps\"") {
        let tasks = Some(from_json(text)?);
        return Set { processors: Some(Count(1)), tasks, ..Set::default() }.resolve(lines(b"[{"));
    }
    let own = from_json(text).and_then(|Object::<Set>(set)| set.resolve(lines(b"{[{")));
    match own {
        // rt-app's keys are those of a table, but its times are microseconds.
        Err(problem) if !has("\"steps\"") && !foreign::is_rt_app(text) => {
            // If both fail, the error is that of the form which the file is nearer to.
            let has_own_keys: bool = has("\"wcet\"") || !problem.cause.starts_with("unknown key");
            let is_meant: bool = has("\"processors\"") && has("\"tasks\"") && has_own_keys;
            table::from_json(text).map_err(|other| if is_meant { problem } else { other })
        }
        own => own,
    }
}

pub(super) fn from_json<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Problem> {
    serde_json::from_str(text).map_err(|error| {
        let message = error.to_string();
        let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
        Problem { column: Some(error.column().max(1)), ..Problem::on_line(error.line(), cause) }
    })
}

/// The TOML parser takes up to 200 times a text's size, so a longer file is read a task at a time.
const TOML_AT_ONCE: usize = 1 << 20;

pub(super) fn toml(text: &str) -> Result<Parsed, Problem> {
    let (mut offset, mut headers) = (0, Vec::new());
    for (line, number) in text.split_inclusive('\n').zip(1..) {
        if line.trim_start().starts_with("[[tasks]]") {
            headers.push((offset, number));
        }
        offset += line.len();
    }
    let cuts = headers.iter().map(|header| header.0).filter(|_| text.len() > TOML_AT_ONCE);
    let cuts: Vec<usize> = [0].into_iter().chain(cuts).chain([text.len()]).collect();
    let mut parts = cuts.windows(2).map(|cut| toml_part(text, cut[0]..cut[1]));
    let mut set = parts.next().expect("there are two cuts")?;
    for part in parts.take(TaskSet::MAX_TASKS + 1) {
        let tasks = &mut set.tasks.get_or_insert(List(Vec::new())).0;
        tasks.extend(part?.tasks.into_iter().flat_map(|List(tasks)| tasks));
    }
    set.resolve(headers.into_iter().map(|header| header.1).collect())
}

fn toml_part(text: &str, part: Range<usize>) -> Result<Set, Problem> {
    let line_of = |offset: usize| {
        let before = &text.as_bytes()[..(part.start + offset).min(text.len())];
        1 + before.iter().filter(|&&byte| byte == b'\n').count()
    };
    let values = text[part.clone()].bytes().filter(|byte| b"=,.[{".contains(byte)).count();
    if values > TOML_AT_ONCE {
        let cause =
            "this is too much TOML to read at once: begin each task with [[tasks]], or use JSON";
        return Err(Problem::on_line(line_of(0), cause));
    }
    toml::from_str(&text[part.clone()]).map(|Object(set)| set).map_err(|error| Problem {
        line: error.span().map(|span| line_of(span.start)),
        ..Problem::new(error.message())
    })
}

/// Whether only a TOML task set would have this line.
pub(super) fn is_toml(line: &str) -> bool {
    let key = line.split_once('=').map(|(key, _)| key.trim());
    line.starts_with("[[") || matches!(key, Some("processors" | "tasks"))
}

/// The lines of the objects whose open brackets are `wanted`. serde_json gives no positions.
pub(super) fn json_object_lines(text: &str, wanted: impl Fn(&[u8]) -> bool) -> Vec<usize> {
    let (mut lines, mut open, mut line) = (Vec::new(), Vec::new(), 1);
    let (mut bytes, mut in_string) = (text.bytes(), false);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\n' => line += 1,
            b'"' => in_string = !in_string,
            b'\\' => _ = bytes.next(),
            b'{' | b'[' if !in_string => {
                open.push(byte);
                lines.extend((byte == b'{' && wanted(&open)).then_some(line));
            }
            b'}' | b']' if !in_string => _ = open.pop(),
            _ => {}
        }
    }
    lines
}

/// A table with known keys. Unlike a derived one, it suggests a key and is never read from a list.
trait Table: Default {
    const WHAT: &str;
    const KEYS: &[&str];

    fn read<'de, M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error>;
}

/// Keys that reference data and people add, and that mean nothing here.
const IGNORED: [&str; 4] = ["id", "finish", "verdicts", "comment"];

struct Object<T>(T);

impl<'de, T: Table> Deserialize<'de> for Object<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(T::default()))
    }
}

impl<'de, T: Table> Visitor<'de> for Object<T> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, with keys among {}", T::WHAT, T::KEYS.join(", "))
    }

    fn visit_map<M: MapAccess<'de>>(mut self, mut map: M) -> Result<Self, M::Error> {
        let mut seen = Vec::new();
        while let Some(key) = map.next_key_seed(Key(T::KEYS))? {
            match key {
                Some(key) if seen.contains(&key) => {
                    return Err(M::Error::custom(format!("the key `{key}` is given twice")));
                }
                Some(key) => self.0.read(key, &mut map).map(|()| seen.push(key))?,
                None => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        Ok(self)
    }
}

/// Checks a key as it is read, so that an error has the key's own position.
struct Key(&'static [&'static str]);

impl<'de> DeserializeSeed<'de> for Key {
    type Value = Option<&'static str>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        let key = String::deserialize(deserializer)?;
        match self.0.iter().find(|known| **known == key) {
            None if !IGNORED.contains(&&*key) => Err(D::Error::custom(format!(
                "unknown key `{}`: {}",
                crate::render::clip(&key, 40),
                suggest(&key, self.0)
            ))),
            known => Ok(known.copied()),
        }
    }
}

/// A list of tables that is refused as soon as it is too long.
struct List<T, const MOST: usize>(Vec<T>);

impl<'de, T: Table, const MOST: usize> Deserialize<'de> for List<T, MOST> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(Self(Vec::new()))
    }
}

impl<'de, T: Table, const MOST: usize> Visitor<'de> for List<T, MOST> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<S: SeqAccess<'de>>(mut self, mut items: S) -> Result<Self, S::Error> {
        while let Some(Object(item)) = items.next_element()? {
            if self.0.len() == MOST {
                return Err(S::Error::custom(format!(
                    "the list has more than the limit of {MOST} {}s",
                    &T::WHAT[2..]
                )));
            }
            self.0.push(item);
        }
        Ok(self)
    }
}

/// Implements [`Table`] for a struct whose fields are the keys.
macro_rules! table {
    ($name:ident, $what:literal, { $($key:ident: $type:ty),* $(,)? }) => {
        #[derive(Default)]
        struct $name {
            $($key: Option<$type>),*
        }

        impl Table for $name {
            const WHAT: &str = $what;
            const KEYS: &[&str] = &[$(stringify!($key)),*];

            fn read<'de, M: MapAccess<'de>>(&mut self, key: &str, map: &mut M) -> Result<(), M::Error> {
                $(if key == stringify!($key) {
                    self.$key = map.next_value()?;
                })*
                Ok(())
            }
        }
    };
}

table!(Set, "a task set", {
    processors: Count,
    tasks: List<WrittenTask, { TaskSet::MAX_TASKS }>,
    horizon: Written,
    patience: Written,
    tick: Written,
});
table!(WrittenTask, "a task", {
    name: String,
    offset: Written,
    deadline: Written,
    period: Written,
    tolerance: Written,
    announce: bool,
    after: Names,
    chain: String,
    wcet: Written,
    steps: List<WrittenStep, { TaskSet::MAX_STEPS }>,
});
table!(WrittenStep, "a step", { run: Written, sleep: Written, lock: String, unlock: String, join: String });

/// One name, or a list of them.
#[derive(Deserialize)]
#[serde(untagged, expecting = "`after` must be a task's name, or a list of names")]
enum Names {
    One(String),
    Several(Vec<String>),
}

/// A whole number, also if a tool wrote it as `2.0` or `"2"`.
struct Count(usize);

impl<'de> Deserialize<'de> for Count {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let whole = match Written::deserialize(deserializer) {
            Ok(Written::Ticks(count)) => count.whole(),
            _ => None,
        };
        let count =
            whole.ok_or_else(|| D::Error::custom("`processors` must be a positive whole number"));
        Ok(Self(count?.try_into().unwrap_or(usize::MAX)))
    }
}

impl Set {
    fn resolve(self, mut lines: Vec<usize>) -> Result<Parsed, Problem> {
        let missing = |key: &str| Problem::new(format!("the key `{key}` is missing"));
        let tasks = self.tasks.ok_or_else(|| missing("tasks"))?.0;
        let mut set =
            TaskSet::new(self.processors.ok_or_else(|| missing("processors"))?.0, Vec::new());
        set.tick = match self.tick {
            Some(Written::Ticks(_)) => {
                return Err(Problem::new("`tick` needs a unit, as in \"1ms\""));
            }
            Some(Written::Exact(tick)) => tick,
            None => set.tick,
        };
        set.patience = self.patience.map(|patience| patience.resolve(set.tick));
        set.horizon = self.horizon.map(|horizon| horizon.resolve(set.tick));
        if lines.len() != tasks.len() {
            lines.clear();
        }
        for (index, mut task) in tasks.into_iter().enumerate() {
            let name = task.name.take().unwrap_or_else(|| format!("t{index}"));
            let problem = |cause| Problem {
                line: lines.get(index).copied(),
                ..Problem::new(format!("task {name:?}: {cause}"))
            };
            set.tasks.push(task.resolve(&name, &set).map_err(problem)?);
        }
        Ok(Parsed { set, lines, remarks: Vec::new() })
    }
}

impl WrittenTask {
    /// `set` has the tasks before it.
    fn resolve(self, name: &str, set: &TaskSet) -> Result<Task, String> {
        let tick = set.tick;
        let after = self.after.map_or(Vec::new(), |names| match names {
            Names::One(name) => vec![name],
            Names::Several(names) => names,
        });
        let deadline = self.deadline.or_else(|| default_deadline(&after, &self.chain, set));
        let steps = match (self.wcet, self.steps) {
            (Some(wcet), None) => vec![Step::Run(wcet.resolve(tick))],
            (None, Some(List(steps))) => {
                let resolve = |(step, number): (WrittenStep, usize)| {
                    step.resolve(tick).ok_or_else(|| {
                        format!(
                            "step {number}: give exactly one of {}",
                            WrittenStep::KEYS.join(", ")
                        )
                    })
                };
                steps.into_iter().zip(1..).map(resolve).collect::<Result<_, _>>()?
            }
            (Some(_), Some(_)) => return Err("it has both `wcet` and `steps`: give one".into()),
            (None, None) => return Err("it needs `wcet` or `steps`".into()),
        };
        let times = Timing { offset: self.offset, deadline, period: self.period };
        let mut task = times.task(name, steps, tick)?;
        task.tolerance = self.tolerance.map(|tolerance| tolerance.resolve(tick));
        task.announce = self.announce.unwrap_or_default();
        (task.after, task.chain) = (after, self.chain);
        Ok(task)
    }
}

/// A stage has the deadline of the chain that it names, or else the earliest of its inputs'.
fn default_deadline(after: &[String], chain: &Option<String>, set: &TaskSet) -> Option<Written> {
    let named = set.tasks.iter().find(|task| chain.is_some() && task.chain == *chain);
    let inputs = set.tasks.iter().filter(|task| after.contains(&task.name));
    let deadline = named.or(inputs.min_by_key(|task| task.deadline)).map(|task| task.deadline);
    // An input that is not there is reported as that, once the whole set is known.
    (!after.is_empty()).then(|| Written::Exact(deadline.unwrap_or(set.tick)))
}

impl WrittenStep {
    fn resolve(self, tick: Duration) -> Option<Step> {
        let given = [
            self.run.map(|time| Step::Run(time.resolve(tick))),
            self.sleep.map(|time| Step::Sleep(time.resolve(tick))),
            self.lock.map(Step::Lock),
            self.unlock.map(Step::Unlock),
            self.join.map(Step::Join),
        ];
        let mut given = given.into_iter().flatten();
        given.next().filter(|_| given.next().is_none())
    }
}

/// The times that every format gives a task, and their defaults.
#[derive(Default)]
pub(super) struct Timing {
    pub offset: Option<Written>,
    pub deadline: Option<Written>,
    pub period: Option<Written>,
}

impl Timing {
    pub(super) fn task(self, name: &str, steps: Vec<Step>, tick: Duration) -> Result<Task, String> {
        let deadline = self.deadline.or(self.period).ok_or("it needs a deadline or a period")?;
        let mut task = Task::once(name, deadline.resolve(tick), steps);
        task.offset = self.offset.map_or(Duration::ZERO, |offset| offset.resolve(tick));
        task.period = self.period.map(|period| period.resolve(tick));
        Ok(task)
    }
}

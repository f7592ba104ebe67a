//! A timeline's file, one event at a time.

use std::fmt;
use std::io::BufRead;

use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_json::error::Category;

const FOREIGN: &str = "this is not a timeline that presync wrote: record one with \
                       `presync::timeline::init` or `presync run --trace`";

/// An event of the Trace Event Format. Times are in microseconds, unless their names say otherwise.
#[derive(Debug, Default, Deserialize)]
#[serde(default, expecting = "an event")]
pub struct Event {
    pub ph: char,
    pub name: String,
    pub pid: u64,
    pub tid: u64,
    pub ts: f64,
    pub dur: f64,
    pub flow_in: bool,
    pub flow_out: bool,
    pub args: Args,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Args {
    pub name: String,
    /// A slice has the task's id here, and a mark its name.
    pub task: Value,
    pub deadline_us: Option<f64>,
    pub events: u64,
    // Earlier releases wrote none of the rest.
    pub id: u64,
    pub seq: Option<u64>,
    pub end_seq: Option<u64>,
    pub cpu_ns: Option<u64>,
    pub end_cpu_ns: Option<u64>,
    pub woken_ns: Option<i64>,
    pub workers: Option<usize>,
    pub clock: String,
    pub track: Option<String>,
    pub recurs: String,
    pub release_ns: Option<i64>,
    pub period_ns: Option<u64>,
    pub least_gap_ns: Option<u64>,
    pub outcome: String,
    #[serde(rename = "joined.name")]
    pub joined: Option<String>,
    pub lock: String,
    pub horizon_ns: i64,
    pub tolerance_ns: Option<u64>,
    pub declared_ns: Option<u64>,
    pub chain: Option<String>,
    pub chain_deadline_ns: Option<u64>,
    pub origin_ns: Option<i64>,
}

/// Gives each event to `each`. Fails with the cause, if the file is not a whole timeline.
pub fn events(mut source: impl BufRead, each: impl FnMut(Event)) -> Result<(), String> {
    const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";
    match source.fill_buf().map_err(|error| error.to_string())? {
        [] => return Err("it is empty".into()),
        [0x1F, 0x8B, ..] => {
            return Err("it is compressed: use `zcat FILE | presync profile -`".into());
        }
        [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] => return Err("it is UTF-16: save it as UTF-8".into()),
        start if start.starts_with(BYTE_ORDER_MARK) => source.consume(BYTE_ORDER_MARK.len()),
        _ => {}
    }
    let mut events = Events { each, is_ours: false };
    let mut json = serde_json::Deserializer::from_reader(source);
    let outcome: serde_json::Result<()> =
        json.deserialize_seq(&mut events).and_then(|()| json.end());
    match outcome.map_err(|error| (error.classify(), error)) {
        Err((Category::Io, error)) => Err(error.to_string()),
        _ if !events.is_ours => Err(FOREIGN.into()),
        Err((Category::Eof, error)) => Err(format!(
            "the timeline is cut off at line {}. The program must drop or `finish` the timeline's \
             guard before it exits. To use what there is, replace the last line with `{{}}]`",
            error.line()
        )),
        Err((_, error)) => Err(format!("the timeline is damaged: {error}")),
        Ok(()) => Ok(()),
    }
}

struct Events<F> {
    each: F,
    is_ours: bool,
}

impl<'de, F: FnMut(Event)> Visitor<'de> for &mut Events<F> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list of events")
    }

    fn visit_seq<S: SeqAccess<'de>>(self, mut events: S) -> Result<(), S::Error> {
        // Every release has begun its files with this.
        self.is_ours = events.next_element::<Event>()?.is_some_and(|first| {
            (&*first.name, first.pid, &*first.args.name) == ("process_name", 1, "workers")
        });
        if !self.is_ours {
            return Err(S::Error::custom(FOREIGN));
        }
        while let Some(event) = events.next_element()? {
            (self.each)(event);
        }
        Ok(())
    }
}

//! Records as a JSON array in the Trace Event Format. Viewers open it even if it was cut short.
//!
//! The crates that write this format either name every slice after its span's static name or buffer
//! without bound, and none has tracks for locks.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io::{self, Write};

use serde_json::{Value, json};

use super::lanes::Lanes;
use super::record::{Kind, Platform, Record};

/// Further locks, task names or tasks with messages share a track, which bounds the memory.
const MAX_GROUPS: usize = 1000;
/// Beginnings whose ends were dropped, and deadlines yet to come, are forgotten beyond this many.
const MAX_OPEN: usize = 100_000;

/// Above the sections' ids: Perfetto labels a track that has its section's id as a main thread.
const FIRST_TRACK: u64 = 9;

/// What a track, or a bundle of them, shows.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Group {
    Worker {
        worker: u64,
        thread: u64,
    },
    Holders(u64),
    Waiters(u64),
    Jobs(Box<str>),
    /// What one task receives and publishes.
    Messages(u64),
    Others,
}

impl Group {
    fn jobs(record: &Record) -> Self {
        Self::Jobs(record.task_name.clone().unwrap_or_else(|| "(unnamed)".into()))
    }
    fn section(&self) -> (u32, &'static str) {
        match self {
            Self::Worker { .. } => (1, "workers"),
            Self::Holders(_) | Self::Waiters(_) => (2, "locks"),
            Self::Jobs(_) | Self::Others => (3, "jobs"),
            Self::Messages(_) => (4, "messages"),
        }
    }

    fn title(&self, record: &Record) -> String {
        let lock = record.lock_name.as_deref().unwrap_or("lock");
        match self {
            Self::Worker { worker, .. } => {
                match record.thread.as_ref().filter(|thread| !thread.1.is_empty()) {
                    Some(thread) => format!("worker {worker} ({})", thread.1),
                    None => format!("worker {worker}"),
                }
            }
            Self::Holders(_) => format!("{lock}: holder"),
            Self::Waiters(_) => format!("{lock}: waiter"),
            Self::Jobs(name) => name.to_string(),
            Self::Messages(_) => record.task_label(),
            Self::Others => "others".into(),
        }
    }
}

pub(super) struct Encoder<W> {
    out: W,
    written: u64,
    /// Each group's lanes, and the id of each lane's track.
    tracks: BTreeMap<Group, (Lanes, Vec<u64>)>,
    /// How many groups each section has.
    sections: BTreeMap<u32, usize>,
    last_track: u64,
    /// Each beginning, with its `seq`.
    open: BTreeMap<(Group, u64), VecDeque<(u64, Record)>>,
    /// Counts the records. It gives a reader their order, which times on a virtual clock do not.
    seq: u64,
    /// When each task that waits for a poll was woken.
    woken: BTreeMap<u64, i64>,
    platforms: BTreeSet<Platform>,
    /// Deadlines are marked as the trace reaches them, or one far off would stretch it.
    deadlines: BTreeMap<(i64, u64), Record>,
    /// The times of the first record and of the last.
    earliest: Option<i64>,
    latest: i64,
}

impl<W: Write> Encoder<W> {
    pub(super) fn new(mut out: W) -> io::Result<Self> {
        out.write_all(b"[")?;
        let (tracks, open) = (BTreeMap::new(), BTreeMap::new());
        let mut encoder = Self {
            out,
            written: 0,
            tracks,
            sections: BTreeMap::new(),
            last_track: FIRST_TRACK,
            open,
            seq: 0,
            woken: BTreeMap::new(),
            platforms: BTreeSet::new(),
            deadlines: BTreeMap::new(),
            earliest: None,
            latest: 0,
        };
        for group in [Group::Worker { worker: 0, thread: 0 }, Group::Holders(0), Group::Others] {
            encoder.open_section(&group)?;
        }
        Ok(encoder)
    }

    fn open_section(&mut self, group: &Group) -> io::Result<()> {
        let (pid, name) = group.section();
        if let Entry::Vacant(section) = self.sections.entry(pid) {
            section.insert(0);
            self.emit(
                &json!({"ph": "M", "name": "process_name", "pid": pid, "args": {"name": name}}),
            )?;
            self.emit(&json!({"ph": "M", "name": "process_sort_index", "pid": pid, "args": {"sort_index": pid}}))?;
        }
        Ok(())
    }

    pub(super) fn add(&mut self, record: &Record) -> io::Result<()> {
        (self.latest, self.seq) = (self.latest.max(record.at), self.seq + 1);
        if let Some(platform) = record.platform.filter(|&it| self.platforms.insert(it)) {
            let (workers, clock) = (platform.workers, platform.clock());
            self.emit(&json!({"ph": "M", "name": "process_labels", "pid": 1,
                "args": {"labels": format!("{workers} in all"), "workers": workers, "clock": clock}}))?;
        }
        let earliest = *self.earliest.get_or_insert(record.at);
        let worker = || Group::Worker {
            worker: record.worker,
            thread: record.thread.as_ref().map_or(0, |thread| thread.0),
        };
        let jobs = || Group::jobs(record);
        let lock = record.lock.unwrap_or_default();
        match record.kind {
            Kind::Wake => {
                if self.woken.len() >= MAX_OPEN {
                    self.woken.clear();
                }
                self.woken.insert(record.task, record.at);
            }
            Kind::Poll => {
                let mut poll: Record = record.clone();
                poll.details
                    .extend(self.woken.remove(&poll.task).map(|at| ("woken_ns", at.into())));
                self.begin(worker(), poll);
            }
            Kind::Polled => self.end(worker(), record)?,
            Kind::Claim => self.mark(jobs(), "claim", record.at, record)?,
            Kind::Request => self.begin(Group::Waiters(lock), record.clone()),
            Kind::Withdraw => self.end(Group::Waiters(lock), record)?,
            Kind::Grant => {
                self.end(Group::Waiters(lock), record)?;
                self.begin(Group::Holders(lock), record.clone());
            }
            Kind::Unlock => self.end(Group::Holders(lock), record)?,
            Kind::Receive => self.begin(Group::Messages(record.task), record.clone()),
            Kind::Handled => self.end(Group::Messages(record.task), record)?,
            Kind::Publish | Kind::Sample => self.slice(
                Group::Messages(record.task),
                record.at,
                (self.seq, record),
                Some(record),
            )?,
            Kind::Release => {
                let within = |at: Option<i64>| at.unwrap_or(record.at).max(earliest);
                self.mark(jobs(), "release", within(record.release), record)?;
                self.deadlines.insert((within(record.deadline), self.written), record.clone());
                if self.deadlines.len() > MAX_OPEN {
                    self.deadlines.pop_last();
                }
            }
            Kind::Miss => self.mark(jobs(), "miss", record.at, record)?,
            Kind::Mark(name) => {
                self.mark(record.lock.map_or_else(jobs, Group::Waiters), name, record.at, record)?
            }
            Kind::Ignored => {}
        }
        while let Some(due) = self.deadlines.first_entry().filter(|due| due.key().0 <= self.latest)
        {
            let ((at, _), release) = due.remove_entry();
            self.mark(Group::jobs(&release), "deadline", at, &release)?;
        }
        Ok(())
    }

    /// Marks a gap.
    pub(super) fn dropped(&mut self, events: u64) -> io::Result<()> {
        // Some of what is open may have ended in the gap.
        self.close_open()?;
        self.woken.clear();
        let at = micros(self.latest);
        self.emit(&json!({"ph": "i", "s": "g", "name": "dropped", "pid": 1, "tid": 0, "ts": at, "args": {"events": events}}))
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.close_open()?;
        self.out.write_all(b"\n]\n")?;
        self.flush()
    }

    fn close_open(&mut self) -> io::Result<()> {
        for ((group, _), records) in std::mem::take(&mut self.open) {
            records.iter().try_for_each(|(seq, record)| {
                self.slice(group.clone(), record.at, (*seq, record), None)
            })?;
        }
        Ok(())
    }

    fn begin(&mut self, group: Group, record: Record) {
        if self.open.len() >= MAX_OPEN {
            self.open.clear();
        }
        let open = self.open.entry((group, record.subject())).or_default();
        open.truncate(MAX_OPEN);
        open.push_back((self.seq, record));
    }

    fn end(&mut self, group: Group, record: &Record) -> io::Result<()> {
        let key = (group, record.subject());
        let began = self.open.get_mut(&key).and_then(VecDeque::pop_front);
        if self.open.get(&key).is_some_and(VecDeque::is_empty) {
            self.open.remove(&key);
        }
        // A flight recording may start in the middle of a slice.
        let from = record
            .lasted
            .map(|lasted| record.at.saturating_sub_unsigned(lasted))
            .or(began.as_ref().map(|(_, began)| began.at));
        let began: (u64, &Record) = began.as_ref().map_or((self.seq, record), |it| (it.0, &it.1));
        match from.filter(|_| !(record.kind == Kind::Grant && record.lasted == Some(0))) {
            Some(from) => self.slice(key.0, from, began, Some(record)),
            None => Ok(()),
        }
    }

    /// One without an `end` is cut short, by a gap or by the end of the trace.
    fn slice(
        &mut self,
        group: Group,
        from: i64,
        (seq, record): (u64, &Record),
        end: Option<&Record>,
    ) -> io::Result<()> {
        let to: i64 = end.map_or(self.latest, |end| end.at);
        // Records of different threads can be a little out of order.
        let from = from.clamp(0, to);
        // These take no time, and belong inside the handling during which they happen.
        let nests = matches!(record.kind, Kind::Publish | Kind::Sample);
        let (pid, tid) = self.track(group.clone(), (!nests).then_some((from, to)), record)?;
        let (ts, dur, deadline) = (micros(from), micros(to - from), record.deadline.map(micros));
        let mut args: Value = json!({"task": record.task, "deadline_us": deadline, "seq": seq});
        add_details(&mut args, record, "cpu_ns");
        if let Some(end) = end {
            args["end_seq"] = self.seq.into();
            add_details(&mut args, end, "end_cpu_ns");
        }
        if pid != group.section().0 {
            args["track"] = group.title(record).into();
        }
        let mut slice = json!({"ph": "X", "name": record.task_label(), "pid": pid, "tid": tid, "ts": ts, "dur": dur});
        slice["args"] = args;
        if let Some((topic, hop)) = record.topic.as_ref().zip(record.hop) {
            let (name, flow) = match record.kind {
                Kind::Publish => (format!("publish {topic}"), "flow_out"),
                Kind::Sample => (format!("latest {topic}"), "flow_in"),
                _ => (topic.to_string(), "flow_in"),
            };
            (slice["name"], slice["bind_id"], slice[flow]) = (name.into(), hop.into(), true.into());
        }
        self.emit(&slice)
    }

    fn mark(&mut self, group: Group, name: &str, at: i64, record: &Record) -> io::Result<()> {
        let (pid, tid) = self.track(group, None, record)?;
        let mut event = json!({"ph": "i", "s": "t", "name": name, "pid": pid, "tid": tid, "ts": micros(at),
            "args": {"task": record.task_label(), "message": record.message, "deadline_us": record.deadline.map(micros)}});
        // A deadline's mark only repeats its release.
        if name != "deadline" {
            let args: &mut Value = &mut event["args"];
            (args["id"], args["seq"]) = (record.task.into(), self.seq.into());
            record.lock_name.as_deref().inspect(|&lock| args["lock"] = lock.into());
            add_details(args, record, "cpu_ns");
        }
        self.emit(&event)
    }

    /// A track of the group on which `slice` overlaps nothing.
    fn track(
        &mut self,
        group: Group,
        slice: Option<(i64, i64)>,
        record: &Record,
    ) -> io::Result<(u32, u64)> {
        self.open_section(&group)?;
        let has_room =
            self.sections[&group.section().0] < MAX_GROUPS || matches!(group, Group::Worker { .. });
        let group =
            if has_room || self.tracks.contains_key(&group) { group } else { Group::Others };
        let pid = group.section().0;
        let (lanes, ids) = self.tracks.entry(group.clone()).or_default();
        let at = slice.map_or(0, |(from, to)| lanes.place(from, to));
        let is_new = at == ids.len();
        if is_new {
            self.last_track += 1;
            ids.push(self.last_track);
        }
        let tid = ids[at];
        if is_new {
            *self.sections.entry(pid).or_default() += usize::from(at == 0);
            let name = if at == 0 {
                group.title(record)
            } else {
                format!("{} {}", group.title(record), at + 1)
            };
            self.emit(&json!({"ph": "M", "name": "thread_name", "pid": pid, "tid": tid, "args": {"name": name}}))?;
        }
        Ok((pid, tid))
    }

    fn emit(&mut self, event: &Value) -> io::Result<()> {
        self.out.write_all(if self.written == 0 { b"\n" } else { b",\n" })?;
        self.written += 1;
        Ok(serde_json::to_writer(&mut self.out, event)?)
    }
}

fn add_details(args: &mut Value, record: &Record, cpu_key: &str) {
    record.cpu.inspect(|&cpu| args[cpu_key] = cpu.into());
    record.details.iter().for_each(|(key, value)| args[key] = value.clone());
}

fn micros(nanos: i64) -> f64 {
    nanos as f64 / 1000.0
}

//! One of presync's tracing events, reduced to what the timeline shows.

use std::fmt;
use std::sync::Arc;

use presync_sync::__host::{Host, Job, nanos, now, with_host};
use serde_json::Value;
use tracing::Event;
use tracing::field::{Field, Visit};

use crate::host::Shared;
use crate::os::CpuClock;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Kind {
    Wake,
    Poll,
    Polled,
    Release,
    Miss,
    Request,
    Withdraw,
    Grant,
    Unlock,
    Publish,
    Receive,
    Sample,
    Handled,
    Claim,
    /// Any other event worth a mark, by its name.
    Mark(&'static str),
    #[default]
    Ignored,
}

const MARKS: [&str; 13] = [
    "finish",
    "join",
    "preempt",
    "stall",
    "skip",
    "postpone",
    "refusal",
    "broken_hold",
    "broken_tolerance",
    "broken_claim",
    "patience",
    "futurelock",
    "deadlock",
];

/// Fields that go into the file as they are, for `presync profile`.
const DETAILS: [&str; 13] = [
    "recurs",
    "release_ns",
    "period_ns",
    "least_gap_ns",
    "outcome",
    "joined.id",
    "joined.name",
    "horizon_ns",
    "tolerance_ns",
    "declared_ns",
    "chain",
    "chain_deadline_ns",
    "origin_ns",
];

/// The runtime that makes a poll.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Platform {
    pub workers: u32,
    pub is_simulated: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Record {
    pub kind: Kind,
    /// Nanoseconds, on the clock of the events' own times.
    pub at: i64,
    pub task: u64,
    pub task_name: Option<Box<str>>,
    pub worker: u64,
    /// The number and name of the thread, for polls.
    pub thread: Option<Arc<(u64, String)>>,
    pub lock: Option<u64>,
    /// Its name, or else where it was made.
    pub lock_name: Option<Box<str>>,
    pub topic: Option<Box<str>>,
    /// Names a message.
    pub hop: Option<u64>,
    pub release: Option<i64>,
    pub deadline: Option<i64>,
    /// The length of the wait or hold that this ends.
    pub lasted: Option<u64>,
    pub message: Option<Box<str>>,
    /// The thread's processor time, if the thread is running the task.
    pub cpu: Option<u64>,
    pub platform: Option<Platform>,
    pub details: Vec<(&'static str, Value)>,
}

impl Record {
    pub(super) fn of(event: &Event<'_>) -> Option<Self> {
        use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
        static THREADS: AtomicU64 = AtomicU64::new(0);
        thread_local!(static THREAD: Arc<(u64, String)> =
            Arc::new((THREADS.fetch_add(1, Relaxed), std::thread::current().name().unwrap_or_default().into())));

        let mut record = Self::default();
        event.record(&mut record);
        let runs_task: bool = match record.kind {
            Kind::Ignored => return None,
            Kind::Poll | Kind::Polled => {
                record.thread = THREAD.try_with(Arc::clone).ok();
                true
            }
            Kind::Wake | Kind::Request | Kind::Withdraw | Kind::Claim => false,
            _ => Job::with_current(|job| job.is_some_and(|job| job.number() == record.task)),
        };
        if runs_task {
            record.platform = with_host(|host| host.map(|host| Platform::of(&**host)));
            let has_clock: bool = record.platform.is_some_and(|it| it.clock() == "processor");
            record.cpu = has_clock.then(|| nanos(CpuClock::current().read()));
        }
        Some(Self { at: now().nanos().max(0), ..record })
    }

    fn keep_detail(&mut self, field: &Field, value: impl Into<Value>) {
        if self.kind != Kind::Ignored && DETAILS.contains(&field.name()) {
            self.details.push((field.name(), value.into()));
        }
    }

    /// What its beginning and its end have in common, on one group of tracks.
    pub(super) fn subject(&self) -> u64 {
        self.hop.unwrap_or(self.task)
    }

    pub(super) fn task_label(&self) -> String {
        self.task_name.as_deref().map_or_else(|| format!("task {}", self.task), String::from)
    }
}

impl Platform {
    fn of(host: &dyn Host) -> Self {
        Self {
            workers: Shared::of(host).workers() as u32,
            is_simulated: host.clock().is_simulated(),
        }
    }

    /// What its polls are measured by.
    pub(super) fn clock(self) -> &'static str {
        match self.is_simulated {
            true => "virtual",
            false if cfg!(target_os = "linux") => "processor",
            false => "wall",
        }
    }
}

impl Visit for Record {
    fn record_bool(&mut self, field: &Field, value: bool) {
        // Such a task has not slept.
        if field.name() == "during_poll" && value {
            self.kind = Kind::Ignored;
        }
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        match field.name() {
            "task.id" => self.task = value,
            "worker" => self.worker = value,
            "lock.id" => self.lock = Some(value),
            "hop" => self.hop = Some(value),
            "wait_ns" | "held_ns" => self.lasted = Some(value),
            _ => self.keep_detail(field, value),
        }
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.keep_detail(field, value);
        match field.name() {
            "release_ns" => self.release = Some(value),
            "deadline_ns" => self.deadline = Some(value),
            _ => {}
        }
    }

    // `event` is always the first field but for the message, so the rest of a skipped one is not copied.
    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "event" => {
                self.kind = match value {
                    "wake" => Kind::Wake,
                    "claim" => Kind::Claim,
                    "poll" => Kind::Poll,
                    "polled" => Kind::Polled,
                    "release" => Kind::Release,
                    "miss" | "chain_miss" => Kind::Miss,
                    "publish" => Kind::Publish,
                    "receive" => Kind::Receive,
                    "sample" => Kind::Sample,
                    "handled" => Kind::Handled,
                    "request" => Kind::Request,
                    "withdraw" => Kind::Withdraw,
                    "grant" => Kind::Grant,
                    "unlock" => Kind::Unlock,
                    _ => MARKS
                        .into_iter()
                        .find(|&mark| mark == value)
                        .map_or(Kind::Ignored, Kind::Mark),
                }
            }
            _ if matches!(self.kind, Kind::Ignored | Kind::Wake) => {}
            "task.name" => self.task_name = Some(value.into()),
            "topic" => self.topic = Some(value.into()),
            "lock.name" => self.lock_name = Some(value.into()),
            _ => self.keep_detail(field, value),
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match field.name() {
            "message" => self.message = Some(format!("{value:?}").into()),
            "lock.location" if self.lock_name.is_none() => {
                self.lock_name = Some(format!("{value:?}").into())
            }
            _ => {}
        }
    }
}

//! What a runtime counts, in all and by task name.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use presync_sync::__host::{ChainSample, Job, Lock, Outcome, Sample, Time};
use presync_sync::Distribution;
use presync_sync::topic::ChainStats;

/// Names beyond this many, or longer than this, share a row. That bounds the memory.
const MAX_NAMES: usize = 64;
const MAX_NAME_BYTES: usize = 256;

fn gets_a_row(name: &str, rows: usize) -> bool {
    rows < MAX_NAMES && name.len() <= MAX_NAME_BYTES
}

/// A runtime's counts since it started. It prints as a table.
///
/// ```
/// # use presync_executor::{Runtime, task};
/// # use std::time::Duration;
/// let runtime = Runtime::new()?;
/// let job = task::Builder::new().name("tick").deadline(Duration::from_secs(60));
/// runtime.block_on(job.spawn_on(async {}, runtime.handle()))?;
///
/// let metrics = runtime.metrics();
/// assert_eq!((metrics.by_name["tick"].jobs, metrics.total.misses), (1, 0));
/// println!("{metrics}");
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct Metrics {
    /// The number of workers.
    pub workers: usize,
    /// Tasks spawned.
    pub spawned: u64,
    /// Tasks that have not ended.
    pub alive: u64,
    /// Tasks that are ready and not running now.
    pub queue_depth: usize,
    /// Polls made.
    pub polls: u64,
    /// Times that a standby thread started, or that a simulated processor was taken from a task.
    pub preemptions: u64,
    /// Polls that outlasted the stall threshold.
    pub stalls: u64,
    /// The fraction of the workers' time that was spent on tasks, from 0 to 1.
    pub utilisation: f64,
    /// All tasks together.
    pub total: TaskMetrics,
    /// By task name. The first 64 names have their own entries, and the rest are under
    /// [`Metrics::OTHER`].
    pub by_name: BTreeMap<String, TaskMetrics>,
    /// By chain name, with the same limit: the messages that ended, or were lost, in this runtime.
    #[cfg_attr(feature = "serde", serde(skip_serializing_if = "BTreeMap::is_empty"))]
    pub chains: BTreeMap<String, ChainStats>,
}

/// The counts for tasks of one name. A job is a task spawned with a deadline, a `with_deadline`
/// scope, or one period of a [`Periodic`](crate::Periodic), and is counted as it ends.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct TaskMetrics {
    /// Jobs that have ended, in any way.
    pub jobs: u64,
    /// Jobs that were not over by their deadline, those that still run included.
    pub misses: u64,
    /// Jobs dropped unstarted, for lack of time. These are not misses.
    pub sheds: u64,
    /// Periodic releases that were left out.
    pub skipped: u64,
    /// From release to finish.
    pub response: Distribution,
    /// From release to first poll.
    pub jitter: Distribution,
    /// How late the misses were.
    pub tardiness: Distribution,
    /// Waits for locks, by jobs with deadlines, or wherever holds are measured.
    pub wait: Distribution,
    /// Holds that were declared, traced, or of a lock with claims or histograms.
    pub hold: Distribution,
}

impl Metrics {
    /// The entry of tasks without a name.
    pub const UNNAMED: &str = "(unnamed)";
    /// The entry of tasks, or chains, whose names got none of their own.
    pub const OTHER: &str = "(other)";
}

impl TaskMetrics {
    #[inline]
    fn record(&mut self, sample: Sample) {
        match sample {
            Sample::Job { outcome, jitter, response, tardiness } => {
                self.jobs += 1;
                self.sheds += u64::from(outcome == Outcome::Shed);
                if outcome == Outcome::Finished {
                    self.response.record(response);
                }
                jitter.inspect(|&jitter| self.jitter.record(jitter));
                tardiness.inspect(|&tardiness| self.tardiness.record(tardiness));
            }
            Sample::Missed => self.misses += 1,
            Sample::Skipped(releases) => self.skipped += releases,
            Sample::Wait(wait) => self.wait.record(wait),
            Sample::Hold(hold) => self.hold.record(hold),
        }
    }

    fn merge(&mut self, other: &Self) {
        self.jobs += other.jobs;
        self.misses += other.misses;
        self.sheds += other.sheds;
        self.skipped += other.skipped;
        self.response.merge(&other.response);
        self.jitter.merge(&other.jitter);
        self.tardiness.merge(&other.tardiness);
        self.wait.merge(&other.wait);
        self.hold.merge(&other.hold);
    }
}

impl fmt::Display for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { workers, spawned, alive, queue_depth, polls, preemptions, stalls, .. } = self;
        writeln!(
            f,
            "{workers} workers, {:.1}% busy; {spawned} tasks, {alive} alive, {queue_depth} queued; \
             {polls} polls, {preemptions} preemptions, {stalls} stalls; times are p50/p99/max",
            self.utilisation * 100.0
        )?;
        let head = [
            "task",
            "jobs",
            "misses",
            "sheds",
            "skipped",
            "response",
            "jitter",
            "tardiness",
            "wait",
            "hold",
        ];
        let tasks = self.by_name.iter().map(|(name, task)| {
            let TaskMetrics { jobs, misses, sheds, skipped, .. } = task;
            let TaskMetrics { response, jitter, tardiness, wait, hold, .. } = task;
            let name = name.escape_debug();
            row([&name, jobs, misses, sheds, skipped, response, jitter, tardiness, wait, hold])
        });
        table(f, head, tasks)?;
        if self.chains.is_empty() {
            return Ok(());
        }
        let chains = self.chains.iter().map(|(name, chain)| {
            let ChainStats { ended, misses, lost, latency, tardiness, .. } = chain;
            let ChainStats { stale, shed, refused, unpaired, .. } = chain;
            let name = name.escape_debug();
            row([&name, ended, misses, lost, latency, tardiness, stale, shed, refused, unpaired])
        });
        let head = [
            "chain",
            "ended",
            "misses",
            "lost",
            "latency",
            "tardiness",
            "stale",
            "shed",
            "refused",
            "unpaired",
        ];
        table(f, head, chains)
    }
}

fn row<const N: usize>(cells: [&dyn fmt::Display; N]) -> [String; N] {
    cells.map(ToString::to_string)
}

fn table<const N: usize>(
    f: &mut fmt::Formatter<'_>,
    head: [&str; N],
    body: impl Iterator<Item = [String; N]>,
) -> fmt::Result {
    let rows: Vec<[String; N]> = std::iter::once(head.map(String::from)).chain(body).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    for row in &rows {
        write!(f, "{:<1$}", row[0], widths[0])?;
        (1..N).try_for_each(|column| write!(f, "  {:>1$}", row[column], widths[column]))?;
        writeln!(f)?;
    }
    Ok(())
}

/// What the scheduler adds to the metrics.
pub(crate) struct Load {
    pub workers: usize,
    pub queued: usize,
    pub polls: u64,
    pub preemptions: u64,
    pub stalls: u64,
    pub busy: Duration,
}

/// Collects samples, in a shard per thread so that workers do not meet.
pub(crate) struct Recorder {
    /// The first is for threads that are not the runtime's.
    shards: Box<[CachePadded<Shard>]>,
    names: Lock<BTreeSet<Arc<str>>>,
    chains: Lock<BTreeMap<Arc<str>, ChainStats>>,
    started: Time,
}

#[derive(Default)]
struct Shard {
    spawned: AtomicU64,
    ended: AtomicU64,
    rows: Lock<Rows>,
}

#[derive(Default)]
struct Rows {
    unnamed: Option<TaskMetrics>,
    other: Option<TaskMetrics>,
    named: BTreeMap<Arc<str>, TaskMetrics>,
}

impl Recorder {
    pub(crate) fn new(threads: usize, started: Time) -> Self {
        Self {
            shards: (0..=threads).map(|_| CachePadded::default()).collect(),
            names: Lock::default(),
            chains: Lock::default(),
            started,
        }
    }

    #[inline]
    fn shard(&self, thread: Option<usize>) -> &Shard {
        &self.shards[thread.map_or(0, |thread| (thread + 1) % self.shards.len())]
    }

    #[inline]
    pub(crate) fn spawned(&self, thread: Option<usize>) {
        self.shard(thread).spawned.fetch_add(1, Relaxed);
    }

    #[inline]
    pub(crate) fn ended(&self, thread: Option<usize>) {
        self.shard(thread).ended.fetch_add(1, Relaxed);
    }

    pub(crate) fn record(&self, thread: Option<usize>, task: &Job, sample: Sample) {
        let name = task.name();
        let rows = &mut *self.shard(thread).rows.lock();
        let row = match name {
            None => rows.unnamed.get_or_insert_default(),
            Some(name) if rows.named.contains_key(&name) || self.admit(&name) => {
                rows.named.entry(name).or_default()
            }
            Some(_) => rows.other.get_or_insert_default(),
        };
        row.record(sample);
    }

    fn admit(&self, name: &Arc<str>) -> bool {
        let mut names = self.names.lock();
        names.contains(name) || (gets_a_row(name, names.len()) && names.insert(Arc::clone(name)))
    }

    pub(crate) fn record_chain(&self, name: &Arc<str>, sample: ChainSample) {
        let mut chains = self.chains.lock();
        let has_row = chains.contains_key(name) || gets_a_row(name, chains.len());
        match chains.get_mut(if has_row { &**name } else { Metrics::OTHER }) {
            Some(row) => row.record(sample),
            None => {
                let name = if has_row { Arc::clone(name) } else { Metrics::OTHER.into() };
                chains.entry(name).or_default().record(sample);
            }
        }
    }

    pub(crate) fn snapshot(&self, load: Load, now: Time) -> Metrics {
        let mut by_name = BTreeMap::<String, TaskMetrics>::new();
        let names: Vec<Arc<str>> = self.names.lock().iter().cloned().collect();
        for shard in &self.shards {
            // One row is copied at a time, so that a worker never waits for long.
            let mut add = |name: &str, pick: &dyn Fn(&Rows) -> Option<&TaskMetrics>| {
                let row = pick(&shard.rows.lock()).cloned();
                row.inspect(|row| by_name.entry(name.into()).or_default().merge(row));
            };
            add(Metrics::UNNAMED, &|rows| rows.unnamed.as_ref());
            add(Metrics::OTHER, &|rows| rows.other.as_ref());
            names.iter().for_each(|name| add(name, &|rows| rows.named.get(name)));
        }
        let chains: Vec<Arc<str>> = self.chains.lock().keys().cloned().collect();
        let chains = chains.iter().map(|name| (name.to_string(), self.chains.lock()[name].clone()));
        let mut total = TaskMetrics::default();
        by_name.values().for_each(|row| total.merge(row));
        let ended: u64 = self.shards.iter().map(|shard| shard.ended.load(Relaxed)).sum();
        let spawned: u64 = self.shards.iter().map(|shard| shard.spawned.load(Relaxed)).sum();
        let capacity = now.since(self.started).as_secs_f64() * load.workers as f64;
        Metrics {
            workers: load.workers,
            spawned,
            alive: spawned.saturating_sub(ended),
            queue_depth: load.queued,
            polls: load.polls,
            preemptions: load.preemptions,
            stalls: load.stalls,
            utilisation: if capacity > 0.0 {
                (load.busy.as_secs_f64() / capacity).min(1.0)
            } else {
                0.0
            },
            total,
            by_name,
            chains: chains.collect(),
        }
    }
}

//! What is known of all the jobs of one name, and of each topic.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::moment::{At, Chain, Hold, Kind, Name};
use super::pass::Pass;

/// The most names of any one sort that are kept.
pub const MAX_NAMES: usize = 1000;
/// Further series share this name.
pub const OTHERS: &str = "others";

#[derive(Default)]
pub struct Findings {
    pub series: Vec<Series>,
    places: BTreeMap<(Name, Kind), usize>,
    pub topics: BTreeMap<Name, Topic>,
    /// Tasks that ran, and had no job.
    pub background: BTreeSet<Name>,
}

pub struct Topic {
    /// The series that publishes on it.
    pub publisher: usize,
    /// Another does too, or one job does so twice.
    pub is_irregular: bool,
}

pub struct Series {
    pub name: Name,
    pub kind: Kind,
    /// The id of its first task.
    pub task: u64,
    pub seen: Seen,
}

#[derive(Default)]
pub struct Seen {
    /// Whole jobs, and those that were cut off.
    pub jobs: usize,
    pub cut: usize,
    /// Covers the whole jobs.
    pub steps: Pass,
    longest_cut: Option<Pass>,
    /// The most processor time in one whole job, and between two.
    pub longest_run: Duration,
    pub between_jobs: Duration,
    pub first_release: Option<At>,
    pub last_release: Option<At>,
    /// These three are the least of their values.
    pub stated_gap: Option<Duration>,
    pub measured_gap: Option<Duration>,
    pub deadline: Option<Duration>,
    /// From the first job to the last, for each task that has a series of its own.
    pub lives: Vec<(At, At)>,
    /// Each lock's count of holds, and their largest figures.
    pub holds: BTreeMap<Name, (usize, Hold)>,
    pub claimed: BTreeSet<Name>,
    /// The least time from a release to the horizon of its first lock's claim.
    pub claim_within: Option<Duration>,
    /// Jobs that had not claimed their first lock.
    pub unclaimed: usize,
    /// The topics that a job takes messages from, and how many jobs took any.
    pub inputs: BTreeSet<Name>,
    pub fed: usize,
    pub inputs_vary: bool,
    pub chain: Option<Chain>,
    /// The longest time by which the origin of what it published came before its release.
    pub age: Duration,
    /// How often it waited for another task.
    pub joins: usize,
    pub oddities: BTreeSet<Oddity>,
}

/// Something that a task does, and that a task set cannot say.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Oddity {
    HoldsAcrossJobs,
    InnerDeadline,
    OwnClaims,
    Joins,
    NeverPolled,
}

pub fn lower(least: &mut Option<Duration>, value: Option<Duration>) {
    *least = least.iter().copied().chain(value).min();
}

impl Findings {
    /// The index of a series, which is begun if need be.
    pub fn place(&mut self, name: Name, kind: Kind, task: u64) -> usize {
        let mut key: (Name, Kind) = (name, kind);
        if self.series.len() >= MAX_NAMES && !self.places.contains_key(&key) {
            key.0 = OTHERS.into();
        }
        *self.places.entry(key).or_insert_with_key(|(name, _)| {
            self.series.push(Series { name: name.clone(), kind, task, seen: Seen::default() });
            self.series.len() - 1
        })
    }

    pub fn published(&mut self, topic: Name, publisher: usize, again: bool) {
        if self.topics.len() < MAX_NAMES || self.topics.contains_key(&topic) {
            let topic =
                self.topics.entry(topic).or_insert(Topic { publisher, is_irregular: false });
            let (old, new) = (&self.series[topic.publisher], &self.series[publisher]);
            // A task seems to be outside any job when its release is before the trace, or in a gap.
            match (old.kind, new.kind) {
                (Kind::Source, _) if old.task == new.task => topic.publisher = publisher,
                (_, Kind::Source) if old.task == new.task => {}
                _ => topic.is_irregular |= topic.publisher != publisher,
            }
            topic.is_irregular |= again;
        }
    }
}

impl Seen {
    pub fn add_job(&mut self, pass: Pass, whole: bool) {
        if whole {
            self.jobs += 1;
            self.longest_run = self.longest_run.max(pass.total().run);
            self.steps.cover(&pass);
        } else {
            self.cut += 1;
            let both = self.longest_cut.take().into_iter().chain([pass]);
            self.longest_cut = both.max_by_key(|pass| pass.total().length());
        }
    }

    /// Counts a job that was cut off only if it shows more than the whole ones, since it ends in
    /// the wrong step. Says whether one did.
    pub fn settle(&mut self) -> bool {
        let shows_more = |cut: &Pass| {
            cut.total().length() > self.steps.total().length()
                || cut.locks().any(|lock| self.steps.locks().all(|known| known != lock))
        };
        let cut: Option<Pass> = self.longest_cut.take().filter(shows_more);
        cut.inspect(|cut| self.steps.cover(cut)).is_some()
    }

    pub fn add_hold(&mut self, lock: Name, hold: Hold) {
        if self.holds.len() < MAX_NAMES || self.holds.contains_key(&lock) {
            let (count, most) = self.holds.entry(lock).or_default();
            *count += 1;
            most.lasted = most.lasted.max(hold.lasted);
            most.declared = most.declared.max(hold.declared);
            most.tolerance = most.tolerance.max(hold.tolerance);
        }
    }

    /// The most tasks that had its jobs at one time.
    pub fn copies(&self) -> usize {
        let alive =
            |at: At| self.lives.iter().filter(|life| (life.0..=life.1).contains(&at)).count();
        self.lives.iter().map(|life| alive(life.0)).max().unwrap_or_default().max(1)
    }
}

//! One simulation, reduced to what is shown of it: its jobs may be millions.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use presync::sim::{Activity, JobRecord, Options, Schedule, simulate};
use presync::taskset::{InvalidTaskSet, TaskSet};

use crate::chains::ChainSummary;
use crate::horizon;
use crate::render::{Chart, cell, label, plural, time, upper_bound};
use crate::summary::{Samples, TaskSummary};

pub struct Trial {
    pub options: Options,
    /// It may have only the jobs that a chart can show.
    pub schedule: Schedule,
    pub jobs: usize,
    pub misses: usize,
    unfinished: usize,
    pub first_miss: Option<JobRecord>,
    /// The last instant that is worth drawing.
    pub last: Duration,
    /// Tasks with no job that has finished or missed.
    pub unjudged: Vec<usize>,
    /// Each task's cells in the table.
    pub figures: Vec<Vec<String>>,
    pub chains: Vec<ChainSummary>,
}

impl Trial {
    pub const FIGURES: [&str; 7] =
        ["jobs", "misses", "max response", "mean wait", "max wait", "mean jitter", "max jitter"];

    pub fn run(set: &TaskSet, options: Options) -> Result<Self, InvalidTaskSet> {
        let schedule = simulate(set, &options)?;
        let missed = || schedule.jobs.iter().filter(|job| job.missed);
        let summaries = TaskSummary::of(&schedule, set.tasks.len());
        let chains = ChainSummary::of(set, &summaries, &schedule);
        let figures = summaries.into_iter().map(|summary| {
            let TaskSummary { jobs, misses, response, jitter, wait } = summary;
            let mean = |samples: &Samples| cell(samples.mean(), set.tick);
            let max = |samples: &Samples| upper_bound(samples.percentile(100));
            let times = [max(&response), mean(&wait), max(&wait), mean(&jitter), max(&jitter)];
            [jobs.to_string(), misses.to_string()].into_iter().chain(times).collect()
        });
        Ok(Self {
            options,
            jobs: schedule.jobs.len(),
            misses: missed().count(),
            unfinished: schedule.jobs.iter().filter(|job| job.finish.is_none()).count(),
            first_miss: missed().min_by_key(|job| job.deadline).copied(),
            last: missed().map(|job| job.deadline).fold(schedule.end, Duration::max),
            unjudged: horizon::unjudged(set, &schedule),
            figures: figures.collect(),
            chains,
            schedule,
        })
    }

    /// A message can miss without ever becoming a job.
    pub fn is_on_time(&self) -> bool {
        self.misses == 0 && self.chains.iter().all(|chain| chain.misses == 0)
    }

    /// Forgets the jobs that no chart shows.
    pub fn trimmed(mut self) -> Self {
        let Self { schedule, options, .. } = &mut self;
        schedule.jobs.retain(|job| {
            job.release < options.detail_until
                && job.finish.is_none_or(|finish| finish.max(job.deadline) >= options.detail_from)
        });
        schedule.jobs.shrink_to_fit();
        self
    }

    /// The chart of the beginning, up to `until`.
    pub fn chart<'a>(&'a self, set: &'a TaskSet, until: Duration) -> Chart<'a> {
        let Schedule { deadlock, end, .. } = self.schedule;
        let mut title = format!(
            "{}: {} of {} missed",
            self.options.protocol,
            self.misses,
            plural(self.jobs, "job")
        );
        if deadlock {
            title += ", in a deadlock";
        } else if self.unfinished > 0 {
            title += &format!(", {} unfinished at {}", self.unfinished, time(end));
        }
        if until < end {
            title += &format!(" (the chart shows {} of {})", time(until), time(end));
        }
        Chart {
            set,
            title,
            note: self.deadlock(set),
            schedule: &self.schedule,
            window: Duration::ZERO..until,
        }
    }

    /// The chart of a later part, for which this was run.
    pub fn close_up<'a>(&'a self, set: &'a TaskSet) -> Chart<'a> {
        let miss = self.first_miss.map(|miss| describe_miss(set, &miss)).unwrap_or_default();
        let title = format!("{}: the first miss: {miss}", self.options.protocol);
        let window = self.options.detail_from..self.options.detail_until;
        Chart { set, title, note: None, schedule: &self.schedule, window }
    }

    /// A part around the first miss, if a chart of `shown` ends before it or is too coarse for it.
    pub fn around_first_miss(&self, shown: Duration, tick: Duration) -> Option<Range<Duration>> {
        let miss: JobRecord = self.first_miss?;
        let allowed: Duration = miss.deadline - miss.release;
        let shown: Duration = match allowed < shown / 60 && !allowed.is_zero() {
            true => allowed * 12,
            false if miss.deadline > shown => shown,
            false => return None,
        };
        let step = crate::render::round_step(shown / 12, tick);
        let from =
            miss.deadline.saturating_sub(shown / 2).as_nanos() / step.as_nanos() * step.as_nanos();
        let from = presync_sync::__host::from_nanos(from);
        Some(from..(from + shown).min(self.last))
    }

    /// Who waits for whom, among the tasks that can never go on.
    fn deadlock(&self, set: &TaskSet) -> Option<String> {
        const MOST: usize = 6;
        let (mut holders, mut waits) =
            (BTreeMap::<usize, usize>::new(), BTreeMap::<usize, Activity>::new());
        for span in &self.schedule.open {
            match span.activity {
                Activity::Holding(lock) => _ = holders.insert(lock, span.task),
                wait => _ = waits.insert(span.task, wait),
            }
        }
        let holder = |wait: Activity| {
            if let Activity::Waiting(lock) = wait { holders.get(&lock).copied() } else { None }
        };
        // While other tasks go on, only a chain of waits that never ends is a deadlock.
        let is_stuck = |task: usize| {
            let mut chain = std::iter::successors(Some(task), |task| holder(*waits.get(task)?));
            self.schedule.deadlock || chain.nth(waits.len()).is_some()
        };
        let name = |task: usize| label(&set.tasks[task].name);
        let mut stuck = waits.iter().filter(|(task, _)| is_stuck(**task)).map(|(&task, &wait)| {
            match (wait, holder(wait)) {
                (Activity::Waiting(lock), holder) => {
                    let held = holder
                        .map_or(String::new(), |holder| format!(", which {} holds", name(holder)));
                    format!("{} waits for {}{held}", name(task), label(&self.schedule.locks[lock]))
                }
                _ => format!("{} waits for another task", name(task)),
            }
        });
        let named: Vec<String> = stuck.by_ref().take(MOST).collect();
        let more = if stuck.next().is_some() { "; and more" } else { "" };
        (!named.is_empty()).then(|| format!("deadlock: {}{more}", named.join("; ")))
    }
}

pub fn describe_miss(set: &TaskSet, miss: &JobRecord) -> String {
    let end =
        miss.finish.map_or("has not ended".into(), |finish| format!("ends at {}", time(finish)));
    let (name, release, due) =
        (label(&set.tasks[miss.task].name), time(miss.release), time(miss.deadline));
    format!("the job of {name} released at {release} is due at {due}, and {end}")
}

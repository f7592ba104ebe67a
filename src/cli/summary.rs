//! Each task's figures over a run, whether simulated or measured.

use std::time::Duration;

use presync::Distribution;
use presync::sim::Schedule;
use presync_sync::__host::from_nanos;
use serde_json::{Value, json};

use crate::time::Ticks;

#[derive(Clone, Debug, Default)]
pub struct TaskSummary {
    pub jobs: usize,
    pub misses: usize,
    pub response: Samples,
    /// From release to first having a processor.
    pub jitter: Samples,
    /// For locks and joins, per job.
    pub wait: Samples,
}

/// A simulation keeps every value, so that its percentiles are exact.
#[derive(Clone, Debug, Default)]
pub struct Samples {
    exact: Vec<u64>,
    /// In their place, once a long real run has had too many.
    rounded: Option<Distribution>,
}

impl TaskSummary {
    pub fn of(schedule: &Schedule, tasks: usize) -> Vec<Self> {
        let mut summaries = vec![Self::default(); tasks];
        for job in &schedule.jobs {
            let since_release = |time: Duration| time - job.release;
            summaries[job.task].add(
                job.missed,
                job.start.map(since_release),
                job.finish.map(since_release),
                job.waited,
            );
        }
        summaries.iter_mut().for_each(Self::sort);
        summaries
    }

    pub fn add(
        &mut self,
        missed: bool,
        jitter: Option<Duration>,
        response: Option<Duration>,
        wait: Duration,
    ) {
        self.jobs += 1;
        self.misses += usize::from(missed);
        for (samples, time) in [
            (&mut self.jitter, jitter),
            (&mut self.response, response),
            (&mut self.wait, Some(wait)),
        ] {
            match (&mut samples.rounded, time) {
                (Some(rounded), Some(time)) => rounded.record(time),
                (_, time) => samples.exact.extend(time.map(|time| time.as_nanos() as u64)),
            }
        }
    }

    /// Keeps its memory bounded, for figures that are then within 1%.
    pub fn bound(&mut self) {
        const MOST_EXACT: usize = 8192;
        for samples in [&mut self.response, &mut self.jitter, &mut self.wait] {
            if samples.exact.len() >= MOST_EXACT {
                let rounded = samples.rounded.get_or_insert_default();
                std::mem::take(&mut samples.exact)
                    .into_iter()
                    .for_each(|nanos| rounded.record(Duration::from_nanos(nanos)));
            }
        }
    }

    /// Must follow the last `add`.
    pub fn sort(&mut self) {
        [&mut self.response, &mut self.jitter, &mut self.wait]
            .into_iter()
            .for_each(|samples| samples.exact.sort_unstable());
    }

    pub fn json(&self, tick: Duration) -> Value {
        let Self { jobs, misses, response, jitter, wait } = self;
        json!({"jobs": jobs, "misses": misses, "response": response.json(tick), "jitter": jitter.json(tick), "wait": wait.json(tick)})
    }
}

impl Samples {
    pub fn percentile(&self, percent: usize) -> Option<Duration> {
        let rank = (self.exact.len() * percent).div_ceil(100).saturating_sub(1);
        let rounded = self.rounded.as_ref().map(|rounded| rounded.percentile(percent as f64));
        rounded.or(self.exact.get(rank).copied().map(Duration::from_nanos))
    }

    pub fn mean(&self) -> Option<Duration> {
        let sum: u128 = self.exact.iter().map(|&nanos| u128::from(nanos)).sum();
        let exact = sum.checked_div(self.exact.len() as u128).map(from_nanos);
        self.rounded.as_ref().map(Distribution::mean).or(exact)
    }

    fn json(&self, tick: Duration) -> Value {
        let ticks = |time: Option<Duration>| time.map(|time| Ticks::new(time, tick));
        let at = |percent: usize| ticks(self.percentile(percent));
        json!({"mean": ticks(self.mean()), "p50": at(50), "p99": at(99), "max": at(100)})
    }
}

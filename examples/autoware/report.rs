//! The benchmark's measures, as a table or as JSON.

use std::time::Duration;

use serde_json::{Value, json};

use crate::callback::{Callback, Run, W};
use crate::graph::{HOT_END, LIDAR, Name, PLANNER, ms};
use crate::{Platform, Trial};

/// The benchmark leaves out this many of a node's first runs.
const WARM_UP: usize = 9;

pub struct Row {
    platform: Platform,
    stress: bool,
    hot: Spread,
    hot_from_callback: Spread,
    dropped: u64,
    lidar_lost: usize,
    planner_gap: Spread,
    planner_start: Spread,
    planner_end: Spread,
    cpu_percent: Option<f64>,
}

/// Times in some unit, in order.
struct Spread(Vec<f64>);

impl Spread {
    fn new(times: impl Iterator<Item = Duration>, unit: Duration) -> Self {
        let mut times = Vec::from_iter(times.map(|time| time.div_duration_f64(unit)));
        times.sort_by(f64::total_cmp);
        Self(times)
    }

    fn mean(&self) -> f64 {
        self.0.iter().sum::<f64>() / self.0.len() as f64
    }

    fn at(&self, percent: usize) -> f64 {
        let rank = (self.0.len() * percent).div_ceil(100).saturating_sub(1);
        self.0.get(rank).copied().unwrap_or(f64::NAN)
    }
}

impl Row {
    pub fn new(
        platform: Platform,
        trial: Trial,
        nodes: &[Callback],
        cpu: Option<Duration>,
    ) -> Self {
        let runs = |name: Name| &nodes.iter().find(|node| node.name == name).unwrap().runs;
        let [hot, planner] =
            [HOT_END, PLANNER].map(|name| runs(name).get(WARM_UP..).unwrap_or_default());
        let gap = |pair: &[Run]| pair[1].source.began - pair[0].source.began;
        Self {
            platform,
            stress: trial.busy_tasks > 0,
            hot: Spread::new(hot.iter().map(|run| run.began - run.source.release), W),
            hot_from_callback: Spread::new(hot.iter().map(|run| run.began - run.source.began), W),
            dropped: nodes.iter().map(|node| node.dropped).sum(),
            lidar_lost: runs(LIDAR).len() - runs(HOT_END).len(),
            planner_gap: Spread::new(planner.windows(2).map(gap), ms(1)),
            planner_start: Spread::new(
                planner.iter().map(|run| run.source.began - run.source.release),
                ms(1),
            ),
            planner_end: Spread::new(
                planner.iter().map(|run| run.ended - run.source.release),
                ms(1),
            ),
            cpu_percent: cpu.map(|cpu| 100.0 * cpu.div_duration_f64(trial.length)),
        }
    }

    pub fn json(&self) -> Value {
        json!({
            "runtime": self.platform.name(),
            "stress": self.stress,
            "w_ms": W.div_duration_f64(ms(1)),
            "hot_mean_w": self.hot.mean(),
            "hot_max_w": self.hot.at(100),
            "hot_from_callback_mean_w": self.hot_from_callback.mean(),
            "hot_from_callback_max_w": self.hot_from_callback.at(100),
            "dropped": self.dropped,
            "lidar_lost": self.lidar_lost,
            "planner_gap_min_ms": self.planner_gap.at(0),
            "planner_gap_max_ms": self.planner_gap.at(100),
            "planner_start_p99_ms": self.planner_start.at(99),
            "planner_end_p99_ms": self.planner_end.at(99),
            "cpu_percent": self.cpu_percent,
        })
    }
}

pub fn print_table(rows: &[Row]) {
    println!(
        "                      hot path, mean/max W   dropped in  lidar    planner, ms; start and end are p99"
    );
    println!(
        "stress  runtime         release    callback  transforms   lost          gap   start     end   CPU"
    );
    let both = |hot: &Spread| format!("{:.2}/{:.1}", hot.mean(), hot.at(100));
    for row in rows {
        println!(
            "{:<7} {:<11} {:>11} {:>11} {:>11} {:>6} {:>12} {:>7.2} {:>7.1} {:>5}",
            if row.stress { "yes" } else { "no" },
            row.platform.name(),
            both(&row.hot),
            both(&row.hot_from_callback),
            row.dropped,
            row.lidar_lost,
            format!("{:.1}-{:.1}", row.planner_gap.at(0), row.planner_gap.at(100)),
            row.planner_start.at(99),
            row.planner_end.at(99),
            row.cpu_percent.map_or("-".into(), |cpu| format!("{cpu:.0}%")),
        );
    }
    println!(
        "
The hot path ends as {HOT_END} begins, and takes at least 4 W. The benchmark
times it from the later lidar's callback, which leaves out how late that ran, so we also time it
from the lidars' release. The planner's gap should be 100 ms. Its start and end, after its
release, are our own measures.

Unlike in the benchmark, W is {W:?} of processor time and not a count of primes; times are taken at
those nodes and not at the commands; drops include the first {WARM_UP} samples; and memory is left out."
    );
}

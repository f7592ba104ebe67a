//! What tokio's own counts say of its workers, whose polls we cannot see.

use std::time::Duration;

use presync_sync::__host::Time;

#[derive(Clone, Copy, Debug)]
pub(super) enum Progress {
    AllAsleep,
    /// How long the slowest of those awake has shown none.
    NoneFor(Duration),
}

/// Each worker's counts, and since when they have stood still.
#[derive(Debug, Default)]
pub(super) struct Libraries(Vec<((u64, Duration), Time)>);

impl Libraries {
    /// tokio publishes a worker's counts as it sleeps and wakes, and every few dozen polls.
    pub(super) fn progress(&mut self, tokio: &tokio::runtime::Handle, now: Time) -> Progress {
        let metrics = tokio.metrics();
        self.0.resize(metrics.num_workers(), ((0, Duration::ZERO), now));
        let awake = self.0.iter_mut().enumerate().filter_map(|(worker, (known, since))| {
            let counts = (
                metrics.worker_park_unpark_count(worker),
                metrics.worker_total_busy_duration(worker),
            );
            if std::mem::replace(known, counts) != counts {
                *since = now;
            }
            (counts.0 % 2 == 0).then(|| now.since(*since))
        });
        awake.max().map_or(Progress::AllAsleep, Progress::NoneFor)
    }
}

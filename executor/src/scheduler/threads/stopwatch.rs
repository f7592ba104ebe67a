//! Measures how long a poll goes without a core. That explains a miss, and keeps a brief task from
//! counting as long. It costs two system calls each way, so only polls that may be long are timed.

use std::cell::Cell;
use std::time::Duration;

use presync_sync::__host::Job;

use crate::os::Usage;

#[derive(Default)]
pub(super) struct Stopwatch {
    /// The number of the task being timed, and the thread's usage at the latest lap.
    timed: Cell<Option<(u64, Usage)>>,
    /// What the poll has lost, for whatever reason.
    lost: Cell<Duration>,
    /// What it has lost to other threads, and has not been asked for.
    shared: Cell<Duration>,
}

impl Stopwatch {
    #[inline(never)]
    pub(super) fn start(&self, task: &Job) {
        self.timed.set(Usage::now().map(|usage| (task.number(), usage)));
        self.lost.take();
        self.shared.take();
    }

    #[inline]
    pub(super) fn stop(&self) {
        self.timed.set(None);
    }

    /// How long the poll has been without a core. A virtual machine's host can take that too.
    pub(super) fn lost(&self, task: &Job) -> Duration {
        self.lap(task).map_or(Duration::ZERO, |()| self.lost.get())
    }

    /// How long other threads have had its core since this was last asked.
    pub(super) fn take_shared(&self, task: &Job) -> Duration {
        self.lap(task).map_or(Duration::ZERO, |()| self.shared.take())
    }

    /// A lap in which the thread has slept counts for nothing, since the two cannot be told apart.
    fn lap(&self, task: &Job) -> Option<()> {
        let (number, before) = self.timed.get().filter(|timed| timed.0 == task.number())?;
        let now = Usage::now()?;
        self.timed.set(Some((number, now)));
        if now.sleeps == before.sleeps {
            let lost =
                (now.at - before.at).saturating_sub(now.processor.saturating_sub(before.processor));
            self.lost.set(self.lost.get() + lost);
            if now.preempted > before.preempted {
                self.shared.set(self.shared.get() + lost);
            }
        }
        Some(())
    }
}

//! A thread that comes to a deep shared queue for one brief job after another takes several at once.

use std::cell::{Cell, RefCell};

use presync_sync::__host::{Among, Time};

use crate::scheduler::Runnable;
use crate::scheduler::Worker;
use crate::scheduler::pool::State;
use crate::scheduler::threads::QueueGuard;

const MOST: usize = 24;

pub(crate) struct Batch {
    /// The thread's count of polls when it last came, and how many more jobs it then took.
    last: Cell<(u64, usize)>,
    jobs: RefCell<Vec<Runnable>>,
}

impl Default for Batch {
    fn default() -> Self {
        Self { last: Cell::new((0, 0)), jobs: RefCell::new(Vec::with_capacity(MOST)) }
    }
}

impl Worker {
    /// Takes the jobs that follow the one just taken, as far as `until`.
    #[inline]
    pub(in crate::scheduler) fn take_batch(&self, state: &mut State, until: Time) {
        let (polls, (polls_then, took)) = (self.slot().polls(), self.batch.last.get());
        // Otherwise those jobs led to others, and a batch would wait behind them.
        let came_straight_back = polls - polls_then <= 1 + took as u64 * 3 / 2;
        let mut jobs = self.batch.jobs.borrow_mut();
        if came_straight_back && self.window().is_brisk() && !self.pool().signs.crowded.get() {
            let share = state.jobs.len() / (2 * self.pool().config.workers);
            let size = (2 * took + 1).min(self.window().0 as usize / 4).min(share).min(MOST);
            while jobs.len() < size && state.jobs.earliest() <= until {
                jobs.extend(state.jobs.pop());
            }
        }
        self.batch.last.set((polls, jobs.len()));
    }

    /// Queues them ahead of their equals, which came later.
    #[inline]
    pub(in crate::scheduler) fn keep_batch(&self, queue: &mut QueueGuard<'_>) {
        let mut jobs = self.batch.jobs.borrow_mut();
        // Reading all first lets the processor fetch them side by side.
        jobs.iter().for_each(|task| _ = task.metadata().urgency());
        while let Some(task) = jobs.pop() {
            queue.push(self.index(), task, Among::First);
        }
    }
}

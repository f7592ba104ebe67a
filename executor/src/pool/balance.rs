//! Keeps background tasks fair across lanes, by moving them to where they will run sooner.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use super::Worker;
use super::idle::Need;
use crate::ready_queue::Among;
use crate::task::Runnable;

/// About how often a busy worker compares its lane with another, and after how many polls at most.
const EVERY: Duration = Duration::from_micros(100);
const MOST_POLLS: u32 = 128;
/// Bounds how long a thief keeps a lane locked.
const STEAL_LIMIT: usize = 64;

pub(super) struct Balance {
    polls_left: Cell<u32>,
    polls: Cell<u32>,
    at: Cell<Instant>,
    compared_at: Cell<Instant>,
    /// The lane last compared with.
    other: Cell<usize>,
    loot: RefCell<Vec<Runnable>>,
}

impl Balance {
    pub(super) fn new(lane: usize) -> Self {
        Self {
            polls_left: Cell::new(1),
            polls: Cell::new(1),
            at: Cell::new(Instant::now()),
            compared_at: Cell::new(Instant::now()),
            other: Cell::new(lane),
            loot: RefCell::new(Vec::with_capacity(STEAL_LIMIT)),
        }
    }
}

impl Worker {
    /// Called for each background poll.
    #[inline]
    pub(super) fn keep_balance(&self) {
        let polls_left = &self.balance.polls_left;
        polls_left.set(polls_left.get() - 1);
        if polls_left.get() == 0 {
            self.rebalance();
        }
    }

    #[cold]
    fn rebalance(&self) {
        self.pool().seats[self.index].note_cpu();
        let (lanes, balance, now) = (&self.pool().lanes, &self.balance, Instant::now());
        let brisk = now - balance.at.replace(now) < EVERY;
        balance.polls.set(if brisk { (balance.polls.get() * 2).min(MOST_POLLS) } else { 1 });
        balance.polls_left.set(balance.polls.get());
        if now - balance.compared_at.get() < EVERY / 2 {
            return;
        }
        balance.compared_at.set(now);
        let mut others = (1..=lanes.len()).map(|step| (balance.other.get() + step) % lanes.len());
        if let Some(other) =
            others.find(|&other| other != self.index && !lanes[other].mark.is_empty())
        {
            balance.other.set(other);
            let own = lanes[self.index].lock().len();
            // Its worker may be in a long poll, or have only deadlines to serve.
            let stuck = lanes[other].lock().is_stuck();
            self.steal(other, if stuck { 0 } else { own + 1 });
        }
    }

    /// Takes half of what another lane has beyond `keep` tasks. Says whether it took any.
    pub(super) fn steal(&self, other: usize, keep: usize) -> bool {
        let (pool, mut loot) = (self.pool(), self.balance.loot.borrow_mut());
        let lane = &pool.lanes[other];
        if lane.mark.is_empty() {
            return false;
        }
        let mut tasks = lane.lock();
        let count = tasks.len().saturating_sub(keep).div_ceil(2).min(STEAL_LIMIT);
        if count == 0 {
            return false;
        }
        loot.extend(std::iter::from_fn(|| tasks.pop()).take(count));
        tasks.note_theft();
        lane.mark.set(tasks.len(), Need::Now, 0);
        drop(tasks);
        let lane = &pool.lanes[self.index];
        let mut tasks = lane.lock();
        let refused: Vec<Runnable> =
            loot.drain(..).filter_map(|task| tasks.push(task, Among::Last).err()).collect();
        lane.mark.set(tasks.len(), Need::Now, 0);
        drop((tasks, loot));
        refused.into_iter().for_each(|task| pool.push(task, Among::Last, self.origin()));
        // A worker may have gone to sleep while the tasks were in neither lane.
        pool.call_worker(Need::Now);
        true
    }
}

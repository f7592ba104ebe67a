//! Keeps background tasks fair across threads, by moving them to where they will run sooner.

use std::cell::{Cell, RefCell};
use std::sync::atomic::Ordering::Acquire;

use presync_sync::__host::Among;

use crate::scheduler::Runnable;
use crate::scheduler::{Pool, Worker};

/// Bounds how long a thief keeps a queue locked.
const STEAL_LIMIT: usize = 64;

pub(crate) struct Balance {
    /// The thread last compared with.
    other: Cell<usize>,
    loot: RefCell<Vec<Runnable>>,
}

impl Default for Balance {
    fn default() -> Self {
        Self { other: Cell::new(0), loot: RefCell::new(Vec::with_capacity(STEAL_LIMIT)) }
    }
}

impl Worker {
    /// The others that offer tasks, beginning with a different one each time.
    fn offering(&self) -> impl Iterator<Item = usize> {
        let (pool, last) = (self.pool(), self.balance.other.get());
        let used = pool.slots_used.load(Acquire);
        (1..=used)
            .map(move |step| (last + step) % used)
            .filter(move |&other| other != self.index() && pool.slot(other).offer.get())
            .inspect(|&other| self.balance.other.set(other))
    }

    /// Evens this thread's queue out with one other.
    pub(in crate::scheduler) fn rebalance(&self) {
        if let Some(other) = self.offering().next() {
            let own = self.slot().lock().background();
            // Its thread may be in a long poll, or have only deadlines to serve.
            let stuck = self.pool().slot(other).lock().is_stuck();
            self.steal(other, if stuck { 0 } else { own + 1 });
        }
    }

    /// For a thread that has no background tasks. Says whether it found any.
    pub(in crate::scheduler) fn steal_any(&self) -> bool {
        self.offering().any(|other| self.steal(other, 0))
    }

    /// Takes half of what a thread has beyond `keep`, or all of a queue that no thread serves.
    pub(in crate::scheduler) fn steal(&self, other: usize, keep: usize) -> bool {
        let (pool, mut loot) = (self.pool(), self.balance.loot.borrow_mut());
        let mut theirs = pool.slot(other).lock();
        let (all, served) = (theirs.background(), other != Pool::INBOX && theirs.is_served());
        let count = if served { all.saturating_sub(keep).div_ceil(2) } else { all };
        loot.extend(std::iter::from_fn(|| theirs.pop_background()).take(count.min(STEAL_LIMIT)));
        theirs.note_theft();
        drop(theirs);
        if loot.is_empty() {
            return false;
        }
        let mut own = self.slot().lock();
        loot.drain(..).for_each(|task| _ = own.push(self.index(), task, Among::Last));
        true
    }
}

//! Which workers are looking for work and which are asleep, so that a push wakes one only if needed.
//!
//! | A worker is | Counted in | It leaves by |
//! |---|---|---|
//! | running | nothing | `begin_search` |
//! | searching | `SEARCHING` | `end_search`, `sleep` |
//! | asleep | `ASLEEP` | `notify`, which counts it as searching at once |
//! | napping | `ASLEEP` and `NAPPING` | `notify`, or its time-out |
//!
//! No wake-up is lost. A pusher publishes its task and then reads the counts; a worker changes the
//! counts and then looks for tasks; all of it is `SeqCst`. So the pusher sees that nobody is
//! searching, or else a searcher is still to look: in `sleep`, or after `end_search`.

use std::time::Duration;

use crossbeam_utils::CachePadded;
use presync_sync::__host::Lock;
use presync_sync::__host::atomic::{AtomicU64, Ordering::SeqCst};

use super::parker::Parker;
use super::steering::Steering;

const SEARCHING: u64 = 1;
const ASLEEP: u64 = 1 << 20;
const NAPPING: u64 = 1 << 40;

fn count(counts: u64, of: u64) -> u64 {
    counts / of % (1 << 20)
}

/// loom treats `SeqCst` accesses as `AcqRel`, and models only fences in full.
#[inline]
fn order_for_loom() {
    #[cfg(presync_loom)]
    loom::sync::atomic::fence(SeqCst);
}

/// How soon a task needs an idle worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Need {
    Now,
    /// The worker that woke it will probably run it next, so a napping worker is cover enough.
    HandOff,
}

#[derive(Debug)]
pub(super) struct Idle {
    counts: CachePadded<AtomicU64>,
    sleepers: Lock<Sleepers>,
    parkers: Box<[Parker]>,
}

#[derive(Debug)]
struct Sleepers {
    /// Each sleeper, and what it added to the counts. Changed together with them.
    list: Vec<(usize, u64)>,
    steering: Box<[Steering]>,
}

impl Idle {
    pub(super) fn new(workers: usize) -> Self {
        Self {
            counts: CachePadded::default(),
            sleepers: Lock::new(Sleepers {
                list: Vec::with_capacity(workers),
                steering: (0..workers).map(|_| Steering::default()).collect(),
            }),
            parkers: (0..workers).map(|_| Parker::default()).collect(),
        }
    }

    pub(super) fn bind(&self, worker: usize) {
        self.parkers[worker].bind();
        self.sleepers.lock().steering[worker].bind();
    }

    /// Whether a task that has just been published calls for [`Idle::notify`].
    #[inline]
    pub(super) fn wants_notice(&self, need: Need) -> bool {
        order_for_loom();
        let counts = self.counts.load(SeqCst);
        count(counts, SEARCHING) == 0
            && count(counts, ASLEEP) > 0
            && (need == Need::Now || count(counts, NAPPING) == 0)
    }

    /// Wakes a worker, unless one is searching by now, on none of the `busy` cores if it can.
    #[cold]
    pub(super) fn notify(&self, busy: impl Iterator<Item = usize>) {
        let mut sleepers = self.sleepers.lock();
        if count(self.counts.load(SeqCst), SEARCHING) > 0 {
            return;
        }
        if let Some((worker, added)) = sleepers.list.pop() {
            self.counts.fetch_sub(added - SEARCHING, SeqCst);
            sleepers.steering[worker].avoid(busy);
            drop(sleepers);
            self.parkers[worker].unpark();
        }
    }

    pub(super) fn asleep(&self) -> usize {
        count(self.counts.load(SeqCst), ASLEEP) as usize
    }

    pub(super) fn searching(&self) -> usize {
        count(self.counts.load(SeqCst), SEARCHING) as usize
    }

    pub(super) fn begin_search(&self) {
        self.counts.fetch_add(SEARCHING, SeqCst);
    }

    /// The caller has found a task. It must then look for more, and give notice of any.
    pub(super) fn end_search(&self) {
        self.counts.fetch_sub(SEARCHING, SeqCst);
        order_for_loom();
    }

    /// Sleeps, unless `has_work` once this worker counts as asleep. It returns as a searcher.
    pub(super) fn sleep(
        &self,
        worker: usize,
        nap: Option<Duration>,
        has_work: impl FnOnce() -> bool,
    ) {
        let added = ASLEEP + if nap.is_some() { NAPPING } else { 0 };
        let mut sleepers = self.sleepers.lock();
        sleepers.list.push((worker, added));
        self.counts.fetch_add(added - SEARCHING, SeqCst);
        drop(sleepers);
        order_for_loom();
        if !has_work() {
            self.parkers[worker].park(nap);
        }
        let mut sleepers = self.sleepers.lock();
        if let Some(at) = sleepers.list.iter().position(|sleeper| sleeper.0 == worker) {
            sleepers.list.remove(at);
            self.counts.fetch_sub(added - SEARCHING, SeqCst);
        }
        let undo = sleepers.steering[worker].take_undo();
        drop(sleepers);
        undo();
    }

    /// For shutdown.
    pub(super) fn wake_all(&self) {
        self.parkers.iter().for_each(Parker::unpark);
    }
}

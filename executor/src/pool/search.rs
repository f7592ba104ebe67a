//! How a worker without a task finds one, or goes to sleep.
//!
//! When one task wakes another and then waits, running the second on the same core is several
//! times faster than moving it. So a searcher leaves such a *hand-off* alone for one look, about
//! two microseconds, and takes it only if it is still there. While hand-offs keep going by, it
//! naps instead of sleeping, so that they need not wake it.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::idle::Need;
use super::worker::{Next, Worker};

const BETWEEN_LOOKS: Duration = Duration::from_micros(2);
/// About what it costs to sleep and be woken.
const SPIN: Duration = Duration::from_micros(30);
const NAP: Duration = Duration::from_micros(50);
/// Hand-offs seen to go by before napping is worth it.
const BRISK: u32 = 2;

/// A queue as a searcher sees it. Written with the queue locked.
///
/// | Value | Meaning |
/// |---|---|
/// | 0 | Empty. |
/// | 1 | Has tasks for anyone. |
/// | more | Has one hand-off, which this value identifies. |
#[derive(Debug, Default)]
pub(super) struct Mark(AtomicU64);

const EMPTY: u64 = 0;
const READY: u64 = 1;

impl Mark {
    #[inline]
    pub(super) fn set(&self, len: usize, need: Need, first: u64) {
        let mark = match need {
            _ if len == 0 => EMPTY,
            Need::Now => READY,
            Need::HandOff => first << 2 | 2,
        };
        if self.0.load(SeqCst) != mark {
            self.0.store(mark, SeqCst);
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.load(SeqCst) == EMPTY
    }
}

enum Look {
    Task,
    HandOff,
    Nothing,
}

impl Worker {
    fn marks(&self) -> impl Iterator<Item = &Mark> {
        self.pool().lanes.iter().map(|lane| &lane.mark).chain([&self.pool().signs.mark])
    }

    /// Compares the queues with how they were at the last look.
    fn look(&self, seen: &mut [u64]) -> Look {
        let mut found = Look::Nothing;
        for (mark, seen) in self.marks().zip(seen) {
            let mark = mark.0.load(SeqCst);
            match std::mem::replace(seen, mark) {
                _ if mark == EMPTY => {}
                before if mark == READY || mark == before => return Look::Task,
                _ => found = Look::HandOff,
            }
        }
        found
    }

    /// Waits for a task. `None` at shutdown.
    #[cold]
    pub(super) fn search(&self, seen: &mut [u64]) -> Option<Next> {
        let pool = self.pool();
        // A real-time thread that spins keeps ordinary ones off its core.
        let patient = pool.config.real_time.is_none();
        pool.idle.begin_search();
        let (mut began, mut hand_offs) = (Instant::now(), 0);
        while !pool.is_stopping() {
            let full = pool.signs.is_full();
            match self.look(seen) {
                _ if full => {}
                Look::HandOff if patient => hand_offs += 1,
                Look::Nothing => {}
                Look::Task | Look::HandOff => {
                    if let Some(next) = self.take() {
                        if self.marks().any(|mark| !mark.is_empty()) {
                            pool.call_worker(Need::Now);
                        }
                        return Some(next);
                    }
                }
            }
            let (looked, brisk) = (Instant::now(), hand_offs > BRISK);
            if patient && !full && !brisk && looked - began < SPIN && pool.idle.searching() == 1 {
                while looked.elapsed() < BETWEEN_LOOKS {
                    std::hint::spin_loop();
                }
                continue;
            }
            let wanted =
                |mark: &Mark| if brisk { mark.0.load(SeqCst) == READY } else { !mark.is_empty() };
            pool.idle.sleep(self.index, brisk.then_some(NAP), || {
                pool.is_stopping() || (!pool.signs.is_full() && self.marks().any(wanted))
            });
            (began, hand_offs) = (Instant::now(), 0);
        }
        None
    }
}

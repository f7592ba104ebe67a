//! The stall detector: names a task while one of its polls is taking too long.
//!
//! It reads the threads' counts of polls from the timer thread, so a poll pays nothing for it, and
//! it stops while the runtime is idle.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};

use presync_sync::__host::{Alarm, Host, Lock, Time, now};

use crate::runtime::Shared;
use crate::trace;

#[derive(Debug, Default)]
pub(super) struct Patrol {
    active: AtomicBool,
    stalls: AtomicU64,
    alarm: Lock<Option<Alarm>>,
    sightings: Lock<Vec<Sighting>>,
}

/// A thread's poll, and when it was first seen; `None` once reported.
#[derive(Clone, Copy, Debug, Default)]
struct Sighting {
    poll: u64,
    since: Option<Time>,
}

impl Patrol {
    /// A thread has begun to run tasks, and is on the roster.
    pub(super) fn begin(&self, shared: &Arc<Shared>) {
        if !self.active.load(SeqCst) && !self.active.swap(true, SeqCst) {
            self.schedule(shared);
        }
    }

    pub(super) fn stalls(&self) -> u64 {
        self.stalls.load(Relaxed)
    }

    fn schedule(&self, shared: &Arc<Shared>) {
        let threshold = shared.pool().config.stall_threshold;
        if !(now() + threshold).is_never() {
            let at = now() + (threshold / 4).max(std::time::Duration::from_micros(250));
            let waker = Waker::from(Arc::new(Round(Arc::downgrade(shared))));
            let alarm = shared.clock().alarm(at, waker).ok();
            let rung = std::mem::replace(&mut *self.alarm.lock(), alarm);
            drop(rung);
        }
    }
}

struct Round(Weak<Shared>);

impl Wake for Round {
    fn wake(self: Arc<Self>) {
        let Some(shared) = self.0.upgrade() else { return };
        let (pool, now) = (shared.pool(), now());
        // Cleared before the roster is read, so a thread that starts later begins a new patrol.
        pool.patrol.active.store(false, SeqCst);
        let running: Vec<usize> = {
            let state = pool.lock();
            (0..pool.seats.len()).filter(|&thread| state.roster.get(thread).is_some()).collect()
        };
        for &thread in &running {
            let seat = &pool.seats[thread];
            let (poll, task) = (seat.polls(), seat.describe());
            let mut sightings = pool.patrol.sightings.lock();
            sightings.resize(pool.seats.len(), Sighting::default());
            let sighting = &mut sightings[thread];
            if sighting.poll != poll || seat.polls() != poll {
                *sighting = Sighting { poll, since: Some(now) };
            } else if let Some(since) =
                sighting.since.take_if(|since| now.since(*since) >= pool.config.stall_threshold)
            {
                drop(sightings);
                pool.patrol.stalls.fetch_add(1, Relaxed);
                trace::stall(task.0, task.1.as_deref(), task.2, thread, now.since(since));
            }
        }
        if !running.is_empty() {
            pool.patrol.begin(&shared);
        }
    }
}

//! Cancelling tasks: each one's control word, and the registry of those that wait.
//!
//! | Bits of `Job::control` | Meaning | Written by |
//! |---|---|---|
//! | 0-1 | Why it is to be cancelled, if it is. The first reason stays. | anyone |
//! | 2 | It has ended. | the task |
//! | 3 | It is polled by `block_on` or `spawn_blocking`, and never queued. | its spawner |
//! | 4- | Its slot in the registry plus one, or zero. | the task, with the shard locked |
//!
//! A task registers as its first poll returns `Pending`; until then the run queue has it. Setting
//! the reason and setting the slot each return the other, so one of the two sides wakes the task.

use std::sync::Once;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{AcqRel, Acquire, SeqCst};
use std::task::Waker;

use crossbeam_utils::CachePadded;
use presync_sync::__host::{Job, Lock};
use slab::Slab;

use super::Shared;

const REASON: u32 = 0b11;
const ENDED: u32 = 1 << 2;
const OUTSIDE_QUEUE: u32 = 1 << 3;
const SLOT_SHIFT: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    Aborted = 1,
    Missed = 2,
}

/// A reading of the control word.
#[derive(Clone, Copy)]
pub(crate) struct Control(u32);

impl Control {
    #[inline]
    pub(crate) fn of(job: &Job) -> Self {
        Self(job.control.load(Acquire))
    }

    /// Whether the task may be polled.
    #[inline]
    pub(crate) fn verdict(self) -> Result<(), Reason> {
        match self.0 & REASON {
            0 => Ok(()),
            reason if reason == Reason::Missed as u32 => Err(Reason::Missed),
            _ => Err(Reason::Aborted),
        }
    }

    pub(crate) fn is_cut_off(self) -> bool {
        self.verdict().is_err()
    }

    pub(crate) fn has_ended(self) -> bool {
        self.0 & ENDED != 0
    }

    #[inline]
    pub(crate) fn slot(self) -> Option<usize> {
        ((self.0 >> SLOT_SHIFT) as usize).checked_sub(1)
    }

    pub(crate) fn is_outside_queue(self) -> bool {
        self.0 & OUTSIDE_QUEUE != 0
    }

    pub(crate) fn mark_outside_queue(job: &Job) {
        job.control.fetch_or(OUTSIDE_QUEUE, AcqRel);
    }

    /// Has the task dropped instead of polled, as soon as a worker comes to it.
    pub(crate) fn cancel(job: &Job, reason: Reason) {
        let set = |word: u32| (word & (REASON | ENDED) == 0).then_some(word | reason as u32);
        if job.control.fetch_update(AcqRel, Acquire, set).is_ok() {
            let wakers = Shared::of_task(job).registry.shard(job).lock();
            let waker = Self::of(job).slot().map(|slot| wakers[slot].clone());
            drop(wakers);
            waker.into_iter().for_each(Waker::wake);
        }
    }
}

/// The wakers of tasks that have waited, so that they can be cancelled.
#[derive(Debug)]
pub(crate) struct Registry {
    shards: Box<[CachePadded<Lock<Slab<Waker>>>]>,
    closed: AtomicBool,
    closing: Once,
}

impl Registry {
    pub(crate) fn new(threads: usize) -> Self {
        let shards = (0..(threads * 4).next_power_of_two()).map(|_| CachePadded::default());
        Self { shards: shards.collect(), closed: AtomicBool::new(false), closing: Once::new() }
    }

    fn shard(&self, job: &Job) -> &Lock<Slab<Waker>> {
        &self.shards[job.number() as usize & (self.shards.len() - 1)]
    }

    pub(crate) fn register(&self, job: &Job, waker: &Waker) {
        let kept = waker.clone();
        let mut wakers = self.shard(job).lock();
        let slot = u32::try_from((wakers.insert(kept) + 1) << SLOT_SHIFT).expect("too many tasks");
        let before = Control(job.control.fetch_or(slot, AcqRel));
        drop(wakers);
        if before.verdict().is_err() || self.is_closed() {
            waker.wake_by_ref();
        }
    }

    /// Marks the task as ended, and forgets it.
    #[inline]
    pub(crate) fn retire(&self, job: &Job) {
        let Some(slot) = Control::of(job).slot() else {
            job.control.fetch_or(ENDED, AcqRel);
            return;
        };
        let mut wakers = self.shard(job).lock();
        job.control.store(ENDED, SeqCst);
        let waker = wakers.remove(slot);
        drop(wakers);
        drop(waker);
    }

    /// Wakes every task, and any that registers later. No caller returns before all are woken.
    pub(crate) fn close(&self) {
        self.closing.call_once_force(|_| {
            self.closed.store(true, SeqCst);
            self.wake_all();
        });
    }

    fn wake_all(&self) {
        for shard in &self.shards {
            let wakers: Vec<Waker> = shard.lock().iter().map(|(_, waker)| waker.clone()).collect();
            wakers.into_iter().for_each(Waker::wake);
        }
    }

    #[inline]
    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.shards.iter().all(|shard| shard.lock().is_empty())
    }
}

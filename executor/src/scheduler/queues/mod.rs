//! Where ready tasks wait.
//!
//! Jobs wait in the pool's one [`JobQueue`], in deadline order. What a brief poll wakes stays in its
//! thread's [`LocalQueue`] for a moment, since that thread is about to choose. Background tasks need
//! no global order, and wait only in the local queues.
//!
//! A task that enters a queue writes its [`Place`], and then reads its deadline with that queue
//! locked. Inheritance writes the deadline, reads the place, and locks that queue. So either the
//! task enters under its new deadline, or it is found and moved.

mod balance;
mod batch;
mod hand_off;
mod jobs;
mod local;
mod routing;

pub(super) use balance::Balance;
pub(super) use batch::Batch;
pub(super) use hand_off::{HandOff, Handed};
pub(crate) use jobs::JobQueue;
use local::LocalJob;
pub(super) use local::LocalQueue;
use presync_sync::__host::atomic::Ordering::{Relaxed, SeqCst};
use presync_sync::__host::{Job, Time};
pub(super) use routing::BURST;

/// Where a task is queued or running, or last was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    Shared {
        slot: usize,
    },
    /// The position, which wraps, is that of a background task in the queue.
    Thread {
        thread: usize,
        position: u32,
    },
}

impl Place {
    #[inline]
    fn of(job: &Job) -> Self {
        let word = job.place.load(SeqCst);
        match (word >> 32).checked_sub(1) {
            None => Self::Shared { slot: word as usize },
            Some(thread) => Self::Thread { thread: thread as usize, position: word as u32 },
        }
    }

    /// Returns the deadline to queue or run it under. The caller has this place's queue locked.
    #[inline]
    fn enter(self, job: &Job) -> Time {
        let word = match self {
            Self::Shared { slot } => slot as u64,
            Self::Thread { thread, position } => (thread as u64 + 1) << 32 | u64::from(position),
        };
        // If the place names this queue already, inheritance comes for its lock, which orders the
        // two more cheaply.
        if job.place.load(Relaxed) >> 32 == word >> 32 {
            job.place.store(word, Relaxed);
        } else {
            job.place.store(word, SeqCst);
        }
        job.urgency()
    }
}

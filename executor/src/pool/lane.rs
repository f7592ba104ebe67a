//! One worker's background tasks, in the order in which they became ready.

use std::collections::VecDeque;

use presync_sync::__host::atomic::Ordering::{Relaxed, SeqCst};
use presync_sync::__host::{Job, Lock, LockGuard};

use super::search::Mark;
use crate::ready_queue::Among;
use crate::task::Runnable;

/// A `Job::place` with this bit has a lane in the next 15 bits, and a position in the rest.
/// Without it, the place is a turn in the deadline queue, shifted left by one.
const IN_LANE: u64 = 1;
const POSITION_SHIFT: u32 = 16;
pub(super) const MAX_LANES: usize = 1 << 15;

/// The lane that a place is in, if any.
pub(super) fn lane_of(place: u64) -> Option<usize> {
    (place & IN_LANE != 0).then_some((place >> 1) as usize % MAX_LANES)
}

pub(super) struct Lane {
    tasks: Lock<Tasks>,
    pub mark: Mark,
}

pub(super) struct Tasks {
    lane: u64,
    /// A task that inherits a deadline leaves a gap.
    slots: VecDeque<Option<Runnable>>,
    /// The position of the first slot. It wraps.
    head: u64,
    len: usize,
    /// `head` when another worker last looked.
    seen_head: Option<u64>,
    pub closed: bool,
}

impl Lane {
    pub(super) fn new(index: usize) -> Self {
        let tasks = Tasks {
            lane: index as u64,
            slots: VecDeque::new(),
            head: 0,
            len: 0,
            seen_head: None,
            closed: false,
        };
        Self { tasks: Lock::new(tasks), mark: Mark::default() }
    }

    #[inline]
    pub(super) fn lock(&self) -> LockGuard<'_, Tasks> {
        self.tasks.lock()
    }
}

impl Tasks {
    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Changes whenever the first task does.
    pub(super) fn head(&self) -> u64 {
        self.head
    }

    /// Whether its own worker has taken nothing since this was last asked.
    pub(super) fn is_stuck(&mut self) -> bool {
        self.seen_head.replace(self.head) == Some(self.head)
    }

    pub(super) fn note_theft(&mut self) {
        self.seen_head = Some(self.head);
    }

    /// Gives the task back if it has a deadline by now, or the lane is closed.
    #[inline]
    pub(super) fn push(&mut self, task: Runnable, among: Among) -> Result<(), Runnable> {
        let position = match among {
            Among::First => self.head.wrapping_sub(1),
            Among::Last => self.head.wrapping_add(self.slots.len() as u64),
        };
        // Writes the place and then reads the deadline. Inheritance does the reverse, so either
        // this sees the deadline or that finds the task. If the place named this lane already,
        // inheritance comes for this lock, which orders the two more cheaply.
        let (place, new) =
            (&task.metadata().place, position << POSITION_SHIFT | self.lane << 1 | IN_LANE);
        if lane_of(place.load(Relaxed)) == Some(self.lane as usize) {
            place.store(new, Relaxed);
        } else {
            place.store(new, SeqCst);
        }
        if self.closed || !task.metadata().urgency().is_never() {
            return Err(task);
        }
        self.len += 1;
        match among {
            Among::First => {
                self.head = position;
                self.slots.push_front(Some(task));
            }
            Among::Last => self.slots.push_back(Some(task)),
        }
        Ok(())
    }

    #[inline]
    pub(super) fn pop(&mut self) -> Option<Runnable> {
        loop {
            let slot = self.slots.pop_front()?;
            self.head = self.head.wrapping_add(1);
            if slot.is_some() {
                self.len -= 1;
                return slot;
            }
        }
    }

    /// Takes `job` out, if it is here.
    pub(super) fn remove(&mut self, job: &Job) -> Option<Runnable> {
        let place = job.place.load(Relaxed);
        let offset =
            (place >> POSITION_SHIFT).wrapping_sub(self.head) % (1 << (64 - POSITION_SHIFT));
        let slot = self.slots.get_mut(usize::try_from(offset).ok()?)?;
        let task = slot.take_if(|task| std::ptr::eq(&**task.metadata(), job))?;
        self.len -= 1;
        // Gaps at the back would pile up while the workers have only deadlines to serve.
        while matches!(self.slots.back(), Some(None)) {
            self.slots.pop_back();
        }
        Some(task)
    }
}

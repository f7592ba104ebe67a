//! Ready tasks in order: jobs by deadline, then background tasks, and equals by their turns.
//!
//! | Bits of `Job::place` | Meaning |
//! |---|---|
//! | 0 | The task was queued as background work. |
//! | 1-39 | Its slot. It may have left that since. |
//! | 40- | The number of the last queue that it was in plus one, or zero. |
//!
//! A task's deadline can change while it is being queued. Whoever changes it then reads `place`, and
//! locks that queue. Whoever puts it in another queue writes `place`, and then reads the deadline.
//! Each has a fence in between, so one of the two sees what the other wrote.

use std::sync::Arc;

use presync_sync::__host::atomic::Ordering::{Relaxed, SeqCst};
use presync_sync::__host::atomic::fence;
use presync_sync::__host::{Agenda, Job, Time};

use crate::scheduler::policy::{History, Rank};

/// The right to poll a task once.
pub(crate) type Runnable = async_task::Runnable<Arc<Job>>;

const QUEUE_SHIFT: u32 = 40;

/// The number of the last queue that the task was in.
#[inline]
pub(crate) fn queue_of(task: &Job) -> Option<usize> {
    ((task.place.load(Relaxed) >> QUEUE_SHIFT) as usize).checked_sub(1)
}

#[inline]
pub(crate) fn history(task: &Job) -> History {
    History(task.pace.load(Relaxed))
}

#[inline]
pub(crate) fn set_history(task: &Job, history: History) {
    task.pace.store(history.0, Relaxed);
}

#[derive(Debug)]
pub(crate) struct TaskQueue {
    number: usize,
    jobs: Agenda<Runnable>,
    background: Agenda<Runnable>,
    last_turn: Time,
}

impl TaskQueue {
    pub(crate) fn new(number: usize) -> Self {
        Self {
            number,
            jobs: Agenda::default(),
            background: Agenda::default(),
            last_turn: Time::DAWN,
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.jobs.len() + self.background.len()
    }

    #[inline]
    pub(crate) fn has_background(&self) -> bool {
        !self.background.is_empty()
    }

    /// A turn behind all that this queue has given. Turns follow the clock, so that those of
    /// different queues can be compared.
    #[inline]
    pub(crate) fn new_turn(&mut self, now: Time) -> Time {
        self.last_turn = now.max(Time::from_nanos(self.last_turn.nanos() + 1));
        self.last_turn
    }

    /// Has changes of the task's deadline reported to this queue, and returns that deadline.
    #[inline]
    pub(crate) fn claim(&self, task: &Job) -> Time {
        if queue_of(task) != Some(self.number) {
            task.place.store((self.number as u64 + 1) << QUEUE_SHIFT, Relaxed);
            fence(SeqCst);
        }
        task.urgency()
    }

    #[inline]
    pub(crate) fn insert(&mut self, task: Runnable, turn: Time) -> Rank {
        let deadline = self.claim(task.metadata());
        let agenda = if deadline.is_never() { &mut self.background } else { &mut self.jobs };
        let place = ((self.number as u64 + 1) << QUEUE_SHIFT) | ((agenda.next_slot() as u64) << 1);
        task.metadata().place.store(place | u64::from(deadline.is_never()), Relaxed);
        agenda.insert_in_turn(deadline, turn.nanos(), task);
        Rank { deadline, turn }
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<Rank> {
        let first = self.jobs.first().or_else(|| self.background.first())?;
        Some(Rank { deadline: first.time, turn: Time::from_nanos(first.turn) })
    }

    #[inline]
    pub(crate) fn peek(&self) -> Option<(Rank, &Job)> {
        let agenda = if self.jobs.is_empty() { &self.background } else { &self.jobs };
        let (first, task) = agenda.in_slot(agenda.first()?.slot)?;
        Some((Rank { deadline: first.time, turn: Time::from_nanos(first.turn) }, task.metadata()))
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<Runnable> {
        self.jobs.pop().or_else(|| self.background.pop())
    }

    pub(crate) fn pop_background(&mut self) -> Option<Runnable> {
        self.background.pop()
    }

    /// Takes `job` out, if it is here under a deadline that it no longer has.
    pub(crate) fn take_outdated(&mut self, job: &Job) -> Option<Runnable> {
        let place = job.place.load(Relaxed);
        let agenda = if place & 1 == 1 { &mut self.background } else { &mut self.jobs };
        let (ticket, task) = agenda.in_slot((place % (1 << QUEUE_SHIFT)) as usize >> 1)?;
        let outdated = std::ptr::eq(&**task.metadata(), job) && ticket.time != job.urgency();
        Some(*ticket).filter(|_| outdated).and_then(|ticket| agenda.remove(ticket))
    }
}

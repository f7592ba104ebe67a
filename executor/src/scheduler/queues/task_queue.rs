//! Ready tasks in order: jobs by deadline, then background tasks, and equals by their turns. While
//! a window of the background share is open, background tasks rank under its deadline.
//!
//! | Bits of `Job::place` | Meaning |
//! |---|---|
//! | 0-1 | The list that the task was put in: that of a background lane, or of the jobs. |
//! | 2-39 | Its slot. It may have left that since. |
//! | 40- | The number of the last queue that it was in plus one, or zero. |
//!
//! A task's deadline can change while it is being queued. Whoever changes it then reads `place`, and
//! locks that queue. Whoever puts it in another queue writes `place`, and then reads the deadline.
//! Each has a fence in between, so one of the two sees what the other wrote.

use std::sync::Arc;

use presync_sync::__host::atomic::Ordering::{Relaxed, SeqCst};
use presync_sync::__host::atomic::fence;
use presync_sync::__host::{Agenda, Job, Time};

use crate::scheduler::policy::{History, Lane, Lift, Origin, Rank};

/// The right to poll a task once.
pub(crate) type Runnable = async_task::Runnable<Arc<Job>>;

const SLOT_SHIFT: u32 = 2;
const QUEUE_SHIFT: u32 = 40;
/// The jobs' list follows those of the lanes.
const JOBS: usize = Lane::ALL.len();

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

/// For a poll outside any window.
#[inline]
pub(crate) fn origin(task: &Job) -> Origin {
    if task.is_periodic() { Origin::Periodic } else { Origin::Task }
}

#[derive(Debug)]
pub(crate) struct TaskQueue {
    number: usize,
    lists: [Agenda<Runnable>; JOBS + 1],
    /// The first task's rank, and its list.
    first: Option<(Rank, usize)>,
    lift: Lift,
    last_turn: Time,
}

impl TaskQueue {
    pub(crate) fn new(number: usize) -> Self {
        let (lists, lift) = (Default::default(), Lift::NONE);
        Self { number, lists, first: None, lift, last_turn: Time::DAWN }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.lists.iter().map(Agenda::len).sum()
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
        let (job, deadline) = (task.metadata(), self.claim(task.metadata()));
        let list = if deadline.is_never() { history(job).lane() as usize } else { JOBS };
        let place = ((self.lists[list].next_slot() << SLOT_SHIFT) | list) as u64;
        job.place.store(((self.number as u64 + 1) << QUEUE_SHIFT) | place, Relaxed);
        self.lists[list].insert_in_turn(deadline, turn.nanos(), task);
        let rank = self.rank(list, deadline, turn);
        if self.first.is_none_or(|first| rank < first.0) {
            self.first = Some((rank, list));
        }
        rank
    }

    #[inline]
    fn rank(&self, list: usize, deadline: Time, turn: Time) -> Rank {
        Rank { deadline: Lane::ALL.get(list).map_or(deadline, |&lane| self.lift.of(lane)), turn }
    }

    #[inline]
    fn find_first(&mut self) {
        self.first = None;
        for list in (0..=JOBS).filter(|&list| !self.lists[list].is_empty()) {
            let Some(head) = self.lists[list].first() else { continue };
            let rank = self.rank(list, head.time, Time::from_nanos(head.turn));
            if self.first.is_none_or(|first| rank < first.0) {
                self.first = Some((rank, list));
            }
        }
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<Rank> {
        self.first.map(|first| first.0)
    }

    /// A list's first task, and its turn.
    #[inline]
    fn head(&self, list: usize) -> Option<(Time, &Job)> {
        let (ticket, task) = self.lists[list].in_slot(self.lists[list].first()?.slot)?;
        Some((Time::from_nanos(ticket.turn), task.metadata()))
    }

    #[inline]
    pub(crate) fn peek(&self) -> Option<(Rank, &Job)> {
        let (rank, list) = self.first?;
        Some((rank, self.head(list)?.1))
    }

    pub(crate) fn first_job(&self) -> Option<&Job> {
        self.head(JOBS).map(|head| head.1)
    }

    /// The task that has waited longest in a lane, and since when.
    pub(crate) fn oldest(&self, lane: Lane) -> Option<(Time, &Job)> {
        self.head(lane as usize)
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<(Runnable, Origin)> {
        let (rank, list) = self.first?;
        let task = self.lists[list].pop()?;
        self.find_first();
        let lifted = Lane::ALL.get(list).filter(|_| !rank.deadline.is_never());
        let origin = lifted.map_or_else(|| origin(task.metadata()), |&lane| Origin::Share(lane));
        Some((task, origin))
    }

    pub(crate) fn set_lift(&mut self, lift: Lift) {
        self.lift = lift;
        self.find_first();
    }

    /// Takes `job` out, if it is here under a deadline that it no longer has.
    pub(crate) fn take_outdated(&mut self, job: &Job) -> Option<Runnable> {
        let place = (job.place.load(Relaxed) % (1 << QUEUE_SHIFT)) as usize;
        let list = &mut self.lists[place % (1 << SLOT_SHIFT)];
        let (ticket, task) = list.in_slot(place >> SLOT_SHIFT)?;
        let outdated = std::ptr::eq(&**task.metadata(), job) && ticket.time != job.urgency();
        let task = Some(*ticket).filter(|_| outdated).and_then(|ticket| list.remove(ticket))?;
        self.find_first();
        Some(task)
    }
}

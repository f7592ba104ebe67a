//! One thread's own ready tasks.

use std::collections::VecDeque;

use presync_sync::__host::{Among, Job, Time};

use super::Place;
use crate::scheduler::Runnable;

#[derive(Debug)]
pub(crate) struct LocalJob {
    pub deadline: Time,
    pub among: Among,
    /// It was here already when [`LocalQueue::age`] was last called.
    pub old: bool,
    pub task: Runnable,
}

#[derive(Debug, Default)]
pub(crate) struct LocalQueue {
    /// In deadline order. There are few.
    jobs: VecDeque<LocalJob>,
    /// In order of arrival. A task that inherits a deadline leaves a gap.
    background: VecDeque<Option<Runnable>>,
    /// The position of the first of those.
    head: u32,
    gaps: usize,
    /// `head` when another thread last looked.
    seen_head: Option<u32>,
    pub closed: bool,
}

impl LocalQueue {
    /// More jobs than this are shared at once.
    pub(crate) const MOST_JOBS: usize = 64;

    pub(crate) fn len(&self) -> usize {
        self.jobs() + self.background()
    }

    #[inline]
    pub(crate) fn jobs(&self) -> usize {
        self.jobs.len()
    }

    #[inline]
    pub(crate) fn background(&self) -> usize {
        self.background.len() - self.gaps
    }

    #[inline]
    pub(crate) fn earliest(&self) -> Time {
        self.jobs.front().map_or(Time::NEVER, |first| first.deadline)
    }

    pub(crate) fn first_keeps_turn(&self) -> bool {
        self.jobs.front().is_some_and(|first| first.among == Among::First)
    }

    /// Says whether a job has been here since this was last called.
    pub(crate) fn age(&mut self) -> bool {
        let any_old = self.jobs.iter().any(|job| job.old);
        self.jobs.iter_mut().for_each(|job| job.old = true);
        any_old
    }

    /// Queues a task on `thread`, whose queue this is. Says whether it has a deadline.
    #[inline]
    pub(crate) fn push(&mut self, thread: usize, task: Runnable, among: Among) -> bool {
        let position = match among {
            Among::First => self.head.wrapping_sub(1),
            Among::Last => self.head.wrapping_add(self.background.len() as u32),
        };
        let deadline = Place::Thread { thread, position }.enter(task.metadata());
        match among {
            _ if !deadline.is_never() => self.insert_job(deadline, among, task),
            Among::First => {
                self.head = position;
                self.background.push_front(Some(task));
            }
            Among::Last => self.background.push_back(Some(task)),
        }
        !deadline.is_never()
    }

    #[inline]
    fn insert_job(&mut self, deadline: Time, among: Among, task: Runnable) {
        let ahead = |other: &LocalJob| {
            other.deadline < deadline || (other.deadline == deadline && among == Among::Last)
        };
        let job = LocalJob { deadline, among, old: false, task };
        if self.jobs.back().is_none_or(ahead) {
            self.jobs.push_back(job);
        } else if !ahead(&self.jobs[0]) {
            self.jobs.push_front(job);
        } else {
            self.jobs.insert(self.jobs.partition_point(ahead), job);
        }
    }

    /// Makes `thread` the place of a task that it takes from elsewhere to poll.
    #[inline]
    pub(crate) fn adopt(&mut self, thread: usize, task: &Job) -> Time {
        Place::Thread { thread, position: 0 }.enter(task)
    }

    #[inline]
    pub(crate) fn pop_job(&mut self) -> Option<LocalJob> {
        self.jobs.pop_front()
    }

    pub(crate) fn pop_last_that_keeps_turn(&mut self) -> Option<LocalJob> {
        self.jobs.remove(self.jobs.iter().rposition(|job| job.among == Among::First)?)
    }

    #[inline]
    pub(crate) fn pop_background(&mut self) -> Option<Runnable> {
        loop {
            let task = self.background.pop_front()?;
            self.head = self.head.wrapping_add(1);
            if task.is_some() {
                return task;
            }
            self.gaps -= 1;
        }
    }

    pub(crate) fn take_any(&mut self) -> Option<Runnable> {
        self.pop_job().map(|job| job.task).or_else(|| self.pop_background())
    }

    /// Takes `job` out, if it is here under a deadline that it no longer has.
    pub(super) fn take_outdated(&mut self, job: &Job) -> Option<Runnable> {
        let (is_it, deadline) =
            (|task: &Runnable| std::ptr::eq(&**task.metadata(), job), job.urgency());
        if let Some(at) = self.jobs.iter().position(|queued| is_it(&queued.task)) {
            return (self.jobs[at].deadline != deadline)
                .then(|| self.jobs.remove(at))
                .flatten()
                .map(|job| job.task);
        }
        let Place::Thread { position, .. } = Place::of(job) else { return None };
        let queued = self.background.get_mut(position.wrapping_sub(self.head) as usize)?;
        let task = queued.take_if(|task| is_it(task) && !deadline.is_never())?;
        self.gaps += 1;
        // Gaps at the back would pile up while the threads have only deadlines to serve.
        while matches!(self.background.back(), Some(None)) {
            self.background.pop_back();
            self.gaps -= 1;
        }
        Some(task)
    }

    /// Whether its own thread has taken no background task since this was last asked.
    pub(super) fn is_stuck(&mut self) -> bool {
        self.seen_head.replace(self.head) == Some(self.head)
    }

    pub(super) fn note_theft(&mut self) {
        self.seen_head = Some(self.head);
    }
}

//! Which queue a ready task goes to, and moving it when its deadline changes.

use presync_sync::__host::{Among, Job};

use super::{LocalJob, LocalQueue, Place};
use crate::scheduler::Runnable;
use crate::scheduler::pool::State;
use crate::scheduler::signs::Concern;
use crate::scheduler::threads::QueueGuard;
use crate::scheduler::{Origin, Pool, Worker};

impl Pool {
    /// Makes a task ready for any thread. After shutdown it is dropped instead.
    pub(crate) fn push(&self, mut task: Runnable, origin: Origin) {
        if !task.metadata().urgency().is_never() {
            let mut state = self.lock();
            if state.closed {
                drop(state);
                return drop(task);
            }
            match state.jobs.push_job(task, Among::Last) {
                Ok(()) => return self.unlock(state, origin),
                Err(background) => task = background,
            }
        }
        let inbox = self.slot(Self::INBOX);
        let mut queue = inbox.lock();
        if queue.closed {
            drop(queue);
            return drop(task);
        }
        let has_deadline = queue.push(Self::INBOX, task, Among::Last);
        queue.offer_background();
        drop(queue);
        if has_deadline { self.share(Self::INBOX, origin) } else { self.note_offer(origin) }
    }

    /// A queue has background tasks for anyone.
    #[inline]
    pub(in crate::scheduler) fn note_offer(&self, origin: Origin) {
        if self.signs.vacant.get() {
            self.review(origin)
        } else {
            self.ask_monitor(Concern::Blocking)
        }
    }

    /// Moves a thread's jobs to the shared queue.
    pub(in crate::scheduler) fn share(&self, thread: usize, origin: Origin) {
        let mut state = self.lock();
        Self::share_jobs(&mut state, thread, &mut self.slot(thread).lock());
        self.unlock(state, origin);
    }

    pub(in crate::scheduler) fn share_jobs(
        state: &mut State,
        thread: usize,
        queue: &mut QueueGuard<'_>,
    ) {
        let mut share = |queue: &mut QueueGuard<'_>, LocalJob { among, task, .. }: LocalJob| {
            if let Err(background) = state.jobs.push_job(task, among) {
                // Its deadline has just ended.
                queue.push(thread, background, among);
                queue.offer_background();
            }
        };
        // Each of these goes ahead of its equals, so the first must go last.
        while let Some(job) = queue.pop_last_that_keeps_turn() {
            share(queue, job);
        }
        while let Some(job) = queue.pop_job() {
            share(queue, job);
        }
    }

    /// Lets others have all of a thread's tasks, since it will not choose again soon.
    pub(in crate::scheduler) fn share_all(&self, state: &mut State, thread: usize) {
        let slot = self.slot(thread);
        slot.set_brief(false);
        let mut queue = slot.lock();
        Self::share_jobs(state, thread, &mut queue);
        queue.offer_background();
    }

    /// Moves a task whose deadline has changed, whether it is queued or running.
    pub(crate) fn reprioritize(&self, job: &Job, worker: Option<&Worker>, origin: Origin) {
        let moved = match Place::of(job) {
            Place::Shared { .. } => {
                let mut state = self.lock();
                let Some(task) = state.jobs.take_outdated(job) else { return };
                let background = state.jobs.push_job(task, Among::Last).err();
                self.unlock(state, origin);
                background
            }
            Place::Thread { thread, .. } => {
                let mut queue = self.slot(thread).lock();
                let (moved, deadline) = (queue.take_outdated(job), job.urgency());
                if moved.is_none() && queue.is_running(job) {
                    queue.set_deadline(deadline);
                    drop(queue);
                    if self.signs.crowded.get() || self.signs.bar() < deadline {
                        self.review(origin);
                    }
                } else if queue.earliest() == deadline
                    && !deadline.is_never()
                    && worker.is_none_or(|own| own.index() != thread)
                {
                    // It has come from the hand-off cell, under its new deadline.
                    drop(queue);
                    self.share(thread, origin);
                }
                moved
            }
        };
        match (moved, worker) {
            (Some(task), Some(worker)) => worker.push(task),
            (Some(task), None) => self.push(task, origin),
            (None, _) => {}
        }
    }
}

/// A poll that makes more tasks ready than this shares the rest in batches.
pub(in crate::scheduler) const BURST: u32 = 32;

impl Worker {
    #[inline]
    pub(in crate::scheduler) fn is_in_burst(&self) -> bool {
        self.woken.get() > BURST
    }
    /// Makes a task ready, from inside a poll or a timer on this thread.
    #[inline]
    pub(crate) fn push(&self, task: Runnable) {
        let (pool, slot) = (self.pool(), self.slot());
        let ending = self.poll_is_ending();
        self.woken.set(self.woken.get().saturating_add(1));
        let keeps = ending || slot.is_brief() || self.is_in_burst();
        if !self.is_placed() || (!keeps && !task.metadata().urgency().is_never()) {
            return pool.push(task, self.origin());
        }
        let alone = slot.is_empty() || !pool.signs.vacant.get();
        match if keeps && alone { self.hand_off(task) } else { Err(task) } {
            Ok(()) if ending => {}
            Ok(()) => pool.ask_monitor(Concern::Brief),
            Err(task) => self.enqueue(task, keeps),
        }
    }

    #[inline(never)]
    fn enqueue(&self, task: Runnable, keeps: bool) {
        let (pool, slot, mut queue) = (self.pool(), self.slot(), self.queue());
        let has_deadline = queue.push(self.index(), task, Among::Last);
        if self.poll_is_ending() {
            // Its next choice, a moment from now, sees to whatever it does not take.
            return;
        }
        let (jobs, lone) = (queue.jobs(), queue.len() == 1);
        let next = keeps && lone;
        if !has_deadline && !next {
            queue.offer_background();
            drop(queue);
            return pool.note_offer(self.origin());
        }
        drop(queue);
        if !keeps
            || jobs > LocalQueue::MOST_JOBS
            || (!lone && pool.signs.vacant.get() && slot.is_brief())
        {
            pool.share(self.index(), self.origin());
        } else {
            pool.ask_monitor(Concern::Brief);
        }
    }
}

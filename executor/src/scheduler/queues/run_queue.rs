//! One worker's queue, and the polls that were taken from it, under one lock.
//!
//! As the lock is released, a summary is written where any thread can read it without the lock. Its
//! fields may be from different moments, so they only say whether the lock is worth taking.

use std::sync::Arc;

use presync_sync::__host::atomic::Ordering::Relaxed;
use presync_sync::__host::atomic::{AtomicI64, AtomicUsize};
use presync_sync::__host::{Job, Lock, LockGuard, Time};
use presync_sync::TaskInfo;
use slab::Slab;

use super::hand_off::Receiver;
use super::task_queue::{Runnable, TaskQueue, history, origin, queue_of};
use crate::scheduler::constants::MOST_PULLED;
use crate::scheduler::policy::{History, Lift, Origin, Poll, Queued, Rank, Waiting};
use crate::scheduler::slot::Slot;

pub(crate) struct RunQueue {
    number: usize,
    contents: Lock<Contents>,
    first_deadline: AtomicI64,
    first_turn: AtomicI64,
    len: AtomicUsize,
    /// The deadline of the worker's poll if that is long, and otherwise `DAWN`.
    long_poll: AtomicI64,
}

struct Contents {
    tasks: TaskQueue,
    pollers: Slab<Poller>,
    polls: u64,
}

/// A thread that polls from a queue.
struct Poller {
    slot: Arc<Slot>,
    /// What it is polling.
    task: Option<TaskInfo>,
    hand_off: Option<Receiver>,
}

/// Where a task was when its deadline changed.
pub(crate) enum Found {
    Queued(Queued),
    Running(Poll),
    /// It is waiting to be woken, or its deadline is as it was.
    Nowhere,
    /// It has gone to another queue.
    Elsewhere,
}

impl RunQueue {
    pub(crate) fn new(number: usize) -> Self {
        let contents = Contents { tasks: TaskQueue::new(number), pollers: Slab::new(), polls: 0 };
        Self {
            number,
            contents: Lock::new(contents),
            first_deadline: AtomicI64::new(Time::NEVER.nanos()),
            first_turn: AtomicI64::new(Time::NEVER.nanos()),
            len: AtomicUsize::new(0),
            long_poll: AtomicI64::new(Time::DAWN.nanos()),
        }
    }

    #[inline]
    pub(crate) fn lock(&self) -> Locked<'_> {
        Locked { queue: self, contents: self.contents.lock() }
    }

    /// For the monitor, which must not wait for a thread that has lost its core. The next look tries again.
    pub(crate) fn lock_briefly(&self) -> Option<Locked<'_>> {
        (!self.contents.is_locked()).then(|| self.lock())
    }

    #[inline]
    pub(crate) fn waiting(&self) -> Option<Waiting> {
        let (deadline, turn) = (self.earliest(), Time::from_nanos(self.first_turn.load(Relaxed)));
        let tasks = self.len.load(Relaxed);
        (tasks > 0).then_some(Waiting { first: Rank { deadline, turn }, tasks })
    }

    #[inline]
    pub(crate) fn earliest(&self) -> Time {
        Time::from_nanos(self.first_deadline.load(Relaxed))
    }

    #[inline]
    pub(crate) fn long_poll(&self) -> Time {
        Time::from_nanos(self.long_poll.load(Relaxed))
    }
}

/// A queue while it is locked. Tasks that it gives back are dropped after it.
pub(crate) struct Locked<'a> {
    queue: &'a RunQueue,
    contents: LockGuard<'a, Contents>,
}

impl Locked<'_> {
    #[inline]
    pub(crate) fn tasks(&mut self) -> &mut TaskQueue {
        &mut self.contents.tasks
    }

    /// The first task's rank and history.
    #[inline]
    pub(crate) fn peek(&self) -> Option<(Rank, History)> {
        self.contents.tasks.peek().map(|(rank, task)| (rank, history(task)))
    }

    pub(crate) fn polls(&self) -> u64 {
        self.contents.polls
    }

    #[inline]
    pub(crate) fn push(&mut self, task: Runnable, now: Time) -> Queued {
        let tasks = self.tasks();
        let turn = tasks.new_turn(now);
        let rank = tasks.insert(task, turn);
        let (is_first, is_alone) = (tasks.first() == Some(rank), tasks.len() == 1);
        Queued { deadline: rank.deadline, is_first, is_alone }
    }

    /// Takes out the tasks that rank before `bar`, but leaves half, with their turns.
    pub(crate) fn give(&mut self, bar: Rank, pulled: &mut Vec<(Runnable, Time)>) {
        let tasks = self.tasks();
        for _ in 0..tasks.len().div_ceil(2).min(MOST_PULLED) {
            let Some(first) = tasks.first().filter(|first| *first < bar) else { return };
            pulled.extend(tasks.pop().map(|(task, _)| (task, first.turn)));
        }
    }

    /// Returns the thread's key here.
    pub(crate) fn attach(&mut self, slot: &Arc<Slot>, hand_off: Option<Receiver>) -> usize {
        self.contents.pollers.insert(Poller { slot: Arc::clone(slot), task: None, hand_off })
    }

    pub(crate) fn detach(&mut self, key: usize) -> Option<Receiver> {
        self.contents.pollers.remove(key).hand_off
    }

    /// Takes the task that a thread has handed off.
    #[inline]
    pub(crate) fn handed(&mut self, key: usize) -> Option<Runnable> {
        self.contents.pollers[key].hand_off.as_mut()?.take()
    }

    /// Queues the tasks that have been handed off by polls which began before `before`.
    pub(crate) fn collect(&mut self, before: Time) {
        let Contents { tasks, pollers, .. } = &mut *self.contents;
        for (_, poller) in pollers.iter_mut() {
            let began = poller.slot.poll().began;
            let hand_off = poller.hand_off.as_mut().filter(|_| began < before);
            if let Some(task) = hand_off.and_then(Receiver::take) {
                let turn = tasks.new_turn(began);
                tasks.insert(task, turn);
            }
        }
    }

    /// Shows a thread's poll, so that a change of the task's deadline reaches it.
    #[inline]
    pub(crate) fn begin_poll(&mut self, key: usize, task: &Job, poll: Poll) {
        self.contents.polls += 1;
        self.contents.pollers[key].task = Some(task.info());
        self.show(key, poll);
    }

    #[inline]
    pub(crate) fn show(&self, key: usize, poll: Poll) {
        self.contents.pollers[key].slot.set_poll(poll);
        let long = if poll.expected_brief || poll.in_burst { Time::DAWN } else { poll.deadline };
        self.queue.long_poll.store(long.nanos(), Relaxed);
    }

    /// Opens or closes a window of the background share, also for the polls that began in it.
    pub(crate) fn set_lift(&mut self, lift: Lift) {
        self.tasks().set_lift(lift);
        for (key, poller) in self.contents.pollers.iter().filter(|it| it.1.task.is_some()) {
            let poll = poller.slot.poll();
            if let (Origin::Share(lane), false) = (poll.origin, poll.deadline.is_never()) {
                self.show(key, Poll { deadline: lift.of(lane), ..poll });
            }
        }
    }

    /// As [`Locked::begin_poll`], for a blocking call, which was never queued.
    pub(crate) fn begin_call(&mut self, key: usize, task: &Job, began: Time) {
        let deadline = self.tasks().claim(task);
        self.begin_poll(key, task, Poll::new(began, deadline, false));
    }

    /// Says whether the thread was in a poll.
    #[inline]
    pub(crate) fn end_poll(&mut self, key: usize) -> bool {
        self.queue.long_poll.store(Time::DAWN.nanos(), Relaxed);
        self.contents.pollers[key].task.take().is_some()
    }

    /// The task that a thread is polling, if it took that from here.
    pub(crate) fn polled_by(&self, slot: &Arc<Slot>) -> Option<TaskInfo> {
        let mut pollers = self.contents.pollers.iter();
        pollers.find(|(_, poller)| Arc::ptr_eq(&poller.slot, slot))?.1.task.clone()
    }

    /// Follows a change of `task`'s deadline.
    pub(crate) fn reprioritize(&mut self, task: &Job, now: impl FnOnce() -> Time) -> Found {
        if queue_of(task) != Some(self.queue.number) {
            return Found::Elsewhere;
        }
        if let Some(task) = self.tasks().take_outdated(task) {
            return Found::Queued(self.push(task, now()));
        }
        let is_task = |polled: &TaskInfo| polled.id() == task.number();
        let mut pollers = self.contents.pollers.iter();
        match pollers.find(|(_, poller)| poller.task.as_ref().is_some_and(is_task)) {
            Some((key, Poller { slot, .. })) if slot.poll().deadline != task.urgency() => {
                let poll = Poll { deadline: task.urgency(), origin: origin(task), ..slot.poll() };
                self.show(key, poll);
                Found::Running(poll)
            }
            _ => Found::Nowhere,
        }
    }
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        let (queue, tasks) = (self.queue, &self.contents.tasks);
        let first = tasks.first().unwrap_or(Rank::LAST);
        queue.first_deadline.store(first.deadline.nanos(), Relaxed);
        queue.first_turn.store(first.turn.nanos(), Relaxed);
        queue.len.store(tasks.len(), Relaxed);
    }
}

//! What one thread shows the others: its queue, and the poll that it is in.

use std::ops::{Deref, DerefMut};
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize, fence};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use presync_sync::__host::{Among, Job, Lock, LockGuard, Site, SiteCell, Time};

use crate::scheduler::Runnable;
use crate::scheduler::queues::{HandOff, LocalQueue};
use crate::scheduler::signs::Offer;

/// It outlives its thread, and may serve another.
#[derive(Debug)]
#[repr(align(128))]
pub(crate) struct Slot {
    index: usize,
    queue: Lock<LocalQueue>,
    pub(in crate::scheduler) hand_off: HandOff<Runnable>,
    // These four are written with the queue locked, or by a hand-off.
    /// The number of the task that it polls, or zero.
    task: AtomicU64,
    deadline: AtomicI64,
    /// A copy of [`LocalQueue::earliest`].
    earliest: AtomicI64,
    empty: AtomicBool,
    polls: AtomicU64,
    /// When it last read the clock: as its poll began, or a few brief ones before.
    stamp: AtomicI64,
    /// When its latest timed poll should have ended.
    expected_end: AtomicI64,
    /// That poll went on past then, while another was paused.
    suspected: AtomicBool,
    brief: AtomicBool,
    /// Its poll was not brief, and it may have lost its place. It reads this as the poll ends.
    overrun: AtomicBool,
    core: AtomicUsize,
    site: SiteCell,
    /// The latest named task that it polled.
    name: Lock<Option<(u64, Arc<str>)>>,
    /// The time spent busy before the present spell, and when that began.
    busy: Lock<(Duration, Option<Time>)>,
    pub(in crate::scheduler) offer: CachePadded<Offer>,
}

impl Slot {
    pub(crate) fn new(index: usize) -> Self {
        Self {
            index,
            queue: Lock::default(),
            hand_off: HandOff::default(),
            empty: AtomicBool::new(true),
            task: AtomicU64::new(0),
            deadline: AtomicI64::new(i64::MAX),
            earliest: AtomicI64::new(i64::MAX),
            polls: AtomicU64::new(0),
            stamp: AtomicI64::new(0),
            expected_end: AtomicI64::new(0),
            suspected: AtomicBool::new(false),
            brief: AtomicBool::new(false),
            overrun: AtomicBool::new(false),
            core: AtomicUsize::new(usize::MAX),
            site: SiteCell::new(Location::caller()),
            name: Lock::new(None),
            busy: Lock::new((Duration::ZERO, None)),
            offer: CachePadded::default(),
        }
    }
}

/// A locked queue. Dropping it brings the slot's copies up to date.
pub(crate) struct QueueGuard<'a> {
    slot: &'a Slot,
    queue: LockGuard<'a, LocalQueue>,
}

impl QueueGuard<'_> {
    /// Lets other threads take its background tasks, until it has none.
    #[inline]
    pub(crate) fn offer_background(&self) {
        self.slot.offer.set(self.background() > 0);
    }

    /// Inheritance finds a task in its queue, or else here.
    #[inline]
    pub(crate) fn set_running(&self, task: Option<&Job>, deadline: Time) {
        self.slot.show_running(task.map_or(0, Job::number), deadline);
    }

    #[inline]
    pub(crate) fn set_deadline(&self, deadline: Time) {
        self.slot.deadline.store(deadline.nanos(), Relaxed);
    }

    #[inline]
    pub(crate) fn is_running(&self, task: &Job) -> bool {
        self.slot.task() == task.number()
    }

    /// Whether it has tasks that other threads cannot take.
    pub(crate) fn hides_tasks(&self) -> bool {
        self.jobs() > 0 || (self.background() > 0 && !self.slot.offer.get())
    }

    pub(crate) fn is_served(&self) -> bool {
        self.slot.task() != 0
    }
}

impl Deref for QueueGuard<'_> {
    type Target = LocalQueue;

    #[inline]
    fn deref(&self) -> &LocalQueue {
        &self.queue
    }
}

impl DerefMut for QueueGuard<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut LocalQueue {
        &mut self.queue
    }
}

impl Drop for QueueGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        self.slot.earliest.store(self.queue.earliest().nanos(), Relaxed);
        self.slot.empty.store(self.queue.len() == 0, Relaxed);
        if self.queue.background() == 0 {
            self.slot.offer.set(false);
        }
    }
}

impl Slot {
    /// The queue, with the task from the hand-off cell.
    pub(crate) fn lock(&self) -> QueueGuard<'_> {
        let mut queue = self.lock_only();
        if let Some(task) = self.hand_off.swap(None) {
            queue.push(self.index, task, Among::Last);
        }
        queue
    }

    #[inline]
    pub(in crate::scheduler) fn lock_only(&self) -> QueueGuard<'_> {
        QueueGuard { slot: self, queue: self.queue.lock() }
    }

    #[inline]
    pub(in crate::scheduler) fn show_running(&self, number: u64, deadline: Time) {
        self.task.store(number, Relaxed);
        self.deadline.store(deadline.nanos(), Relaxed);
    }

    /// Whether `deadline` still shows, and nobody is about to write an earlier task's over it.
    #[inline]
    pub(in crate::scheduler) fn shows_undisturbed(&self, deadline: Time) -> bool {
        let locked = self.queue.is_locked();
        fence(Acquire);
        !locked && self.deadline() == deadline
    }

    /// Whether its queue is.
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.empty.load(Relaxed)
    }

    #[inline]
    pub(crate) fn begin_poll(&self, job: &Job, brief: bool) {
        self.polls.store(self.polls() + 1, Relaxed);
        self.set_brief(brief);
        self.site.set(job.site());
        if let Some(name) = job.name() {
            *self.name.lock() = Some((job.number(), name));
        }
    }

    #[inline]
    pub(crate) fn task(&self) -> u64 {
        self.task.load(Relaxed)
    }

    #[inline]
    pub(crate) fn deadline(&self) -> Time {
        Time::from_nanos(self.deadline.load(SeqCst))
    }

    /// The deadline of the first job in its queue.
    #[inline]
    pub(crate) fn earliest(&self) -> Time {
        Time::from_nanos(self.earliest.load(Relaxed))
    }

    #[inline]
    pub(crate) fn polls(&self) -> u64 {
        self.polls.load(Relaxed)
    }

    #[inline]
    pub(crate) fn is_brief(&self) -> bool {
        self.brief.load(Relaxed)
    }

    #[inline]
    pub(crate) fn set_brief(&self, brief: bool) {
        self.brief.store(brief, Relaxed);
    }

    pub(crate) fn stamp(&self) -> Time {
        Time::from_nanos(self.stamp.load(Relaxed))
    }

    #[inline]
    pub(crate) fn set_stamp(&self, now: Time) {
        self.stamp.store(now.nanos(), Relaxed);
    }

    pub(crate) fn expect_end(&self, at: Time) {
        self.expected_end.store(at.nanos(), Relaxed);
        self.suspected.store(false, Relaxed);
    }

    pub(crate) fn expected_end(&self) -> Time {
        Time::from_nanos(self.expected_end.load(Relaxed))
    }

    pub(crate) fn suspect(&self) {
        self.suspected.store(true, Relaxed);
    }

    pub(crate) fn was_suspected(&self) -> bool {
        self.suspected.load(Relaxed)
    }

    pub(crate) fn note_overrun(&self) {
        self.overrun.store(true, SeqCst);
    }

    #[inline]
    pub(crate) fn has_overrun(&self) -> bool {
        self.overrun.load(Relaxed)
    }

    pub(crate) fn take_overrun(&self) -> bool {
        self.has_overrun() && self.overrun.swap(false, SeqCst)
    }

    /// The task's number, name and spawn location. They agree only while one poll lasts.
    pub(crate) fn describe(&self) -> (u64, Option<Arc<str>>, Site) {
        let task = self.task();
        let name = self.name.lock().clone().filter(|named| named.0 == task);
        (task, name.map(|named| named.1), self.site.get())
    }

    /// The core that it was last seen on.
    pub(crate) fn core(&self) -> Option<usize> {
        Some(self.core.load(Relaxed)).filter(|&core| core != usize::MAX)
    }

    #[inline]
    pub(crate) fn set_core(&self, core: Option<usize>) {
        self.core.store(core.unwrap_or(usize::MAX), Relaxed);
    }

    pub(crate) fn begin_spell(&self, now: Time) {
        self.busy.lock().1 = Some(now);
    }

    pub(crate) fn spell_so_far(&self, now: Time) -> Duration {
        self.busy.lock().1.map_or(Duration::ZERO, |since| now.since(since))
    }

    pub(crate) fn end_spell(&self, now: Time) {
        let mut busy = self.busy.lock();
        *busy = (busy.0 + busy.1.map_or(Duration::ZERO, |since| now.since(since)), None);
    }

    pub(crate) fn time_busy(&self, now: Time) -> Duration {
        let (before, since) = *self.busy.lock();
        before + since.map_or(Duration::ZERO, |since| now.since(since))
    }
}

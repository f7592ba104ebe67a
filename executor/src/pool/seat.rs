//! What one thread shows the others about its work.

use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize};
use std::time::Duration;

use presync_sync::__host::{Job, Lock, Site, SiteCell, Time, now};

#[derive(Debug)]
pub(super) struct Seat {
    /// The number of the task that it polls, or last polled.
    task: AtomicU64,
    /// A copy of its entry in the roster, written with the queue locked.
    deadline: AtomicI64,
    polls: AtomicU64,
    /// The core that it was last seen on, while it is busy or waits for a timer; otherwise `usize::MAX`.
    cpu: AtomicUsize,
    site: SiteCell,
    /// The latest named task that it polled.
    name: Lock<Option<(u64, Arc<str>)>>,
    /// The time spent busy before the present spell, and when that began.
    busy: Lock<(Duration, Option<Time>)>,
}

impl Seat {
    pub(super) fn new() -> Self {
        Self {
            task: AtomicU64::new(0),
            deadline: AtomicI64::new(i64::MAX),
            polls: AtomicU64::new(0),
            cpu: AtomicUsize::new(usize::MAX),
            site: SiteCell::new(Location::caller()),
            name: Lock::new(None),
            busy: Lock::new((Duration::ZERO, None)),
        }
    }

    /// Called with the task's queue still locked, so that inheritance finds it there or here.
    #[inline]
    pub(super) fn show(&self, task: Option<&Job>) {
        self.task.store(task.map_or(0, Job::number), Release);
    }

    #[inline]
    pub(super) fn begin_poll(&self, job: &Job) {
        self.polls.store(self.polls() + 1, Relaxed);
        self.site.set(job.site());
        if let Some(name) = job.name() {
            *self.name.lock() = Some((job.number(), name));
        }
    }

    #[inline]
    pub(super) fn task(&self) -> u64 {
        self.task.load(SeqCst)
    }

    #[inline]
    pub(super) fn deadline(&self) -> Time {
        Time::from_nanos(self.deadline.load(SeqCst))
    }

    #[inline]
    pub(super) fn set_deadline(&self, deadline: Time) {
        if self.deadline() != deadline {
            self.deadline.store(deadline.nanos(), SeqCst);
        }
    }

    #[inline]
    pub(super) fn polls(&self) -> u64 {
        self.polls.load(Relaxed)
    }

    /// The task's number, name and spawn location. They agree only while one poll lasts.
    pub(super) fn describe(&self) -> (u64, Option<Arc<str>>, Site) {
        let task = self.task();
        let name = self.name.lock().clone().filter(|named| named.0 == task);
        (task, name.map(|named| named.1), self.site.get())
    }

    pub(super) fn cpu(&self) -> Option<usize> {
        Some(self.cpu.load(Relaxed)).filter(|&cpu| cpu != usize::MAX)
    }

    /// Called now and then by its own thread, while it is busy.
    pub(super) fn note_cpu(&self) {
        self.cpu.store(crate::os::current_cpu().unwrap_or(usize::MAX), Relaxed);
    }

    pub(super) fn begin_spell(&self) {
        self.busy.lock().1 = Some(now());
    }

    pub(super) fn forget_cpu(&self) {
        self.cpu.store(usize::MAX, Relaxed);
    }

    pub(super) fn end_spell(&self) {
        self.forget_cpu();
        let (now, mut busy) = (now(), self.busy.lock());
        *busy = (busy.0 + busy.1.map_or(Duration::ZERO, |since| now.since(since)), None);
    }

    pub(super) fn time_busy(&self, now: Time) -> Duration {
        let (before, since) = *self.busy.lock();
        before + since.map_or(Duration::ZERO, |since| now.since(since))
    }
}

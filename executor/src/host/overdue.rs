//! Counts and reports jobs that are late while they still run, without a timer for each.
//!
//! They are counted when metrics are read. One alarm reports them, and only if a subscriber listens.

use std::num::NonZeroU32;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Wake, Waker};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use presync_sync::__host::{Activation, Alarm, Host, Job, Lock, Sample, Time, Watched};
use slab::Slab;

use super::Shared;
use crate::trace;

/// A job that ends sooner than this after its deadline gets only the warning of its miss.
const REPORT_AFTER: Duration = Duration::from_millis(100);

pub(crate) struct Overdue {
    shards: Box<[CachePadded<Lock<Shard>>]>,
    /// When the alarm rings. Written with that locked.
    rings_at: AtomicI64,
    alarm: Lock<Option<Alarm>>,
    bell: OnceLock<Waker>,
}

struct Shard {
    jobs: Slab<Running>,
    /// No job here needs counting or reporting before this.
    due: Time,
}

struct Running {
    job: Arc<Job>,
    deadline: Time,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    OnTime,
    Counted,
    Reported,
}

impl Running {
    /// When it reaches its next stage.
    fn due(&self) -> Time {
        match self.stage {
            Stage::OnTime => self.deadline,
            Stage::Counted => self.deadline + REPORT_AFTER,
            Stage::Reported => Time::NEVER,
        }
    }
}

impl Overdue {
    pub(crate) fn new(threads: usize) -> Self {
        let shard = |_| Lock::new(Shard { jobs: Slab::new(), due: Time::NEVER }).into();
        Self {
            shards: (0..(threads * 4).next_power_of_two()).map(shard).collect(),
            rings_at: AtomicI64::new(i64::MAX),
            alarm: Lock::new(None),
            bell: OnceLock::new(),
        }
    }

    fn shard(&self, job: &Job) -> &Lock<Shard> {
        &self.shards[job.number() as usize & (self.shards.len() - 1)]
    }

    pub(crate) fn watch(&self, shared: &Shared, job: &Arc<Job>, deadline: Time) -> Watched {
        let mut shard = self.shard(job).lock();
        let slot =
            shard.jobs.insert(Running { job: Arc::clone(job), deadline, stage: Stage::OnTime });
        shard.due = shard.due.min(deadline);
        drop(shard);
        // A paused runtime would move its time on to the alarm.
        let paused = shared.is_local() && shared.clock().is_simulated();
        if trace::reports_late() && !paused {
            self.bell.get_or_init(|| {
                let host = Arc::clone(job.host().expect("it is ours")).into_any();
                Arc::new(Bell(Arc::downgrade(&host.downcast().expect("it is ours")))).into()
            });
            self.ring_by(shared, deadline + REPORT_AFTER);
        }
        Watched(NonZeroU32::MIN.saturating_add(slot as u32))
    }

    pub(crate) fn unwatch(&self, job: &Job, watched: Watched) -> bool {
        let running = self.shard(job).lock().jobs.remove(watched.0.get() as usize - 1);
        running.stage >= Stage::Counted
    }

    fn ring_by(&self, shared: &Shared, at: Time) {
        let sooner = || at.nanos() < self.rings_at.load(SeqCst);
        let Some(bell) = self.bell.get().filter(|_| sooner()) else { return };
        let mut alarm = self.alarm.lock();
        if sooner() {
            self.rings_at.store(at.nanos(), SeqCst);
            *alarm = shared.clock().alarm(at, bell.clone()).ok();
        }
    }

    /// Counts and reports what is due. Returns a time before which no more need be reported.
    pub(crate) fn sweep(&self, now: Time) -> Time {
        let (mut found, mut next) = (Vec::new(), Time::NEVER);
        for shard in &self.shards {
            let shard = &mut *shard.lock();
            if shard.due < now {
                shard.due = Time::NEVER;
                for (_, running) in &mut shard.jobs {
                    while running.due() < now {
                        running.stage = if running.stage == Stage::OnTime {
                            Stage::Counted
                        } else {
                            Stage::Reported
                        };
                        found.push((Arc::clone(&running.job), running.deadline, running.stage));
                    }
                    shard.due = shard.due.min(running.due());
                }
            }
            next = next.min(shard.due);
        }
        for (job, deadline, stage) in found {
            match stage {
                Stage::Reported => Shared::of_task(&job)
                    .run_handler(|| trace::late(&job, deadline, now.since(deadline))),
                _ => job.record(Sample::Missed),
            }
        }
        next
    }
}

/// Watches a periodic job that has yet to start, so that a starved task shows a miss.
pub(crate) struct Unstarted(Arc<Job>, Option<Watched>, Time);

impl Unstarted {
    pub(crate) fn watch(job: &Arc<Job>, deadline: Time) -> Self {
        let host = job.host().filter(|_| !deadline.is_never());
        Self(Arc::clone(job), host.map(|host| host.watch(job, deadline)), deadline)
    }

    pub(crate) fn is_for(&self, job: &Arc<Job>, deadline: Time) -> bool {
        Arc::ptr_eq(&self.0, job) && self.2 == deadline
    }

    /// Passes the watch on to the job's account.
    pub(crate) fn start(mut self, activation: &mut Activation) {
        activation.keep_watch(self.1.take());
    }

    /// Ends the watch, and says whether its miss has been counted.
    pub(crate) fn end(&mut self) -> bool {
        let watch = self.1.take().zip(self.0.host());
        watch.is_some_and(|(watched, host)| host.unwatch(&self.0, watched))
    }
}

impl Drop for Unstarted {
    fn drop(&mut self) {
        self.end();
    }
}

struct Bell(Weak<Shared>);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        let Some(shared) = self.0.upgrade() else { return };
        let (overdue, now) = (&shared.overdue, shared.clock().now());
        let alarm = overdue.alarm.lock();
        overdue.rings_at.store(i64::MAX, SeqCst);
        drop(alarm);
        // A sweep visits every job in progress, so they are kept apart.
        overdue.ring_by(&shared, overdue.sweep(now).max(now + REPORT_AFTER / 2));
    }
}

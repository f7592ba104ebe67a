//! Acting on a miss at the deadline itself.

use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Instant;

use presync_sync::__host::{Alarm, Job, Lock, Time, now};
use presync_sync::TaskInfo;
pub use presync_sync::topic::MissPolicy;

use super::{Control, Reason, Shared, Supervision};

/// What a [miss handler](crate::task::Builder::miss_handler) is told.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Miss {
    /// The task whose job is late.
    pub task: TaskInfo,
    /// When the job was due.
    pub deadline: Instant,
}

pub(crate) type MissHandler = Arc<dyn Fn(&Miss) + Send + Sync>;

/// Watches one job of a task at a time.
pub(crate) struct Watch {
    policy: MissPolicy,
    handler: Option<MissHandler>,
    /// Whoever takes this acts on the miss, so that happens once.
    armed: Lock<Option<Armed>>,
    bell: Waker,
}

struct Armed {
    job: Weak<Job>,
    deadline: Time,
    _alarm: Option<Alarm>,
}

impl Watch {
    pub(crate) fn new(policy: MissPolicy, handler: Option<MissHandler>) -> Arc<Self> {
        Arc::new_cyclic(|watch| Self {
            policy,
            handler,
            armed: Lock::new(None),
            bell: Arc::new(Bell(Weak::clone(watch))).into(),
        })
    }

    /// Another watch with the same policy and handler.
    pub(crate) fn twin(&self) -> Arc<Self> {
        Self::new(self.policy, self.handler.clone())
    }

    pub(crate) fn arm(&self, job: &Arc<Job>, deadline: Time) {
        let clock = job.host().expect("a task has a host").clock();
        let waker = self.bell.clone();
        // Locked first, since the alarm may ring at once.
        let mut armed = self.armed.lock();
        let alarm = (!deadline.is_never()).then(|| clock.alarm(deadline, waker));
        let (alarm, refused) = alarm.map_or((None, None), |alarm| match alarm {
            Ok(alarm) => (Some(alarm), None),
            Err(waker) => (None, Some(waker)),
        });
        let old = armed.replace(Armed { job: Arc::downgrade(job), deadline, _alarm: alarm });
        drop(armed);
        drop((old, refused));
    }

    /// Applies the policy if the deadline has come.
    pub(crate) fn check(&self, now: Time) {
        let mut slot = self.armed.lock();
        let Some(armed) = slot.take_if(|armed| armed.deadline <= now) else { return };
        // Read while the job cannot have ended. A budget may have moved it past `armed.deadline`.
        let job = armed.job.upgrade().map(|job| (job.own(), job));
        drop(slot);
        let (Some((own, job)), deadline) = (job, armed.deadline) else { return };
        match self.policy {
            MissPolicy::Background => {
                Supervision::each_budget(job.root(), |budget| budget.demote(&job));
                job.swap_deadline(own, Time::NEVER);
            }
            MissPolicy::Cancel => Control::cancel(job.root(), Reason::Missed),
            _ => {}
        }
        self.tell(&job, deadline);
    }

    /// The job ended at `now`. If that was late and the alarm has not rung, the handler still hears.
    pub(crate) fn disarm(&self, now: Time) {
        let armed = self.armed.lock().take();
        if let Some(Armed { job, deadline, .. }) = armed.filter(|armed| armed.deadline < now) {
            job.upgrade().inspect(|job| self.tell(job, deadline));
        }
    }

    fn tell(&self, job: &Job, deadline: Time) {
        if let Some(handler) = &self.handler {
            let miss = Miss { task: job.info(), deadline: deadline.instant() };
            Shared::of_task(job.root()).run_handler(|| handler(&miss));
        }
    }
}

struct Bell(Weak<Watch>);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.0.upgrade().inspect(|watch| watch.check(now()));
    }
}

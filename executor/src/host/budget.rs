//! A periodic task's processor budget, as a constant-bandwidth server.
//!
//! Each time the budget is used up, it is refilled and the deadline moves one period later. So the
//! task's demand up to any deadline is what it declared, whatever it really does.

use std::sync::{Arc, OnceLock, Weak};
use std::task::{Wake, Waker};
use std::time::Duration;

use presync_sync::__host::{Alarm, Job, Lock, Time, now};

use crate::os::CpuClock;
use crate::trace;

/// A preempted thread uses no budget, and must not be checked on ever more often.
const SHORTEST_CHECK: Duration = Duration::from_micros(20);

#[derive(Default)]
pub(crate) struct Budget {
    server: Lock<Option<Server>>,
    bell: OnceLock<Waker>,
}

struct Server {
    job: Weak<Job>,
    budget: Duration,
    period: Duration,
    deadline: Time,
    /// The task has overrun, which has moved `deadline`.
    postponed: bool,
    left: Duration,
    /// While the task is on a processor.
    meter: Option<Meter>,
    alarm: Option<Alarm>,
}

struct Meter {
    /// `None` in a simulation, where time on a processor is all there is.
    cpu: Option<CpuClock>,
    reading: Duration,
}

impl Meter {
    fn start(job: &Job) -> Self {
        let simulated = job.host().is_some_and(|host| host.clock().is_simulated());
        let mut meter = Self { cpu: (!simulated).then(CpuClock::current), reading: Duration::ZERO };
        meter.lap();
        meter
    }

    fn lap(&mut self) -> Duration {
        let reading =
            self.cpu.map_or_else(|| now().since(Time::from_nanos(-1 << 62)), CpuClock::read);
        reading.saturating_sub(std::mem::replace(&mut self.reading, reading))
    }
}

impl Budget {
    /// Begins a job, and returns the deadline to run it under: later than its own while the task
    /// is still paying for an overrun.
    pub(crate) fn release(
        &self,
        job: &Arc<Job>,
        budget: Duration,
        period: Duration,
        deadline: Time,
    ) -> Time {
        let mut server = self.server.lock();
        if let Some(owing) =
            server.as_ref().filter(|server| server.postponed && server.deadline >= deadline)
        {
            return owing.deadline;
        }
        let job = Arc::downgrade(job);
        let old = server.replace(Server {
            job,
            budget,
            period,
            deadline,
            postponed: false,
            left: budget,
            meter: None,
            alarm: None,
        });
        drop(server);
        drop(old);
        deadline
    }

    pub(crate) fn start(self: &Arc<Self>) {
        self.account(|server, job| {
            server.meter.get_or_insert_with(|| Meter::start(job));
            Duration::ZERO
        });
    }

    pub(crate) fn stop(self: &Arc<Self>) {
        self.account(|server, _| {
            server.meter.take().map_or(Duration::ZERO, |mut meter| meter.lap())
        });
    }

    /// Charges what `used` returns, and keeps an alarm set for when the rest will be gone.
    fn account(self: &Arc<Self>, used: impl FnOnce(&mut Server, &Job) -> Duration) {
        let bell = self.bell.get_or_init(|| Arc::new(Bell(Arc::downgrade(self))).into());
        let mut guard = self.server.lock();
        let Some((server, job)) =
            guard.as_mut().and_then(|server| server.job.upgrade().map(|job| (server, job)))
        else {
            return;
        };
        let (used, old) = (used(server, &job), server.deadline);
        server.charge(used);
        let alarm = server.meter.as_ref().map(|meter| {
            let wait =
                if meter.cpu.is_some() { server.left.max(SHORTEST_CHECK) } else { server.left };
            Alarm::new(now() + wait, bell.clone())
        });
        let (rung, new) = (std::mem::replace(&mut server.alarm, alarm), server.deadline);
        drop(guard);
        drop(rung);
        if new != old {
            job.swap_deadline(old, new);
            trace::postpone(&job, new);
        }
    }
}

impl Server {
    fn charge(&mut self, used: Duration) {
        // Ending with exactly nothing left is no overrun; going on is.
        if used < self.left || (used == self.left && self.meter.is_none()) {
            self.left -= used;
            return;
        }
        let (over, budget) = ((used - self.left).as_nanos(), self.budget.as_nanos());
        let refills = u32::try_from(over / budget + 1).unwrap_or(u32::MAX);
        self.left = self.budget - Duration::from_nanos((over % budget) as u64);
        self.postponed = true;
        self.deadline = self.deadline + self.period.saturating_mul(refills);
    }
}

struct Bell(Weak<Budget>);

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        if let Some(budget) = self.0.upgrade() {
            budget.account(|server, _| server.meter.as_mut().map_or(Duration::ZERO, Meter::lap));
        }
    }
}

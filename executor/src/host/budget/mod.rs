//! A task's processor budget: measuring what it uses, and changing its deadline as that runs out.

mod constant_bandwidth;
mod sporadic;

use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Duration;

use presync_sync::__host::{Alarm, Job, Lock, Time, now};

pub(crate) use self::constant_bandwidth::ConstantBandwidth;
pub(crate) use self::sporadic::Sporadic;
use crate::os::CpuClock;
use crate::trace;

/// A preempted thread uses no budget, and must not be checked on ever more often.
const SHORTEST_CHECK: Duration = Duration::from_micros(20);

/// What a budget allows, as a state machine that is told the time.
pub(crate) trait Server: Send + 'static {
    /// The task has run for `used` since the last call, and may be running still.
    fn charge(&mut self, used: Duration, running: bool, now: Time);
    /// How long it can run before its standing changes.
    fn left(&self) -> Duration;
    /// When its standing changes even if it does not run.
    fn next_refill(&self) -> Time;
    fn standing(&self) -> Standing;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Standing {
    pub deadline: Time,
    /// Messages then lend the task nothing, or they would defeat the budget.
    pub is_overdrawn: bool,
}

impl Standing {
    const IDLE: Self = Self { deadline: Time::NEVER, is_overdrawn: false };
}

/// A budget of any kind, as the task's polls see it.
pub(crate) trait Metered: Send + Sync {
    /// The task has been given a processor.
    fn start(&self);
    /// The task has left its processor.
    fn stop(&self);
    /// If the budget is that of `job`, gives that no deadline until its next release.
    fn demote(&self, job: &Job);
}

pub(crate) struct Budget<S> {
    job: Weak<Job>,
    /// Its proof knows only its own deadlines, so messages never lend it one.
    admitted: bool,
    state: Lock<State<S>>,
    bell: Waker,
}

struct State<S> {
    server: S,
    /// While the task is on a processor.
    meter: Option<Meter>,
    alarm: Option<Alarm>,
    /// The job has missed, and its policy has made it background work.
    demoted: bool,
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

impl<S: Server> Budget<S> {
    pub(crate) fn new(job: &Arc<Job>, server: S, admitted: bool) -> Arc<Self> {
        Arc::new_cyclic(|budget| Self {
            job: Arc::downgrade(job),
            admitted,
            state: Lock::new(State { server, meter: None, alarm: None, demoted: false }),
            bell: Arc::new(Bell(Weak::clone(budget))).into(),
        })
    }

    /// Begins or ends a job with `change`, and gives the task the deadline that follows.
    pub(crate) fn between_jobs(&self, change: impl FnOnce(&mut S)) {
        let Some(job) = self.job.upgrade() else { return };
        let (mut state, now) = (self.state.lock(), self.now(&job));
        let used = state.meter.as_mut().map_or(Duration::ZERO, Meter::lap);
        state.server.charge(used, false, now);
        change(&mut state.server);
        state.demoted = false;
        self.arm(&mut state, &job, now);
        drop(state);
        self.publish(&job);
    }

    /// The waker of an event-driven task may be on any thread, and so on another clock.
    fn now(&self, job: &Job) -> Time {
        job.host().map_or_else(now, |host| host.clock().now())
    }

    /// Charges what `used` returns.
    fn account(&self, used: impl FnOnce(&mut Option<Meter>, &Job) -> Duration) {
        let Some(job) = self.job.upgrade() else { return };
        let (mut state, now) = (self.state.lock(), self.now(&job));
        let (used, old) = (used(&mut state.meter, &job), state.server.standing());
        let running = state.meter.is_some();
        state.server.charge(used, running, now);
        self.arm(&mut state, &job, now);
        let new = state.server.standing();
        drop(state);
        if new != old {
            self.publish(&job);
            if new.is_overdrawn {
                trace::postpone(&job, new.deadline);
            }
        }
    }

    /// Keeps an alarm set for the next change of standing.
    fn arm(&self, state: &mut State<S>, job: &Job, now: Time) {
        let used_up = state.meter.as_ref().map_or(Time::NEVER, |meter| {
            now + state.server.left().max(meter.cpu.map_or(Duration::ZERO, |_| SHORTEST_CHECK))
        });
        let (at, host) = (used_up.min(state.server.next_refill()), job.host());
        let host = host.filter(|_| !at.is_never());
        state.alarm = host.and_then(|host| host.clock().alarm(at, self.bell.clone()).ok());
    }

    /// That runs wakers, and so takes no lock of ours. Whoever is overtaken here looks again.
    fn publish(&self, job: &Arc<Job>) {
        let wanted = || {
            let state = self.state.lock();
            (state.server.standing(), state.demoted)
        };
        loop {
            let published @ (standing, demoted) = wanted();
            job.refuse_loans(standing.is_overdrawn || self.admitted);
            job.set_deadline(if demoted { Time::NEVER } else { standing.deadline });
            if wanted() == published {
                return;
            }
        }
    }
}

impl<S: Server> Metered for Budget<S> {
    fn start(&self) {
        self.account(|meter, job| {
            meter.get_or_insert_with(|| Meter::start(job));
            Duration::ZERO
        });
    }

    fn stop(&self) {
        self.account(|meter, _| meter.take().map_or(Duration::ZERO, |mut meter| meter.lap()));
    }

    fn demote(&self, job: &Job) {
        self.state.lock().demoted |= std::ptr::eq(self.job.as_ptr(), job);
    }
}

struct Bell<S>(Weak<Budget<S>>);

impl<S: Server> Wake for Bell<S> {
    fn wake(self: Arc<Self>) {
        if let Some(budget) = self.0.upgrade() {
            budget.account(|meter, _| meter.as_mut().map_or(Duration::ZERO, Meter::lap));
        }
    }
}

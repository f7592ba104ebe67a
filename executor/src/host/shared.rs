//! What a runtime's tasks, threads and handles all point to.

use std::any::Any;
use std::sync::{Arc, OnceLock};
use std::task::Waker;
use std::time::Duration;

use async_task::ScheduleInfo;
use presync_sync::__host::{
    ChainSample, Chore, Clock, Host, Job, Phase, Rules, Sample, Site, Time, Watched,
};

use super::control::Registry;
use super::overdue::Overdue;
use super::{Control, Driver, Machine, OneThreadQueue, Supervision};
use crate::analysis::admission::Admitted;
use crate::metrics::{Metrics, Recorder};
use crate::quietly::quietly;
use crate::scheduler::{Poller, Pool, Runnable, wakes};
use crate::trace;

/// Aligned away from its reference count, which each spawn writes.
#[repr(align(128))]
pub(crate) struct Shared {
    clock: Arc<Clock>,
    pub backend: Backend,
    pub registry: Registry,
    pub overdue: Overdue,
    pub recorder: Recorder,
    pub rules: Rules,
    pub admitted: Arc<Admitted>,
    /// Set as the runtime starts. A `Simulation` has none.
    pub tokio: OnceLock<tokio::runtime::Handle>,
    /// Set if it has workers. Tasks are made in a layer above this one.
    pub spawner: OnceLock<Spawner>,
    /// For a current-thread runtime.
    pub driver: Option<Arc<Driver>>,
}

pub(crate) type Spawner = fn(Arc<dyn Host>, Site, Chore) -> Arc<Job>;

/// What runs the tasks.
pub(crate) enum Backend {
    Threads(Arc<Pool>),
    Local(Box<OneThreadQueue>),
    Simulated(Box<Machine>),
}

impl Shared {
    pub(crate) fn new(
        clock: Arc<Clock>,
        backend: Backend,
        threads: usize,
        rules: Rules,
        driver: Option<Arc<Driver>>,
    ) -> Arc<Self> {
        let (registry, recorder) = (Registry::new(threads), Recorder::new(threads, clock.now()));
        Arc::new(Self {
            clock,
            backend,
            registry,
            overdue: Overdue::new(threads),
            recorder,
            rules,
            admitted: Arc::default(),
            tokio: OnceLock::new(),
            spawner: OnceLock::new(),
            driver,
        })
    }

    /// The only kind of host there is.
    #[inline]
    pub(crate) fn of(host: &dyn Host) -> &Self {
        host.as_any().downcast_ref().expect("two versions of presync-executor share a thread")
    }

    #[inline]
    pub(crate) fn of_task(job: &Job) -> &Self {
        Self::of(&**job.host().expect("a task has a host"))
    }

    /// For code that runs only on real threads.
    #[inline]
    pub(crate) fn pool(&self) -> &Arc<Pool> {
        match &self.backend {
            Backend::Threads(pool) => pool,
            _ => unreachable!("only a multi-threaded runtime has workers"),
        }
    }

    pub(crate) fn machine(&self) -> &Machine {
        match &self.backend {
            Backend::Simulated(machine) => machine,
            _ => unreachable!("only a simulation has simulated processors"),
        }
    }

    /// The tokio runtime beside it. `what` names the caller, for the panic in a `Simulation`.
    #[track_caller]
    pub(crate) fn tokio_for(&self, what: &str) -> &tokio::runtime::Handle {
        match self.tokio.get() {
            Some(tokio) => tokio,
            None => panic!("`{what}` does not work in a `Simulation`: use `start_paused`"),
        }
    }

    pub(crate) fn is_local(&self) -> bool {
        self.driver.is_some()
    }

    /// Whether the running task should yield. If so, it will keep its turn among its equals.
    #[inline]
    pub(crate) fn is_outranked() -> bool {
        Poller::with(|poller| poller.map(Poller::steps_aside))
            .unwrap_or_else(Self::is_outranked_off_the_pool)
    }

    fn is_outranked_off_the_pool() -> bool {
        Job::with_current(|job| {
            let Some(task) = job.map(|job| job.root()).filter(|task| task.host().is_some()) else {
                return false;
            };
            match &Self::of_task(task).backend {
                _ if Control::of(task).is_outside_queue() => false,
                // It is being polled in place on an IO thread, and goes on with a worker.
                Backend::Threads(_) => true,
                Backend::Local(queue) => queue.steps_aside(task),
                Backend::Simulated(machine) => machine.steps_aside(task),
            }
        })
    }

    /// Called by a task whose poll is about to return `Pending`.
    #[inline]
    pub(crate) fn note_suspended(task: &Job, waker: &Waker) {
        Poller::of(&**task.host().expect("a task has a host"), |poller| match poller {
            Some(poller) => poller.note_suspended(task, waker),
            None => {
                if let Backend::Local(queue) = &Self::of_task(task).backend {
                    queue.note_suspended(task);
                }
            }
        });
    }

    /// Fires timers on the calling thread until shutdown.
    pub(crate) fn drive_timers(&self) {
        match &self.backend {
            Backend::Threads(pool) => wakes::drive_timers(pool),
            _ => self.clock.drive(|wake| wake()),
        }
    }

    /// Runs the program's code for a timer, without holding up the tasks woken before it.
    pub(crate) fn run_handler(&self, handler: impl FnOnce()) {
        match &self.backend {
            Backend::Threads(pool) => wakes::run_handler(pool, || quietly(handler)),
            _ => quietly(handler),
        }
    }

    /// The time, for the accounts of jobs. It is cheaper than the clock's on a thread that polls.
    #[inline]
    pub(crate) fn now(&self) -> Time {
        Poller::of(self, |poller| poller.map_or_else(|| self.clock.now(), Poller::now))
    }

    /// The calling thread's number, if it is one of this runtime's.
    #[inline]
    pub(crate) fn thread(&self) -> Option<usize> {
        Poller::of(self, |poller| poller.map(Poller::number))
    }

    #[inline]
    pub(crate) fn push(&self, task: Runnable) {
        match &self.backend {
            Backend::Threads(pool) => {
                return Poller::of(self, |poller| match poller {
                    Some(poller) => poller.schedule(task, false),
                    None => wakes::push(pool, task),
                });
            }
            Backend::Local(queue) => queue.push(task),
            Backend::Simulated(machine) => machine.push(task, self.clock.now()),
        }
        self.driver.as_deref().inspect(|driver| driver.wake());
    }

    pub(crate) fn workers(&self) -> usize {
        match &self.backend {
            Backend::Threads(pool) => pool.config().workers,
            Backend::Local(_) => 1,
            Backend::Simulated(machine) => machine.processors(),
        }
    }

    pub(crate) fn metrics(&self) -> Metrics {
        let now = self.clock.now();
        self.overdue.sweep(now);
        let load = match &self.backend {
            Backend::Threads(pool) => pool.load(now),
            Backend::Local(queue) => queue.load(),
            Backend::Simulated(machine) => machine.load(),
        };
        self.recorder.snapshot(load, now)
    }

    /// Drops every task that is not being polled. The threads must have been told to stop.
    pub(crate) fn drop_tasks(&self) {
        // Once all are queued, no destructor's wake can make another task drop inside it.
        self.registry.close();
        while let Some(task) = match &self.backend {
            Backend::Threads(pool) => pool.take_any(),
            Backend::Local(queue) => queue.take_any(),
            Backend::Simulated(machine) => machine.take_any(),
        } {
            drop(task);
        }
    }
}

impl Host for Shared {
    #[inline]
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync> {
        self
    }

    #[inline]
    fn clock(&self) -> &Arc<Clock> {
        &self.clock
    }

    fn reprioritize(&self, task: &Job) {
        match &self.backend {
            Backend::Threads(pool) => Poller::of(self, |it| wakes::reprioritize(pool, task, it)),
            Backend::Local(queue) => queue.reprioritize(task),
            Backend::Simulated(machine) => machine.reprioritize(task),
        }
    }

    fn record(&self, task: &Job, sample: Sample) {
        self.recorder.record(self.thread(), task, sample);
    }

    fn record_chain(&self, name: &Arc<str>, sample: ChainSample) {
        self.recorder.record_chain(name, sample);
    }

    fn steps_aside(&self) -> bool {
        Self::is_outranked()
    }

    fn time_off_core(&self, task: &Job) -> Duration {
        Poller::of(self, |poller| poller.map_or(Duration::ZERO, |it| it.time_off_core(task)))
    }

    fn run_handler(&self, handler: &mut dyn FnMut()) {
        Self::run_handler(self, handler);
    }

    fn spawn(self: Arc<Self>, site: Site, chore: Chore) -> Option<Arc<Job>> {
        let spawn = *self.spawner.get().filter(|_| !self.registry.is_closed())?;
        Some(spawn(self, site, chore))
    }

    fn watch(&self, job: &Arc<Job>, deadline: Time) -> Watched {
        self.overdue.watch(self, job, deadline)
    }

    fn unwatch(&self, job: &Job, watched: Watched) -> bool {
        self.overdue.unwatch(job, watched)
    }
}

/// Every task's wake-up comes here.
#[inline]
pub(crate) fn schedule(task: Runnable, info: ScheduleInfo) {
    let job = task.metadata();
    job.enter_phase(Phase::Queued);
    quietly(|| trace::wake(job, info.woken_while_running, || Supervision::console_span(job)));
    Poller::with(|poller| {
        let host = task.metadata().host().expect("a task has a host");
        match poller.filter(|poller| poller.serves(&**host)) {
            Some(poller) => poller.schedule(task, info.woken_while_running),
            // Once queued, the task may end and drop what could be the runtime's last count.
            None => Shared::of(&*Arc::clone(host)).push(task),
        }
    });
}

//! What a runtime's tasks, threads and handles all point to.

use std::any::Any;
use std::cell::Cell;
use std::sync::Arc;

use async_task::ScheduleInfo;
use presync_sync::__host::{Clock, Host, Job, Phase, Rules, Sample, with_host};

use crate::analysis::admission::Admitted;
use crate::metrics::{Metrics, Recorder};
use crate::pool::{Origin, Pool, Worker};
use crate::ready_queue::Among;
use crate::sim::Machine;
use crate::task::{Registry, Runnable, quietly};
use crate::trace;

pub(crate) struct Shared {
    clock: Arc<Clock>,
    pub backend: Backend,
    pub registry: Registry,
    pub recorder: Recorder,
    pub rules: Rules,
    pub admitted: Arc<Admitted>,
}

/// What runs the tasks.
pub(crate) enum Backend {
    Threads(Arc<Pool>),
    Simulated(Box<Machine>),
}

thread_local!(static ORIGIN: Cell<Origin> = const { Cell::new(Origin::Elsewhere) });

impl Shared {
    pub(crate) fn new(clock: Clock, backend: Backend, threads: usize, rules: Rules) -> Arc<Self> {
        let (registry, recorder) = (Registry::new(threads), Recorder::new(threads, clock.now()));
        Arc::new(Self {
            clock: Arc::new(clock),
            backend,
            registry,
            recorder,
            rules,
            admitted: Arc::default(),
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
            Backend::Simulated(_) => unreachable!("a simulation has no threads"),
        }
    }

    /// Fires timers on the calling thread until shutdown.
    pub(super) fn drive_timers(&self) {
        ORIGIN.set(Origin::Timer);
        self.clock.drive();
    }

    /// Whether the calling thread is in this runtime.
    pub(crate) fn is_current(&self) -> bool {
        with_host(|host| host.is_some_and(|host| std::ptr::addr_eq(&**host, self)))
    }

    /// The calling thread's number, if it is one of this runtime's.
    #[inline]
    pub(crate) fn thread(&self) -> Option<usize> {
        Worker::with(|worker| worker.filter(|worker| worker.serves(self)).map(Worker::index))
    }

    #[inline]
    fn origin(&self) -> Origin {
        Worker::with(|worker| worker.filter(|worker| worker.serves(self)).map(Worker::origin))
            .unwrap_or_else(|| ORIGIN.get())
    }

    #[inline]
    pub(crate) fn push(&self, task: Runnable) {
        match &self.backend {
            Backend::Threads(pool) => pool.push(task, Among::Last, self.origin()),
            Backend::Simulated(machine) => machine.push(task),
        }
    }

    pub(crate) fn workers(&self) -> usize {
        match &self.backend {
            Backend::Threads(pool) => pool.workers(),
            Backend::Simulated(machine) => machine.processors(),
        }
    }

    pub(crate) fn metrics(&self) -> Metrics {
        let now = self.clock.now();
        let load = match &self.backend {
            Backend::Threads(pool) => pool.load(now),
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
            Backend::Threads(pool) => pool.reprioritize(task, self.origin()),
            Backend::Simulated(machine) => machine.reprioritize(task),
        }
    }

    fn record(&self, task: &Job, sample: Sample) {
        self.recorder.record(self.thread(), task, sample);
    }
}

/// Every task's wake-up comes here.
#[inline]
pub(crate) fn schedule(task: Runnable, info: ScheduleInfo) {
    let job = task.metadata();
    job.enter_phase(Phase::Queued);
    quietly(|| trace::wake(job));
    Worker::with(|worker| {
        let host = task.metadata().host().expect("a task has a host");
        match worker.filter(|worker| worker.serves(&**host)) {
            Some(worker) => worker.schedule(task, info.woken_while_running),
            // Once queued, the task may end and drop what could be the runtime's last count.
            None => {
                let host = Arc::clone(host);
                let shared = Shared::of(&*host);
                match super::reactor::note_wake(shared) {
                    true => shared.pool().push(task, Among::Last, Origin::Poller),
                    false => shared.push(task),
                }
            }
        }
    });
}

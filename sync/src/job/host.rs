//! What jobs and locks ask of the executor that runs them.

use std::any::Any;
use std::cell::RefCell;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use super::{Job, Outcome};
use crate::stats::ChainSample;
use crate::sys::Site;
use crate::time::{Clock, Time, use_clock};

/// An executor that schedules by deadline.
pub trait Host: Send + Sync {
    /// Itself, for the executor to find its own type in.
    fn as_any(&self) -> &dyn Any;
    /// As [`Host::as_any`], to keep.
    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync>;
    /// Its time and timers.
    fn clock(&self) -> &Arc<Clock>;
    /// The task's [`Job::urgency`] may have changed.
    fn reprioritize(&self, task: &Job);
    /// Adds to the statistics of the task's name.
    fn record(&self, task: &Job, sample: Sample);
    /// Adds to the statistics of a chain's name.
    fn record_chain(&self, name: &Arc<str>, sample: ChainSample);
    /// Whether the task being polled on this thread should yield to a more urgent one.
    fn steps_aside(&self) -> bool;
    /// How long the task's poll on this thread has waited for a core since this was last asked.
    fn time_off_core(&self, task: &Job) -> Duration;
    /// Runs a handler of the program's, maybe for a timer, and contains its panic.
    fn run_handler(&self, handler: &mut dyn FnMut()) {
        handler();
    }
    /// Starts a background task, if it has workers that run by themselves.
    fn spawn(self: Arc<Self>, _site: Site, _chore: Chore) -> Option<Arc<Job>> {
        None
    }
    /// Watches a job in progress, to count its miss even if it never ends.
    fn watch(&self, job: &Arc<Job>, deadline: Time) -> Watched;
    /// Says whether the miss has been counted.
    fn unwatch(&self, job: &Job, watched: Watched) -> bool;
}

/// What a task of presync's own does.
pub type Chore = Pin<Box<dyn Future<Output = ()> + Send>>;

/// The host's name for a job that it watches.
#[derive(Clone, Copy, Debug)]
pub struct Watched(pub std::num::NonZeroU32);

/// One measurement of a task.
#[derive(Clone, Copy, Debug)]
pub enum Sample {
    /// A job with a deadline has ended.
    Job {
        /// How it ended.
        outcome: Outcome,
        /// From release to first poll, if it had one.
        jitter: Option<Duration>,
        /// From release to end.
        response: Duration,
        /// How late it was, if it missed.
        tardiness: Option<Duration>,
    },
    /// A job has missed its deadline, whether or not it has ended.
    Missed,
    /// Releases of a periodic task that were left out.
    Skipped(u64),
    /// A wait for a lock.
    Wait(Duration),
    /// A hold of a lock.
    Hold(Duration),
}

thread_local!(static HOST: RefCell<Option<Arc<dyn Host>>> = const { RefCell::new(None) });

/// Lends out the calling thread's host. `read` must not enter another.
#[inline]
pub fn with_host<R>(read: impl FnOnce(Option<&Arc<dyn Host>>) -> R) -> R {
    let mut read = Some(read);
    let mut call = |host: Option<&Arc<dyn Host>>| read.take().expect("called once")(host);
    // Destructors of other thread-locals may run after this one's.
    HOST.try_with(|host| call(host.borrow().as_ref())).unwrap_or_else(|_| call(None))
}

/// Makes a host the calling thread's, until dropped.
pub struct HostGuard {
    previous: Option<Arc<dyn Host>>,
    _on_one_thread: PhantomData<*const ()>,
}

impl HostGuard {
    /// Enters `host`.
    pub fn enter(host: Arc<dyn Host>) -> Self {
        drop(use_clock(Some(Arc::clone(host.clock()))));
        // A runtime kept in a thread-local may be dropped after this one is gone.
        let previous = HOST.try_with(|current| current.replace(Some(host))).ok().flatten();
        Self { previous, _on_one_thread: PhantomData }
    }
}

impl Drop for HostGuard {
    fn drop(&mut self) {
        drop(use_clock(self.previous.as_ref().map(|host| Arc::clone(host.clock()))));
        drop(HOST.try_with(|current| current.replace(self.previous.take())));
    }
}

impl std::fmt::Debug for HostGuard {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("HostGuard")
    }
}

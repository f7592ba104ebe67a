//! Starting a task on a host.

use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use async_task::WithInfo;
use presync_sync::__host::{Chore, Host, Job, Site, Time};
use presync_sync::Deadline;

use super::JoinHandle;
use super::wrapper::{Cell, Life};
use crate::host::{MissHandler, MissPolicy, Shared, Supervision, Watch, schedule};
use crate::scheduler::Runnable;

/// Evaluates `$use` with `$future`, boxed first if copies of it down the stack could overflow that.
macro_rules! boxed_if_large {
    ($future:ident: $type:ty => $use:expr) => {
        if const { size_of::<$type>() > if cfg!(debug_assertions) { 2048 } else { 16_384 } } {
            let $future = Box::pin($future);
            $use
        } else {
            $use
        }
    };
}
pub(crate) use boxed_if_large;

/// What a task is started with.
#[derive(Clone)]
pub(crate) struct Options {
    pub name: Option<Arc<str>>,
    pub deadline: Deadline,
    pub policy: MissPolicy,
    pub handler: Option<MissHandler>,
    /// It is shed if less than this is left when its turn comes.
    pub cost: Option<Duration>,
    /// What reports give as the place of its spawn, if not the caller.
    pub site: Option<Site>,
}

impl Options {
    /// An unnamed background task.
    #[inline]
    pub(crate) fn new() -> Self {
        Self {
            name: None,
            deadline: Deadline::NEVER,
            policy: MissPolicy::Continue,
            handler: None,
            cost: None,
            site: None,
        }
    }

    #[track_caller]
    fn job(&self, host: Arc<dyn Host>) -> Arc<Job> {
        let rules = Shared::of(&*host).rules;
        let site = self.site.unwrap_or(Location::caller());
        let job = Job::task(host, Time::from(self.deadline), site, rules);
        if let Some(name) = &self.name {
            job.set_name(Arc::clone(name));
        }
        if self.policy != MissPolicy::Continue || self.handler.is_some() {
            let watch = Watch::new(self.policy, self.handler.clone());
            job.attach(Arc::new(Supervision::new(Some(watch))));
        }
        job
    }
}

/// Makes the task, and queues it.
#[inline]
#[track_caller]
pub(crate) fn start<F>(host: Arc<dyn Host>, options: Options, future: F) -> JoinHandle<F::Output>
where
    F: Future<Output: Send + 'static> + Send + 'static,
{
    start_with(host, options, future, Shared::push)
}

/// Starts a task of presync's own, for the program's call at `site`.
pub(crate) fn start_chore(host: Arc<dyn Host>, site: Site, chore: Chore) -> Arc<Job> {
    Arc::clone(start(host, Options { site: Some(site), ..Options::new() }, chore).job())
}

/// Makes the task, and has `dispatch` see to its first poll.
#[inline]
#[track_caller]
pub(crate) fn start_with<F>(
    host: Arc<dyn Host>,
    options: Options,
    future: F,
    dispatch: impl FnOnce(&Shared, Runnable),
) -> JoinHandle<F::Output>
where
    F: Future<Output: Send + 'static> + Send + 'static,
{
    let job = options.job(host);
    let cell = Cell::new(future, Life::begin(&job, options.cost));
    let builder = async_task::Builder::new().metadata(Arc::clone(&job));
    let (runnable, task) = builder.spawn(|_| cell, WithInfo(schedule));
    let shared = Shared::of_task(&job);
    if shared.registry.is_closed() {
        drop(runnable);
    } else {
        dispatch(shared, runnable);
    }
    JoinHandle::new(task.fallible(), job)
}

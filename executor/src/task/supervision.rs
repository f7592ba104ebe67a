//! The parts of a task that other threads act on while it runs.

use std::sync::{Arc, OnceLock};

use presync_sync::__host::{Job, Lock};

use super::budget::Budget;
use super::miss::Watch;

/// Attached to the `Job` of a task that needs any of it.
pub(crate) struct Supervision {
    pub watch: Option<Arc<Watch>>,
    /// One for each `Periodic` in the task that has a budget. Each is charged for all of its polls.
    pub budgets: Lock<Vec<Arc<Budget>>>,
    pub console_span: OnceLock<tracing::Id>,
}

impl Supervision {
    pub(super) fn new(watch: Option<Arc<Watch>>) -> Self {
        Self { watch, budgets: Lock::default(), console_span: OnceLock::new() }
    }

    /// Called only by the task itself, or before it first runs.
    pub(crate) fn get_or_attach(task: &Job) -> Arc<Self> {
        task.attachment().unwrap_or_else(|| {
            let supervision = Arc::new(Self::new(None));
            task.attach(Arc::clone(&supervision) as _);
            supervision
        })
    }

    /// The task has been given a processor.
    #[inline]
    pub(crate) fn dispatched(task: &Job) {
        Self::budgets(task).iter().for_each(Budget::start);
    }

    /// The task has left its processor.
    #[inline]
    pub(crate) fn descheduled(task: &Job) {
        Self::budgets(task).iter().for_each(Budget::stop);
    }

    #[inline]
    fn budgets(task: &Job) -> Vec<Arc<Budget>> {
        task.attachment::<Self>()
            .map(|supervision| supervision.budgets.lock().clone())
            .unwrap_or_default()
    }

    #[inline]
    pub(super) fn watch(task: &Job) -> Option<Arc<Watch>> {
        task.attachment::<Self>()?.watch.clone()
    }
}

//! The parts of a task that other threads act on while it runs.

use std::sync::{Arc, OnceLock};

use presync_sync::__host::{Job, Lock};

use super::budget::Metered;
use super::miss::Watch;

type Budgets = Arc<[Arc<dyn Metered>]>;

/// Attached to the `Job` of a task that needs any of it.
pub(crate) struct Supervision {
    pub watch: Option<Arc<Watch>>,
    /// The task's own, and one for each `Periodic` in it that has a budget. Each is charged for all of its polls.
    budgets: Lock<Option<Budgets>>,
    console_span: OnceLock<tracing::Id>,
}

impl Supervision {
    pub(crate) fn new(watch: Option<Arc<Watch>>) -> Self {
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
        Self::each_budget(task, |budget| budget.start());
    }

    /// The task has left its processor.
    #[inline]
    pub(crate) fn descheduled(task: &Job) {
        Self::each_budget(task, |budget| budget.stop());
    }

    #[inline]
    pub(super) fn each_budget(task: &Job, visit: impl Fn(&Arc<dyn Metered>)) {
        let budgets =
            task.attachment::<Self>().and_then(|supervision| supervision.budgets.lock().clone());
        budgets.iter().flat_map(|budgets| budgets.iter()).for_each(visit);
    }

    pub(crate) fn add_budget(&self, budget: Arc<dyn Metered>) {
        self.change_budgets(|budgets| budgets.push(budget));
    }

    pub(crate) fn remove_budget(&self, budget: &dyn Metered) {
        self.change_budgets(|budgets| budgets.retain(|it| !std::ptr::addr_eq(&**it, budget)));
    }

    /// The list is replaced, so that a poll can share it without copying.
    fn change_budgets(&self, change: impl FnOnce(&mut Vec<Arc<dyn Metered>>)) {
        let mut slot = self.budgets.lock();
        let mut budgets = slot.as_deref().unwrap_or_default().to_vec();
        change(&mut budgets);
        let old = slot.replace(budgets.into());
        drop(slot);
        drop(old);
    }

    #[inline]
    pub(crate) fn watch(task: &Job) -> Option<Arc<Watch>> {
        task.attachment::<Self>()?.watch.clone()
    }

    /// The span that tokio-console knows the task by.
    #[inline]
    pub(crate) fn console_span(task: &Job) -> Option<tracing::Id> {
        task.attachment::<Self>()?.console_span.get().cloned()
    }

    pub(crate) fn keep_console_span(task: &Job, span: tracing::Id) {
        Self::get_or_attach(task).console_span.get_or_init(|| span);
    }
}

//! A lock as tokio-console shows it, in the form that console-subscriber recognises.

use std::sync::Arc;

use tracing::Span;

use crate::__wanted as wanted;
use crate::job::TaskInfo;
use crate::raw::Kind;
use crate::sys::Site;

#[inline]
pub(crate) fn console_listens() -> bool {
    cfg!(feature = "console") && wanted!("runtime::resource::state_update", TRACE)
}

/// The lock is listed for as long as this lives.
pub(crate) struct Resource(Span);

#[derive(PartialEq, Eq)]
pub(crate) struct LockView {
    pub name: Option<Arc<str>>,
    /// The first few.
    pub holders: Vec<TaskInfo>,
    pub waiters: usize,
    /// The first few.
    pub waiting: Vec<TaskInfo>,
}

impl Resource {
    pub(crate) fn new(kind: Kind, created: Site) -> Option<Box<Self>> {
        console_listens().then(|| {
            Box::new(Self(tracing::trace_span!(
                target: "runtime::resource",
                parent: None,
                "runtime.resource",
                concrete_type = format!("{kind:?}"),
                kind = "Sync",
                loc.file = created.file(),
                loc.line = created.line(),
                loc.col = created.column(),
            )))
        })
    }

    pub(crate) fn show(&self, view: &LockView) {
        // The console takes one attribute from each event.
        macro_rules! attribute {
            ($name:ident = $value:expr) => {
                tracing::trace!(target: "runtime::resource::state_update", $name = $value, $name.op = "override")
            };
        }
        let _entered = self.0.enter();
        view.name.as_deref().inspect(|&name| attribute!(name = name));
        attribute!(holder = list(&view.holders));
        attribute!(waiters = view.waiters);
        attribute!(waiting = list(&view.waiting));
    }
}

fn list(tasks: &[TaskInfo]) -> String {
    let short = |task: &TaskInfo| {
        task.name()
            .map_or_else(|| TaskInfo { site: None, ..task.clone() }.to_string(), String::from)
    };
    if tasks.is_empty() {
        "none".into()
    } else {
        tasks.iter().map(short).collect::<Vec<_>>().join(",")
    }
}

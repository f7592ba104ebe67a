//! A lock as tokio-console shows it, in the form that console-subscriber recognises.

use std::sync::{Arc, OnceLock};

use tracing::Span;

use crate::job::TaskInfo;
use crate::trace::console_listens;
use crate::waiters::{Core, Operation, State};

/// The lock is listed for as long as this has its span.
#[derive(Default)]
pub(super) struct Console(Option<Arc<OnceLock<Resource>>>);

struct Resource(Span);

#[derive(PartialEq, Eq)]
struct LockView {
    name: Option<Arc<str>>,
    /// The first few.
    holders: Vec<TaskInfo>,
    waiters: usize,
    /// The first few.
    waiting: Vec<TaskInfo>,
}

impl Console {
    pub(super) fn is_listed(&self) -> bool {
        self.0.is_some()
    }

    #[inline]
    pub(super) fn update(&mut self, lock: &mut Operation<'_>) {
        if lock.effects.watching.locks && console_listens() {
            let (resource, core) =
                (Arc::clone(self.0.get_or_insert_default()), Arc::clone(lock.core));
            lock.effects.call(move || resource.get_or_init(|| Resource::new(&core)).follow(&core));
        }
    }
}

impl LockView {
    fn of(state: &State) -> Self {
        const LISTED: usize = 4;
        let parties = state.arbiter.keys().map(|key| state.arbiter.party(key));
        Self {
            name: state.name.clone(),
            holders: state
                .holdings
                .iter()
                .take(LISTED)
                .map(|(_, holding)| holding.who.info())
                .collect(),
            waiters: state.requests,
            waiting: parties
                .filter(|party| party.is_request())
                .take(LISTED)
                .map(|party| party.who.info())
                .collect(),
        }
    }
}

impl Resource {
    fn new(Core { kind, created, .. }: &Core) -> Self {
        Self(tracing::trace_span!(
            target: "runtime::resource",
            parent: None,
            "runtime.resource",
            concrete_type = format!("{kind:?}"),
            kind = "Sync",
            loc.file = created.file(),
            loc.line = created.line(),
            loc.col = created.column(),
        ))
    }

    /// Updates can overtake each other, so this repeats until what it showed is still true.
    fn follow(&self, core: &Core) {
        let mut shown = None;
        while let Some(view) = core.peek(LockView::of).filter(|view| shown.as_ref() != Some(view)) {
            self.show(shown.insert(view));
        }
    }

    fn show(&self, view: &LockView) {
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

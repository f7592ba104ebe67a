//! Gives the scheduler's warnings to the subscriber from a thread of their own. A stalled poll may
//! hold the subscriber's writer, and the scheduler must not wait for that.

use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use presync_sync::__host::{Lock, SignalMask};
use presync_sync::TaskInfo;

use super::constants::MOST_WARNINGS;
use crate::quietly::quietly;
use crate::{os, trace};

pub(super) enum Warning {
    Stall {
        task: TaskInfo,
        thread: usize,
        lasted: Duration,
    },
    LibraryStall {
        worker: usize,
        lasted: Duration,
    },
    Starving {
        task: TaskInfo,
        waited: Duration,
    },
    PriorityLost(io::Error),
    /// Preemption is weaker than was asked for.
    Weakened {
        effect: &'static str,
        error: io::Error,
    },
}

impl Warning {
    fn emit(self) {
        match self {
            Self::Stall { task, thread, lasted } => trace::stall(&task, thread, lasted),
            Self::LibraryStall { worker, lasted } => trace::library_stall(worker, lasted),
            Self::Starving { task, waited } => trace::starving(&task, waited),
            Self::PriorityLost(error) => trace::priority_lost(&error),
            Self::Weakened { effect, error } => trace::preemption_weakened(effect, &error),
        }
    }
}

#[derive(Default)]
pub(super) struct Warnings(Arc<Lock<Backlog>>);

#[derive(Default)]
struct Backlog {
    waiting: Vec<Warning>,
    has_thread: bool,
}

impl Warnings {
    pub(super) fn add(&self, warning: Warning) {
        if !trace::may_warn() {
            return;
        }
        let mut backlog = self.0.lock();
        if backlog.waiting.len() >= MOST_WARNINGS {
            drop(backlog);
            return;
        }
        backlog.waiting.push(warning);
        if std::mem::replace(&mut backlog.has_thread, true) {
            return;
        }
        drop(backlog);
        let backlog = Arc::clone(&self.0);
        let reporter = thread::Builder::new().name("presync-warn".into());
        if SignalMask::block_during(|| reporter.spawn(move || report(&backlog))).is_err() {
            // The next warning tries again.
            self.0.lock().has_thread = false;
        }
    }
}

fn report(backlog: &Lock<Backlog>) {
    os::Thread::current().set_slice(os::Slice::Default);
    loop {
        let mut backlog = backlog.lock();
        let warnings = std::mem::take(&mut backlog.waiting);
        if warnings.is_empty() {
            backlog.has_thread = false;
            return;
        }
        drop(backlog);
        warnings.into_iter().for_each(|warning| quietly(|| warning.emit()));
    }
}

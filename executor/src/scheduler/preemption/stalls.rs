//! Reports stalls from a thread of their own. The stalled poll may hold the subscriber's writer,
//! and the monitor must not wait for that.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use presync_sync::__host::Site;

use crate::quietly::quietly;
use crate::{os, trace};

/// While a subscriber is stuck, stalls beyond these are only counted.
const MOST_WAITING: usize = 1024;

pub(super) enum Culprit {
    Ours { id: u64, name: Option<Arc<str>>, site: Site },
    Library(Option<u64>),
}

pub(super) struct Stall {
    pub culprit: Culprit,
    pub worker: usize,
    pub lasted: Duration,
}

#[derive(Default)]
pub(super) struct Stalls {
    waiting: Vec<Stall>,
    reporter: Option<JoinHandle<()>>,
}

impl Stalls {
    pub(super) fn add(&mut self, stall: Stall) {
        if self.waiting.len() < MOST_WAITING {
            self.waiting.push(stall);
        }
    }

    /// Says whether none is left waiting.
    pub(super) fn report(&mut self) -> bool {
        if !self.waiting.is_empty() && self.reporter.as_ref().is_none_or(JoinHandle::is_finished) {
            let stalls = std::mem::take(&mut self.waiting);
            let report = move || {
                let _ = os::Thread::current().set_priority(os::Priority::Ordinary);
                stalls.into_iter().for_each(|stall| quietly(|| stall.emit()));
            };
            self.reporter = thread::Builder::new().name("presync-stalls".into()).spawn(report).ok();
        }
        self.waiting.is_empty()
    }
}

impl Stall {
    fn emit(self) {
        let Self { culprit, worker, lasted } = self;
        match culprit {
            Culprit::Ours { id, name, site } => {
                trace::stall(id, name.as_deref(), site, worker, lasted)
            }
            Culprit::Library(task) => trace::library_stall(task, worker, lasted),
        }
    }
}

//! Real-time mode: keeps the threads' `SCHED_FIFO` priorities in the order of their deadlines.
//!
//! Idle threads wait at the top, so that they wake at once. Background polls run as ordinary
//! threads, so that they cannot starve the rest of the system.

use super::roster::Roster;
use crate::os::{Priority, ThreadId};

#[derive(Debug)]
pub(super) struct Priorities {
    /// Each live thread, and the priority that it has.
    threads: Box<[Option<(ThreadId, Priority)>]>,
    top: u8,
}

impl Priorities {
    pub(super) fn new(threads: usize, top: u8) -> Self {
        Self { threads: vec![None; threads].into(), top }
    }

    /// Adds a thread that is already at the top priority.
    pub(super) fn enrol(&mut self, index: usize, thread: ThreadId) {
        self.threads[index] = Some((thread, Priority::Fifo(self.top)));
    }

    /// Forgets a thread that is ending, for the kernel may reuse its id.
    pub(super) fn dismiss(&mut self, index: usize) {
        self.threads[index] = None;
    }

    pub(super) fn follow(&mut self, roster: &Roster) {
        // Raising comes first, so that a thread that lowers itself has already done the rest.
        for raising in [true, false] {
            for (index, thread) in self.threads.iter_mut().enumerate() {
                let Some((thread, current)) = thread else { continue };
                let wanted = wanted(roster, index, self.top);
                // It was allowed at start-up. If that has changed, the order of the queue still holds.
                if wanted != *current
                    && (wanted > *current) == raising
                    && thread.set_priority(wanted).is_ok()
                {
                    *current = wanted;
                }
            }
        }
    }
}

fn wanted(roster: &Roster, index: usize, top: u8) -> Priority {
    match roster.get(index) {
        None => Priority::Fifo(top),
        Some(deadline) if deadline.is_never() => Priority::Ordinary,
        Some(deadline) => {
            let later = roster.deadlines().filter(|&other| deadline < other && !other.is_never());
            Priority::Fifo((1 + later.count()).min(usize::from(top) - 1) as u8)
        }
    }
}

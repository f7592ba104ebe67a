//! Real-time mode: keeps the threads' `SCHED_FIFO` priorities in the order of their deadlines.
//!
//! | Priority | Threads |
//! |---|---|
//! | top | The timer thread, the monitor, and IO threads that wait for sockets |
//! | top - 1 | Idle threads, so that they wake at once; a library's brief polls while jobs have every core |
//! | 1 to top - 2 | Jobs |
//! | Ordinary | Background polls and libraries' tasks, so that they cannot starve the system |

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use presync_sync::__host::LockGuard;

use crate::os::Priority;
use crate::quietly::quietly;
use crate::scheduler::Pool;
use crate::scheduler::policy::{Roster, Standing};
use crate::scheduler::pool::{Actions, State};
use crate::scheduler::threads::{Kind, Native};
use crate::trace;

#[derive(Debug)]
pub(super) struct Priorities {
    /// What each thread has been given, by slot.
    given: Vec<Option<Priority>>,
    top: u8,
}

impl Priorities {
    pub(super) fn new(top: u8) -> Self {
        Self { given: Vec::new(), top }
    }

    pub(super) fn enrol(&mut self, thread: usize) {
        self.given.resize(self.given.len().max(thread + 1), None);
        self.given[thread] = None;
    }

    fn wanted(&self, roster: &Roster, thread: usize, native: &Native) -> Priority {
        let jobs = || roster.entries.iter().filter(|entry| !entry.deadline.is_never());
        match roster.entries.iter().find(|entry| entry.thread == thread) {
            None if native.waits_for_io.load(Relaxed) => Priority::Fifo(self.top),
            // tokio's `block_in_place` has moved its worker to another thread.
            None if native.kind == Kind::Io => Priority::Ordinary,
            None => Priority::Fifo(self.top - 1),
            // Otherwise it could not even get back to the sockets.
            Some(entry)
                if entry.standing == Standing::Library
                    && jobs().filter(|job| job.wants_core).count() >= roster.cores =>
            {
                Priority::Fifo(self.top - 1)
            }
            Some(entry) if entry.deadline.is_never() => Priority::Ordinary,
            Some(entry) => {
                let later = jobs().filter(|other| entry.deadline < other.deadline).count();
                Priority::Fifo((1 + later).min(usize::from(self.top) - 2) as u8)
            }
        }
    }
}

impl State {
    fn follow_deadlines(&mut self) -> io::Result<()> {
        let Some(priorities) = &mut self.means.priorities else { return Ok(()) };
        // Raising comes first, so that a thread that lowers itself has already done the rest.
        for raising in [true, false] {
            for (thread, native) in self.crew.members() {
                let (wanted, given) =
                    (priorities.wanted(&self.roster, thread, native), priorities.given[thread]);
                if Some(wanted) != given && (Some(wanted) > given) == raising {
                    native.os.set_priority(wanted)?;
                    priorities.given[thread] = Some(wanted);
                }
            }
        }
        Ok(())
    }
}

impl Pool {
    pub(in crate::scheduler) fn follow_priorities(
        &self,
        mut state: LockGuard<'_, State>,
        actions: &mut Actions,
    ) {
        // Done first: lowering its own priority may cost this thread its core.
        actions.drain(..).for_each(|action| self.act(action));
        let Err(error) = state.follow_deadlines() else { return };
        // A thread left with a priority could starve a more urgent job that can no longer get one.
        state.means.priorities = None;
        state.crew.members().for_each(|(_, native)| _ = native.os.set_priority(Priority::Ordinary));
        drop(state);
        quietly(|| trace::priority_lost(&error));
    }
}

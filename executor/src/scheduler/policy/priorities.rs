//! Each thread's priority, under `Preemption::RealTime`.
//!
//! | Priority | Threads |
//! |---|---|
//! | top | The timer thread, the monitor, and IO threads that wait for sockets |
//! | top - 1 | Idle threads, so that they wake at once; an IO thread that has just woken while jobs have every core |
//! | 1 to top - 2 | Jobs, in the order of their deadlines |
//! | Ordinary | Background polls, libraries' tasks and threads that spin, so that they cannot starve the system |

use presync_sync::__host::Time;

use super::event::{Kind, ThreadId};
use super::thread::{State, Thread};
use crate::os::Priority;
use crate::scheduler::constants::QUICK_LOOK;

pub(super) fn assign(
    threads: &mut [Thread],
    ranked: &[ThreadId],
    top: u8,
    cores: usize,
    now: Time,
) {
    let running_jobs = threads.iter().filter(|thread| thread.can_run() && thread.is_job()).count();
    for thread in threads.iter_mut().filter(|thread| thread.kind != Kind::Guest) {
        let just_woken = now.since(thread.since) < QUICK_LOOK;
        thread.wanted.priority = Some(match thread.state {
            State::Idle if thread.kind == Kind::Io => Priority::Fifo(top),
            State::Idle if !thread.wanted.spin => Priority::Fifo(top - 1),
            // It runs a miss handler, and has other timers to fire.
            State::Foreign if thread.is_own() => Priority::Fifo(top - 1),
            // Otherwise it could not even get back to the sockets.
            State::Foreign if just_woken && running_jobs >= cores => Priority::Fifo(top - 1),
            _ => Priority::Ordinary,
        });
    }
    // If the levels run out, the most urgent jobs share the highest: they all have cores anyway.
    let (mut level, mut deadline) = (0, Time::NEVER);
    for &id in ranked.iter().rev() {
        let thread = &mut threads[id];
        if thread.is_job() && thread.kind != Kind::Guest {
            level = (level + u8::from(thread.poll.deadline < deadline)).min(top - 2);
            deadline = thread.poll.deadline;
            thread.wanted.priority = Some(Priority::Fifo(level));
        }
    }
}

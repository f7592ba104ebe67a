//! When the monitor looks, and at what. Polls do not report that they have turned out long, gone to
//! sleep or changed cores, so only a look finds those out.

use std::time::Duration;

use presync_sync::__host::Time;

use super::event::{Kind, ThreadId};
use super::thread::{Sleep, State, Thread};
use crate::scheduler::Config;
use crate::scheduler::constants::{
    BLOCKED_AFTER, BRIEF, KEEP_LOOK, MOST_SIGHTED, NAP_LOOK, QUICK_LOOK, SLOW_LOOK, WARY_FOR,
};

#[derive(Debug)]
pub(super) struct Looks {
    pub next: Time,
    /// The next look is at most [`QUICK_LOOK`] away.
    quick: bool,
    /// Brief polls are leaving tasks in their queues.
    pub keeping: bool,
    /// Nobody may be waiting for sockets, so another IO thread is to be woken.
    pub relieve: bool,
    /// This look has found that a job may not have its core to itself.
    pub suspicious: bool,
    relieved: Time,
    wary_until: Time,
}

impl Looks {
    pub(super) fn new() -> Self {
        let (next, relieved, wary_until) = (Time::NEVER, Time::DAWN, Time::DAWN);
        Self {
            next,
            quick: false,
            keeping: false,
            relieve: false,
            suspicious: false,
            relieved,
            wary_until,
        }
    }

    /// Whether a task can rely on a look to make up for a poll that turns out long.
    pub(super) fn is_watching(&self) -> bool {
        self.quick || self.keeping
    }

    fn period(&self) -> Duration {
        match (self.quick, self.keeping) {
            (true, _) => QUICK_LOOK,
            (false, true) => KEEP_LOOK,
            (false, false) => SLOW_LOOK,
        }
    }

    pub(super) fn looked(&mut self, threads: &[Thread], now: Time) {
        let brief = || threads.iter().filter(|it| it.has_worker() && it.poll.expected_brief);
        // This look may have left out sightings, and a slow one would be too late to make them up.
        self.next = if self.is_watching() { now + KEEP_LOOK } else { Time::NEVER };
        self.keeping = self.is_watching() && brief().next().is_some();
        if brief().any(|thread| now.since(thread.poll.began) >= KEEP_LOOK) {
            self.wary_until = now + WARY_FOR;
        }
        (self.quick, self.suspicious) = (false, false);
        // tokio does not say which of its threads has the sockets, so any that stays awake may.
        for thread in threads.iter().filter(|thread| thread.kind == Kind::Io && thread.is_busy()) {
            let due = thread.since >= self.relieved || now.since(self.relieved) >= SLOW_LOOK;
            if due && now.since(thread.since) >= QUICK_LOOK && !thread.is_blocked() {
                (self.relieve, self.relieved) = (true, now);
                if now.since(thread.since) >= KEEP_LOOK {
                    self.wary_until = now + WARY_FOR;
                }
            }
        }
    }

    /// Works out the next look. `deferred` says that a task has been left to a brief poll's thread.
    pub(super) fn plan(&mut self, config: &Config, threads: &[Thread], deferred: bool, now: Time) {
        let busy = || threads.iter().filter(|thread| thread.is_busy());
        let watched = |thread: &&Thread| {
            !thread.is_blocked() && (thread.kind != Kind::Guest || thread.is_job())
        };
        let stall = stallable(threads).map(|(_, thread)| thread.running_since).min();
        let stall = stall.map_or(Time::NEVER, |began| began + config.stall_threshold);
        let has_company = busy().count() > 1;
        if !busy().any(|thread| watched(&thread)) {
            // A blocked job does not say when it wakes, and may then share its core. A poll that was
            // to be brief may have handed off a task just as it was found blocked.
            let at_risk = |thread: &Thread| {
                (config.moves() && has_company && thread.is_job())
                    || (thread.state == State::Polling
                        && thread.poll.expected_brief
                        && !thread.aside)
            };
            // A look that was due for such a job stays due, however often its company comes and goes.
            let due = if busy().any(Thread::is_job) { self.next } else { Time::NEVER };
            let next = if busy().any(at_risk) { self.next.min(now + SLOW_LOOK) } else { due };
            (self.next, self.quick, self.keeping) = (next.min(stall), false, false);
            return;
        }
        let wary = now < self.wary_until || config.is_real_time();
        let has_long_poll = busy().any(|thread| !thread.is_blocked() && !thread.is_brief(now));
        let needs_quick_look = |thread: &Thread| {
            let dozing = matches!(thread.sleep, Sleep::Since(_)) && thread.has_worker();
            (config.moves() && thread.is_job() && has_company && has_long_poll)
                || (dozing && config.blocked_after() == BLOCKED_AFTER)
                || (thread.kind == Kind::Io && wary)
        };
        self.keeping |= deferred;
        self.quick |= (self.keeping && wary) || busy().filter(watched).any(needs_quick_look);
        let mut next = stall.min(now + self.period());
        for thread in busy().filter(|_| self.quick) {
            if thread.has_worker() && thread.is_brief(now) {
                next = next.min(thread.poll.began + BRIEF + QUICK_LOOK);
            } else if thread.alone && busy().any(|other| other.naps_beside(thread, now)) {
                next = next.min(now + NAP_LOOK);
            }
        }
        self.next = self.next.min(next);
    }

    /// Gives `sight` the threads that have gone longest without the kernel being asked about them.
    pub(super) fn choose_sights(
        &self,
        config: &Config,
        threads: &mut [Thread],
        now: Time,
        mut sight: impl FnMut(ThreadId),
    ) {
        let is_due = |thread: &Thread| {
            let matters = thread.is_busy() && (config.moves() || thread.kind != Kind::Guest);
            let in_doubt = self.suspicious
                || !self.is_watching()
                || now.since(thread.sighted) >= SLOW_LOOK
                || (thread.has_worker() && (thread.is_called() || !thread.can_run()));
            // A poll that is held at the end of `block_in_place` is known to be asleep.
            let known = thread.is_brief(now) || thread.wanted.held;
            matters && in_doubt && thread.sighted < now && !known
        };
        for blocked in [false, true] {
            for _ in 0..MOST_SIGHTED {
                let threads = threads.iter_mut().enumerate();
                let due = threads.filter(|(_, it)| it.is_blocked() == blocked && is_due(it));
                let Some((id, thread)) = due.min_by_key(|(_, it)| it.sighted) else { break };
                thread.sighted = now;
                sight(id);
            }
        }
    }
}

/// The polls that have not been reported as stalled, and could be.
pub(super) fn stallable(threads: &[Thread]) -> impl Iterator<Item = (ThreadId, &Thread)> {
    let can_stall = |thread: &Thread| thread.state == State::Polling && !thread.aside;
    threads.iter().enumerate().filter(move |(_, thread)| can_stall(thread) && !thread.stalled)
}

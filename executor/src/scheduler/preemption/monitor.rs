//! The monitor: a thread that looks at the polls in progress, as often as there is cause to.
//!
//! Each look forgets all [concerns](Concern), so it stops soon after nobody raises one.

use std::sync::Arc;
use std::time::Duration;

use presync_sync::__host::{Bell, Lock, Time};

use super::look::Memory;
use crate::host::Shared;
use crate::scheduler::Pool;
use crate::scheduler::now;
use crate::scheduler::pool::State;
use crate::scheduler::signs::{Attention, Concern};
use crate::{Preemption, os};

/// How long a poll on a crowded core runs before the monitor clears that core for it.
pub(super) const FIRST_LOOK: Duration = Duration::from_micros(150);
/// How long it runs before a poll that was paused for it has a turn.
pub(super) const FIRST_TURN: Duration = Duration::from_micros(300);
/// How often it looks for a while after a poll that was expected to be brief was not. A thread that
/// has not read the clock for this long is in such a poll.
pub(super) const ALERT_LOOK: Duration = Duration::from_micros(250);
const ALERT_FOR: Duration = Duration::from_secs(5);
// In a virtual machine a look takes tens of microseconds from some poll, so these are rarer.
const BRIEF_LOOK: Duration = Duration::from_millis(1);
const BLOCKING_LOOK: Duration = Duration::from_millis(3);
/// A timer beyond the kernel's next tick costs a tenth as much to set, and this one is set for
/// each request.
const SOCKETS_LOOK: Duration = Duration::from_millis(5);

/// Between spells that follow this closely, setting the timer costs more than the looks.
const SHORT_REST: Duration = Duration::from_micros(100);
const BUSY_FOR: Duration = Duration::from_millis(4);

/// When the monitor next looks.
#[derive(Debug, Default)]
pub(crate) struct Schedule {
    attention: Attention,
    timer: Lock<Timer>,
}

#[derive(Debug)]
struct Timer {
    due: Time,
    /// An earlier look, which is called off once all the spells that asked for it have ended.
    check: Time,
    checked_spells: usize,
    /// A look that stands even while the pool is idle.
    for_guests: Time,
    /// When a look was last put off.
    relaxed_at: Time,
    /// Work came straight back after that, so until then no look is put off.
    busy_until: Time,
    alert_until: Time,
    /// Here only while the monitor sleeps on it. Otherwise it reads `due` before it next does.
    bell: Option<Arc<Bell>>,
}

impl Default for Timer {
    fn default() -> Self {
        let (relaxed_at, busy_until, alert_until) = (Time::DAWN, Time::DAWN, Time::DAWN);
        Self {
            due: Time::NEVER,
            check: Time::NEVER,
            checked_spells: 0,
            for_guests: Time::NEVER,
            relaxed_at,
            busy_until,
            alert_until,
            bell: None,
        }
    }
}

impl Timer {
    fn next(&self) -> Time {
        self.due.min(self.check).min(self.for_guests)
    }

    /// Sets the bell, and says how long until it rings.
    fn wind(&self) -> Option<Duration> {
        let wait = (!self.next().is_never()).then(|| self.next().since(now()));
        self.bell.as_ref().inspect(|bell| bell.set(wait));
        wait
    }

    fn change(&mut self, change: impl FnOnce(&mut Self)) {
        let before = self.next();
        change(self);
        if self.next() != before {
            self.wind();
        }
    }

    fn set(&mut self, due: Time) {
        self.change(|timer| timer.due = due);
    }
}

impl Schedule {
    pub(crate) fn look_by(&self, at: Time) {
        let mut timer = self.timer.lock();
        if at < timer.due {
            timer.set(at);
        }
    }

    /// As `look_by`, unless the caller's spell ends first. `first` counts that spell.
    pub(super) fn check_by(&self, at: Time, first: bool) {
        self.timer.lock().change(|timer| {
            timer.checked_spells += usize::from(first);
            timer.check = timer.check.min(at);
        });
    }

    pub(super) fn end_check(&self) {
        self.timer.lock().change(|timer| {
            timer.checked_spells -= 1;
            if timer.checked_spells == 0 {
                timer.check = Time::NEVER;
            }
        });
    }

    pub(super) fn look_at_guests_by(&self, at: Time) {
        self.timer.lock().change(|timer| timer.for_guests = timer.for_guests.min(at));
    }

    pub(super) fn be_alert(&self, now: Time) {
        self.timer.lock().alert_until = now + ALERT_FOR;
    }

    fn sleep(&self, bell: &Arc<Bell>) {
        let mut timer = self.timer.lock();
        timer.bell = Some(Arc::clone(bell));
        let wait = timer.wind();
        drop(timer);
        bell.wait(wait);
        let mut timer = self.timer.lock();
        [timer.due, timer.check, timer.for_guests] = [Time::NEVER; 3];
        timer.bell = None;
        self.attention.lower();
    }
}

impl Pool {
    #[inline]
    pub(in crate::scheduler) fn ask_monitor(&self, concern: Concern) {
        if self.monitor.attention.raise(concern) {
            self.schedule_look(concern);
        }
    }

    #[cold]
    fn schedule_look(&self, concern: Concern) {
        let (now, mut timer) = (now(), self.monitor.timer.lock());
        if now.since(timer.relaxed_at) < SHORT_REST {
            timer.busy_until = now + BUSY_FOR;
        }
        let alert = now < timer.alert_until || self.config.preemption == Preemption::RealTime;
        let at = now
            + match concern {
                Concern::Stall => (self.config.stall_threshold / 4).max(ALERT_LOOK),
                Concern::Sockets | Concern::Brief if alert => ALERT_LOOK,
                Concern::Sockets => SOCKETS_LOOK,
                Concern::Blocking => BLOCKING_LOOK,
                Concern::Brief => BRIEF_LOOK,
            };
        if at < timer.due {
            timer.set(at);
        }
    }

    /// Puts off the next look if the last thread is going to sleep, which costs less than the look.
    pub(in crate::scheduler) fn relax_monitor(&self, state: &State) {
        let idle = state.roster.entries.is_empty() && state.roster.called == 0;
        if idle && self.monitor.attention.is_pressing() {
            let (now, mut timer) = (now(), self.monitor.timer.lock());
            let gap = now.since(timer.relaxed_at);
            if now >= timer.busy_until && timer.due != Time::DAWN {
                self.monitor.attention.lower();
                timer.relaxed_at = now;
                // If at this rate the next spell comes before the look, it can use the same timer.
                let serves_next = |due: Time| due.since(now) >= 3 * gap / 2;
                if !serves_next(timer.due) {
                    let later = now + SOCKETS_LOOK;
                    let worth_it = serves_next(later) && now >= timer.alert_until;
                    timer.set(if worth_it { later } else { Time::NEVER });
                }
            }
        }
    }
}

/// Makes the calling thread the monitor until shutdown. `start_thread` adds a thread to the pool,
/// and says whether it could.
pub(crate) fn monitor(shared: &Shared, mut start_thread: impl FnMut() -> bool) {
    let (pool, mut memory, bell) =
        (shared.pool(), Memory::default(), Arc::new(Bell::for_this_thread()));
    let (gate, thread) = (pool.gate(), os::Thread::current());
    while !pool.is_stopping() {
        pool.monitor.sleep(&bell);
        if let Some(core) = memory.look(shared).filter(|&core| os::current_core() == Some(core)) {
            // The kernel mostly wakes a thread where it last ran, so this is seldom needed again.
            gate.move_off(&thread, &[core].into_iter().collect());
        }
        while pool.needs_thread() {
            if !start_thread() {
                pool.uncount_thread();
                break;
            }
        }
    }
}

impl Pool {
    /// If so, that thread is counted from now.
    fn needs_thread(&self) -> bool {
        let mut state = self.lock();
        let needed = state.lacks_threads(&self.config) && !self.is_stopping();
        state.crew.threads += usize::from(needed);
        needed
    }
}

#[cfg(all(test, not(presync_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_check_stands_until_the_last_spell_that_asked_for_it_ends() {
        let (schedule, at) = (Schedule::default(), |secs| Time::DAWN + Duration::from_secs(secs));
        let next = || schedule.timer.lock().next();
        schedule.look_by(at(9));
        schedule.check_by(at(2), true);
        schedule.check_by(at(3), false);
        schedule.check_by(at(4), true);
        schedule.end_check();
        assert_eq!(next(), at(2));
        schedule.end_check();
        assert_eq!(next(), at(9));
    }
}

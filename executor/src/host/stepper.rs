//! The two steps of a simulation: poll a task, or move virtual time to the next event.

use std::sync::Arc;
use std::task::Waker;

use presync_sync::__host::{Clock, Host, Job, Phase, Time};

use super::{Machine, Shared, Supervision};

pub(crate) struct Stepper<'a> {
    machine: &'a Machine,
    clock: &'a Clock,
    /// Timers fire at the next multiple of this many nanoseconds.
    resolution: i64,
    assigned: Vec<Option<Arc<Job>>>,
    completed: Vec<(u64, Waker)>,
}

impl<'a> Stepper<'a> {
    pub(crate) fn new(shared: &'a Shared, resolution: i64) -> Self {
        let machine = shared.machine();
        let (assigned, completed) = (Vec::new(), Vec::new());
        Self { machine, clock: shared.clock(), resolution, assigned, completed }
    }

    /// Fires the timers that are due, and polls a task. Says whether one needed that.
    pub(crate) fn poll_next(&mut self) -> bool {
        self.clock.fire(self.clock.now());
        self.machine.next_to_poll().map(|task| self.machine.poll(task, self.clock.now())).is_some()
    }

    /// For when no task needs a poll. Goes no further than `until`, and says whether anything more
    /// can happen. `observe` is told who has each processor from one time to another.
    pub(crate) fn move_time(
        &mut self,
        until: Time,
        observe: impl FnOnce(Time, Time, &[Option<Arc<Job>>]),
    ) -> bool {
        let (machine, now) = (self.machine, self.clock.now());
        let Some(window) = machine.update_share(now) else { return true };
        let work = machine.dispatch(&mut self.assigned).map_or(Time::NEVER, |left| now + left);
        if !machine.is_settled(&self.assigned) {
            // Starting a task's budget has postponed its deadline.
            self.deschedule();
            return true;
        }
        let next = work.min(window).min(self.round_up(self.clock.next_due())).min(until);
        if next.is_never() {
            return false;
        }
        observe(now, next, &self.assigned);
        self.clock.advance(next);
        machine.spend(now, next, &mut self.completed);
        self.deschedule();
        // Work that completes goes on at once, ahead of whatever else this instant brings.
        for (task, waker) in self.completed.drain(..) {
            waker.wake();
            machine.poll(task, next);
        }
        true
    }

    fn round_up(&self, time: Time) -> Time {
        Time::from_nanos(time.nanos().saturating_add((-time.nanos()).rem_euclid(self.resolution)))
    }

    fn deschedule(&self) {
        for job in self.assigned.iter().flatten() {
            Supervision::descheduled(job);
            job.enter_phase(Phase::Queued);
        }
    }
}

//! Watches the waiter core from outside: statistics, events, futurelock and deadlock.

mod console;
mod deadlock;
mod events;
mod futurelock;
mod report;

use std::any::Any;

use self::console::Console;
use self::deadlock::Watch;
pub(crate) use self::report::obstacle;
use crate::stats::LockStats;
use crate::time::Time;
use crate::waiters::{Event, Observer, Operation};

/// All that is noted of one lock.
#[derive(Default)]
pub(crate) struct Diagnostics {
    stats: LockStats,
    keeps_histograms: bool,
    watch: Watch,
    console: Console,
}

impl Diagnostics {
    pub(crate) fn observer() -> Box<dyn Observer> {
        Box::new(Self::default())
    }

    fn of<'a>(lock: &'a mut Operation<'_>) -> &'a mut Self {
        let observer = lock.state.observer.as_mut().expect("it is not being told anything");
        observer.as_any().downcast_mut().expect("every lock has these")
    }

    pub(crate) fn keep_histograms(lock: &mut Operation<'_>) {
        Self::of(lock).keeps_histograms = true;
    }
}

impl Observer for Diagnostics {
    fn observe(&mut self, lock: &mut Operation<'_>, event: Event<'_>) {
        match event {
            Event::Asked { who, permits, hold } => report::request(lock, who, permits, hold),
            Event::Joined(key) => self.watch.note_waiter(lock, key),
            Event::Waits(key) => {
                self.report_refusal(lock, key);
                self.watch.note_waiter(lock, key);
            }
            Event::Refused(key) => self.report_refusal(lock, key),
            Event::Withdrawn(key) => report::withdrawal(lock, key),
            Event::Unpolled { key, task } => {
                self.stats.futurelocks += u64::from(futurelock::neglect(lock, key, task));
            }
            Event::Forced { who, urgency, hold } => self.report_forced(lock, who, urgency, hold),
            Event::Granted { who, wait, tolerance } => {
                self.report_grant(lock, who, wait, tolerance)
            }
            Event::Released { holding, held } => self.report_release(lock, holding, held),
            Event::HoldersChanged => self.watch.note_progress(),
            Event::Rung => self.watch.check(lock),
            Event::Stuck => self.watch.look(lock),
            Event::Concluded { released } => {
                if released && lock.state.arbiter.has_claims() {
                    self.report_passed_over(lock);
                }
                self.console.update(lock);
            }
        }
    }

    fn due(&self) -> Time {
        self.watch.due()
    }

    fn rest(&mut self) -> bool {
        self.watch = Watch::default();
        let LockStats {
            refusals,
            forced,
            broken_holds,
            broken_tolerances,
            broken_claims,
            futurelocks,
            ..
        } = self.stats;
        [refusals, forced, broken_holds, broken_tolerances, broken_claims, futurelocks] == [0; 6]
            && !self.console.is_listed()
    }

    fn stats(&self) -> &LockStats {
        &self.stats
    }

    fn as_any(&mut self) -> &mut dyn Any {
        self
    }
}

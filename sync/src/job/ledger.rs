//! Where a task's time goes, kept only while a subscriber would show a miss.

use std::time::Duration;

use super::{Flag, Job, LockInfo, Obstacle};
use crate::time::{Time, now};

/// What a task is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// Inside a poll.
    Running,
    /// Ready, and without a thread.
    Queued,
    /// Waiting to be woken.
    Suspended,
}

/// A lock that a task waited for, and what stood in the way.
#[derive(Clone, Debug)]
pub(crate) struct LockWait {
    pub lock: LockInfo,
    pub obstacle: Obstacle,
}

/// A span of time, by what the task was doing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Breakdown {
    pub running: Duration,
    /// The part of `running` in which another thread had its core.
    pub shared: Duration,
    pub queued: Duration,
    pub lock: Duration,
    pub other: Duration,
    pub longest_wait: Option<(Duration, LockWait)>,
}

impl Breakdown {
    fn since(self, opening: &Self) -> Self {
        Self {
            running: self.running - opening.running,
            shared: self.shared - opening.shared,
            queued: self.queued - opening.queued,
            lock: self.lock - opening.lock,
            other: self.other - opening.other,
            longest_wait: self.longest_wait.filter(|_| self.lock > opening.lock),
        }
    }
}

pub(super) struct Ledger {
    phase: Phase,
    since: Time,
    totals: Breakdown,
    /// Set if the latest poll left a request waiting.
    waiting_for: Option<LockWait>,
    /// Jobs of this task that are reading it.
    readers: usize,
    /// What the last of them was given, for the next: a periodic job allocates nothing.
    spare: Option<Box<Breakdown>>,
}

impl Ledger {
    fn new(since: Time, spare: Option<Box<Breakdown>>) -> Self {
        Self {
            phase: Phase::Running,
            since,
            totals: Breakdown::default(),
            waiting_for: None,
            readers: 0,
            spare,
        }
    }

    /// Books the time up to `now` to the present phase.
    fn book(&mut self, now: Time) {
        let elapsed = now.since(self.since);
        self.since = self.since.max(now);
        match (self.phase, &self.waiting_for) {
            (Phase::Running, _) => self.totals.running += elapsed,
            (Phase::Queued, _) => self.totals.queued += elapsed,
            (Phase::Suspended, None) => self.totals.other += elapsed,
            (Phase::Suspended, Some(wait)) => {
                self.totals.lock += elapsed;
                if self.totals.longest_wait.as_ref().is_none_or(|longest| longest.0 < elapsed) {
                    self.totals.longest_wait = Some((elapsed, wait.clone()));
                }
            }
        }
    }
}

impl Job {
    /// Notes that a task has gone on to `phase`.
    #[inline]
    pub fn enter_phase(&self, phase: Phase) {
        if self.has(Flag::Timed) {
            self.book_phase(phase);
        }
    }

    #[cold]
    fn book_phase(&self, phase: Phase) {
        let now = now();
        let shared = if phase == Phase::Suspended { self.time_off_core() } else { Duration::ZERO };
        self.links(|links| {
            if let Some(ledger) = &mut links.ledger {
                ledger.book(now);
                ledger.totals.shared += shared;
                ledger.phase = phase;
                if phase == Phase::Running {
                    ledger.waiting_for = None;
                }
            }
        });
    }

    fn time_off_core(&self) -> Duration {
        self.host().map_or(Duration::ZERO, |host| host.time_off_core(self))
    }

    /// Notes what a task's request is waiting for.
    pub(crate) fn note_wait(&self, wait: LockWait, now: Time) {
        self.links(|links| {
            if let Some(ledger) = &mut links.ledger {
                ledger.book(now);
                ledger.waiting_for = Some(wait);
            }
        });
    }

    /// Starts reading the ledger of a running task, and returns its totals so far.
    pub(super) fn open_ledger(&self, now: Time) -> Box<Breakdown> {
        let shared = self.time_off_core();
        self.links(|links| {
            self.raise(Flag::Timed);
            let ledger = links.ledger.get_or_insert_with(|| Box::new(Ledger::new(now, None)));
            if ledger.readers == 0 {
                **ledger = Ledger::new(now, ledger.spare.take());
            }
            ledger.book(now);
            ledger.totals.shared += shared;
            ledger.readers += 1;
            let mut opening = ledger.spare.take().unwrap_or_default();
            *opening = ledger.totals.clone();
            opening
        })
    }

    /// Stops reading it, and returns what it has gained since `opening`.
    pub(super) fn close_ledger(&self, opening: Box<Breakdown>, now: Time) -> Breakdown {
        let shared = self.time_off_core();
        self.links(|links| {
            let ledger = links.ledger.as_mut().expect("the ledger was opened");
            ledger.book(now);
            ledger.totals.shared += shared;
            ledger.readers -= 1;
            if ledger.readers == 0 {
                self.lower(Flag::Timed);
            }
            ledger.totals.clone().since(ledger.spare.insert(opening))
        })
    }
}

//! Preemption: a standby thread starts an urgent job while every worker is inside a poll.
//!
//! Waking a thread costs more than a short poll does. So at most one standby thread, the watcher,
//! is called at a time. While the workers' polls are short it stays the watcher and looks at
//! growing intervals, and pushes do not wake it.

use std::ops::Range;
use std::time::Duration;

use presync_sync::__host::{Time, now};

use super::Origin;
use super::roster::Roster;
use super::worker::{Next, Worker};
use crate::ready_queue::Place;
use crate::task::quietly;
use crate::trace;

/// Polls shorter than this on average will get to a job about as soon as a standby thread would.
const SHORT_POLL: Duration = Duration::from_micros(25);
/// How long short polls are given to take a job.
const GRACE: Duration = Duration::from_micros(30);
const FIRST_INTERVAL: Duration = Duration::from_micros(100);
const LAST_INTERVAL: Duration = Duration::from_micros(800);

#[derive(Debug)]
pub(super) struct Standbys {
    resting: Vec<usize>,
    watcher: Option<Watcher>,
    /// The time and the workers' count of polls at the last look.
    last_look: (Time, u64),
}

#[derive(Debug)]
struct Watcher {
    thread: usize,
    /// In a wait longer than the grace.
    dozing: bool,
    interval: Duration,
    /// The job that has been given the grace.
    waiting: Option<Place<Time>>,
}

enum Verdict {
    Preempt,
    LookAgain(Duration),
    Rest,
}

impl Standbys {
    pub(super) fn new(threads: Range<usize>) -> Self {
        Self {
            resting: Vec::with_capacity(threads.len()),
            watcher: None,
            last_look: (Time::DAWN, 0),
        }
    }

    /// The thread to wake, if any, for a job that waits while the roster is full.
    #[inline]
    pub(super) fn call(
        &mut self,
        roster: &Roster,
        deadline: Time,
        origin: Origin,
    ) -> Option<usize> {
        match &mut self.watcher {
            // A timer has cost a thread's wake-up already, so one more does not change the order.
            Some(watcher)
                if watcher.dozing && origin == Origin::Timer && roster.admits(deadline) =>
            {
                watcher.dozing = false;
                Some(watcher.thread)
            }
            None if !self.resting.is_empty() && roster.admits(deadline) => {
                let thread = self.resting.pop()?;
                self.watcher = Some(Watcher::new(thread));
                Some(thread)
            }
            _ => None,
        }
    }

    /// One look by the watcher. `job` is the first in line, if it outranks a running poll.
    fn look(&mut self, job: Option<Place<Time>>, now: Time, polls: u64) -> Verdict {
        let (then, polls_then) = std::mem::replace(&mut self.last_look, (now, polls));
        let recent = u32::try_from(polls - polls_then).unwrap_or(u32::MAX);
        let brisk = SHORT_POLL * recent > now.since(then);
        let watcher = self.watcher.as_mut().expect("called by the watcher");
        let before = std::mem::replace(&mut watcher.waiting, job);
        watcher.dozing = false;
        match job {
            Some(_) if !brisk || before == job => Verdict::Preempt,
            Some(_) if before.is_none() => Verdict::LookAgain(GRACE),
            _ if brisk => {
                (watcher.dozing, watcher.waiting) = (true, None);
                let interval = watcher.interval;
                watcher.interval = (interval * 2).min(LAST_INTERVAL);
                Verdict::LookAgain(interval)
            }
            _ => Verdict::Rest,
        }
    }
}

impl Watcher {
    fn new(thread: usize) -> Self {
        Self { thread, dozing: false, interval: FIRST_INTERVAL, waiting: None }
    }
}

impl Worker {
    /// Waits for a job to preempt with. `None` at shutdown.
    #[cold]
    pub(super) fn stand_by(&self) -> Option<Next> {
        let pool = self.pool();
        let parker = &pool.standby_parkers[self.index - pool.config.workers];
        let mut listed = false;
        while !pool.is_stopping() {
            let mut state = pool.lock();
            if state.standbys.watcher.as_ref().is_none_or(|watcher| watcher.thread != self.index) {
                if !std::mem::replace(&mut listed, true) {
                    state.standbys.resting.push(self.index);
                }
                // This may call this very thread, if a job had found none resting.
                pool.unlock(state, Origin::Elsewhere);
                parker.park(None);
                continue;
            }
            listed = false;
            let roster = &state.roster;
            let job =
                state.ready.first().filter(|first| roster.is_full() && roster.admits(first.0));
            let polls = pool.seats[..pool.config.workers].iter().map(|seat| seat.polls()).sum();
            match state.standbys.look(job, now(), polls) {
                Verdict::LookAgain(after) => {
                    drop(state);
                    parker.park(Some(after));
                }
                Verdict::Rest => state.standbys.watcher = None,
                Verdict::Preempt => {
                    state.standbys.watcher = None;
                    let (deadline, task) = state.ready.pop().expect("seen above");
                    pool.assign(&mut state, self.index, Some(deadline));
                    pool.seats[self.index].show(Some(task.metadata()));
                    state.preemptions += 1;
                    pool.unlock(state, Origin::Elsewhere);
                    quietly(|| trace::preempt(task.metadata(), self.index));
                    return Some((task, deadline));
                }
            }
        }
        None
    }
}

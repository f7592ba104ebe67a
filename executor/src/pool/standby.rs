//! Preemption: a standby thread starts an urgent job while every worker is inside a poll.
//!
//! Waking a thread costs more than a short poll does. So at most one standby thread, the watcher,
//! is called at a time. While the workers' polls are short it stays the watcher and looks at
//! growing intervals, and pushes do not wake it.

use std::ops::Range;
use std::time::Duration;

use presync_sync::__host::{Host, Lock, Time, now};

use super::parker::Parker;
use super::roster::Roster;
use super::steering::Steering;
use super::worker::{Next, Worker};
use super::{Origin, Pool};
use crate::os;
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
    /// The resting thread that waits for the next timer.
    deputy: Option<usize>,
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
            deputy: None,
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

/// Where a standby thread sleeps.
#[derive(Debug, Default)]
pub(super) struct Bunk {
    pub parker: Parker,
    steering: Lock<Steering>,
}

impl Bunk {
    pub(super) fn bind(&self) {
        self.parker.bind();
        self.steering.lock().bind();
    }

    fn sleep(&self, limit: Option<Duration>) {
        self.parker.park(limit);
        let undo = self.steering.lock().take_undo();
        undo();
    }
}

impl Pool {
    pub(super) fn bunk(&self, thread: usize) -> &Bunk {
        &self.bunks[thread - self.config.workers]
    }

    /// Wakes a standby thread where it takes the core from a poll that `deadline` outranks.
    #[cold]
    pub(super) fn wake_standby(&self, thread: usize, deadline: Time, origin: Origin) {
        if Worker::with(|worker| {
            worker.is_some_and(|worker| worker.index == thread && std::ptr::eq(worker.pool(), self))
        }) {
            return self.bunk(thread).parker.unpark();
        }
        let as_urgent = self.seats.iter().filter(|seat| seat.deadline() <= deadline);
        // The IO thread must get back to its sockets, and would wait for a tick if it lost its core.
        let waker =
            os::current_cpu().filter(|_| matches!(origin, Origin::Elsewhere | Origin::Poller));
        let others = (self.config.workers..self.seats.len()).filter(|&other| other != thread);
        let standbys = others.filter_map(|other| self.seats[other].cpu());
        let cores = as_urgent.filter_map(|seat| seat.cpu()).chain(waker).chain(standbys);
        self.bunk(thread).steering.lock().avoid(cores);
        self.bunk(thread).parker.unpark();
    }
}

impl Worker {
    /// Rests until the next timer and fires it, so that its job needs one wake-up and not two.
    fn wait_for_timer(&self) {
        let (pool, clock) = (self.pool(), self.shared.clock());
        let due = clock.deputize();
        pool.seats[self.index].note_cpu();
        pool.bunk(self.index).sleep((!due.is_never()).then(|| due.since(now())));
        pool.seats[self.index].forget_cpu();
        let mut state = pool.lock();
        // The last in the list is the first to be called.
        state.standbys.resting.sort_by_key(|&thread| thread == self.index);
        drop(state);
        self.fires_timers.set(true);
        clock.fire_as_deputy();
        self.fires_timers.set(false);
        pool.lock().standbys.deputy = None;
    }

    /// Waits for a job to preempt with. `None` at shutdown.
    #[cold]
    pub(super) fn stand_by(&self) -> Option<Next> {
        let pool = self.pool();
        let bunk = pool.bunk(self.index);
        let mut listed = false;
        while !pool.is_stopping() {
            let mut state = pool.lock();
            if state.standbys.watcher.as_ref().is_none_or(|watcher| watcher.thread != self.index) {
                if !std::mem::replace(&mut listed, true) {
                    state.standbys.resting.push(self.index);
                }
                let deputy = state.roster.is_full() && state.standbys.deputy.is_none();
                if deputy {
                    // Called last meanwhile: if it is late for its timer, it is stuck behind something.
                    state.standbys.deputy = Some(self.index);
                    state.standbys.resting.sort_by_key(|&thread| thread != self.index);
                }
                // This may call this very thread, if a job had found none resting.
                pool.unlock(state, Origin::Elsewhere);
                if deputy {
                    self.wait_for_timer()
                } else {
                    bunk.sleep(None)
                }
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
                    bunk.sleep(Some(after));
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

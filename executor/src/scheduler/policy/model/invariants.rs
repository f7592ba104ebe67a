//! The five invariants. They judge by what is true, and not by what the policy believes.
//!
//! The policy learns of some things only by a look. So the first three name what is amiss after each
//! event, and a run fails if the same thing stays amiss for longer than its lag.

use std::collections::BTreeMap;
use std::time::Duration;

use presync_sync::__host::Time;

use super::kernel::WAKE_UP;
use super::queue::Task;
use super::world::{Doing, Thread, World};
use crate::os::Priority;
use crate::scheduler::Preemption;
use crate::scheduler::constants::{
    KEEP_LOOK, LONGEST_PAUSE, MOST_SIGHTED, ORDER_LAG, QUICK_LOOK, SLOW_LOOK,
};
use crate::scheduler::policy::{Kind, Order, ThreadId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    OutOfOrder { task: u64 },
    IdleWorker { task: u64 },
    SharedCore { job: ThreadId, with: ThreadId, core: usize },
    LowPriority { job: ThreadId },
    NeedlessPause { thread: ThreadId },
}

/// What is amiss, and when it must have been put right.
#[derive(Default)]
pub(super) struct Faults(BTreeMap<Fault, Time>);

/// A task is left to a brief poll for [`ORDER_LAG`], and then the next look finds it.
const TASK_LAG: Duration = ORDER_LAG.saturating_add(KEEP_LOOK).saturating_add(WAKE_UP);

/// The deadline of whatever a thread runs.
fn deadline(thread: &Thread) -> Time {
    thread.task.map_or(Time::NEVER, |task| task.deadline)
}

impl World {
    pub(super) fn check(&mut self) {
        let mut faults = Vec::from_iter(self.order().into_iter().chain(self.no_idle_core()));
        faults.extend(self.whole_cores());
        faults.extend(self.every_pause_ends());
        self.idle_is_free();
        let due = |(fault, lag)| (fault, *self.faults.0.get(&fault).unwrap_or(&(self.now + lag)));
        self.faults.0 = faults.into_iter().map(due).collect();
        let sleeps = |it: &&Thread| it.is_polling() && it.doing == Doing::Sleeping;
        let mut blocked = self.threads.iter().filter(sleeps);
        self.reached.blocked += u64::from(blocked.any(|thread| !self.may_have_worker(thread)));
    }

    pub(super) fn check_lags(&self) {
        if let Some((fault, _)) = self.faults.0.iter().find(|(_, due)| **due < self.now) {
            panic!("{fault:?} has outlasted its lag\n{}", self.describe());
        }
    }

    pub(super) fn check_end(&self) {
        let rests =
            |it: &Thread| matches!(it.doing, Doing::Parked | Doing::Gone) && !it.wanted.paused;
        let done = self.first_ready().is_none() && self.threads.iter().all(rests);
        assert!(done, "work is left, and nothing more will happen\n{}", self.describe());
    }

    fn first_ready(&self) -> Option<Task> {
        let queued = self.queues.iter().filter_map(|queue| queue.tasks.values().next().copied());
        let handed = self.threads.iter().filter_map(|thread| thread.handed);
        queued.chain(handed).min_by_key(|task| (task.deadline, task.number))
    }

    /// Whether a thread has been called, and will come without another word.
    fn one_is_on_its_way(&self) -> bool {
        let comes = |it: &Thread| matches!(it.doing, Doing::Waking | Doing::Spinning);
        self.threads.iter().any(|thread| thread.wanted.call.is_some() && comes(thread))
    }

    /// How many looks it takes to ask the kernel about every busy thread.
    fn rounds(&self) -> u32 {
        self.threads.len().div_ceil(MOST_SIGHTED) as u32
    }

    /// How long it can take to learn that a thread has gone to sleep, woken or changed cores.
    fn sight_lag(&self) -> Duration {
        SLOW_LOOK + KEEP_LOOK * self.rounds()
    }

    fn may_have_worker(&self, thread: &Thread) -> bool {
        let found = |at: Time| at + self.config.blocked_after() + 2 * self.sight_lag() < self.now;
        let blocked = thread.doing == Doing::Sleeping && thread.slept.is_some_and(|it| found(it.1));
        thread.is_polling() && thread.doing != Doing::Held && !blocked
    }

    /// 1. If a ready job outranks one of the first m polls, a thread is on its way. If none can be
    ///    had, a poll that it outranks is told to yield.
    fn order(&self) -> Option<(Fault, Duration)> {
        let task = self.first_ready().filter(|task| !task.deadline.is_never())?;
        let polls = || self.threads.iter().enumerate().filter(|(_, it)| self.may_have_worker(it));
        let ahead = polls().filter(|(_, thread)| deadline(thread) <= task.deadline).count();
        if ahead >= self.config.workers || self.one_is_on_its_way() {
            return None;
        }
        let preempts =
            self.config.preemption != Preemption::Off && polls().count() < self.config.threads();
        let yields =
            |(id, it): (usize, &Thread)| deadline(it) > task.deadline && self.steps_aside(id);
        // A poll that sleeps may have lost its worker, which `no_idle_core` answers for.
        let amiss = polls().count() >= self.config.workers && (preempts || !polls().any(yields));
        amiss.then_some((Fault::OutOfOrder { task: task.number }, TASK_LAG))
    }

    /// The other half of 1: a thread that was called to preempt does not start background work.
    pub(super) fn check_start(&self, id: ThreadId) {
        let (thread, works) = (&self.threads[id], |it: &&Thread| it.doing == Doing::Working);
        let others = self.threads.iter().filter(works).filter(|it| it.is_polling() && !it.aside);
        let known = others.filter(|it| it.slept.is_none()).count() - 1;
        let surplus = known >= self.config.workers && deadline(thread).is_never();
        assert!(!surplus || thread.kind == Kind::Io, "thread {id} polls\n{}", self.describe());
    }

    /// 2. With a free worker and a ready task, a thread is on its way.
    fn no_idle_core(&self) -> Option<(Fault, Duration)> {
        let task = self.first_ready()?;
        let polls = self.threads.iter().filter(|thread| self.may_have_worker(thread)).count();
        let amiss = polls < self.config.workers && !self.one_is_on_its_way();
        amiss.then_some((Fault::IdleWorker { task: task.number }, TASK_LAG))
    }

    /// The threads that want a core for a job. The most urgent is first.
    fn jobs(&self) -> Vec<(Time, ThreadId)> {
        let jobs = self.threads.iter().enumerate().filter(|(_, it)| it.doing == Doing::Working);
        let mut jobs = Vec::from_iter(jobs.map(|(id, thread)| (deadline(thread), id)));
        jobs.retain(|job| !job.0.is_never());
        jobs.sort_unstable();
        jobs
    }

    /// 3. None of the c - 1 most urgent long jobs shares its core, and with pauses none of the c most
    ///    urgent does. With priorities, those c outrank all the less urgent threads.
    fn whole_cores(&self) -> Vec<(Fault, Duration)> {
        let (jobs, mut faults) = (self.jobs(), Vec::new());
        if self.config.is_real_time() {
            let priority = |id: ThreadId| self.threads[id].wanted.priority;
            let (first, rest) = jobs.split_at(self.cores.min(jobs.len()));
            for &(due, job) in first {
                let rivals =
                    rest.iter().filter(|rival| rival.0 > due).map(|rival| priority(rival.1));
                if priority(job) <= rivals.fold(Some(Priority::Ordinary), Ord::max) {
                    faults.push((Fault::LowPriority { job }, Duration::ZERO));
                }
            }
        } else if self.config.moves() {
            let whole = self.cores - usize::from(!self.config.pauses);
            // Of equals, any may be the one that is left out.
            let bar = jobs.get(whole).map_or(Time::NEVER, |job| job.0);
            let mut owners = vec![None; self.cores];
            for &(_, id) in jobs.iter().rev().filter(|job| job.0 < bar) {
                if self.threads[id].poll.began + ORDER_LAG < self.now {
                    owners[self.threads[id].core] = Some(id);
                }
            }
            let lag = self.sight_lag() + QUICK_LOOK;
            for (with, thread) in self.threads.iter().enumerate() {
                let Some(job) = owners[thread.core] else { continue };
                if if job == with { !thread.is_running() } else { thread.is_running() } {
                    faults.push((Fault::SharedCore { job, with, core: thread.core }, lag));
                }
            }
        }
        faults
    }

    /// 4. A pause lasts only while more urgent jobs need every core. The policy never calls the
    ///    allocator, whose lock a paused thread may hold.
    fn every_pause_ends(&self) -> Vec<(Fault, Duration)> {
        assert_eq!(self.allocations, 0, "the policy has allocated");
        let paused = self.threads.iter().enumerate().filter(|(_, it)| it.paused_until.is_some());
        let needless = paused.filter(|(id, thread)| {
            assert!(thread.wanted.paused, "thread {id} has not been resumed");
            self.rivals(*id, |other| other.doing == Doing::Working) < self.cores
        });
        needless.map(|(thread, _)| (Fault::NeedlessPause { thread }, self.sight_lag())).collect()
    }

    /// How many other threads of some kind run jobs that are at least as urgent, or are about to.
    fn rivals(&self, id: ThreadId, which: impl Fn(&Thread) -> bool) -> usize {
        let bar = deadline(&self.threads[id]);
        let urgent = |it: &Thread| which(it) && !deadline(it).is_never() && deadline(it) <= bar;
        let others = self.threads.iter().enumerate().filter(|(other, _)| *other != id);
        others.filter(|(_, thread)| thread.wanted.call.is_some() || urgent(thread)).count()
    }

    /// The part of 4 that concerns an order: a pause has a limit, and is the last resort.
    pub(super) fn check_order(&self, id: ThreadId, order: Order) {
        let Order::Pause(limit) = order else { return };
        assert!(self.config.pauses && limit <= LONGEST_PAUSE, "{order:?} is not allowed");
        // The policy may not know yet that one of them sleeps.
        let crowded = self.rivals(id, |_| true) >= self.cores;
        assert!(crowded, "thread {id} is paused, and could be moved\n{}", self.describe());
    }

    /// 5. With nothing to run, no look is due. Spinners and polls together are at most the cores.
    fn idle_is_free(&mut self) {
        let rests = |it: &Thread| matches!(it.doing, Doing::Gone | Doing::Parked | Doing::Spinning);
        // A registered thread does not say when it goes to sleep, and is not looked at for that.
        if self.threads.iter().all(rests) && self.first_ready().is_none() {
            assert!(self.policy.next_look().is_never(), "a look is due\n{}", self.describe());
            self.reached.idle += 1;
        }
        // Nor does a poll say when it wakes.
        let known =
            |it: &&Thread| it.is_polling() && it.slept.is_none() && it.doing == Doing::Working;
        let polls = self.threads.iter().filter(known).count();
        let spins = |it: &&Thread| it.kind == Kind::Permanent && it.doing == Doing::Spinning;
        let spinners = self.threads.iter().filter(spins).filter(|it| it.wanted.spin).count();
        assert!(spinners == 0 || spinners + polls <= self.cores, "too many threads spin");
    }
}

//! Which thread is on which core, under `Preemption::Auto`.
//!
//! The most urgent thread on a core stays there. If it runs a job, the others move to an empty core,
//! or else to the core whose work is least urgent. So with c cores, the c - 1 most urgent jobs have
//! one each. Those that share the last core with a more urgent job can only be paused.

use std::cmp::Reverse;

use presync_sync::__host::Time;

use super::event::{Order, ThreadId};
use super::thread::{State, Thread};
use crate::os::Cores;
use crate::scheduler::Config;
use crate::scheduler::constants::LONGEST_PAUSE;

#[derive(Clone, Copy, Debug)]
struct Core {
    number: usize,
    /// The position of its most urgent thread in the ranking, and whether that is in a job's long poll.
    first: Option<(usize, bool)>,
    /// The position of the most urgent job that a thread has been called to start here.
    coming: Option<usize>,
    /// One of its threads runs jobs, however brief.
    has_deadline: bool,
    threads: usize,
}

impl Core {
    fn empty(number: usize) -> Self {
        Self { number, first: None, coming: None, has_deadline: false, threads: 0 }
    }

    fn has_job(&self) -> bool {
        self.first.is_some_and(|first| first.1)
    }

    fn add(&mut self, position: usize, thread: &Thread, now: Time) {
        let newcomer = (position, thread.is_long_job(now));
        self.first = Some(self.first.map_or(newcomer, |first| first.min(newcomer)));
        self.threads += 1;
        self.has_deadline |= thread.is_job();
    }

    /// The greatest is where one more thread does the least harm.
    fn room(&self) -> (usize, Reverse<usize>) {
        let job = self.first.filter(|first| first.1).map(|job| job.0);
        (job.into_iter().chain(self.coming).min().unwrap_or(usize::MAX), Reverse(self.threads))
    }
}

#[derive(Debug, Default)]
pub(super) struct Placement {
    /// Those that the runtime may use, in order.
    cores: Vec<Core>,
}

impl Placement {
    pub(super) fn set_cores(&mut self, cores: &Cores) {
        self.cores.clear();
        self.cores.extend(cores.iter().map(Core::empty));
    }

    pub(super) fn cores(&self) -> usize {
        self.cores.len()
    }

    fn find(&self, thread: &Thread) -> Option<usize> {
        self.cores.binary_search_by_key(&thread.core?, |core| core.number).ok()
    }

    fn fill(
        &mut self,
        threads: &[Thread],
        ranked: &[ThreadId],
        now: Time,
        counts: impl Fn(&Thread) -> bool,
    ) {
        self.cores.iter_mut().for_each(|core| *core = Core::empty(core.number));
        for (position, thread) in ranked.iter().map(|&id| &threads[id]).enumerate() {
            let Some(at) = self.find(thread).filter(|_| thread.can_run()) else { continue };
            if counts(thread) {
                self.cores[at].add(position, thread, now);
            }
            if thread.is_called() && thread.is_job() {
                self.cores[at].coming.get_or_insert(position);
            }
        }
    }

    /// The first such core after `from`, so that threads that move together spread out.
    fn roomiest(&self, from: usize) -> usize {
        let around = (0..self.cores.len()).map(|step| (from + 1 + step) % self.cores.len());
        around.min_by_key(|&at| Reverse(self.cores[at].room())).expect("there is a core")
    }

    /// Orders the wake-up of `sleepers`, which have been called. The kernel may put a woken thread
    /// beside its waker though a core is idle, where one of the two then waits for milliseconds.
    pub(super) fn wake(
        &mut self,
        threads: &mut [Thread],
        ranked: &[ThreadId],
        sleepers: &[ThreadId],
        now: Time,
    ) {
        sleepers.iter().for_each(|&id| threads[id].locate(None, now));
        // An IO thread that has just stopped polling is about to sleep.
        self.fill(threads, ranked, now, |it| it.state != State::Foreign || !it.is_brief(now));
        for (done, &id) in sleepers.iter().enumerate() {
            // Each gets its part of the empty cores, and the kernel finds one that is really idle.
            let empty = self.cores.iter().filter(|core| core.threads == 0);
            let mut part: Cores =
                empty.step_by(sleepers.len() - done).map(|core| core.number).collect();
            if part.len() == self.cores.len() {
                threads[id].order(Order::Wake(None));
                continue;
            }
            if part.len() == 0 {
                part.insert(self.cores[self.roomiest(0)].number);
            }
            let position = ranked.iter().position(|&other| other == id).expect("it is busy");
            for core in self.cores.iter_mut().filter(|core| part.contains(core.number)) {
                core.add(position, &threads[id], now);
            }
            threads[id].locate(part.iter().next().filter(|_| part.len() == 1), now);
            threads[id].order(Order::Wake(Some(part)));
        }
    }

    /// Where the monitor should wake, or `None` if any core will do. It keeps off long jobs' cores if
    /// it can. On a crowded core, though, the kernel would let it run too seldom.
    pub(super) fn monitor_cores(&self) -> Option<Cores> {
        let fitness = |core: &Core| (core.threads <= 2, core.room().0);
        let best = self.cores.iter().map(fitness).max()?;
        let fit = || self.cores.iter().filter(|core| fitness(core) == best);
        (fit().count() < self.cores.len()).then(|| fit().map(|core| core.number).collect())
    }

    /// Orders moves, and pauses if they are allowed.
    pub(super) fn settle(
        &mut self,
        config: &Config,
        threads: &mut [Thread],
        ranked: &[ThreadId],
        now: Time,
    ) {
        let pauses = config.pauses;
        self.fill(threads, ranked, now, |thread| thread.is_settled(now));
        for (position, &id) in ranked.iter().enumerate() {
            let thread = &mut threads[id];
            let at = self.find(thread).filter(|_| thread.can_run() && thread.is_settled(now));
            let in_the_way = at.is_some_and(|at| self.make_way(config, thread, position, at, now));
            thread.set_paused((in_the_way && pauses).then_some(LONGEST_PAUSE));
        }
        for (position, &id) in ranked.iter().enumerate() {
            let core = self.find(&threads[id]).map(|at| self.cores[at]);
            threads[id].alone = core.is_some_and(|it| {
                it.first == Some((position, true)) && (it.threads == 1 || pauses)
            });
        }
    }

    /// Moves a thread if that helps. Says whether it still shares a more urgent job's core.
    fn make_way(
        &mut self,
        config: &Config,
        thread: &mut Thread,
        position: usize,
        at: usize,
        now: Time,
    ) -> bool {
        let here = self.cores[at];
        if here.first.is_some_and(|first| first.0 == position) {
            thread.displaced &= here.threads > 1;
            return false;
        }
        // How background work shares cores is the kernel's business, unless a move of ours caused
        // it, or the threads are pinned.
        if thread.unmovable || !(here.has_deadline || thread.displaced || config.pinned) {
            return here.has_job();
        }
        let to = self.roomiest(at);
        let there = self.cores[to];
        let behind_a_job = there.room().0 < position;
        let helps = there.threads == 0 || there.room().0 > here.room().0;
        if !helps || (behind_a_job && config.pauses) {
            return here.has_job();
        }
        self.cores[at].threads -= 1;
        self.cores[to].add(position, thread, now);
        thread.displaced = there.threads > 0;
        thread.locate(Some(there.number), now);
        thread.order(match thread.wanted.paused {
            true => Order::Shift(there.number),
            false => Order::Move { from: here.number, to: there.number },
        });
        behind_a_job
    }
}

//! The fake kernel. It shares each core evenly and never balances the load, so that no fault of the
//! policy's is made up for by luck. With real-time priorities, the highest get the cores.

use std::cmp::Reverse;
use std::time::Duration;

use presync_sync::__host::Time;

use super::world::{Doing, Thread, World};
use crate::os::{Cores, Priority, Sighting};
use crate::scheduler::policy::{Order, ThreadId};

/// How long a thread takes to wake.
pub(super) const WAKE_UP: Duration = Duration::from_micros(40);

fn competes(thread: &Thread) -> bool {
    thread.is_running() && thread.robbed_until.is_none()
}

impl World {
    fn share_cores(&mut self) {
        let mut loads = vec![0; self.cores];
        self.threads.iter().filter(|it| competes(it)).for_each(|it| loads[it.core] += 1);
        for thread in &mut self.threads {
            thread.sharers = if competes(thread) { loads[thread.core] } else { 0 };
        }
        if self.config.is_real_time() {
            let mut ready = Vec::from_iter(self.threads.iter_mut().filter(|it| competes(it)));
            ready.sort_by_key(|thread| Reverse(thread.wanted.priority));
            let fifo = ready.partition_point(|it| it.wanted.priority > Some(Priority::Ordinary));
            let (others, spare) = (ready.len() - fifo, self.cores.saturating_sub(fifo));
            for (position, thread) in ready.into_iter().enumerate() {
                thread.sharers = match position < fifo || spare == 0 {
                    true => u32::from(position < self.cores),
                    false => others.div_ceil(spare) as u32,
                };
            }
        }
    }

    pub(super) fn next_thread_event(&mut self) -> (Time, ThreadId) {
        self.share_cores();
        let mut next = (Time::NEVER, 0);
        for (id, thread) in self.threads.iter().enumerate() {
            let at = match (thread.paused_until.or(thread.robbed_until), thread.sharers) {
                (Some(until), _) => until.max(self.now),
                (None, 0) => thread.until,
                (None, sharers) => self.now + thread.left * sharers,
            };
            if at < next.0 {
                next = (at, id);
            }
        }
        next
    }

    pub(super) fn pass_time(&mut self, to: Time) {
        let passed = to.since(std::mem::replace(&mut self.now, to));
        for thread in self.threads.iter_mut().filter(|thread| thread.sharers > 0) {
            thread.used += passed / thread.sharers;
            thread.left = thread.left.saturating_sub(passed / thread.sharers);
        }
    }

    /// Chooses a core for a thread that wakes. It does not always find an idle one.
    pub(super) fn place(&mut self, id: ThreadId, allowed: Option<Cores>) {
        let mut cores =
            allowed.map_or_else(|| Vec::from_iter(0..self.cores), |it| it.iter().collect());
        let mut busy = vec![false; self.cores];
        let awake = self.threads.iter().filter(|it| it.is_running() || it.doing == Doing::Waking);
        awake.for_each(|thread| busy[thread.core] = true);
        if cores.iter().any(|&core| !busy[core]) && !self.random.one_in(4) {
            cores.retain(|&core| !busy[core]);
        }
        self.threads[id].core = cores[self.random.below(cores.len())];
    }

    pub(super) fn sight(&self, id: ThreadId) -> Option<Sighting> {
        let thread = &self.threads[id];
        let runnable = matches!(thread.doing, Doing::Working | Doing::Waking | Doing::Spinning);
        thread.paused_until.is_none().then_some(Sighting { runnable, core: Some(thread.core) })
    }

    pub(super) fn carry_out(&mut self, id: ThreadId, order: Order) {
        let thread = &mut self.threads[id];
        match order {
            Order::Wake(cores) if thread.doing == Doing::Parked => {
                self.place(id, cores);
                self.wake(id, WAKE_UP);
            }
            Order::Wake(_) if thread.doing == Doing::Spinning => self.wake(id, WAKE_UP / 20),
            Order::Wake(_) if thread.doing == Doing::Held => thread.until = self.now + WAKE_UP,
            // A sleeping thread's affinity is wide again before it wakes.
            Order::Move { to, .. } if thread.is_running() || thread.doing == Doing::Waking => {
                thread.core = to;
                self.reached.moves += 1;
            }
            Order::Shift(to) => thread.core = to,
            Order::Pause(limit) if thread.is_running() => {
                thread.paused_until = Some(self.now + limit);
                self.reached.pauses += 1;
            }
            Order::Resume => {
                self.reached.resumed += u64::from(thread.paused_until.take().is_some())
            }
            _ => {}
        }
    }

    fn wake(&mut self, id: ThreadId, after: Duration) {
        // Now and then a woken thread has to wait for its core.
        let after = if self.random.one_in(30) { after * 10 } else { after };
        (self.threads[id].doing, self.threads[id].until) = (Doing::Waking, self.now + after);
    }
}

//! The first task that a brief poll wakes, which is often its thread's next. It waits in a cell
//! beside that thread's queue, and costs no lock.
//!
//! | The cell | Left by | Then |
//! |---|---|---|
//! | Empty | its thread, which puts a task in | It raises the attention, as for a task in the queue. |
//! | Full | whoever locks the queue | The task moves to the queue, so nobody else need know of the cell. |
//! | Full | its thread, if the task is the most urgent | It has shown the task as running beforehand. |
//!
//! Each is a swap, and so sees all that came before the last. Inheritance writes a deadline, locks
//! the queue and swaps: it finds the task queued or shown as running, or else the thread reads the
//! new deadline. One that has the lock still, or has since written over the thread's deadline, is
//! noticed after the swap.

use presync_sync::__host::{Among, Time};

use super::Place;
use crate::scheduler::Runnable;
use crate::scheduler::Worker;
use crate::scheduler::threads::QueueGuard;

#[cfg(not(presync_loom))]
pub(in crate::scheduler) struct HandOff<T>(crossbeam_utils::atomic::AtomicCell<Option<T>>);

/// loom cannot see inside an `AtomicCell`. A lock orders swaps in the same way.
#[cfg(presync_loom)]
pub(in crate::scheduler) struct HandOff<T>(presync_sync::__host::Lock<Option<T>>);

impl<T> HandOff<T> {
    #[inline]
    pub(in crate::scheduler) fn swap(&self, task: Option<T>) -> Option<T> {
        #[cfg(not(presync_loom))]
        return self.0.swap(task);
        #[cfg(presync_loom)]
        std::mem::replace(&mut *self.0.lock(), task)
    }
}

impl<T> Default for HandOff<T> {
    fn default() -> Self {
        Self(Default::default())
    }
}

impl<T> std::fmt::Debug for HandOff<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("HandOff")
    }
}

/// What a thread remembers of the task that it put in its cell, which may have left since.
#[derive(Clone, Copy, Debug)]
pub(in crate::scheduler) struct Handed {
    number: u64,
    pub deadline: Time,
}

impl Worker {
    /// Gives the task back if it is unlikely to be next.
    #[inline]
    pub(super) fn hand_off(&self, task: Runnable) -> Result<(), Runnable> {
        let job = task.metadata();
        if self.woken.get() > 1 || self.handed.get().is_some() || !self.leads_queue(job.urgency()) {
            return Err(task);
        }
        let deadline = Place::Thread { thread: self.index(), position: 0 }.enter(job);
        self.handed.set(Some(Handed { number: job.number(), deadline }));
        // The cell was empty.
        std::mem::forget(self.slot().hand_off.swap(Some(task)));
        Ok(())
    }

    #[inline]
    fn leads_queue(&self, deadline: Time) -> bool {
        deadline < self.slot().earliest() || self.slot().is_empty()
    }

    /// Takes the task in the cell and shows it as running, if nothing else is due this thread.
    #[inline]
    pub(in crate::scheduler) fn take_handed(&self, bar: Time) -> Option<(Runnable, Time)> {
        let (Handed { number, deadline }, slot) = (self.handed.get()?, self.slot());
        if !(deadline < bar || bar.is_never()) || !self.leads_queue(deadline) {
            return None;
        }
        self.handed.set(None);
        slot.show_running(number, deadline);
        let task = slot.hand_off.swap(None)?;
        if slot.shows_undisturbed(deadline) && task.metadata().urgency() == deadline {
            return Some((task, deadline));
        }
        slot.lock().push(self.index(), task, Among::Last);
        None
    }

    /// Locks this thread's queue, without a swap if it knows the cell to be empty.
    #[inline]
    pub(in crate::scheduler) fn queue(&self) -> QueueGuard<'_> {
        match self.handed.take() {
            Some(_) => self.slot().lock(),
            None => self.slot().lock_only(),
        }
    }

    /// The deadline of the most urgent job that this thread keeps.
    #[inline]
    pub(in crate::scheduler) fn earliest_kept(&self) -> Time {
        self.slot().earliest().min(self.handed.get().map_or(Time::NEVER, |handed| handed.deadline))
    }
}

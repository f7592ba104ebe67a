//! How a thread chooses its next task: from its own queue if it may, or else with the pool's lock.

use presync_sync::__host::{Among, LockGuard, Time};

use super::share::Share;
use super::{Kind, QueueGuard, Worker};
use crate::os::{self, Slice};
use crate::quietly::quietly;
use crate::scheduler::Runnable;
use crate::scheduler::now;
use crate::scheduler::policy::{History, Standing, Window};
use crate::scheduler::pool::State;
use crate::scheduler::queues::BURST;
use crate::scheduler::signs::Concern;
use crate::scheduler::{Origin, Pool};
use crate::trace;

/// What a thread leaves in its own queue as it starts a poll.
#[derive(Clone, Copy)]
struct Leftovers {
    jobs: bool,
    background: bool,
}

impl Worker {
    /// For a thread that counts as called. Without a task, it is idle again.
    pub(super) fn begin_spell(&self) -> Option<Runnable> {
        let now = now();
        self.slot().begin_spell(now);
        self.slot().set_core(os::current_core());
        self.slot().take_overrun();
        self.begin_window(self.window.get(), now);
        self.shared_at.set(now);
        let mut state = self.pool().lock();
        state.roster.called -= 1;
        self.exchange(state, None)
    }

    fn begin_window(&self, window: Window, now: Time) {
        self.window.set(window);
        self.window_left.set(window.0);
        self.window_began.set(now);
        self.slot().set_stamp(now);
    }

    /// Without a task, the spell has ended.
    #[inline]
    pub(super) fn choose_next(&self) -> Option<Runnable> {
        let (pool, slot, again) = (self.pool(), self.slot(), self.again.take());
        self.window_left.set(self.window_left.get() - 1);
        if (self.window_left.get() == 0 || slot.has_overrun()) && !self.end_window(again.is_some())
        {
            return self.exchange(pool.lock(), again);
        }
        let (deadline, bar) = (slot.deadline(), pool.signs.bar());
        let surplus = deadline >= bar && !bar.is_never() && pool.signs.crowded.get();
        if surplus || self.share.as_ref().is_some_and(|_| self.owes_background(deadline.min(bar))) {
            return self.exchange(pool.lock(), again);
        }
        if let Some(task) = again.as_ref().map(|task| task.metadata()) {
            let brief = self.expects_brief(task);
            // Still the most urgent, so the queue would only give it back.
            if task.urgency() == deadline
                && deadline < bar.min(self.earliest_kept())
                && brief == slot.is_brief()
            {
                slot.begin_poll(task, brief);
                return again;
            }
        }
        let kept = self.earliest_kept();
        if kept.is_never() && bar.is_never() && pool.slot(Pool::INBOX).offer.get() {
            self.steal(Pool::INBOX, 0);
        }
        let handed = if again.is_none() { self.take_handed(bar) } else { None };
        let (task, new, leftovers) = match handed {
            Some((task, new)) => {
                slot.begin_poll(task.metadata(), self.expects_brief(task.metadata()));
                (task, new, Leftovers { jobs: !slot.earliest().is_never(), background: false })
            }
            None => match self.take_queued(again, bar) {
                Some(next) => next,
                None => return self.exchange(pool.lock(), None),
            },
        };
        // Whoever queued a job meanwhile may have judged by the old deadline.
        if new != deadline && (pool.signs.crowded.get() || pool.signs.bar() < new) {
            pool.review(self.origin());
        }
        self.see_to(leftovers);
        Some(task)
    }

    /// Queues `again`, and starts the first task in this thread's queue if it clears the bar.
    #[inline]
    fn take_queued(
        &self,
        again: Option<Runnable>,
        bar: Time,
    ) -> Option<(Runnable, Time, Leftovers)> {
        let mut queue = self.queue();
        if let Some(task) = again {
            queue.push(self.index(), task, self.among.get());
        }
        let (task, deadline) = match queue.earliest() {
            earliest if earliest < bar || (earliest == bar && queue.first_keeps_turn()) => {
                (queue.pop_job()?.task, earliest)
            }
            _ if bar.is_never() => (queue.pop_background()?, Time::NEVER),
            _ => return None,
        };
        let leftovers = self.start(queue, &task, deadline);
        Some((task, deadline, leftovers))
    }

    /// Shows the others what this thread is about to poll.
    #[inline]
    fn start(&self, queue: QueueGuard<'_>, task: &Runnable, deadline: Time) -> Leftovers {
        queue.set_running(Some(task.metadata()), deadline);
        let leftovers = Leftovers { jobs: queue.jobs() > 0, background: queue.background() > 0 };
        if leftovers.background {
            queue.offer_background();
        }
        drop(queue);
        self.slot().begin_poll(task.metadata(), self.expects_brief(task.metadata()));
        leftovers
    }

    #[inline]
    fn see_to(&self, leftovers: Leftovers) {
        let pool = self.pool();
        if leftovers.jobs && (!self.slot().is_brief() || pool.signs.vacant.get()) {
            pool.share(self.index(), self.origin());
        } else if leftovers.jobs {
            pool.ask_monitor(Concern::Brief);
        }
        if leftovers.background {
            pool.note_offer(self.origin());
        }
    }

    /// Reads the clock, and does what is due every so often. Says whether the thread can be sure
    /// that it still has its place.
    #[cold]
    fn end_window(&self, polls_again: bool) -> bool {
        let (pool, slot, now) = (self.pool(), self.slot(), now());
        let overran = slot.take_overrun();
        self.begin_window(self.window.get().after(now.since(self.window_began.get())), now);
        if now.since(self.shared_at.get()) >= Window::SPAN {
            self.shared_at.set(now);
            slot.set_core(os::current_core());
            if self.window.get().is_brisk() && self.native.kind == Kind::Own {
                pool.set_slice(&self.native, Slice::Default);
            }
            let mut queue = self.queue();
            // A task that keeps going on by itself leaves no choice at which to offer the others.
            let (waiting, offers) = (queue.age(), polls_again && queue.background() > 0);
            if offers {
                queue.offer_background();
            }
            drop(queue);
            if offers {
                pool.note_offer(Origin::Brief);
            }
            if waiting {
                pool.share(self.index(), Origin::Elsewhere);
            }
            if slot.deadline().is_never() {
                self.rebalance();
            }
        }
        !overran
    }

    /// Queues `again`, and takes the most urgent task that this thread may run.
    #[inline(never)]
    fn exchange<'a>(
        &'a self,
        mut state: LockGuard<'a, State>,
        mut again: Option<Runnable>,
    ) -> Option<Runnable> {
        let (pool, slot, index) = (self.pool(), self.slot(), self.index());
        loop {
            let had_place = state.roster.standing(index) == Some(Standing::Placed);
            pool.end_pause(&mut state, index);
            if state.roster.free_places() == 0 && (!had_place || state.roster.is_overfull()) {
                pool.refresh(&mut state.roster);
            }
            let mut queue = self.queue();
            if let Some(task) = again.take() {
                queue.push(index, task, self.among.get());
            }
            if had_place && self.makes_way_for_io(&mut state) {
                drop(queue);
                self.end_spell(state);
                return None;
            }
            let (own, shared) = (queue.earliest(), state.jobs.earliest());
            let deadline = own.min(shared);
            let background = match deadline {
                Time::NEVER => queue.background() > 0 || pool.has_offers(),
                _ => had_place && self.owes_background(deadline),
            };
            let sure = had_place && !state.roster.is_overfull();
            if pool.is_stopping()
                || (deadline.is_never() && !background)
                || !(sure || state.roster.admits(deadline, Some(index)))
            {
                drop(queue);
                self.end_spell(state);
                return None;
            }
            let preempts = !had_place && state.roster.free_places() == 0;
            self.take_place(&mut state, preempts);
            if background {
                // A background task on its share keeps the late job's deadline, or it would be
                // preempted at once.
                queue.set_deadline(deadline);
                drop(queue);
                pool.unlock(state, Origin::Seeker);
                match self.take_background(deadline) {
                    Some(task) => return Some(task),
                    None => state = pool.lock(),
                }
                continue;
            }
            // Those that others can see have waited longer, unless this one keeps its turn.
            let keeps_turn = own == shared && queue.first_keeps_turn();
            let task = if own < shared || keeps_turn {
                queue.pop_job().map(|job| job.task)
            } else {
                let task = state.jobs.pop();
                if sure && !queue.first_keeps_turn() {
                    self.take_batch(&mut state, own);
                }
                task
            };
            let task = task.expect("it has the earliest deadline");
            // The task's memory is far from this core, and is not touched with the pool locked.
            queue.set_deadline(deadline);
            drop(queue);
            if state.roster.entries.len() > 1 && !(had_place && self.expects_brief(task.metadata()))
            {
                self.note_rivals(&mut state, task.metadata());
            }
            let origin = match self.origin() {
                _ if preempts => Origin::Elsewhere,
                // New jobs that come in bursts are mostly brief, and a few polls will tell.
                Origin::Elsewhere
                    if state.jobs.len() > BURST as usize
                        && History::of(task.metadata()).is_unknown() =>
                {
                    Origin::Brief
                }
                origin => origin,
            };
            pool.unlock(state, origin);
            let (was_brief, mut queue) = (slot.is_brief(), self.queue());
            self.keep_batch(&mut queue);
            let present = queue.adopt(index, task.metadata());
            let leftovers = self.start(queue, &task, present);
            // Other jobs were left to this thread's next choice, which may be far off after all.
            if present != deadline
                || (was_brief && !slot.is_brief() && !pool.signs.bar().is_never())
            {
                pool.review(self.origin());
            }
            self.see_to(leftovers);
            if preempts {
                quietly(|| trace::preempt(task.metadata(), self.number()));
            }
            return Some(task);
        }
    }

    fn take_place(&self, state: &mut State, preempts: bool) {
        self.placed.set(true);
        state.roster.stand(self.index(), Some(Standing::Placed));
        state.preemptions += u64::from(preempts);
        self.pool().ask_monitor(Concern::Stall);
    }

    /// `None` if other threads were quicker.
    fn take_background(&self, deadline: Time) -> Option<Runnable> {
        let slot = self.slot();
        if self.pool().slot(Pool::INBOX).offer.get() {
            self.steal(Pool::INBOX, 0);
        }
        let mut queue = slot.lock();
        if queue.background() == 0 {
            drop(queue);
            self.steal_any();
            queue = slot.lock();
        }
        let task = queue.pop_background()?;
        let leftovers = self.start(queue, &task, deadline);
        self.share.iter().filter(|_| !deadline.is_never()).for_each(Share::begin_turn);
        self.see_to(Leftovers { background: self.pool().has_offers(), ..leftovers });
        Some(task)
    }

    /// Gives up the place, and leaves what is in its queue to the others.
    pub(super) fn end_spell(&self, mut state: LockGuard<'_, State>) {
        let (pool, slot) = (self.pool(), self.slot());
        self.placed.set(false);
        self.end_check();
        self.queue().set_running(None, Time::NEVER);
        pool.share_all(&mut state, self.index());
        let closed = state.closed;
        match self.native.kind {
            Kind::Own => {
                state.roster.stand(self.index(), None);
                self.go_idle(state);
            }
            Kind::Io | Kind::Guest => self.return_to_tokio(state),
        }
        slot.end_spell(now());
        if pool.is_stopping() {
            // Shutdown's wake may have come just before the last poll, which used it up.
            self.shared.registry.wake_all();
        }
        if closed {
            // Shutdown did not wait for that poll.
            self.shared.drop_tasks();
        }
    }

    /// Ends the spell with a task that was chosen, and is not to be polled here after all.
    pub(super) fn give_back(
        &self,
        task: Option<Runnable>,
        among: Among,
        state: LockGuard<'_, State>,
    ) {
        if let Some(task) = task {
            self.slot().lock().push(self.index(), task, among);
        }
        self.end_spell(state);
    }
}

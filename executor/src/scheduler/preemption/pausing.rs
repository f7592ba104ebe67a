//! Carries out the [`Plan`](crate::scheduler::policy::Plan) of who has a core.

use std::sync::Arc;

use presync_sync::__host::{Critical, Job};

use super::Action;
use super::monitor::{FIRST_LOOK, FIRST_TURN};
use crate::os;
use crate::scheduler::now;
use crate::scheduler::policy::{Entry, Verdict};
use crate::scheduler::pool::{Actions, State};
use crate::scheduler::signs::Concern;
use crate::scheduler::{Origin, Pool, Worker};

impl Worker {
    /// This thread is about to poll `job` while others poll too. If it has to share a core, the
    /// monitor is to clear that once its short slice is used up. The job's history cannot rule that
    /// out: any poll may be its first long one, or may spawn another that this thread goes on to.
    pub(in crate::scheduler) fn note_rivals(&self, state: &mut State, job: &Job) {
        let (pool, history) = (self.pool(), self.expected(job));
        if !state.means.pauses {
            return;
        }
        if !history.is_brief() && state.roster.may_be_crowded() && state.roster.has_sleeper() {
            pool.ask_monitor(Concern::Blocking);
        }
        let core = self.slot().core();
        let beside = |other: &Entry| {
            other.thread != self.index()
                && other.contends()
                && !other.paused
                && pool.slot(other.thread).core() == core
        };
        if !(state.roster.is_crowded() || state.roster.entries.iter().any(beside)) {
            return;
        }
        state.means.crowded_at = now();
        if history.is_long() {
            // It clears the core itself.
            pool.monitor.look_by(state.means.crowded_at + FIRST_TURN);
        } else {
            let at = state.means.crowded_at + FIRST_LOOK;
            pool.monitor.check_by(at, !self.checked_on.replace(true));
        }
    }

    /// Gives this thread a core of its own for a poll that it knows to be long.
    pub(in crate::scheduler) fn clear_core(&self) {
        let pool = self.pool();
        if self.checked_on.get() {
            // That look could take this thread's core before it has sent its signals.
            pool.monitor.look_by(now() + FIRST_TURN);
            self.end_check();
        }
        pool.clear_core(self.index());
    }

    /// Calls off the check on this spell, if there is one.
    pub(in crate::scheduler) fn end_check(&self) {
        if self.checked_on.take() {
            self.pool().monitor.end_check();
        }
    }
}

impl Pool {
    /// `thread` is the caller.
    fn clear_core(&self, thread: usize) {
        let (mut state, mut actions) = (self.lock(), Actions::new());
        self.refresh(&mut state.roster);
        self.carry_out_plan(&mut state, Some(thread), &mut actions);
        let own = Arc::clone(state.crew.native(thread));
        let is_own_move = |action: &Action| matches!(action, Action::Move(native, _) if Arc::ptr_eq(native, &own));
        let own_move = actions.iter().position(is_own_move).map(|at| actions.remove(at));
        self.unlock_with(state, Origin::Elsewhere, &mut actions);
        if let Some(Action::Move(_, avoid)) = own_move {
            let _critical = Critical::enter();
            own.gate.move_off(&own.os, &avoid);
            self.slot(thread).set_core(os::current_core());
        }
    }

    /// Pauses, moves and resumes. The roster must be fresh.
    pub(super) fn carry_out_plan(
        &self,
        state: &mut State,
        starter: Option<usize>,
        actions: &mut Actions,
    ) {
        if !state.means.pauses {
            return;
        }
        let State { roster, means, crew, .. } = state;
        means.plan.make(roster, starter);
        let overfull = roster.is_overfull();
        for (entry, verdict) in roster.entries.iter_mut().zip(&means.plan.verdicts) {
            let native = crew.native(entry.thread);
            match verdict {
                // Whoever was to signal it may have lost its core first, even to that very poll.
                _ if entry.paused && starter.is_none() && native.gate.is_unsignalled() => {
                    actions.push(Action::Pause(Arc::clone(native)));
                }
                _ if entry.paused => {}
                // It gives up its place sooner than a signal arrives.
                Verdict::Pause if entry.brief && overfull => {}
                Verdict::Pause if native.gate.close() => {
                    entry.paused = true;
                    actions.push(Action::Pause(Arc::clone(native)));
                }
                Verdict::Move => actions.push(Action::Move(Arc::clone(native), means.plan.taken)),
                Verdict::Run | Verdict::Pause => {}
            }
        }
        if starter.is_none() && actions.iter().any(|action| matches!(action, Action::Pause(_))) {
            let running = roster.placed().filter(|entry| entry.wants_core && !entry.paused);
            actions.extend(
                running.map(|entry| Action::Lengthen(Arc::clone(crew.native(entry.thread)))),
            );
        }
    }

    /// Ends the pauses that have lost their cause. The roster must be fresh.
    pub(in crate::scheduler) fn resume_wanted(&self, state: &mut State, actions: &mut Actions) {
        let State { roster, means, crew, .. } = state;
        if !roster.entries.iter().any(|entry| entry.paused) {
            return;
        }
        means.plan.make(roster, None);
        for (entry, verdict) in roster.entries.iter_mut().zip(&means.plan.verdicts) {
            if entry.paused && (*verdict != Verdict::Pause || !means.pauses) {
                entry.paused = false;
                let native = crew.native(entry.thread);
                if native.gate.latch.begin_opening() {
                    // It is not known where the kernel will put it.
                    self.slot(entry.thread).set_core(None);
                    actions.push(Action::Resume(Arc::clone(native), means.plan.taken));
                } else if entry.core.is_some_and(|core| means.plan.taken.contains(core)) {
                    // It never reached the handler, and is still in the way.
                    actions.push(Action::Move(Arc::clone(native), means.plan.taken));
                }
            }
        }
    }

    /// `thread`, which is the caller, has ended the poll that it may have been asked to pause in.
    #[inline]
    pub(in crate::scheduler) fn end_pause(&self, state: &mut State, thread: usize) {
        if let Some(entry) = state.roster.get(thread) {
            (entry.wants_core, entry.on_turn) = (true, false);
            if std::mem::take(&mut entry.paused) {
                state.crew.native(thread).gate.latch.decline();
            }
        }
    }
}

//! Lets each paused poll run now and then once a job takes longer than usual, in case that job is
//! spinning on a lock that the poll holds.

use std::time::Duration;

use presync_sync::__host::Time;

use super::monitor::{FIRST_LOOK, FIRST_TURN};
use super::watch::Watch;
use crate::scheduler::Pool;
use crate::scheduler::now;
use crate::scheduler::policy::{Entry, Roster};
use crate::scheduler::pool::{Actions, State};

/// How long a turn lasts that is taken from a more urgent poll.
const TURN: Duration = Duration::from_micros(60);
/// The longest wait for a turn, or for a pause to end because its job is asleep.
const BETWEEN_TURNS: Duration = Duration::from_millis(1);

#[derive(Debug, Default)]
pub(super) struct Turns {
    /// A paused poll is having its turn in place of a more urgent one.
    lent: bool,
}

impl Turns {
    /// Gives the wanted polls their cores, and the paused poll that has waited longest its turn.
    pub(super) fn rotate(
        &mut self,
        pool: &Pool,
        state: &mut State,
        watches: &mut [Option<Watch>],
        actions: &mut Actions,
    ) {
        if !state.means.pauses {
            return;
        }
        let (now, ended) = (now(), std::mem::take(&mut self.lent));
        pool.refresh(&mut state.roster);
        let suspect_from = suspect_from(pool, &state.roster, now);
        let (age, entries) = (now.since(state.means.crowded_at), &mut state.roster.entries);
        entries.iter_mut().for_each(|entry| entry.on_turn = false);
        // One that has yet to reach the handler could not be steered.
        let waits = |entry: &&mut Entry| {
            entry.paused && state.crew.native(entry.thread).gate.latch.is_waited_at()
        };
        let last_turn =
            |entry: &&mut Entry| watches.get(entry.thread)?.as_ref().map(|watch| watch.last_turn);
        let next = entries.iter_mut().filter(waits).min_by_key(last_turn);
        let mut borrower = Time::DAWN;
        if let Some(entry) = next.filter(|_| !ended && age >= FIRST_TURN && suspect_from <= now) {
            (entry.on_turn, borrower) = (true, entry.deadline);
            if let Some(Some(watch)) = watches.get_mut(entry.thread) {
                watch.last_turn = now;
            }
        }
        pool.carry_out_plan(state, None, actions);
        let paused = || state.roster.entries.iter().filter(|entry| entry.paused);
        // A turn that is taken from an equal need not be given back.
        self.lent = paused().any(|entry| !entry.on_turn && entry.deadline < borrower);
        if self.lent {
            pool.monitor.look_by(now + TURN);
        } else if paused().next().is_some() {
            let wait = suspect_from.since(now).max(now.since(suspect_from));
            pool.monitor.look_by(now + wait.clamp(FIRST_LOOK, BETWEEN_TURNS));
        } else if age < BETWEEN_TURNS && state.roster.is_overfull() {
            pool.monitor.look_by(now + age.max(FIRST_LOOK));
        }
    }
}

/// When the first of the polls that others are paused for outlasts its habit. Marks those that have.
fn suspect_from(pool: &Pool, roster: &Roster, now: Time) -> Time {
    let waiting = roster.entries.iter().filter(|entry| entry.paused || entry.on_turn);
    let Some(latest) = waiting.map(|entry| entry.deadline).max() else { return Time::NEVER };
    let favoured = roster
        .entries
        .iter()
        .filter(|entry| entry.wants_core && !entry.deadline.is_never() && entry.deadline <= latest);
    let slots = favoured.filter(|entry| !entry.paused).map(|entry| pool.slot(entry.thread));
    let ends = slots.map(|slot| {
        if slot.expected_end() <= now {
            slot.suspect();
        }
        slot.expected_end()
    });
    // With no job to suspect, background polls take turns.
    ends.min().unwrap_or(Time::DAWN)
}

//! One look of the monitor: what the polls in progress are doing, and what follows from that.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use presync_sync::__host::Time;

use super::libraries::{Libraries, Progress};
use super::monitor::ALERT_LOOK;
use super::stalls::{Culprit, Stall, Stalls};
use super::turns::Turns;
use super::watch::{STUCK_AFTER, Watch};
use crate::Preemption;
use crate::host::Shared;
use crate::os::Slice;
use crate::scheduler::now;
use crate::scheduler::policy::{Entry, Standing};
use crate::scheduler::pool::{Actions, State};
use crate::scheduler::signs::Concern;
use crate::scheduler::threads::{Kind, Native};
use crate::scheduler::{Origin, Pool};

/// How long a poll is asleep before it gives up its place.
const BLOCKED_AFTER: Duration = Duration::from_micros(900);

/// What the monitor keeps from one look to the next.
#[derive(Default)]
pub(super) struct Memory {
    /// By slot.
    watches: Vec<Option<Watch>>,
    /// The roster at the start of a look. It is kept, so that a look allocates nothing.
    seen: Vec<(Entry, Arc<Native>)>,
    libraries: Libraries,
    turns: Turns,
    stalls: Stalls,
}

/// What holds for all polls at one look.
struct Look<'a> {
    pool: &'a Pool,
    now: Time,
    libraries: Progress,
}

impl Memory {
    /// Returns the core of the most urgent job, if polls are paused for it.
    pub(super) fn look(&mut self, shared: &Shared) -> Option<usize> {
        let (pool, now) = (shared.pool(), now());
        pool.review_guests(now);
        let mut state = pool.lock();
        pool.refresh(&mut state.roster);
        let contested = state.means.follows_deadlines(&state.roster);
        let native = |entry: &Entry| Arc::clone(state.crew.native(entry.thread));
        self.seen.extend(state.roster.entries.iter().map(|entry| (*entry, native(entry))));
        drop(state);

        if self.seen.iter().any(|seen| !seen.0.deadline.is_never()) {
            pool.note_job(now);
        }
        let tokio =
            shared.tokio.get().filter(|_| self.seen.iter().any(|seen| seen.1.kind == Kind::Io));
        let libraries =
            tokio.map_or(Progress::AllAsleep, |tokio| self.libraries.progress(tokio, now));
        let look = Look { pool, now, libraries };
        for (entry, native) in &self.seen {
            self.watches.resize(self.watches.len().max(entry.thread + 1), None);
            let slot = pool.slot(entry.thread);
            Watch::follow(&mut self.watches[entry.thread], entry, slot)
                .observe(native, slot, contested, now);
        }

        let (mut state, mut actions) = (pool.lock(), Actions::new());
        for (entry, native) in &self.seen {
            look.judge(
                &mut state,
                entry,
                native,
                self.watches[entry.thread].as_ref().expect("followed above"),
            );
        }
        if state.crew.visit.is_called() {
            pool.ask_monitor(Concern::Brief);
        }
        self.turns.rotate(pool, &mut state, &mut self.watches, &mut actions);
        if state.means.pauses && state.roster.has_sleeping_rival() {
            pool.ask_monitor(Concern::Blocking);
        }
        if !state.roster.entries.is_empty() {
            pool.ask_monitor(Concern::Stall);
        }
        let cleared = state.roster.cleared_core();
        pool.unlock_with(state, Origin::Elsewhere, &mut actions);

        for (entry, native) in self.seen.drain(..) {
            let watch = self.watches[entry.thread].as_mut().expect("followed above");
            look.follow_up(&entry, &native, watch)
                .into_iter()
                .for_each(|stall| self.stalls.add(stall));
        }
        if !self.stalls.report() {
            pool.ask_monitor(Concern::Stall);
        }
        cleared
    }
}

impl Look<'_> {
    /// Changes the roster by what was observed, if the thread is still in that poll.
    fn judge(&self, state: &mut State, seen: &Entry, native: &Native, watch: &Watch) {
        let (pool, thread) = (self.pool, seen.thread);
        let (slot, real_time) = (pool.slot(thread), state.means.is_real_time());
        let Some(entry) = state.roster.get(thread) else { return };
        if !std::ptr::eq(native, &**state.crew.native(thread)) {
            // Another thread has the slot by now.
            return;
        }
        let lasted =
            if entry.serial == seen.serial { watch.lasted(slot, self.now) } else { Duration::ZERO };
        let asleep =
            watch.asleep_since.filter(|_| !lasted.is_zero()).map(|since| self.now.since(since));
        entry.wants_core = asleep.is_none();
        entry.paused &= native.gate.latch.is_closed();
        // Under `Off` polls are not to overlap, and only a deadlock is worth it.
        let patience =
            if pool.config.preemption == Preemption::Off { STUCK_AFTER } else { BLOCKED_AFTER };
        let standing = match (entry.standing, self.libraries) {
            (Standing::Placed, _) if asleep >= Some(patience) => Some(Standing::Blocked),
            (Standing::Blocked, _) if asleep.is_none() => Some(Standing::Placed),
            // tokio's `block_in_place` has moved its worker to another thread.
            (Standing::LongLibrary, Progress::AllAsleep) if !entry.paused => None,
            (Standing::Library, Progress::NoneFor(time)) if time < ALERT_LOOK && !real_time => {
                Some(Standing::Library)
            }
            (Standing::Library, _) if lasted >= ALERT_LOOK => Some(Standing::LongLibrary),
            (standing, _) => Some(standing),
        };
        let urgent = !entry.deadline.is_never();
        state.roster.stand(thread, standing);
        if lasted >= ALERT_LOOK {
            slot.note_overrun();
            pool.share_all(state, thread);
        } else if slot.lock().hides_tasks() {
            pool.ask_monitor(Concern::Brief);
        }
        match standing {
            Some(Standing::Placed) if asleep == Some(Duration::ZERO) => {
                pool.monitor.look_by(self.now + patience)
            }
            // It may wake, and need a core.
            Some(Standing::Blocked) if urgent && state.roster.free_places() == 0 => {
                pool.ask_monitor(Concern::Blocking)
            }
            Some(Standing::Library) if lasted >= ALERT_LOOK => pool.ask_monitor(Concern::Brief),
            Some(_) if native.kind == Kind::Io && lasted < ALERT_LOOK => {
                pool.ask_monitor(Concern::Sockets)
            }
            _ => {}
        }
    }

    /// What needs no lock.
    fn follow_up(&self, entry: &Entry, native: &Native, watch: &mut Watch) -> Option<Stall> {
        let (pool, threshold) = (self.pool, self.pool.config.stall_threshold);
        let slot = pool.slot(entry.thread);
        let task =
            (watch.lasted(slot, self.now) >= threshold && !watch.reported).then(|| slot.describe());
        // Read after the description, which is of this poll only if that is still going on.
        let lasted = watch.lasted(slot, self.now);
        if lasted < ALERT_LOOK {
            return None;
        }
        if watch.surprised {
            pool.monitor.be_alert(self.now);
        }
        if watch.asleep_since.is_none() || native.kind == Kind::Io {
            // A thread with a short slice cannot be preempted by another with one.
            pool.set_slice(native, Slice::Default);
        }
        if native.kind == Kind::Io {
            pool.io.relieve();
            native.visited.wake();
        }
        let culprit = match (entry.standing, task, self.libraries) {
            (Standing::Placed | Standing::Blocked, Some((id, name, site)), _) => {
                Culprit::Ours { id, name, site }
            }
            (Standing::LongLibrary, Some(_), Progress::NoneFor(time))
                if time >= threshold * 3 / 4 =>
            {
                Culprit::Library(
                    Some(native.gate.library_task.swap(0, SeqCst)).filter(|&task| task != 0),
                )
            }
            (Standing::LongLibrary, None, _) if lasted >= threshold / 2 && !watch.reported => {
                // It will say which task it is in.
                native.interrupt_if_running();
                return None;
            }
            _ => return None,
        };
        watch.reported = true;
        pool.stalls.fetch_add(1, Relaxed);
        Some(Stall { culprit, worker: entry.thread - 1, lasted })
    }
}

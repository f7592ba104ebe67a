//! What the monitor finds out about one poll in progress, without any lock.

use std::time::Duration;

use presync_sync::__host::Time;

use super::monitor::ALERT_LOOK;
use crate::scheduler::policy::{Entry, Standing};
use crate::scheduler::threads::{Native, Slot};

/// Where the system does not say who sleeps, a poll this long is taken to be asleep.
pub(super) const STUCK_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub(super) struct Watch {
    /// The roster entry's serial, and the thread's count of polls.
    poll: (u64, u64),
    /// When the poll began, or a little before.
    began: Time,
    expected_brief: bool,
    /// Its thread's processor time, and when that was read.
    used: Option<(Duration, Time)>,
    pub asleep_since: Option<Time>,
    /// It is long by its own doing, and not because its core was taken away.
    pub surprised: bool,
    pub last_turn: Time,
    pub reported: bool,
}

impl Watch {
    /// Keeps `watch` if it is of the thread's present poll, and otherwise starts another.
    pub(super) fn follow<'a>(
        watch: &'a mut Option<Self>,
        entry: &Entry,
        slot: &Slot,
    ) -> &'a mut Self {
        let poll = (entry.serial, slot.polls());
        watch.take_if(|watch| watch.poll != poll);
        let watch = watch.get_or_insert(Self {
            poll,
            began: Time::DAWN,
            expected_brief: entry.brief || entry.standing == Standing::Library,
            used: None,
            asleep_since: None,
            surprised: false,
            last_turn: Time::DAWN,
            reported: false,
        });
        watch.began = slot.stamp();
        watch
    }

    /// How long the poll has lasted, or zero if it is over.
    pub(super) fn lasted(&self, slot: &Slot, now: Time) -> Duration {
        if slot.polls() == self.poll.1 { now.since(self.began) } else { Duration::ZERO }
    }

    /// Asks the kernel whether the poll is asleep, and if cores are `contested`, which it is on.
    pub(super) fn observe(&mut self, native: &Native, slot: &Slot, contested: bool, now: Time) {
        let lasted = self.lasted(slot, now);
        if (self.expected_brief && lasted < ALERT_LOOK) || native.gate.latch.is_closed() {
            self.asleep_since = None;
            return;
        }
        // The clock is cheaper to read than the state, and often enough.
        let used = native.os.clock.read();
        let ran = self
            .used
            .replace((used, now))
            .map(|(before, at)| (used.saturating_sub(before), now.since(at)));
        let busy = ran.is_some_and(|(ran, of)| ran > of / 2 && cfg!(target_os = "linux"));
        let awake = match ran {
            Some((Duration::ZERO, _)) if self.asleep_since.is_some() && !contested => false,
            _ if busy && !contested => true,
            _ => match native.os.sight() {
                Some(sighting) => {
                    slot.set_core(Some(sighting.core));
                    sighting.runnable
                }
                None => lasted < STUCK_AFTER,
            },
        };
        self.surprised = self.expected_brief && (busy || (!awake && self.asleep_since.is_some()));
        self.asleep_since = self.asleep_since.or(Some(now)).filter(|_| !awake);
    }
}

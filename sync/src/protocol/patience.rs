//! Keeps background requests that fit no gap from starving.
//!
//! A request refused for one `patience` is forced at the next release, and after two regardless.

use std::collections::BTreeSet;
use std::time::Duration;

use super::arbiter::{Arbiter, Nesting, Standing};
use super::queue::{Key, Need, Rank};
use crate::time::{Now, Time};

#[derive(Debug)]
pub(super) struct Patience {
    pub length: Duration,
    /// Refused background requests, by the time of their first refusal.
    refused: BTreeSet<(Time, Key)>,
    /// Background requests up to this arrival number have been looked at.
    pub seen_through: u64,
    /// When a claimant last released the lock.
    claimant_released: Time,
}

impl Default for Patience {
    fn default() -> Self {
        Self {
            length: Duration::from_millis(100),
            refused: BTreeSet::new(),
            seen_through: 0,
            claimant_released: Time::DAWN,
        }
    }
}

impl Patience {
    pub(super) fn next_alarm(&self) -> Time {
        self.refused.first().map_or(Time::NEVER, |first| first.0 + self.length + self.length)
    }

    pub(super) fn forget(&mut self, since: Time, key: Key) {
        self.refused.remove(&(since, key));
    }
}

impl<P: Nesting> Arbiter<P> {
    pub(crate) fn set_patience(&mut self, length: Duration) {
        self.patience.length = length;
    }

    /// Lets the longest-refused request through if its patience is over. The gap is widest after a
    /// claimant's release, so other releases count only while no claimant comes.
    pub(crate) fn released(&mut self, by_claimant: bool, now: &mut Now) {
        if by_claimant {
            self.patience.claimant_released = now.get();
        }
        let Some(&(since, key)) = self.patience.refused.first() else { return };
        if since + self.patience.length <= now.get()
            && (by_claimant || self.patience.claimant_released <= since)
        {
            self.force(key);
        }
    }

    /// Whether patience has freed this request from rule 2.
    pub(crate) fn is_forced(&self, key: Key) -> bool {
        self.queue.entry(key).need == Need::FORCED
    }

    pub(super) fn outlast_patience(&mut self, now: &mut Now) {
        while let Some(&(_, key)) =
            self.patience.refused.first().filter(|_| self.patience.next_alarm() <= now.get())
        {
            self.force(key);
        }
    }

    /// With permits free and the first background request refused, starts the clock for it and for
    /// those behind it. Each is visited once.
    pub(super) fn note_refusals(&mut self, now: &mut Now) {
        let next = |arbiter: &Self, after: u64| {
            arbiter.queue.next_within(Some((Rank::BACKGROUND, after)), Need::UNLIMITED)
        };
        if next(self, 0).is_none_or(|first| self.objection(first, now).is_none()) {
            return;
        }
        while let Some(key) = next(self, self.patience.seen_through) {
            self.patience.seen_through = key.arrival;
            let entry = self.queue.entry_mut(key);
            if entry.clock.is_never() && entry.need != Need::FORCED {
                entry.clock = now.get();
                self.patience.refused.insert((entry.clock, key));
            }
        }
    }

    /// For a request that waits again, which `note_refusals` may have passed over.
    pub(super) fn watch_again(&mut self, key: Key) {
        let entry = self.queue.entry(key);
        if entry.clock.is_never()
            && entry.need != Need::FORCED
            && self.rank(key) == Rank::BACKGROUND
        {
            self.patience.seen_through = self.patience.seen_through.min(key.arrival - 1);
        }
    }

    /// For a request whose rank changed: only background ones need patience.
    pub(super) fn restart_patience(&mut self, key: Key) {
        self.stop_patience(key);
        self.watch_again(key);
    }

    fn stop_patience(&mut self, key: Key) {
        let since = std::mem::replace(&mut self.queue.entry_mut(key).clock, Time::NEVER);
        self.patience.forget(since, key);
    }

    fn force(&mut self, key: Key) {
        self.stop_patience(key);
        let entry = self.queue.entry_mut(key);
        entry.need = Need::FORCED;
        if entry.standing == Standing::Waiting {
            self.stand(key, Standing::Waiting);
        }
    }
}

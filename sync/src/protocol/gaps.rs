//! The gaps that claims leave: how wide they get, and how often one opens.

use std::time::Duration;

use crate::time::Time;

/// The widest gap is remembered for at least this many more.
const ERA: u32 = 8;

#[derive(Debug)]
pub(super) struct Gaps {
    /// Where the present gap ends.
    pub end: Time,
    /// Where it did before a nearer claim came, whose going opens no new gap.
    end_before: Time,
    /// How many have opened.
    pub count: u32,
    opened: Time,
    /// Between the last two openings.
    pub interval: Duration,
    /// In the present era and the one before.
    widest: [Duration; 2],
}

impl Default for Gaps {
    fn default() -> Self {
        Self {
            end: Time::DAWN,
            end_before: Time::DAWN,
            count: 0,
            opened: Time::DAWN,
            interval: Duration::ZERO,
            widest: [Duration::ZERO; 2],
        }
    }
}

impl Gaps {
    /// The lock is free until `end`. Says whether that is a new gap.
    pub(super) fn observe(&mut self, end: Time, now: Time) -> bool {
        let opens = end > self.end && end != self.end_before;
        if end < self.end {
            self.end_before = self.end;
        }
        self.end = end;
        if opens {
            self.interval = if self.count == 0 { Duration::ZERO } else { now.since(self.opened) };
            (self.count, self.opened) = (self.count.wrapping_add(1), now);
            if self.count % ERA == 0 {
                self.widest = [Duration::ZERO, self.widest[0]];
            }
        }
        self.widest[0] = self.widest[0].max(end.since(now));
        opens
    }

    pub(super) fn widest(&self) -> Duration {
        self.widest[0].max(self.widest[1])
    }

    /// Whether what is left of the present gap is about as wide as any.
    pub(super) fn is_at_widest(&self, now: Time) -> bool {
        self.end.since(now) >= self.widest() - self.widest() / 8
    }

    /// Until when another can be expected to open.
    pub(super) fn expected_until(&self) -> Time {
        self.opened + self.interval + self.interval
    }
}

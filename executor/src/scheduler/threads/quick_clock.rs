//! The time on a polling thread, at a third of the cost of the system's clock.
//!
//! It reads the system's clock once in each [`SCAN`], and adds the processor's cycle counter in
//! between. It is right to about a microsecond, and if that counter jumps, to within a scan.

use std::cell::Cell;

use presync_sync::__host::{Clock, Time};

use crate::os;
use crate::scheduler::constants::{SCAN, SLOW_LOOK};

/// Nanoseconds for each cycle are kept with this many binary places.
const FRACTION: u32 = 20;

#[derive(Default)]
pub(super) struct QuickClock {
    /// The cycles and the nanoseconds at the latest reading of the system's clock.
    read: Cell<(u64, i64)>,
    /// The same, when the rate was last worked out.
    calibrated: Cell<Option<(u64, i64)>>,
    rate: Cell<u64>,
    /// How many cycles a reading lasts for. Zero until the rate is known.
    lasts: Cell<u64>,
}

impl QuickClock {
    #[inline]
    pub(super) fn now(&self, clock: &Clock) -> Time {
        let ((cycles, nanos), rate) = (self.read.get(), self.rate.get());
        match os::cycles().map(|now| now.wrapping_sub(cycles)) {
            Some(passed) if passed < self.lasts.get() => {
                Time::from_nanos(nanos + ((passed * rate) >> FRACTION) as i64)
            }
            Some(_) => self.read(clock),
            None => clock.now(),
        }
    }

    #[inline(never)]
    fn read(&self, clock: &Clock) -> Time {
        let (before, now, cycles) = (os::cycles(), clock.now(), os::cycles().unwrap_or(0));
        // An interrupt has come between the two readings, which therefore do not belong together.
        if self.lasts.get() > 0 && cycles.wrapping_sub(before.unwrap_or(0)) > self.lasts.get() / 32
        {
            return now;
        }
        self.read.set((cycles, now.nanos()));
        let (old_cycles, old_nanos) = self.calibrated.get().unwrap_or(self.read.get());
        let passed = now.since(Time::from_nanos(old_nanos));
        if passed >= SLOW_LOOK {
            let rate = (passed.as_nanos() << FRACTION)
                .checked_div(cycles.wrapping_sub(old_cycles).into())
                .and_then(|rate| u64::try_from(rate).ok());
            self.rate.set(rate.unwrap_or(0));
            let lasts = ((SCAN.as_nanos() as u64) << FRACTION).checked_div(self.rate.get());
            self.lasts.set(lasts.unwrap_or(0));
        }
        if passed >= SLOW_LOOK || passed.is_zero() {
            self.calibrated.set(Some(self.read.get()));
        }
        now
    }
}

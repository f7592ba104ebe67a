//! What one lock has learned about those who ask for it: how long they keep it, and how long they
//! have been refused.

use std::time::Duration;

use super::Wait;
use crate::sys::Site;
use crate::time::Time;

/// A call site, as one kind of task uses it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Caller {
    pub site: Site,
    /// Where the task was spawned.
    pub kind: Option<Site>,
}

/// What a measurement is of.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Extent {
    Hold,
    /// From the grant to the last unlock of a nest that outlives it.
    Nest,
}

/// Grows only with the number of call sites and spawn sites in the program.
#[derive(Debug, Default)]
pub(crate) struct Callers(Vec<Known>);

#[derive(Debug)]
struct Known {
    caller: Caller,
    /// The one task whose holds these are, or `None` if they are of several.
    task: Option<u64>,
    /// By [`Extent`].
    peaks: [Peak; 2],
    /// That of a request which gave up.
    wait: Option<Wait>,
}

/// The longest of the present era and the one before.
#[derive(Clone, Copy, Debug, Default)]
struct Peak {
    longest: [Duration; 2],
    era_began: Option<Time>,
    samples: u32,
    /// The last peak to have been forgotten, and how often such a one has come back.
    forgotten: Duration,
    returns: u32,
}

/// An era has at least this many samples, and lasts at least this long. Each return of a forgotten
/// peak makes both four times as much, so a one-off soon passes and a rare habit is kept.
const ERA_SAMPLES: u32 = 128;
const ERA: Duration = Duration::from_secs(1);
const MOST_RETURNS: u32 = 6;

impl Peak {
    fn get(&self) -> Duration {
        self.longest[0].max(self.longest[1])
    }

    fn record(&mut self, length: Duration, now: Time) {
        if length > self.get().saturating_mul(2) && self.forgotten > self.get().saturating_mul(2) {
            (self.returns, self.forgotten) = ((self.returns + 1).min(MOST_RETURNS), Duration::ZERO);
        }
        let (began, scale) = (*self.era_began.get_or_insert(now), 1 << (2 * self.returns));
        if self.samples >= ERA_SAMPLES * scale && now >= began + ERA * scale {
            let [latest, old] = self.longest;
            self.forgotten = self.forgotten.max(old);
            (self.longest, self.era_began, self.samples) = ([Duration::ZERO, latest], Some(now), 0);
        }
        self.longest[0] = self.longest[0].max(length);
        self.samples = self.samples.saturating_add(1);
    }
}

impl Callers {
    pub(crate) fn clear(&mut self) {
        self.0.clear();
    }

    fn find(&self, caller: Caller) -> Option<usize> {
        self.0.iter().position(|known| known.caller.is(caller))
    }

    fn entry(&mut self, caller: Caller, task: u64) -> &mut Known {
        let at = self.find(caller).unwrap_or_else(|| {
            self.0.push(Known { caller, task: Some(task), peaks: Default::default(), wait: None });
            self.0.len() - 1
        });
        &mut self.0[at]
    }

    /// Notes a declared or measured length.
    pub(crate) fn record(
        &mut self,
        caller: Caller,
        task: u64,
        extent: Extent,
        length: Duration,
        now: Time,
    ) {
        let known = self.entry(caller, task);
        known.task = known.task.filter(|&only| only == task);
        known.peaks[extent as usize].record(length, now);
    }

    /// Starts a caller afresh, so that an outlier shuts it out for one patience at most.
    pub(crate) fn forget(&mut self, caller: Caller, extent: Extent) {
        if let Some(at) = self.find(caller) {
            self.0[at].peaks[extent as usize] = Peak::default();
        }
    }

    pub(crate) fn expected(&self, caller: Caller, extent: Extent) -> Duration {
        self.find(caller).map_or(Duration::ZERO, |at| self.0[at].peaks[extent as usize].get())
    }

    /// The paper's LPB, and the default tolerance: the longest hold known from other tasks.
    pub(crate) fn longest_by_others(&self, task: u64) -> Duration {
        let others = self.0.iter().filter(|known| known.task != Some(task));
        others.map(|known| known.peaks[Extent::Hold as usize].get()).max().unwrap_or_default()
    }

    /// Keeps a cancelled request's patience for its caller's next.
    pub(crate) fn keep_wait(&mut self, caller: Caller, task: u64, wait: Wait) {
        let kept = &mut self.entry(caller, task).wait;
        *kept = Some(kept.map_or(wait, |kept| kept.min(wait)));
    }

    pub(crate) fn take_wait(&mut self, caller: Caller) -> Option<Wait> {
        self.find(caller).and_then(|at| self.0[at].wait.take())
    }
}

impl Caller {
    pub(crate) fn is(self, other: Self) -> bool {
        // Inlining can give one site several addresses.
        let same = |a: Site, b: Site| std::ptr::eq(a, b) || (a.line() == b.line() && a == b);
        same(self.site, other.site)
            && match (self.kind, other.kind) {
                (Some(a), Some(b)) => same(a, b),
                (a, b) => a.is_none() && b.is_none(),
            }
    }
}

#[cfg(all(test, not(presync_loom)))]
mod tests {
    use super::*;

    /// Holds come every 5 ms, and one in `every` is long. Returns how many long ones of 20 surprise.
    fn surprises(every: u32) -> usize {
        let (mut peak, long) = (Peak::default(), Duration::from_millis(6));
        let mut surprised = 0;
        for hold in 0..20 * every {
            let length = if hold % every == 0 { long } else { long / 100 };
            surprised += usize::from(length == long && peak.get() < long);
            peak.record(length, Time::from_nanos(i64::from(hold) * 5_000_000));
        }
        surprised
    }

    #[test]
    fn a_rare_habit_is_kept_after_a_few_surprises() {
        assert_eq!([20, 500, 5000].map(surprises), [1, 2, 4]);
    }

    #[test]
    fn a_one_off_is_forgotten_within_two_eras() {
        let mut peak = Peak::default();
        peak.record(Duration::from_millis(6), Time::from_nanos(0));
        (1..=400).for_each(|hold| peak.record(Duration::ZERO, Time::from_nanos(hold * 5_000_000)));
        assert_eq!(peak.get(), Duration::ZERO);
    }
}

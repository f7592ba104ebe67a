//! What one lock has learned about how long each call site keeps it.

use std::time::Duration;

use crate::job::TaskId;
use crate::sys::Site;
use crate::time::Time;

/// How many holds of a site count as recent...
const RECENT_HOLDS: usize = 8;
/// ...and for how long. The latest hold always counts.
const RECENT_FOR: Duration = Duration::from_secs(1);

/// Grows only with the number of call sites in the program.
#[derive(Debug, Default)]
pub(crate) struct Holds(Vec<SiteHolds>);

#[derive(Debug)]
struct SiteHolds {
    site: Site,
    /// The latest first.
    recent: [Option<Sample>; RECENT_HOLDS],
}

#[derive(Clone, Copy, Debug)]
struct Sample {
    hold: Duration,
    at: Time,
    task: TaskId,
}

impl Holds {
    /// Notes a declared or measured hold.
    pub(crate) fn record(&mut self, site: Site, task: TaskId, hold: Duration, now: Time) {
        let at = self.0.iter().position(|known| same(known.site, site)).unwrap_or_else(|| {
            self.0.push(SiteHolds { site, recent: [None; RECENT_HOLDS] });
            self.0.len() - 1
        });
        let recent = &mut self.0[at].recent;
        recent.rotate_right(1);
        recent[0] = Some(Sample { hold, at: now, task });
    }

    /// Starts a site afresh, so that an outlier shuts it out for one patience at most.
    pub(crate) fn forget(&mut self, site: Site) {
        self.0.retain(|known| !same(known.site, site));
    }

    /// The hold assumed for a request that declares none.
    pub(crate) fn expected(&self, site: Site, now: Time) -> Duration {
        let known = self.0.iter().filter(|known| same(known.site, site));
        longest(known.flat_map(|known| known.samples(now)))
    }

    /// The paper's LPB, and the default tolerance: the longest hold known from other tasks.
    pub(crate) fn longest_by_others(&self, task: TaskId, now: Time) -> Duration {
        let samples = self.0.iter().flat_map(|known| known.samples(now));
        longest(samples.filter(|sample| sample.task != task))
    }
}

impl SiteHolds {
    fn samples(&self, now: Time) -> impl Iterator<Item = &Sample> {
        let fresh =
            move |(age, sample): &(usize, &Sample)| *age == 0 || now < sample.at + RECENT_FOR;
        self.recent.iter().flatten().enumerate().filter(fresh).map(|(_, sample)| sample)
    }
}

fn longest<'a>(samples: impl Iterator<Item = &'a Sample>) -> Duration {
    samples.map(|sample| sample.hold).max().unwrap_or_default()
}

/// Inlining can give one site several addresses.
fn same(a: Site, b: Site) -> bool {
    std::ptr::eq(a, b) || a == b
}

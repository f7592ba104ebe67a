//! Keeps a repeated warning from flooding the log.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::time::Duration;

use crate::sys::Lock;
use crate::time::{Time, now};

/// Each kind of warning from each source is given this often...
const BURST: u32 = 10;
/// ...in this long.
const WINDOW: Duration = Duration::from_secs(1);
/// Further sources share one allowance.
const MAX_SOURCES: usize = 1024;

struct Allowance {
    since: Time,
    given: u32,
    suppressed: u64,
}

impl Allowance {
    /// A simulated clock may stand before the time of an earlier warning.
    fn is_over(&self, now: Time) -> bool {
        now < self.since || self.since + WINDOW <= now
    }
}

#[cfg(not(presync_loom))]
static ALLOWANCES: crate::sys::PerProcess<Lock<BTreeMap<u64, Allowance>>> =
    crate::sys::PerProcess::new(Lock::default);
#[cfg(presync_loom)]
loom::lazy_static!(static ref ALLOWANCES: Lock<BTreeMap<u64, Allowance>> = Lock::default(););

/// If the warning is to be given: how many like it were suppressed since the last.
pub fn admit(source: impl Hash) -> Option<u64> {
    let mut key = BuildHasherDefault::<DefaultHasher>::default().hash_one(source);
    let now = now();
    let mut allowances = ALLOWANCES.lock();
    if allowances.len() >= MAX_SOURCES && !allowances.contains_key(&key) {
        // One eviction a call keeps this short, and makes room over time.
        let victim = allowances.range(key..).next().filter(|(_, old)| old.is_over(now));
        match victim.map(|(key, _)| *key) {
            Some(victim) => _ = allowances.remove(&victim),
            None => key = 0,
        }
    }
    let allowance =
        allowances.entry(key).or_insert(Allowance { since: now, given: 0, suppressed: 0 });
    if allowance.is_over(now) {
        (allowance.since, allowance.given) = (now, 0);
    }
    if allowance.given == BURST {
        allowance.suppressed += 1;
        return None;
    }
    allowance.given += 1;
    Some(std::mem::take(&mut allowance.suppressed))
}

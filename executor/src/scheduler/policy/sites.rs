//! What a new task's first poll is likely to be, going by the others that were spawned at its site.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use presync_sync::__host::Site;

use super::History;

const ENTRIES: usize = 64;

/// The histories of sites whose first polls have lately been long, each beside a hash of its site.
/// They are hints, so one that is lost to a race or to another site does no harm.
#[derive(Debug)]
pub(crate) struct Sites([AtomicU64; ENTRIES]);

impl Default for Sites {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; ENTRIES])
    }
}

impl Sites {
    #[inline]
    fn find(&self, site: Site) -> (&AtomicU64, u32, Option<History>) {
        let address = std::ptr::from_ref(site).addr() as u64;
        let hash = (address.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> 32) as u32;
        let entry = &self.0[hash as usize % ENTRIES];
        let word = entry.load(Relaxed);
        (entry, hash, ((word >> 32) as u32 == hash).then(|| History::from_bits(word as u32)))
    }

    #[inline]
    pub(crate) fn if_long(&self, site: Site) -> Option<History> {
        self.find(site).2.filter(|history| history.is_long())
    }

    /// A site starts as brief, so that one poll that lost its core is no habit.
    pub(crate) fn learn(&self, site: Site, add_poll: impl FnOnce(History) -> History) {
        let (entry, hash, old) = self.find(site);
        let new = add_poll(old.unwrap_or(History::BRIEF));
        if new.has_long_poll() {
            entry.store(u64::from(hash) << 32 | u64::from(new.bits()), Relaxed);
        } else if old.is_some() {
            entry.store(0, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::panic::Location;
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_site_is_long_while_its_own_first_polls_are() {
        let (sites, site, other) = (Sites::default(), Location::caller(), Location::caller());
        let poll = |site, micros| {
            sites.learn(site, |history| history.after(Duration::from_micros(micros)));
            sites.if_long(site).is_some()
        };
        assert_eq!([2000, 2000].map(|micros| poll(site, micros)), [false, true]);
        assert!(!poll(other, 1) && sites.if_long(site).is_some());
        assert_eq!([1; 7].map(|micros| poll(site, micros))[5..], [true, false]);
    }
}

//! The plain queue's offers, which a woken request takes without the internal lock.
//!
//! The word is a turn, and a bit for each of the 32 from there on. A turn names one request for as
//! long as any is in the queue.
//!
//! | A request's bit | Meaning | Left by |
//! |---|---|---|
//! | clear, never set | It waits, or its offer found no room here. | `publish`, with the state locked |
//! | set | It has an offer. | `take`, or `withdraw_all` with the state locked |
//! | clear again | It holds the permits, or is moving to the protocol's queue. | |
//!
//! Publishing is `Release` and taking is `Acquire`, for the guarded data.

use crate::sys::atomic::AtomicU64;
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};

#[derive(Debug, Default)]
pub(super) struct Offers(AtomicU64);

/// The offers at one moment.
#[derive(Clone, Copy)]
pub(super) struct Untaken(u64);

impl Untaken {
    #[inline]
    fn bit(self, turn: u32) -> u64 {
        1u32.checked_shl(turn.wrapping_sub((self.0 >> 32) as u32)).unwrap_or(0).into()
    }

    #[inline]
    pub(super) fn has(self, turn: u32) -> bool {
        self.0 & self.bit(turn) != 0
    }
}

impl Offers {
    /// Turns are published in order. Says whether there was room for this one.
    #[inline]
    pub(super) fn publish(&self, turn: u32) -> bool {
        if self.0.load(Relaxed) as u32 == 0 {
            // With nothing to take, nobody else writes.
            self.0.store(u64::from(turn) << 32 | 1, Release);
            return true;
        }
        let add = |word: u64| {
            let taken = (word as u32).trailing_zeros().min(turn - (word >> 32) as u32);
            let moved =
                Untaken(((word >> 32) + u64::from(taken)) << 32 | (word as u32 as u64) >> taken);
            (moved.bit(turn) != 0).then(|| moved.0 | moved.bit(turn))
        };
        self.0.fetch_update(Release, Relaxed, add).is_ok()
    }

    #[inline]
    pub(super) fn take(&self, turn: u32) -> bool {
        let take = |word: u64| Untaken(word).has(turn).then(|| word - Untaken(word).bit(turn));
        self.0.fetch_update(Acquire, Relaxed, take).is_ok()
    }

    pub(super) fn peek(&self) -> Untaken {
        Untaken(self.0.load(Relaxed))
    }

    pub(super) fn withdraw_all(&self) -> Untaken {
        Untaken(self.0.swap(0, Relaxed))
    }
}

#[cfg(all(test, not(presync_loom)))]
mod tests {
    use super::*;

    #[test]
    fn each_published_offer_is_taken_once_however_the_window_moves() {
        let (offers, mut out) = (Offers::default(), Vec::new());
        for turn in (0..3000u32).filter(|turn| turn % 7 != 0) {
            assert!(!offers.take(turn));
            let room = out.first().is_none_or(|first| turn - first < 32);
            assert_eq!(offers.publish(turn), room);
            out.extend(room.then_some(turn));
            for _ in 0..(turn * turn / 50 % 3).min(out.len() as u32) {
                let taken = out.remove(turn as usize * 31 % out.len());
                assert!(offers.take(taken) && !offers.take(taken));
            }
        }
    }
}

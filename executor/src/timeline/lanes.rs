//! Spreads slices that overlap in time over tracks side by side.

use std::collections::BTreeSet;

/// A group's lanes: when each one's last slice ends, and its number.
#[derive(Debug, Default)]
pub(super) struct Lanes(BTreeSet<(i64, usize)>);

impl Lanes {
    /// The lane for a slice. It is a new one only if the slice would overlap on all the others.
    pub(super) fn place(&mut self, from: i64, to: i64) -> usize {
        let tightest = self.0.range(..=(from, usize::MAX)).next_back().copied();
        let lane = tightest.map_or(self.0.len(), |free| {
            self.0.remove(&free);
            free.1
        });
        self.0.insert((to, lane));
        lane
    }
}

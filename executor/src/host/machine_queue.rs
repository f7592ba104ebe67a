//! The simulator's run queue. Unlike the real ones, it can be read in order.

use std::collections::BTreeMap;

use presync_sync::__host::Among;

/// An entry's key and turn. Turns are not reused, so a stale place finds nothing.
pub(super) type Place<K> = (K, i64);

#[derive(Debug)]
pub(super) struct Queue<K> {
    tasks: BTreeMap<Place<K>, u64>,
    turns: i64,
}

impl<K: Copy + Ord> Queue<K> {
    pub(super) fn new() -> Self {
        Self { tasks: BTreeMap::new(), turns: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.tasks.len()
    }

    pub(super) fn insert(&mut self, key: K, among: Among, task: u64) -> Place<K> {
        let place = (key, among.turn(&mut self.turns));
        self.tasks.insert(place, task);
        place
    }

    pub(super) fn remove(&mut self, place: Place<K>) {
        self.tasks.remove(&place);
    }

    pub(super) fn pop(&mut self) -> Option<u64> {
        self.tasks.pop_first().map(|(_, task)| task)
    }

    /// In order.
    pub(super) fn values(&self) -> impl Iterator<Item = &u64> {
        self.tasks.values()
    }
}

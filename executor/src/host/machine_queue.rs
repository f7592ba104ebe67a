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

    /// Gives an entry another key. It keeps its turn.
    pub(super) fn rekey(&mut self, place: Place<K>, key: K) -> Place<K> {
        let task = self.tasks.remove(&place).expect("it is queued");
        self.tasks.insert((key, place.1), task);
        (key, place.1)
    }

    pub(super) fn remove(&mut self, place: Place<K>) {
        self.tasks.remove(&place);
    }

    pub(super) fn pop(&mut self) -> Option<u64> {
        self.tasks.pop_first().map(|(_, task)| task)
    }

    /// In order, from the first whose key is at least `key`.
    pub(super) fn values_from(&self, key: K) -> impl Iterator<Item = &u64> {
        self.tasks.range((key, i64::MIN)..).map(|(_, task)| task)
    }

    /// In order.
    pub(super) fn values(&self) -> impl Iterator<Item = &u64> {
        self.tasks.values()
    }
}

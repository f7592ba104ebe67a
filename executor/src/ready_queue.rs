//! The run queue's order: least key first, and first in, first out among equals.

use std::collections::BTreeMap;

/// Where a task goes among those with its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Among {
    /// It stepped aside for a more urgent job, and keeps its turn.
    First,
    Last,
}

/// An entry's key and turn. Turns are not reused, so a stale place finds nothing.
pub(crate) type Place<K> = (K, i64);

/// Every operation takes O(log n).
#[derive(Debug)]
pub(crate) struct ReadyQueue<K, T> {
    entries: BTreeMap<Place<K>, T>,
    turns: i64,
}

impl<K: Copy + Ord, T> ReadyQueue<K, T> {
    pub(crate) fn new() -> Self {
        Self { entries: BTreeMap::new(), turns: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// A place for [`ReadyQueue::insert`].
    #[inline]
    pub(crate) fn reserve(&mut self, key: K, among: Among) -> Place<K> {
        self.turns += 1;
        (key, if among == Among::Last { self.turns } else { -self.turns })
    }

    #[inline]
    pub(crate) fn insert(&mut self, place: Place<K>, value: T) {
        self.entries.insert(place, value);
    }

    pub(crate) fn remove(&mut self, place: Place<K>) -> Option<T> {
        self.entries.remove(&place)
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<Place<K>> {
        self.entries.first_key_value().map(|(place, _)| *place)
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<(K, T)> {
        self.entries.pop_first().map(|((key, _), value)| (key, value))
    }

    /// In order.
    pub(crate) fn values(&self) -> impl Iterator<Item = &T> {
        self.entries.values()
    }
}

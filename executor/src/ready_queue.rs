//! The run queue's order: least key first, and first in, first out among equals.

use std::collections::{BTreeMap, VecDeque};

/// Where a task goes among those with its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Among {
    /// It stepped aside for a more urgent job, and keeps its turn.
    First,
    Last,
}

/// An entry's key and turn. Turns are not reused, so a stale place finds nothing.
pub(crate) type Place<K> = (K, i64);

/// Operations take O(log n), amortised. Deadlines mostly arrive in order, and then take O(1).
#[derive(Debug)]
pub(crate) struct ReadyQueue<K, T> {
    /// Entries that went before or after all others here. Removals leave gaps, but not at the ends.
    run: VecDeque<(Place<K>, Option<T>)>,
    gaps: usize,
    others: BTreeMap<Place<K>, T>,
    turns: i64,
}

impl<K: Copy + Ord, T> ReadyQueue<K, T> {
    pub(crate) fn new() -> Self {
        Self { run: VecDeque::new(), gaps: 0, others: BTreeMap::new(), turns: 0 }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.run.len() - self.gaps + self.others.len()
    }

    /// A place for [`ReadyQueue::insert`].
    #[inline]
    pub(crate) fn reserve(&mut self, key: K, among: Among) -> Place<K> {
        self.turns += 1;
        (key, if among == Among::Last { self.turns } else { -self.turns })
    }

    #[inline]
    pub(crate) fn insert(&mut self, place: Place<K>, value: T) {
        if self.run.back().is_none_or(|last| last.0 < place) {
            self.run.push_back((place, Some(value)));
        } else if place < self.run[0].0 {
            self.run.push_front((place, Some(value)));
        } else {
            self.others.insert(place, value);
        }
    }

    pub(crate) fn remove(&mut self, place: Place<K>) -> Option<T> {
        let Ok(at) = self.run.binary_search_by(|entry| entry.0.cmp(&place)) else {
            return self.others.remove(&place);
        };
        let value = self.run[at].1.take()?;
        self.gaps += 1;
        self.close_gaps();
        Some(value)
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<Place<K>> {
        let first = self.run.front().map(|entry| entry.0);
        if self.others.is_empty() {
            first
        } else {
            first.into_iter().chain(self.others.keys().next().copied()).min()
        }
    }

    #[inline]
    pub(crate) fn pop(&mut self) -> Option<(K, T)> {
        if !self.others.is_empty() && self.first() != self.run.front().map(|entry| entry.0) {
            return self.others.pop_first().map(|((key, _), value)| (key, value));
        }
        let ((key, _), value) = self.run.pop_front()?;
        if self.gaps > 0 {
            self.close_gaps();
        }
        value.map(|value| (key, value))
    }

    fn close_gaps(&mut self) {
        let before = self.run.len();
        while self.run.front().is_some_and(|entry| entry.1.is_none()) {
            self.run.pop_front();
        }
        while self.run.back().is_some_and(|entry| entry.1.is_none()) {
            self.run.pop_back();
        }
        self.gaps -= before - self.run.len();
        if self.gaps > self.run.len() / 2 {
            self.run.retain(|entry| entry.1.is_some());
            self.gaps = 0;
        }
    }

    /// In order.
    pub(crate) fn values(&self) -> impl Iterator<Item = &T> {
        let mut run =
            self.run.iter().filter_map(|(place, value)| Some((place, value.as_ref()?))).peekable();
        let mut others = self.others.iter().peekable();
        std::iter::from_fn(move || {
            let other_first =
                others.next_if(|other| run.peek().is_none_or(|next| other.0 < next.0));
            other_first.or_else(|| run.next()).map(|(_, value)| value)
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn agrees_with_a_sorted_map(ops in prop::collection::vec((0..6u8, 0..12u8, any::<usize>()), 0..150)) {
            let (mut queue, mut model, mut issued) = (ReadyQueue::new(), BTreeMap::new(), vec![(0, 0)]);
            for (op, key, pick) in ops {
                match op {
                    0 => prop_assert_eq!(queue.pop(), model.pop_first().map(|((key, _), value)| (key, value))),
                    1 | 2 => {
                        let place = issued[pick % issued.len()];
                        prop_assert_eq!(queue.remove(place), model.remove(&place));
                    }
                    _ => {
                        let place = queue.reserve(key, if op == 3 { Among::First } else { Among::Last });
                        queue.insert(place, pick);
                        model.insert(place, pick);
                        issued.push(place);
                    }
                }
                prop_assert_eq!((queue.len(), queue.first()), (model.len(), model.keys().next().copied()));
                prop_assert!(queue.values().eq(model.values()));
            }
        }
    }
}

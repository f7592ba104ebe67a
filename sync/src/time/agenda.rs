//! Values in order of time, and first in, first out among equals: timers, and ready jobs.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use slab::Slab;

use super::Time;

/// Where a value goes among those with its time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Among {
    /// A task that stepped aside for a more urgent job keeps its turn.
    First,
    /// Behind them.
    Last,
}

impl Among {
    /// A number that sorts as this says against all that `issued` has given before.
    #[inline]
    pub fn turn(self, issued: &mut i64) -> i64 {
        *issued += 1;
        if self == Self::Last { *issued } else { -*issued }
    }
}

/// Names an entry. Turns are not reused, so a stale ticket finds nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket {
    /// The entry's time.
    pub time: Time,
    /// Its position among the entries with that time.
    pub turn: i64,
    /// Where its value is kept.
    pub slot: usize,
}

/// Operations take O(log n), amortised, and O(1) for times that arrive in order. Unlike a tree, it
/// allocates only to grow.
#[derive(Debug)]
pub struct Agenda<T> {
    values: Slab<(Ticket, T)>,
    // A removed entry's ticket stays in these two until it reaches the front, or they are swept.
    in_order: VecDeque<Ticket>,
    others: BinaryHeap<Reverse<Ticket>>,
    turns: i64,
}

impl<T> Default for Agenda<T> {
    fn default() -> Self {
        Self { values: Slab::new(), in_order: VecDeque::new(), others: BinaryHeap::new(), turns: 0 }
    }
}

impl<T> Agenda<T> {
    /// How many entries it has.
    #[inline]
    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// Whether it has none.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// The slot that the next entry will have.
    #[inline]
    pub fn next_slot(&self) -> usize {
        self.values.vacant_key()
    }

    /// Adds an entry.
    #[inline]
    pub fn insert(&mut self, time: Time, among: Among, value: T) -> Ticket {
        let turn = among.turn(&mut self.turns);
        self.insert_in_turn(time, turn, value)
    }

    /// Adds an entry with a turn of the caller's, which no entry that was removed may have had.
    #[inline]
    pub fn insert_in_turn(&mut self, time: Time, turn: i64, value: T) -> Ticket {
        let ticket = Ticket { time, turn, slot: self.next_slot() };
        self.values.insert((ticket, value));
        if self.in_order.back().is_none_or(|last| *last < ticket) {
            self.in_order.push_back(ticket);
        } else if ticket < self.in_order[0] {
            self.in_order.push_front(ticket);
        } else {
            self.others.push(Reverse(ticket));
        }
        ticket
    }

    /// The entry in a slot.
    pub fn in_slot(&self, slot: usize) -> Option<&(Ticket, T)> {
        self.values.get(slot)
    }

    /// The earliest entry.
    #[inline]
    pub fn first(&self) -> Option<Ticket> {
        match (self.in_order.front(), self.others.peek()) {
            (Some(&one), Some(&Reverse(other))) => Some(one.min(other)),
            (one, other) => one.or(other.map(|other| &other.0)).copied(),
        }
    }

    /// When the earliest entry is, or never.
    #[inline]
    pub fn earliest(&self) -> Time {
        self.first().map_or(Time::NEVER, |first| first.time)
    }

    /// Takes out the earliest entry.
    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        let first = self.first()?;
        if self.in_order.front() == Some(&first) {
            self.in_order.pop_front();
        } else {
            self.others.pop();
        }
        let value = self.values.remove(first.slot).1;
        if self.tickets() > self.len() {
            self.drop_stale_tickets();
        }
        Some(value)
    }

    /// Takes out an entry, if it is still there.
    pub fn remove(&mut self, ticket: Ticket) -> Option<T> {
        self.values.get(ticket.slot).filter(|entry| entry.0 == ticket)?;
        let value = self.values.remove(ticket.slot).1;
        self.drop_stale_tickets();
        Some(value)
    }

    #[inline]
    fn tickets(&self) -> usize {
        self.in_order.len() + self.others.len()
    }

    fn drop_stale_tickets(&mut self) {
        let mostly_stale = self.tickets() > 2 * self.len() + 2;
        let Self { values, in_order, others, .. } = self;
        let live =
            |ticket: &Ticket| values.get(ticket.slot).is_some_and(|entry| entry.0 == *ticket);
        if mostly_stale {
            in_order.retain(live);
            others.retain(|ticket| live(&ticket.0));
        }
        while in_order.front().is_some_and(|ticket| !live(ticket)) {
            in_order.pop_front();
        }
        while others.peek().is_some_and(|ticket| !live(&ticket.0)) {
            others.pop();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn agrees_with_a_sorted_map(ops in prop::collection::vec((0..6u8, 0..12i64, any::<usize>()), 0..150)) {
            let (mut agenda, mut model, mut issued) = (Agenda::default(), BTreeMap::new(), Vec::new());
            for (op, time, pick) in ops {
                match op {
                    0 => prop_assert_eq!(agenda.pop(), model.pop_first().map(|(_, value)| value)),
                    1 | 2 if !issued.is_empty() => {
                        let ticket = issued[pick % issued.len()];
                        prop_assert_eq!(agenda.remove(ticket), model.remove(&ticket));
                    }
                    _ => {
                        let among = if op == 3 { Among::First } else { Among::Last };
                        issued.push(agenda.insert(Time::from_nanos(time), among, pick));
                        model.insert(issued[issued.len() - 1], pick);
                    }
                }
                prop_assert_eq!((agenda.len(), agenda.first()), (model.len(), model.keys().next().copied()));
            }
        }
    }
}

//! The requests and claims on one lock, in order of urgency and then arrival.
//!
//! A treap in a slab. Each node keeps the least need and horizon of its subtree, so that "the next
//! request that fits" and "the tightest more urgent claim" take O(log n). Until one of those is asked
//! for, or an entry goes into the middle, the nodes are only a linked list, with O(1) operations.

use std::time::Duration;

use slab::Slab;

use crate::time::Time;

/// How urgent an entry is; less goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    /// The effective deadline.
    pub urgency: Time,
    /// Orders equal deadlines. Requests that go by arrival all have `NEVER`.
    pub tie: Time,
}

impl Rank {
    pub(crate) const BACKGROUND: Self = Self::at(Time::NEVER);

    pub(crate) const fn at(urgency: Time) -> Self {
        Self { urgency, tie: Time::NEVER }
    }

    /// Ahead of all that are this urgent.
    pub(crate) const fn before(urgency: Time) -> Self {
        Self { urgency, tie: Time::DAWN }
    }
}

/// Names an entry. Arrival numbers are not reused, so a stale key finds nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    pub arrival: u64,
    index: u32,
}

impl Key {
    pub(crate) const FIRST: Self = Self { arrival: 0, index: 0 };
    pub(crate) const LAST: Self = Self { arrival: u64::MAX, index: u32::MAX };
}

/// An entry's place in the order.
pub(crate) type Place = (Rank, u64);

/// The room that an entry needs before a horizon: a hold in nanoseconds, or one of two extremes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Need(i64);

impl Need {
    /// Fits before any horizon.
    pub(crate) const FORCED: Self = Self(-1);
    /// Not looking for a grant: fits nothing.
    pub(crate) const ABSENT: Self = Self(i64::MAX);
    /// The room when there is no horizon.
    pub(crate) const UNLIMITED: Self = Self(i64::MAX - 1);

    #[inline]
    pub(crate) fn of(hold: Duration) -> Self {
        Self(hold.as_nanos().min(Self::UNLIMITED.0 as u128) as i64)
    }

    pub(crate) fn length(self) -> Duration {
        Duration::from_nanos(self.0.max(0) as u64)
    }

    /// The greatest need that fits between `now` and `horizon`.
    pub(crate) fn room(now: Time, horizon: Time) -> Self {
        match horizon {
            Time::NEVER => Self::UNLIMITED,
            _ if horizon < now => Self::FORCED,
            _ => Self::of(horizon.since(now)),
        }
    }
}

/// Marks entries that a search can skip together. It is less than 64, and zero is never skipped.
pub(super) type Label = u8;

const NIL: u32 = u32::MAX;
const LEFT: usize = 0;
const RIGHT: usize = 1;

#[derive(Debug)]
struct Node<E> {
    place: Place,
    need: Need,
    horizon: Time,
    least_need: Need,
    least_horizon: Time,
    /// A bit for the label of each entry of the subtree that is looking for a grant.
    labels: u64,
    label: Label,
    parent: u32,
    child: [u32; 2],
    entry: E,
}

#[derive(Debug)]
pub(crate) struct Queue<E> {
    nodes: Slab<Node<E>>,
    /// `NIL` while the nodes are a list, linked by `child`.
    root: u32,
    /// The first and the last node.
    ends: [u32; 2],
    arrivals: u64,
}

impl<E> Queue<E> {
    pub(crate) fn new() -> Self {
        Self { nodes: Slab::new(), root: NIL, ends: [NIL; 2], arrivals: 0 }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.nodes.len()
    }

    /// For a queue that is empty.
    pub(crate) fn shrink_to(&mut self, capacity: usize) {
        if self.nodes.capacity() > capacity {
            self.nodes = Slab::new();
        }
    }

    #[inline]
    pub(crate) fn contains(&self, key: Key) -> bool {
        self.nodes.get(key.index as usize).is_some_and(|node| node.place.1 == key.arrival)
    }

    #[inline]
    pub(crate) fn entry(&self, key: Key) -> &E {
        &self.node(key.index).entry
    }

    #[inline]
    pub(crate) fn entry_mut(&mut self, key: Key) -> &mut E {
        &mut self.node_mut(key.index).entry
    }

    #[inline]
    pub(crate) fn place(&self, key: Key) -> Place {
        self.node(key.index).place
    }

    #[inline]
    pub(crate) fn first(&self) -> Option<Key> {
        self.nodes
            .get(self.ends[LEFT] as usize)
            .map(|node| Key { arrival: node.place.1, index: self.ends[LEFT] })
    }

    /// The entry behind `key`.
    pub(crate) fn after(&self, key: Key) -> Option<Key> {
        match self.root {
            NIL => Some(self.node(key.index).child[RIGHT])
                .filter(|&next| next != NIL)
                .map(|next| self.key(next)),
            root => self.search(root, Some(self.place(key)), Need::ABSENT, 0),
        }
    }

    /// Every key, in no particular order.
    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> {
        self.nodes.iter().map(|(index, node)| Key { arrival: node.place.1, index: index as u32 })
    }

    #[inline]
    pub(crate) fn insert(&mut self, rank: Rank, need: Need, horizon: Time, entry: E) -> Key {
        self.arrivals += 1;
        let index = self.nodes.insert(Node {
            place: (rank, self.arrivals),
            need,
            horizon,
            least_need: need,
            least_horizon: horizon,
            labels: 0,
            label: 0,
            parent: NIL,
            child: [NIL; 2],
            entry,
        });
        let index = u32::try_from(index).expect("fewer than 2^32 waiters");
        self.link(index);
        self.key(index)
    }

    #[inline]
    pub(crate) fn remove(&mut self, key: Key) -> E {
        self.unlink(key.index);
        self.nodes.remove(key.index as usize).entry
    }

    /// Moves an entry, which keeps its arrival number.
    pub(crate) fn rerank(&mut self, key: Key, rank: Rank) {
        let indexed = self.root != NIL;
        self.unlink(key.index);
        self.node_mut(key.index).place.0 = rank;
        if indexed { self.link_in_tree(key.index) } else { self.link(key.index) }
    }

    #[inline]
    pub(crate) fn update(&mut self, key: Key, need: Need, horizon: Time) {
        let node = self.node_mut(key.index);
        (node.need, node.horizon) = (need, horizon);
        if self.root != NIL {
            self.summarise_upwards(key.index);
        }
    }

    /// Makes the list a tree, as searches by horizon or past many entries need. It stays one until
    /// it is empty.
    pub(crate) fn index(&mut self) {
        if self.root == NIL {
            let mut next = self.ends[LEFT];
            while next != NIL {
                let index = next;
                next = self.node(index).child[RIGHT];
                self.link_in_tree(index);
            }
        }
    }

    /// The first entry behind `after` (or of all) that needs at most `room`.
    #[inline]
    pub(crate) fn next_within(&self, after: Option<Place>, room: Need) -> Option<Key> {
        let mut index = self.ends[LEFT];
        while let Some(node) = self.nodes.get(index as usize) {
            if node.need <= room && after.is_none_or(|after| after < node.place) {
                return Some(Key { arrival: node.place.1, index });
            } else if self.root != NIL {
                return self.search(self.root, after, room, 0);
            }
            index = node.child[RIGHT];
        }
        None
    }

    /// As `next_within`, but for those whose label has a bit in `skipped`. Needs the index.
    pub(super) fn next_skipping(&self, after: Place, room: Need, skipped: u64) -> Option<Key> {
        self.search(self.root, Some(after), room, skipped)
    }

    #[inline]
    pub(super) fn label(&self, key: Key) -> Label {
        self.node(key.index).label
    }

    /// Needs the index.
    pub(super) fn set_label(&mut self, key: Key, label: Label) {
        self.node_mut(key.index).label = label;
        self.summarise_upwards(key.index);
    }

    fn search(&self, index: u32, after: Option<Place>, room: Need, skipped: u64) -> Option<Key> {
        let node = self.nodes.get(index as usize)?;
        if node.least_need > room || (skipped != 0 && node.labels & !skipped == 0) {
            return None;
        }
        if Some(node.place) <= after {
            return self.search(node.child[RIGHT], after, room, skipped);
        }
        self.search(node.child[LEFT], after, room, skipped)
            .or_else(|| {
                (node.need <= room && skipped >> node.label & 1 == 0).then(|| self.key(index))
            })
            .or_else(|| self.search(node.child[RIGHT], None, room, skipped))
    }

    /// The earliest horizon among entries that rank before `bound`. Needs the index.
    pub(crate) fn horizon_before(&self, bound: Rank) -> Time {
        let (mut least, mut index) = (Time::NEVER, self.root);
        while index != NIL {
            let node = self.node(index);
            if node.place.0 < bound {
                least = least.min(node.horizon).min(self.summary(node.child[LEFT]).1);
                index = node.child[RIGHT];
            } else {
                index = node.child[LEFT];
            }
        }
        least
    }

    /// The first entry whose horizon is at or before `horizon`. Needs the index.
    pub(crate) fn first_due_by(&self, horizon: Time) -> Option<Key> {
        let mut index = self.root;
        while index != NIL {
            let node = self.node(index);
            index = if node.child[LEFT] != NIL && self.summary(node.child[LEFT]).1 <= horizon {
                node.child[LEFT]
            } else if node.horizon <= horizon {
                return Some(self.key(index));
            } else {
                node.child[RIGHT]
            };
        }
        None
    }

    #[inline]
    fn node(&self, index: u32) -> &Node<E> {
        &self.nodes[index as usize]
    }

    #[inline]
    fn node_mut(&mut self, index: u32) -> &mut Node<E> {
        &mut self.nodes[index as usize]
    }

    #[inline]
    fn key(&self, index: u32) -> Key {
        Key { arrival: self.node(index).place.1, index }
    }

    fn weight(&self, index: u32) -> u32 {
        scramble(self.node(index).place.1)
    }

    fn summary(&self, index: u32) -> (Need, Time, u64) {
        match self.nodes.get(index as usize) {
            Some(node) => (node.least_need, node.least_horizon, node.labels),
            None => (Need::ABSENT, Time::NEVER, 0),
        }
    }

    /// Recomputes one node's summary, and says whether it changed.
    fn summarise(&mut self, index: u32) -> bool {
        let [left, right] = self.node(index).child.map(|child| self.summary(child));
        let node = self.node_mut(index);
        let old = (node.least_need, node.least_horizon, node.labels);
        node.least_need = node.need.min(left.0).min(right.0);
        node.least_horizon = node.horizon.min(left.1).min(right.1);
        node.labels = u64::from(node.need != Need::ABSENT) << node.label | left.2 | right.2;
        old != (node.least_need, node.least_horizon, node.labels)
    }

    fn summarise_upwards(&mut self, mut index: u32) {
        while index != NIL && self.summarise(index) {
            index = self.node(index).parent;
        }
    }

    fn side_of(&self, parent: u32, child: u32) -> usize {
        usize::from(parent != NIL && self.node(parent).child[RIGHT] == child)
    }

    fn attach(&mut self, parent: u32, side: usize, child: u32) {
        match parent {
            NIL => self.root = child,
            _ => self.node_mut(parent).child[side] = child,
        }
        if child != NIL {
            self.node_mut(child).parent = parent;
        }
    }

    /// Lifts a node above its parent.
    fn rotate_up(&mut self, index: u32) {
        let parent = self.node(index).parent;
        let above = self.node(parent).parent;
        let side = self.side_of(parent, index);
        self.attach(above, self.side_of(above, parent), index);
        self.attach(parent, side, self.node(index).child[1 - side]);
        self.attach(index, 1 - side, parent);
        self.summarise(parent);
        self.summarise(index);
    }

    #[inline]
    fn link(&mut self, index: u32) {
        if self.root == NIL {
            let place = self.node(index).place;
            let beyond = |side: usize| {
                self.nodes
                    .get(self.ends[side] as usize)
                    .is_none_or(|end| usize::from(place > end.place) == side)
            };
            if beyond(RIGHT) {
                return self.link_in_list(index, [self.ends[RIGHT], NIL]);
            } else if beyond(LEFT) {
                return self.link_in_list(index, [NIL, self.ends[LEFT]]);
            }
            self.index();
        }
        self.link_in_tree(index);
    }

    #[inline]
    fn link_in_list(&mut self, index: u32, neighbours: [u32; 2]) {
        self.node_mut(index).child = neighbours;
        self.join(neighbours[LEFT], index);
        self.join(index, neighbours[RIGHT]);
    }

    /// Makes two nodes of the list, or its ends, adjacent.
    #[inline]
    fn join(&mut self, left: u32, right: u32) {
        *self
            .nodes
            .get_mut(left as usize)
            .map_or(&mut self.ends[LEFT], |node| &mut node.child[RIGHT]) = right;
        *self
            .nodes
            .get_mut(right as usize)
            .map_or(&mut self.ends[RIGHT], |node| &mut node.child[LEFT]) = left;
    }

    #[inline]
    fn unlink(&mut self, index: u32) {
        let [left, right] = self.node(index).child;
        if self.root == NIL { self.join(left, right) } else { self.unlink_from_tree(index) }
    }

    fn link_in_tree(&mut self, index: u32) {
        self.node_mut(index).child = [NIL; 2];
        self.summarise(index);
        if self.root == NIL {
            self.ends = [index; 2];
            return self.attach(NIL, LEFT, index);
        }
        let place = self.node(index).place;
        let side_at = |queue: &Self, at: u32| usize::from(place > queue.node(at).place);
        let end = [RIGHT, LEFT].into_iter().find(|&side| side_at(self, self.ends[side]) == side);
        let mut parent = match end {
            Some(side) => std::mem::replace(&mut self.ends[side], index),
            None => self.root,
        };
        while self.node(parent).child[side_at(self, parent)] != NIL {
            parent = self.node(parent).child[side_at(self, parent)];
        }
        self.attach(parent, side_at(self, parent), index);
        self.summarise_upwards(parent);
        while parent != NIL && self.weight(parent) < self.weight(index) {
            self.rotate_up(index);
            parent = self.node(index).parent;
        }
    }

    fn unlink_from_tree(&mut self, index: u32) {
        let only_child = loop {
            match self.node(index).child {
                [NIL, only] | [only, NIL] => break only,
                [left, right] if self.weight(left) > self.weight(right) => {
                    self.rotate_up(left);
                }
                [_, right] => self.rotate_up(right),
            }
        };
        let parent = self.node(index).parent;
        self.attach(parent, self.side_of(parent, index), only_child);
        self.summarise_upwards(parent);
        for side in [LEFT, RIGHT] {
            if self.ends[side] == index {
                let mut next = only_child;
                self.ends[side] = parent;
                while next != NIL {
                    self.ends[side] = next;
                    next = self.node(next).child[side];
                }
            }
        }
    }
}

/// SplitMix64's finaliser: balance that looks random and repeats from run to run.
fn scramble(arrival: u64) -> u32 {
    let mut bits = arrival.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    ((bits ^ (bits >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB) >> 32) as u32
}

#[cfg(all(test, not(presync_loom)))]
#[path = "queue_tests.rs"]
mod tests;

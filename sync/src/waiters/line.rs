//! The plain queue's nodes, and the line that the waiting ones stand in.
//!
//! Unlike a slab's, a node is written in place, for copying one that has just been built stalls.

use std::sync::Arc;
use std::task::Waker;

use super::offers::Untaken;
use super::{Requester, Terms};
use crate::job::{Job, TaskId};
use crate::sys::Site;

const NIL: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Vacant,
    Waiting,
    Offered,
    /// Offered in the core's [`Offers`](super::offers::Offers), which say whether it is held by now.
    Published,
    Held,
}

pub(super) struct Entry {
    pub who: Requester,
    pub waker: Option<Waker>,
    pub permits: u32,
    pub turn: u32,
    before: u32,
    /// In the line, or among the vacant nodes.
    after: u32,
    pub owned: bool,
    pub stage: Stage,
}

pub(super) struct Line {
    pub nodes: Vec<Entry>,
    vacant: u32,
    used: u32,
    first: u32,
    last: u32,
    turns: u32,
}

impl Entry {
    /// Whether it has yet to be granted.
    pub(super) fn is_request(&self, untaken: Untaken) -> bool {
        match self.stage {
            Stage::Waiting | Stage::Offered => true,
            Stage::Published => untaken.has(self.turn),
            Stage::Vacant | Stage::Held => false,
        }
    }
}

impl Line {
    pub(super) const EMPTY: Self =
        Self { nodes: Vec::new(), vacant: NIL, used: 0, first: NIL, last: NIL, turns: 0 };

    /// Removes every node. Room for a few is kept if that is asked for.
    pub(super) fn clear(&mut self, keep_room: bool) {
        const FEW: usize = 4;
        let mut nodes = std::mem::replace(self, Self::EMPTY).nodes;
        if keep_room && nodes.capacity() <= FEW {
            nodes.clear();
            self.nodes = nodes;
        }
    }

    /// Whether it has no node in use.
    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        self.used == 0
    }

    #[inline]
    pub(super) fn first(&self) -> Option<usize> {
        (self.first != NIL).then_some(self.first as usize)
    }

    /// The node that is added next, unless the turns have run out.
    #[inline]
    pub(super) fn next_node(&self) -> Option<u32> {
        (self.turns < u32::MAX).then_some(self.vacant.min(self.nodes.len() as u32))
    }

    /// Adds a holder.
    #[inline(always)]
    pub(super) fn add(&mut self, who: Requester, permits: u32, owned: bool) -> usize {
        if self.vacant == NIL {
            self.grow(who.site);
        }
        let node = self.vacant as usize;
        let entry = &mut self.nodes[node];
        (self.vacant, self.used) = (entry.after, self.used + 1);
        (entry.who, entry.permits, entry.owned, entry.stage) = (who, permits, owned, Stage::Held);
        node
    }

    #[cold]
    fn grow(&mut self, site: Site) {
        self.vacant = self.nodes.len() as u32;
        self.nodes.push(Entry {
            who: Requester { job: None, task: TaskId::UNKNOWN, site },
            waker: None,
            permits: 0,
            turn: 0,
            before: NIL,
            after: NIL,
            owned: false,
            stage: Stage::Vacant,
        });
    }

    /// Adds a request at the back, and returns its turn.
    #[inline(always)]
    pub(super) fn join(&mut self, job: Option<&Arc<Job>>, terms: &Terms, waker: Waker) -> u32 {
        let node = self.add(Requester::new(job, terms.site), terms.permits, terms.owned);
        let (entry, before) = (&mut self.nodes[node], self.last);
        self.turns += 1;
        (entry.stage, entry.turn, entry.before, entry.after) =
            (Stage::Waiting, self.turns, before, NIL);
        entry.waker = Some(waker);
        self.last = node as u32;
        *self.nodes.get_mut(before as usize).map_or(&mut self.first, |last| &mut last.after) =
            self.last;
        self.turns
    }

    /// Takes a waiting request out of the line, and leaves its node.
    #[inline]
    pub(super) fn leave(&mut self, node: usize) {
        let Entry { before, after, .. } = self.nodes[node];
        // The first one's `before` is not kept up, which would touch one more node at each turn.
        if self.first as usize == node {
            self.first = after;
            self.last = if after == NIL { NIL } else { self.last };
        } else {
            self.nodes[before as usize].after = after;
            *self.nodes.get_mut(after as usize).map_or(&mut self.last, |next| &mut next.before) =
                before;
        }
    }

    /// Frees a node that is not in the line. The caller takes its job and waker.
    #[inline]
    pub(super) fn vacate(&mut self, node: usize) -> &mut Entry {
        let entry = &mut self.nodes[node];
        (entry.stage, entry.after) = (Stage::Vacant, self.vacant);
        (self.vacant, self.used) = (node as u32, self.used - 1);
        entry
    }
}

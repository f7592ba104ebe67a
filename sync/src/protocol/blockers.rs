//! Lets a search pass at once over all the requests whose nest is busy.
//!
//! A request that rule 1 refuses gets a label, which stands for the set of locks that have been in
//! its way. While any of those is held, the queue skips every request with that label. Labels stay,
//! so a lock that changes hands costs nothing for each request. Without one, a request is only slower.

use std::collections::BTreeSet;

use super::queue::{Key, Label};

/// Another lock of a nest.
pub(crate) trait Blocker: Clone + std::fmt::Debug {
    fn is(&self, other: &Self) -> bool;
    /// An address that names its holders, if it has any.
    fn occupant(&self) -> Option<usize>;
}

#[derive(Debug)]
pub(super) struct Blockers<L> {
    /// For each label from 1 on. An empty set is not in use.
    sets: Vec<Vec<L>>,
    /// The requests with each label, under each occupant that is not in their way.
    members: BTreeSet<(Label, usize, Key)>,
}

impl<L: Blocker> Blockers<L> {
    pub(super) fn new() -> Self {
        Self { sets: Vec::new(), members: BTreeSet::new() }
    }

    /// A bit for each label whose requests are all refused.
    pub(super) fn busy(&self) -> u64 {
        let refuses = |label: Label, occupant: usize| {
            self.members
                .range((label, occupant, Key::FIRST)..=(label, occupant, Key::LAST))
                .next()
                .is_none()
        };
        let busy = self.sets.iter().zip(1..).filter(|&(set, label)| {
            set.iter().filter_map(L::occupant).any(|occupant| refuses(label, occupant))
        });
        busy.fold(0, |bits, (_, label)| bits | 1 << label)
    }

    /// Returns the label of a request that had `old`, and now has `lock` in its way.
    pub(super) fn add(&mut self, key: Key, old: Label, lock: &L, harmless: [usize; 2]) -> Label {
        let known = usize::from(old).checked_sub(1).map_or(&[][..], |at| &self.sets[at]);
        let has = |set: &[L], lock: &L| set.iter().any(|other| other.is(lock));
        if has(known, lock) {
            return old;
        }
        let wanted = || known.iter().chain([lock]);
        let is_it =
            |set: &Vec<L>| set.len() == known.len() + 1 && wanted().all(|lock| has(set, lock));
        let at = match self.sets.iter().position(is_it) {
            Some(at) => at,
            None => {
                let at = self.sets.iter().position(Vec::is_empty).unwrap_or(self.sets.len());
                if at + 1 == u64::BITS as usize {
                    return old;
                }
                let set = wanted().cloned().collect();
                self.sets.resize_with(self.sets.len().max(at + 1), Vec::new);
                self.sets[at] = set;
                at
            }
        };
        let new = at as Label + 1;
        self.members.extend(harmless.map(|occupant| (new, occupant, key)));
        self.remove(key, old, harmless);
        new
    }

    /// The request's own counts of these locks are still there, so none is dropped here.
    pub(super) fn remove(&mut self, key: Key, label: Label, harmless: [usize; 2]) {
        let Some(at) = usize::from(label).checked_sub(1) else { return };
        for occupant in harmless {
            self.members.remove(&(label, occupant, key));
        }
        if self.members.range((label, 0, Key::FIRST)..(label + 1, 0, Key::FIRST)).next().is_none() {
            self.sets[at].clear();
        }
    }
}

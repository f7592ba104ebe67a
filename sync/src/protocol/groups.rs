//! The entries that one job has on a lock, when it has many.
//!
//! They follow its deadline together. Most changes of that leave their rank as it is, such as what
//! the job inherits as a holder of this lock, and then cost nothing for each entry.

use std::collections::{BTreeMap, BTreeSet};

use smallvec::SmallVec;

use super::arbiter::{Arbiter, Entrant, Precedence};
use super::queue::{Key, Rank};
use crate::time::Time;

/// The address of the job.
pub(super) type Owner = usize;

#[derive(Debug, Default)]
pub(super) struct Groups {
    groups: BTreeMap<Owner, Group>,
    /// Each one's requests, and then its claims.
    members: BTreeSet<(Owner, bool, Key)>,
}

#[derive(Debug)]
struct Group {
    /// The key of its first member, by which the job's edge names it.
    name: Key,
    edge: usize,
    size: usize,
    /// What its requests, and its claims, were last given. `None` if they differ.
    ranks: [Option<Rank>; 2],
    /// Here, since it can change with each grant.
    yields_below: Time,
}

impl Groups {
    pub(super) fn yields_below(&self, owner: Owner) -> Time {
        self.groups[&owner].yields_below
    }

    fn members(&self, owner: Owner, claims: bool) -> impl Iterator<Item = Key> {
        self.members
            .range((owner, claims, Key::FIRST)..=(owner, claims, Key::LAST))
            .map(|member| member.2)
    }
}

impl<P: Entrant> Arbiter<P> {
    #[inline]
    pub(crate) fn has_group(&self, owner: Owner) -> bool {
        self.groups.groups.contains_key(&owner)
    }

    #[inline]
    pub(crate) fn is_grouped(&self, key: Key) -> bool {
        self.queue.entry(key).group.is_some()
    }

    /// Whether `owner` has a group of this name.
    pub(crate) fn names_group(&self, owner: Owner, name: Key) -> bool {
        self.groups.groups.get(&owner).is_some_and(|group| group.name == name)
    }

    pub(crate) fn requests_in_group(&self, owner: Owner) -> impl Iterator<Item = Key> {
        self.groups.members(owner, false)
    }

    /// Makes a group, which `name` is about to join.
    pub(crate) fn found_group(&mut self, owner: Owner, name: Key, edge: usize) {
        let group = Group { name, edge, size: 0, ranks: [None; 2], yields_below: Time::DAWN };
        self.groups.groups.insert(owner, group);
    }

    pub(crate) fn join_group(&mut self, key: Key, owner: Owner, precedence: Precedence) {
        let is_claim = !self.party(key).is_request();
        let is_first = self.groups.members(owner, is_claim).next().is_none();
        let group = self.groups.groups.get_mut(&owner).expect("it has been founded");
        let rank = &mut group.ranks[usize::from(is_claim)];
        *rank = Some(precedence.rank).filter(|&new| is_first || *rank == Some(new));
        group.size += 1;
        if !is_claim {
            group.yields_below = precedence.yields_below;
        }
        self.groups.members.insert((owner, is_claim, key));
        self.queue.entry_mut(key).group = Some(owner);
        self.rerank(key, precedence);
    }

    /// Returns the group's edge, if this was its last member.
    #[inline]
    pub(crate) fn leave_group(&mut self, key: Key) -> Option<usize> {
        let owner = self.queue.entry_mut(key).group.take()?;
        self.groups.members.remove(&(owner, !self.party(key).is_request(), key));
        let group = self.groups.groups.get_mut(&owner).expect("it has a member");
        group.size -= 1;
        if group.size > 0 {
            None
        } else {
            self.groups.groups.remove(&owner).map(|group| group.edge)
        }
    }

    /// Gives its requests the first precedence and its claims the second. Says whether any that was
    /// as urgent as `lent` is now less so.
    pub(crate) fn rerank_group(&mut self, owner: Owner, new: [Precedence; 2], lent: Time) -> bool {
        let group = self.groups.groups.get_mut(&owner).expect("it has been founded");
        group.yields_below = new[0].yields_below;
        let old = std::mem::replace(&mut group.ranks, new.map(|new| Some(new.rank)));
        let mut weakened = false;
        for kind in (0..2).filter(|&kind| old[kind] != Some(new[kind].rank)) {
            let keys: SmallVec<[Key; 8]> = self.groups.members(owner, kind == 1).collect();
            for key in keys {
                weakened |= self.follow(key, new[kind], lent);
            }
        }
        weakened
    }
}

//! The messages that each task has in hand, which is what its publishing carries on.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use slab::Slab;

use super::stamp::{Stamp, Visit};
use crate::job::{Flag, Host, Job, TaskId, TaskInfo, foreign_task};
use crate::sys::Lock;
use crate::time::Time;

/// One for each task, or foreign thread, that has a subscriber or a message.
pub(super) struct Desk {
    owner: Owner,
    /// Keeps the address in `owner` from being used again.
    _root: Option<Arc<Job>>,
    held: Lock<Slab<Held>>,
}

/// Who receives: a task, and the innermost job in it.
#[derive(Clone)]
pub(super) struct Handler {
    pub desk: Arc<Desk>,
    pub job: Option<Arc<Job>>,
}

pub(super) struct Held {
    pub visit: Visit,
    /// Its chains have gone on to another stage.
    pub passed_on: bool,
    job: Option<Arc<Job>>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Owner {
    /// A task of ours, or the outermost scope on an executor whose tasks are not known.
    Root(usize),
    Foreign(TaskId),
}

type Shard = Lock<BTreeMap<Owner, Weak<Desk>>>;

#[cfg(not(presync_loom))]
static DESKS: crate::sys::PerProcess<[Shard; 31]> = crate::sys::PerProcess::new(Default::default);
#[cfg(presync_loom)]
loom::lazy_static!(static ref DESKS: [Shard; 1] = Default::default(););

impl Owner {
    fn of(job: Option<&Arc<Job>>) -> Self {
        match job.filter(|job| job.host().is_some() || foreign_task().is_none()) {
            Some(job) => Self::Root(std::ptr::from_ref(job.root()).addr()),
            None => Self::Foreign(TaskId::foreign()),
        }
    }

    fn shard(self) -> &'static Shard {
        let number = match self {
            Self::Root(address) => address,
            Self::Foreign(id) => id.0 as usize,
        };
        &DESKS[number % DESKS.len()]
    }

    fn desk(self) -> Option<Arc<Desk>> {
        self.shard().lock().get(&self).and_then(Weak::upgrade)
    }
}

impl Handler {
    pub(super) fn current() -> Self {
        Job::with_current(Self::of)
    }

    pub(super) fn of(job: Option<&Arc<Job>>) -> Self {
        let owner = Owner::of(job);
        let desk = owner.desk().unwrap_or_else(|| {
            let _root = job.filter(|_| matches!(owner, Owner::Root(_))).map(Job::shared_root);
            let desk = Arc::new(Desk { owner, _root, held: Lock::default() });
            owner.shard().lock().insert(owner, Arc::downgrade(&desk));
            desk
        });
        Self { desk, job: job.cloned() }
    }

    pub(super) fn is_current(&self) -> bool {
        Job::with_current(|job| {
            job.map(Arc::as_ptr) == self.job.as_ref().map(Arc::as_ptr)
                && self.desk.owner == Owner::of(job)
        })
    }

    pub(super) fn host(&self) -> Option<&Arc<dyn Host>> {
        self.job.as_ref()?.host()
    }

    pub(super) fn task(&self) -> TaskInfo {
        match (&self.job, self.desk.owner) {
            (Some(job), _) => job.info(),
            (None, Owner::Foreign(id)) => TaskInfo::foreign(id),
            (None, Owner::Root(_)) => unreachable!("a root is a job"),
        }
    }

    pub(super) fn put(&self, visit: Visit, passed_on: bool) -> usize {
        self.desk.held.lock().insert(Held { visit, passed_on, job: self.job.clone() })
    }

    pub(super) fn remove(&self, slot: usize) -> Held {
        let mut all = self.desk.held.lock();
        let held = all.remove(slot);
        if all.is_empty() {
            // Otherwise each walk would cost as much as it did at the peak.
            all.clear();
        }
        held
    }
}

impl Held {
    /// A scope has the messages of those around it, and of those that have ended inside them. It
    /// does not have those of a scope beside it.
    fn is_in_hand_of(&self, caller: Option<&Arc<Job>>) -> bool {
        let holder =
            self.job.as_ref().and_then(|job| job.lineage().find(|job| !job.has(Flag::Ended)));
        holder.is_none_or(|holder| {
            caller.is_some_and(|caller| caller.lineage().any(|job| std::ptr::eq(job, holder)))
        })
    }
}

impl Desk {
    /// If the caller holds messages: its desk, and the stamp of what it publishes now.
    pub(super) fn in_use(now: Time) -> Option<(Arc<Self>, Stamp)> {
        Job::with_current(|caller| {
            let desk = Owner::of(caller).desk()?;
            let all = desk.held.lock();
            let held = all.iter().filter(|(_, held)| held.is_in_hand_of(caller));
            let stamp = held.map(|(_, held)| held.visit.stamp_at(now)).reduce(Stamp::merge);
            drop(all);
            Some((desk, stamp?))
        })
    }

    /// What the caller has just published has reached a stage that follows its chains.
    pub(super) fn pass_on(&self) {
        Job::with_current(|caller| {
            for (_, held) in &mut *self.held.lock() {
                held.passed_on |= held.is_in_hand_of(caller);
            }
        });
    }
}

impl Drop for Desk {
    fn drop(&mut self) {
        let mut shard = self.owner.shard().lock();
        // Its owner may have made the next one already.
        if shard.get(&self.owner).is_some_and(|desk| desk.strong_count() == 0) {
            shard.remove(&self.owner);
        }
    }
}

//! The messages that each job has in hand, which is what its publishing carries on.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use slab::Slab;

use super::stamp::{Stamp, Visit};
use crate::job::{Host, Job, TaskId, TaskInfo};
use crate::sys::Lock;
use crate::time::Time;

/// One for each job, or foreign task or thread, that has a subscriber or a message.
pub(super) struct Desk {
    owner: Owner,
    /// Also keeps the address in `owner` from being used again.
    job: Option<Arc<Job>>,
    held: Lock<Slab<Held>>,
}

pub(super) struct Held {
    pub visit: Visit,
    /// Its chains have gone on to another stage.
    pub passed_on: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Owner {
    Job(usize),
    Foreign(TaskId),
}

type Shard = Lock<BTreeMap<Owner, Weak<Desk>>>;

#[cfg(not(presync_loom))]
static DESKS: crate::sys::PerProcess<[Shard; 31]> = crate::sys::PerProcess::new(Default::default);
#[cfg(presync_loom)]
loom::lazy_static!(static ref DESKS: [Shard; 1] = Default::default(););

impl Owner {
    fn of(job: Option<&Job>) -> Self {
        job.map_or_else(
            || Self::Foreign(TaskId::foreign()),
            |job| Self::Job(std::ptr::from_ref(job).addr()),
        )
    }

    fn shard(self) -> &'static Shard {
        let number = match self {
            Self::Job(address) => address,
            Self::Foreign(id) => id.0 as usize,
        };
        &DESKS[number % DESKS.len()]
    }

    fn desk(self) -> Option<Arc<Desk>> {
        self.shard().lock().get(&self).and_then(Weak::upgrade)
    }
}

impl Desk {
    /// The calling job's.
    pub(super) fn current() -> Arc<Self> {
        Job::with_current(Self::of)
    }

    pub(super) fn of(job: Option<&Arc<Job>>) -> Arc<Self> {
        let owner = Owner::of(job.map(|job| &**job));
        owner.desk().unwrap_or_else(|| {
            let desk = Arc::new(Self { owner, job: job.cloned(), held: Lock::default() });
            owner.shard().lock().insert(owner, Arc::downgrade(&desk));
            desk
        })
    }

    pub(super) fn is_current(&self) -> bool {
        Job::with_current(|job| self.owner == Owner::of(job.map(|job| &**job)))
    }

    /// The desk of the innermost job around the caller that holds a message, and the stamp of what
    /// it publishes now.
    pub(super) fn in_use(now: Time) -> Option<(Arc<Self>, Stamp)> {
        Job::with_current(|job| {
            let jobs = job.into_iter().flat_map(|job| job.lineage()).map(Some);
            let outside = job.is_none_or(|job| job.host().is_none()).then_some(None);
            jobs.chain(outside).filter_map(|job| Owner::of(job).desk()).find_map(|desk| {
                let held = desk.held.lock();
                let stamp =
                    held.iter().map(|(_, held)| held.visit.stamp_at(now)).reduce(Stamp::merge);
                drop(held);
                Some((desk, stamp?))
            })
        })
    }

    pub(super) fn job(&self) -> Option<&Arc<Job>> {
        self.job.as_ref()
    }

    pub(super) fn host(&self) -> Option<&Arc<dyn Host>> {
        self.job()?.host()
    }

    pub(super) fn task(&self) -> TaskInfo {
        match self.owner {
            Owner::Foreign(id) => TaskInfo::foreign(id),
            Owner::Job(_) => self.job().expect("its owner").info(),
        }
    }

    pub(super) fn put(&self, held: Held) -> usize {
        self.held.lock().insert(held)
    }

    /// What has just been published from here has reached a stage that follows its chains.
    pub(super) fn pass_on(&self) {
        self.held.lock().iter_mut().for_each(|(_, held)| held.passed_on = true);
    }

    pub(super) fn remove(&self, slot: usize) -> Held {
        let mut all = self.held.lock();
        let held = all.remove(slot);
        if all.is_empty() {
            // Otherwise each walk would cost as much as it did at the peak.
            all.clear();
        }
        held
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

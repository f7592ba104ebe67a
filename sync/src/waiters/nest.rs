//! Nests: the locks that a job will still take before it next holds none.
//!
//! A request with a nest is polled under the graph lock, so that two of them cannot each find the
//! other's first lock free.

use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Duration;

use smallvec::SmallVec;

use super::claim::Purpose;
use super::{Claim, Claimable, Core, Operation, Requester, State, Step, Terms};
use crate::job::{Effects, Job, Kind};
use crate::protocol::{Blocker, Caller, Extent, Key};
use crate::sys::Lock;
use crate::sys::atomic::{AtomicUsize, Ordering};
use crate::time::{Time, now};

/// Tells the futures of one task apart, if each has a waker of its own, as in a `FuturesUnordered`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Branch(usize);

impl Branch {
    /// That of a request which does not wait. It may be any.
    pub(super) const UNKNOWN: Self = Self(0);

    pub(crate) fn of(waker: Option<&Waker>) -> Self {
        waker.map_or(Self::UNKNOWN, |waker| Self(waker.data().addr()))
    }

    pub(super) fn may_be(self, other: Self) -> bool {
        self.0 == other.0 || self.0 == 0 || other.0 == 0
    }
}

/// A nest that has begun. Its holdings own it, so its claims end with the last of them.
#[derive(Debug)]
pub(super) struct Nest {
    /// The occupant of the locks that it holds. The nests of one branch have the same, since an inner
    /// request may be taken for another's, and must not then wait for its own.
    occupant: usize,
    rest: Lock<Rest>,
    /// Set once its first lock has been released before its last.
    start: Lock<Option<Start>>,
}

#[derive(Debug)]
struct Start {
    core: Arc<Core>,
    caller: Caller,
    task: u64,
    at: Time,
    forced: bool,
}

impl Nest {
    fn new(who: &Requester, branch: Branch) -> Arc<Self> {
        let job = who.job.as_ref().map_or(who.task.0 as usize, |job| Arc::as_ptr(job).addr());
        // The low bits keep it from being a job's address or one of the constants.
        let occupant = (job.rotate_left(usize::BITS / 2) ^ branch.0) | 0b11;
        Arc::new(Self { occupant, rest: Lock::default(), start: Lock::default() })
    }

    fn wants(&self, lock: &Claimable) -> bool {
        self.rest.lock().steps.iter().any(|step| step.0.is(&lock.core))
    }

    fn visit(&self, core: &Arc<Core>) {
        let visited = &mut self.rest.lock().visited;
        if !visited.iter().any(|known| Arc::ptr_eq(known, core)) {
            visited.push(Arc::clone(core));
        }
    }

    /// Whether it holds the lock, and is to take it once more.
    fn retakes(&self, lock: &Claimable) -> bool {
        let is_a_guests = self.rest.lock().has_visited(lock);
        lock.core.occupant() == Some(self.occupant) && self.wants(lock) && !is_a_guests
    }

    /// Has its whole length learned, for the request that began it at `at`.
    pub(super) fn outlives_first(&self, core: &Arc<Core>, who: &Requester, at: Time, forced: bool) {
        let (core, caller, task) = (Arc::clone(core), who.caller(), who.task.0);
        self.start.lock().get_or_insert(Start { core, caller, task, at, forced });
    }
}

impl Drop for Nest {
    fn drop(&mut self) {
        let start = self.start.lock().take();
        let Some(Start { core, caller, task, at, forced }) = start else { return };
        core.operate(|lock| {
            let length = lock.now.get().since(at);
            lock.learn(caller, task, Extent::Nest, length, forced);
        });
    }
}

#[derive(Debug, Default)]
struct Rest {
    /// Each lock still to be taken, and the earliest time at which it will be asked for.
    steps: Vec<(Claimable, Time)>,
    /// Those that another branch of its task has taken, maybe for it. It shows that they were for
    /// it by asking for a later one.
    visited: Vec<Arc<Core>>,
    tolerance: Duration,
    _claims: Vec<Claim>,
    stand_in: Option<Arc<Job>>,
}

impl Rest {
    fn has_visited(&self, lock: &Claimable) -> bool {
        self.visited.iter().any(|core| lock.is(core))
    }
}

/// One request's part in a nest.
#[derive(Debug)]
pub(crate) struct Plan {
    pub(super) nest: Arc<Nest>,
    /// It is the nest's first request.
    pub(super) begins: bool,
    /// The nest is another branch's. This request may be a part of it or not, so it obeys rule 1 and
    /// leaves the nest as it is.
    is_guest: bool,
    /// The nests of other branches that still want this lock.
    hosts: Vec<Weak<Nest>>,
    pub(super) tolerance: Duration,
    /// Outside any job: the job that the nest runs as, so that its later requests inherit.
    pub stand_in: Option<Arc<Job>>,
    /// What is left once this request is granted.
    steps: Vec<(Claimable, Earliest)>,
    /// The distinct locks among those, but for the one asked for.
    others: Vec<Claimable>,
    /// The requesting job's address, or `Occupant::NOBODY`.
    job: usize,
}

#[derive(Clone, Copy, Debug)]
enum Earliest {
    AfterGrant(Duration),
    At(Time),
}

impl Plan {
    /// Finds out whether a request begins or continues a nest, and how urgent its own claims make it.
    #[inline(never)]
    pub(crate) fn of(
        core: &Arc<Core>,
        who: &Requester,
        terms: &Terms,
        branch: Branch,
    ) -> (Option<Arc<Self>>, Time) {
        let own = core.own_claims(who, branch);
        let declared = terms.nest();
        // What declares a nest of its own needs none of another branch's, unless it would wait for it.
        let is_inside = |nest: &&Arc<Nest>| {
            own.of_branch || declared.is_empty() || declared.iter().any(|it| nest.retakes(&it.0))
        };
        let nests: SmallVec<[Arc<Nest>; 2]> = own.nests.iter().filter(is_inside).cloned().collect();
        let hosts = own.nests.iter().filter(|_| !own.of_branch).map(Arc::downgrade).collect();
        (Self::new(core, who, terms, &nests, branch, hosts), own.urgency)
    }

    /// The plan of a request that declares a nest, or continues one of `nests`, or both.
    fn new(
        core: &Arc<Core>,
        who: &Requester,
        terms: &Terms,
        nests: &[Arc<Nest>],
        branch: Branch,
        hosts: Vec<Weak<Nest>>,
    ) -> Option<Arc<Self>> {
        let declared = terms.nest();
        // A request that declares locks which the nest did not foresee starts another.
        let begun =
            nests.first().filter(|nest| declared.iter().all(|(lock, _)| nest.wants(lock))).cloned();
        let is_guest = begun.is_some() && !hosts.is_empty();
        let mut steps: Vec<(Claimable, Earliest)> = declared
            .iter()
            .map(|(lock, after)| (lock.clone(), Earliest::AfterGrant(*after)))
            .collect();
        let mut tolerance = terms.tolerance();
        if let Some(nest) = &begun {
            let rest = nest.rest.lock();
            tolerance = tolerance.or(Some(rest.tolerance));
            if steps.is_empty() {
                let this = rest.steps.iter().position(|step| step.0.is(core));
                let left = rest.steps.iter().enumerate().filter(|(at, (lock, _))| {
                    let was_taken = Some(*at) < this && rest.has_visited(lock);
                    Some(*at) != this && !was_taken
                });
                steps.extend(left.map(|(_, (lock, at))| (lock.clone(), Earliest::At(*at))));
            }
        } else if steps.is_empty() {
            return None;
        }
        let mut others = distinct(steps.iter().map(|step| &step.0).filter(|lock| !lock.is(core)));
        if declared.is_empty() {
            // It may hold locks of any of them, and to wait for the wrong one's rest can deadlock.
            others.retain(|other| nests.iter().skip(1).all(|nest| nest.wants(other)));
        }
        // A guest may be inside a second nest of its task's, and must not wait for that.
        others.retain(|other| !is_guest || !other.is_held_by(who));
        let tolerance = tolerance.unwrap_or_else(|| {
            let locks = others.iter().map(|other| &other.core).chain([core]);
            let longest =
                |core: &Arc<Core>| core.peek(|state| state.callers.longest_by_others(who.task.0));
            locks.filter_map(longest).max().unwrap_or_default()
        });
        let job = who.job.as_ref().map_or(Occupant::NOBODY, |job| Arc::as_ptr(job).addr());
        let stand_in = who.job.is_none().then(|| {
            let known = begun.as_ref().and_then(|nest| nest.rest.lock().stand_in.clone());
            known.unwrap_or_else(|| Job::stand_in(who.task, who.site))
        });
        Some(Arc::new(Self {
            stand_in,
            begins: begun.is_none(),
            is_guest,
            hosts,
            nest: begun.unwrap_or_else(|| Nest::new(who, branch)),
            tolerance,
            steps,
            others,
            job,
        }))
    }

    pub(super) fn has_other_locks(&self) -> bool {
        !self.others.is_empty()
    }

    /// Rule 1: a lock of the nest that someone else holds.
    pub(crate) fn busy_lock(&self) -> Option<&Arc<Core>> {
        let mut locks = self.others.iter().map(|other| &other.core);
        locks.find(|core| core.occupant().is_some_and(|by| !self.harmless().contains(&by)))
    }

    /// The occupants that are not someone else.
    pub(super) fn harmless(&self) -> [usize; 2] {
        [self.job, if self.begins { self.job } else { self.nest.occupant }]
    }

    /// Places the claims that the request has after `step`. The caller holds the graph lock.
    pub(crate) fn follow(
        &self,
        step: &Step<Key>,
        core: &Arc<Core>,
        who: &Requester,
        branch: Branch,
        effects: &mut Effects,
    ) {
        match *step {
            Step::Granted(_) => {
                for host in self.hosts.iter().filter_map(Weak::upgrade) {
                    host.visit(core);
                    effects.drop_later(host);
                }
                if !self.is_guest {
                    self.advance(who, branch, effects);
                }
            }
            Step::Waiting(key) => {
                let horizon = core.operate_in(None, effects, |lock| {
                    let missing = lock.state.arbiter.party_mut(key).shadows()?.is_empty();
                    missing.then(|| lock.state.arbiter.horizon(key))
                });
                if let Some(horizon) = horizon {
                    let shadows = self.shadows(core, who, horizon, effects);
                    // This also settles the lock, for a neighbour freed before it knew to tell us.
                    core.operate_in(None, effects, |lock| {
                        lock.state
                            .arbiter
                            .party_mut(key)
                            .shadows()
                            .expect("nested")
                            .extend(shadows);
                    });
                }
            }
            Step::Refused => {}
        }
    }

    /// The claims of a waiting request on the other locks of its nest.
    fn shadows(
        &self,
        main: &Arc<Core>,
        who: &Requester,
        horizon: Time,
        effects: &mut Effects,
    ) -> Vec<Claim> {
        let stake = |other: &Claimable| {
            let purpose = Purpose::Shadow(Arc::clone(main));
            other.stake(who.clone(), horizon, Time::NEVER, purpose, effects)
        };
        self.others.iter().map(stake).collect()
    }

    /// After the grant: claims the rest of the nest, with one horizon for all of it.
    fn advance(&self, who: &Requester, branch: Branch, effects: &mut Effects) {
        let now = now();
        let resolve = |(lock, earliest): &(Claimable, Earliest)| match *earliest {
            Earliest::AfterGrant(after) => (lock.clone(), now + after),
            Earliest::At(at) => (lock.clone(), at.max(now)),
        };
        let steps: Vec<(Claimable, Time)> = self.steps.iter().map(resolve).collect();
        let horizon = steps.iter().map(|step| step.1).min().unwrap_or(now) + self.tolerance;
        let stake = |lock: Claimable| {
            let purpose = Purpose::RestOfNest(Arc::downgrade(&self.nest), branch);
            lock.stake(who.clone(), horizon, who.due(), purpose, effects)
        };
        let claims = distinct(steps.iter().map(|step| &step.0)).into_iter().map(stake).collect();
        let mut visited: Vec<Arc<Core>> = self.nest.rest.lock().visited.clone();
        visited.retain(|core| steps.iter().any(|step| step.0.is(core)));
        let rest = Rest {
            steps,
            visited,
            tolerance: self.tolerance,
            _claims: claims,
            stand_in: self.stand_in.clone(),
        };
        let old = std::mem::replace(&mut *self.nest.rest.lock(), rest);
        effects.drop_later(old);
    }
}

impl Claimable {
    fn is(&self, core: &Arc<Core>) -> bool {
        Arc::ptr_eq(&self.core, core)
    }

    fn is_held_by(&self, who: &Requester) -> bool {
        let held = |state: &State| state.holdings.iter().any(|(_, held)| held.who.task == who.task);
        self.core.peek(held).unwrap_or(false)
    }
}

fn distinct<'a>(locks: impl Iterator<Item = &'a Claimable>) -> Vec<Claimable> {
    let mut found: Vec<Claimable> = Vec::new();
    for lock in locks {
        if !found.iter().any(|known| known.is(&lock.core)) {
            found.push(lock.clone());
        }
    }
    found
}

/// Who holds a measured lock: the sole holder's nest, or else its job's address, or a constant.
/// Written with the lock's state locked; a change is followed by a settle of every neighbour.
#[derive(Debug, Default)]
pub(super) struct Occupant(AtomicUsize);

impl Occupant {
    const NOBODY: usize = 0;
    const STRANGERS: usize = 1;
}

impl Blocker for Arc<Core> {
    fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(self, other)
    }

    fn occupant(&self) -> Option<usize> {
        Some(self.occupant.0.load(Ordering::Acquire)).filter(|&by| by != Occupant::NOBODY)
    }
}

impl Operation<'_> {
    pub(super) fn publish_occupant(&self) {
        // A semaphore is meant to be shared, so rule 1 never finds it busy.
        if self.core.kind == Kind::Semaphore {
            return;
        }
        let occupant = self.sole_occupant().unwrap_or(Occupant::STRANGERS);
        self.core.occupant.0.store(occupant, Ordering::Release);
    }

    /// Several readers are one occupant if they are of one job, and those in nests of one branch.
    fn sole_occupant(&self) -> Option<usize> {
        const LOOKED_AT: usize = 32;
        let holdings = Some(&self.state.holdings).filter(|all| all.len() <= LOOKED_AT)?;
        let mut holdings = holdings.iter().take(holdings.len()).map(|(_, holding)| holding);
        let Some(first) = holdings.next() else { return Some(Occupant::NOBODY) };
        let (job, mut nest) =
            (first.who.job.as_ref(), first.nest.as_ref().map(|nest| nest.occupant));
        for other in holdings {
            let its = other.nest.as_ref().map(|nest| nest.occupant);
            if job.is_none() || !other.who.is(job) || nest.zip(its).is_some_and(|(a, b)| a != b) {
                return None;
            }
            nest = nest.or(its);
        }
        nest.or(job.map(|job| Arc::as_ptr(job).addr()))
    }
}

//! Rule 3: deadlines flow from waiters and claimants to holders, and from joiners to the joined.
//!
//! Each job keeps the deadlines lent to it and the edges along which it lends its own. A change to
//! a job without edges ends there. Any other is carried on by a loop under the one graph lock, so
//! a long chain needs no stack, and locks that no deadline touches never take that lock.
//!
//! Edges can form cycles, in which a deadline would support itself after its cause is gone. So a
//! job that may have lost its support is first *masked*: it lends only its own deadline until the
//! loss has gone all the way round. Then the masks come off and what is still owed flows again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;
use smallvec::{SmallVec, smallvec};

use super::state::Links;
use super::{Awaited, Effect, Effects, Job};
use crate::protocol::Key;
use crate::sys::{Lock, LockGuard};
use crate::time::Time;

#[derive(Default)]
pub(crate) struct Inheritance {
    borrowed: Deadlines,
    /// The effective deadlines of a task's scopes. They decide when it runs, and nothing else.
    scopes: Deadlines,
    pub edges: Slab<Edge>,
    masked: bool,
    /// What another job last lent it directly, and not through a lock or channel.
    lent_by_job: Option<Time>,
    /// It runs a nanosecond behind its effective deadline, which a lock or channel has lent it.
    stands_in: bool,
    /// An entry of its own has been told that its deadline is unshared.
    told_unshared: bool,
}

#[derive(Clone)]
pub(crate) enum Edge {
    /// A request or claim on a lock, a group of those, or a message in a channel.
    Entry { of: Arc<dyn Awaited>, key: Key },
    /// Once the edge exists, `lent` changes only under the graph lock.
    Job { to: Arc<Job>, lent: Time, tie: Tie },
}

/// Why one job lends to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tie {
    /// It awaits the other's end.
    Joins,
    /// It stands for a set of tasks, any of whose ends will do, and the other is one of them.
    Gathers,
    /// The other is a scope inside it.
    Encloses,
    /// It is a scope that has ended, and the other now has its guards.
    Bequeaths,
}

/// A multiset that leaves out `NEVER`. One member is kept inline, which is all most jobs have.
///
/// A lender's first loan is made without the graph lock, and a change of it can get here first.
/// So a count may be negative for a moment.
#[derive(Default)]
struct Deadlines {
    inline: Option<Time>,
    others: BTreeMap<Time, isize>,
}

impl Deadlines {
    #[inline]
    fn earliest(&self) -> Time {
        let others = self
            .others
            .iter()
            .find(|(_, count)| **count > 0)
            .map_or(Time::NEVER, |(time, _)| *time);
        others.min(self.inline.unwrap_or(Time::NEVER))
    }

    /// The earliest, were `time` there `count` times less.
    fn earliest_without(&self, time: Time, count: usize) -> Time {
        let there = self.others.get(&time).unwrap_or(&0) + isize::from(self.inline == Some(time));
        if there > count as isize {
            return self.earliest();
        }
        let others = self.others.iter().filter(|(_, count)| **count > 0).map(|(time, _)| *time);
        let rest = others.filter(|&other| other != time).take(1);
        rest.chain(self.inline.filter(|&inline| inline != time)).fold(Time::NEVER, Time::min)
    }

    #[inline]
    fn replace(&mut self, old: Time, new: Time) {
        if self.inline == Some(old) {
            self.inline = None;
        } else if !old.is_never() {
            self.count(old, -1);
        }
        match self.inline {
            _ if new.is_never() => {}
            None if !self.others.contains_key(&new) => self.inline = Some(new),
            _ => self.count(new, 1),
        }
    }

    fn count(&mut self, time: Time, change: isize) {
        let count = self.others.entry(time).or_default();
        *count += change;
        if *count == 0 {
            self.others.remove(&time);
        }
    }
}

/// Jobs whose change has yet to be carried along their edges.
#[derive(Default)]
pub(crate) struct Ripple {
    masked: SmallVec<[Arc<Job>; 4]>,
    changed: SmallVec<[Arc<Job>; 4]>,
}

impl Ripple {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.masked.is_empty() && self.changed.is_empty()
    }
}

impl Links {
    /// Whether a change of deadline must be carried further.
    #[inline]
    pub(super) fn lends_on(&self) -> bool {
        !self.inheritance.edges.is_empty() || self.plain.is_some()
    }
}

impl Job {
    /// Replaces the job's own deadline.
    pub fn set_deadline(self: &Arc<Self>, deadline: Time) {
        self.update_deadline(|_| deadline);
    }

    /// Replaces the job's own deadline if it is still `old`.
    pub fn swap_deadline(self: &Arc<Self>, old: Time, new: Time) {
        self.update_deadline(|own| if own == old { new } else { own });
    }

    fn update_deadline(self: &Arc<Self>, update: impl FnOnce(Time) -> Time) {
        Effects::after(|effects| {
            self.links(|links| {
                self.own.set(update(self.own()));
                let inheritance = &mut links.inheritance;
                if !inheritance.masked && self.publish(inheritance) {
                    effects.push(Effect::Moved(Arc::clone(self)));
                }
                if links.lends_on() {
                    effects.ripple().changed.push(Arc::clone(self));
                }
            });
        });
    }

    /// As `borrow`, along an [`Edge::Job`].
    pub(super) fn borrow_from_job(self: &Arc<Self>, old: Time, new: Time, effects: &mut Effects) {
        self.borrow_as(Some(new), old, new, effects);
    }

    /// One lender now lends `new` instead of `old`. If they are equal, it doubts that its own
    /// deadline has a source outside a cycle.
    pub(crate) fn borrow(self: &Arc<Self>, old: Time, new: Time, effects: &mut Effects) {
        self.borrow_as(None, old, new, effects);
    }

    fn borrow_as(
        self: &Arc<Self>,
        by_job: Option<Time>,
        old: Time,
        new: Time,
        effects: &mut Effects,
    ) {
        self.links(|links| {
            let inheritance = &mut links.inheritance;
            inheritance.lent_by_job = by_job.or(inheritance.lent_by_job);
            inheritance.borrowed.replace(old, new);
            let lost_support = old <= new && old <= self.effective() && old < self.own();
            if inheritance.masked || (lost_support && !inheritance.edges.is_empty()) {
                // If another thread set the mask we help, for that thread may be preempted.
                inheritance.masked = true;
                effects.ripple().masked.push(Arc::clone(self));
                return;
            }
            let changed = self.publish(inheritance);
            if changed {
                effects.push(Effect::Inherited(Arc::clone(self)));
            }
            let now_shared = new == self.own() && std::mem::take(&mut inheritance.told_unshared);
            if (changed || now_shared) && links.lends_on() {
                effects.ripple().changed.push(Arc::clone(self));
            }
        });
    }

    /// Recomputes the effective deadline, and says whether that or its turn to run has changed.
    fn publish(&self, inheritance: &mut Inheritance) -> bool {
        let (old, new) = (self.effective(), self.own().min(inheritance.borrowed.earliest()));
        // A claimant may be ready too, and goes ahead of the holders that run on its deadline.
        let stands_in = new < self.own()
            && inheritance.lent_by_job != Some(new)
            && !self.rules().ties_by_own_deadline;
        let turn = |deadline: Time, behind: bool| deadline + Duration::from_nanos(behind.into());
        let (old_turn, new_turn) = (
            turn(old, std::mem::replace(&mut inheritance.stands_in, stands_in)),
            turn(new, stands_in),
        );
        if (old, old_turn) == (new, new_turn) {
            return false;
        }
        self.effective.set(new);
        match self.parent() {
            None => self.urgency.set(new_turn.min(inheritance.scopes.earliest())),
            Some(parent) => {
                let task = parent.root();
                task.links(|Links { inheritance, .. }| {
                    inheritance.scopes.replace(old_turn, new_turn);
                    let its_own = turn(task.effective(), inheritance.stands_in);
                    task.urgency.set(its_own.min(inheritance.scopes.earliest()));
                });
            }
        }
        true
    }

    /// The deadline that it lends. The caller has its links locked.
    #[inline]
    pub(super) fn lends(&self, inheritance: &Inheritance) -> Time {
        if inheritance.masked { self.own() } else { self.effective() }
    }

    /// As `lends`, for an entry that shares an edge which is already there.
    pub(crate) fn lends_now(&self) -> Time {
        self.links(|links| self.lends(&links.inheritance))
    }

    /// What it would lend without `count` loans of `loan`.
    pub(crate) fn lends_without(&self, loan: Time, count: usize) -> Time {
        self.links(|Links { inheritance, .. }| match inheritance.masked {
            true => self.own(),
            false => self.own().min(inheritance.borrowed.earliest_without(loan, count)),
        })
    }

    /// Ties an entry to this job. Returns the edge, and the deadline that it must have now; later
    /// changes will reach it along the edge.
    #[inline]
    pub(crate) fn add_entry(&self, of: Arc<dyn Awaited>, key: Key) -> (usize, Time) {
        self.links(|Links { inheritance, .. }| {
            (inheritance.edges.insert(Edge::Entry { of, key }), self.lends(inheritance))
        })
    }

    /// Whether its deadline is its own, and no other job lends it the same. If so, its entries will
    /// be told when that ends.
    pub(crate) fn has_unshared_deadline(&self) -> bool {
        self.links(|Links { inheritance, .. }| {
            let unshared = self.own() < inheritance.borrowed.earliest();
            inheritance.told_unshared |= unshared;
            unshared
        })
    }
}

impl Inheritance {
    #[inline]
    pub(crate) fn remove_edge(&mut self, edge: usize) -> Edge {
        let removed = self.edges.remove(edge);
        if self.edges.is_empty() && self.edges.capacity() > 4 {
            // Otherwise a walk over the edges would cost as much as it did at their peak.
            self.edges.clear();
        }
        removed
    }
}

/// The process-wide lock for changes that span several jobs or locks.
pub(crate) struct Graph {
    _held: LockGuard<'static, ()>,
}

#[cfg(not(presync_loom))]
static GRAPH: crate::sys::PerProcess<Lock<()>> = crate::sys::PerProcess::new(Lock::default);
#[cfg(presync_loom)]
loom::lazy_static!(static ref GRAPH: Lock<()> = Lock::new(()););

impl Graph {
    pub(crate) fn lock() -> Self {
        Self { _held: GRAPH.lock() }
    }

    /// Carries every pending change to its end.
    pub(crate) fn propagate(&self, effects: &mut Effects) {
        let mut flushed = SmallVec::<[Arc<Job>; 4]>::new();
        loop {
            if let Some(job) = effects.ripple().masked.pop() {
                self.lend(&job, effects);
                flushed.push(job);
            } else if let Some(job) = flushed.pop() {
                job.links(|links| {
                    links.inheritance.masked = false;
                    if job.publish(&mut links.inheritance) {
                        effects.push(Effect::Inherited(Arc::clone(&job)));
                    }
                });
                effects.ripple().changed.push(job);
            } else if let Some(job) = effects.ripple().changed.pop() {
                self.lend(&job, effects);
                effects.push(Effect::DropJob(job));
            } else {
                return;
            }
        }
    }

    /// Brings the job's edges up to date.
    fn lend(&self, job: &Arc<Job>, effects: &mut Effects) {
        let mut jobs = SmallVec::<[(Arc<Job>, Time); 4]>::new();
        let mut entries = SmallVec::<[(Arc<dyn Awaited>, SmallVec<[Key; 4]>); 4]>::new();
        let (deadline, plain) = job.links(|links| {
            let deadline = job.lends(&links.inheritance);
            for (_, edge) in &mut links.inheritance.edges {
                match (edge, entries.last_mut()) {
                    (Edge::Job { to, lent, .. }, _) => {
                        jobs.push((Arc::clone(to), std::mem::replace(lent, deadline)));
                    }
                    (Edge::Entry { of, key }, Some((last, keys))) if Arc::ptr_eq(of, last) => {
                        keys.push(*key);
                    }
                    (Edge::Entry { of, key }, _) => entries.push((Arc::clone(of), smallvec![*key])),
                }
            }
            (deadline, job.take_plain_lock(links))
        });
        for (to, lent) in jobs {
            if lent != deadline {
                to.borrow_from_job(lent, deadline, effects);
            }
            effects.push(Effect::DropJob(to));
        }
        entries.into_iter().for_each(|(of, keys)| of.follow(job, &keys, deadline, effects));
        if let Some(lock) = plain {
            lock.follow_plain(job, effects);
        }
    }
}

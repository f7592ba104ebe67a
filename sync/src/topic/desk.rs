//! The messages that each task has in hand, which is what its publishing carries on.
//!
//! A **plain** message has only an origin to carry on, and a task mostly holds one at a time. That
//! one is kept without a lock.
//!
//! | `Desk::plain` | Meaning | Left by |
//! |---|---|---|
//! | `NEVER` | The place is free. | Whoever takes a plain message, with a compare-exchange. |
//! | An origin | That of a message in hand. | That message, as it is dropped or adopted. |
//!
//! It guards no other memory.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Weak};

use slab::Slab;

use super::Chain;
use super::stage::{Origins, Visit};
use super::stamp::Stamp;
use crate::job::{Flag, Job, TaskId, TaskInfo, foreign_task};
use crate::sys::atomic::{AtomicI64, Ordering::Relaxed};
use crate::sys::{Lock, Scoped};
use crate::time::Time;

/// One for each task, or foreign thread, that has a subscriber or a message.
pub(super) struct Desk {
    owner: Owner,
    /// Keeps the address in `owner` from being used again.
    _root: Option<Arc<Job>>,
    plain: AtomicI64,
    state: Lock<State>,
}

#[derive(Default)]
struct State {
    held: Slab<Held>,
    issued: u64,
    /// The messages that its latest blocking call was given.
    handed: Choice,
    /// Each of its blocking calls that has not ended has a count of this.
    calls: Weak<()>,
    /// A chain that it has ended since it last asked for a message.
    ended: Option<Chain>,
}

struct Held {
    visit: Visit,
    onward: Onward,
    number: u64,
}

/// The best that has come of publishing while a message was held.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Onward {
    Nothing,
    /// The topic's subscribers have all gone.
    Refused,
    /// Its chains have gone on to another stage.
    PassedOn,
}

impl Onward {
    /// What has come of one message, given what has at two of its subscribers.
    pub(super) fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::Refused, either) | (either, Self::Refused) => either,
            _ => self.max(other),
        }
    }
}

/// Some of the messages on a desk: those that a job, or a blocking call that it has made, carries on.
#[derive(Clone)]
pub struct Hand {
    desk: Arc<Desk>,
    job: Option<Arc<Job>>,
    choice: Choice,
    _call: Option<Arc<()>>,
}

#[derive(Clone, Default)]
struct Choice {
    numbers: Range<u64>,
    plain: Option<Time>,
    /// The plain message that was on the desk, whether or not it was chosen.
    seen_plain: Option<Time>,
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

thread_local! {
    /// The hand of the task whose blocking call this thread is in.
    static BORROWED: Scoped<Hand> = const { Scoped::unset() };
    /// Who last published on this thread with no message in hand.
    static EMPTY_HANDED: Cell<Option<Owner>> = const { Cell::new(None) };
}

impl Owner {
    #[inline]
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

impl Desk {
    pub(super) fn of(job: Option<&Arc<Job>>) -> Arc<Self> {
        let owner = Owner::of(job);
        owner.desk().unwrap_or_else(|| {
            let _root = job.filter(|_| matches!(owner, Owner::Root(_))).map(Job::shared_root);
            let desk = Arc::new(Self {
                owner,
                _root,
                plain: AtomicI64::new(Time::NEVER.nanos()),
                state: Lock::default(),
            });
            owner.shard().lock().insert(owner, Arc::downgrade(&desk));
            desk
        })
    }

    #[inline]
    pub(super) fn belongs_to(&self, job: Option<&Arc<Job>>) -> bool {
        self.owner == Owner::of(job)
    }

    pub(super) fn foreign_task(&self) -> TaskInfo {
        match self.owner {
            Owner::Foreign(id) => TaskInfo::foreign(id),
            Owner::Root(_) => unreachable!("a root is a job"),
        }
    }

    /// Says whether there was room.
    #[inline]
    pub(super) fn put_plain(&self, origin: Time) -> bool {
        let (free, origin) = (Time::NEVER.nanos(), origin.nanos());
        origin != free && self.plain.compare_exchange(free, origin, Relaxed, Relaxed).is_ok()
    }

    #[inline]
    pub(super) fn remove_plain(&self) {
        self.plain.store(Time::NEVER.nanos(), Relaxed);
    }

    fn plain(&self) -> Option<Time> {
        Some(Time::from_nanos(self.plain.load(Relaxed))).filter(|origin| !origin.is_never())
    }

    pub(super) fn origins(&self, slot: usize) -> Origins {
        self.state.lock().held[slot].visit.inputs.clone()
    }

    pub(super) fn put(&self, visit: Visit, onward: Onward) -> usize {
        let state = &mut *self.state.lock();
        state.issued += 1;
        state.held.insert(Held { visit, onward, number: state.issued - 1 })
    }

    pub(super) fn remove(&self, slot: usize) -> (Visit, Onward) {
        let all = &mut self.state.lock().held;
        let held = all.remove(slot);
        if all.is_empty() && all.capacity() > 4 {
            // Otherwise each walk would cost as much as it did at the peak.
            all.clear();
        }
        (held.visit, held.onward)
    }

    /// Notes a chain that has just ended here, or that its task has asked for another message.
    pub(super) fn set_ended(&self, chain: Option<Chain>) {
        let _old = std::mem::replace(&mut self.state.lock().ended, chain);
    }

    /// Whether the caller is not its owner, and has published with nothing in hand.
    pub(super) fn caller_forgot_to_adopt(&self) -> bool {
        let caller = Job::with_current(Owner::of);
        caller != self.owner && EMPTY_HANDED.get() == Some(caller)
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

impl Hand {
    /// For a blocking call of the current task. While an earlier call is running, the messages that
    /// it was given may have been moved into it, so only newer ones count, if there are any.
    pub fn for_blocking_call() -> Option<Self> {
        let own = Self::own()?;
        let mut state = own.desk.state.lock();
        let running = state.calls.upgrade();
        let earlier = running.as_ref().map_or_else(Choice::default, |_| state.handed.clone());
        let numbers = earlier.numbers.end..state.issued;
        let plain = own.choice.plain.filter(|_| own.choice.plain != earlier.seen_plain);
        let is_new = running.is_none() || plain.is_some() || !numbers.is_empty();
        state.handed = if is_new { Choice { numbers, plain, ..own.choice } } else { earlier };
        let (choice, call) = (state.handed.clone(), running.unwrap_or_default());
        state.calls = Arc::downgrade(&call);
        drop(state);
        Some(Self { choice, _call: Some(call), ..own })
    }

    /// Runs `work`, whose publishing carries these messages on unless it has some of its own.
    pub fn during<R>(&self, work: impl FnOnce() -> R) -> R {
        Scoped::set(&BORROWED, self, work)
    }

    fn own() -> Option<Self> {
        Job::with_current(|job| {
            let desk = Owner::of(job).desk()?;
            let plain = desk.plain();
            let choice = Choice { numbers: 0..u64::MAX, plain, seen_plain: plain };
            Some(Self { desk, job: job.cloned(), choice, _call: None })
        })
    }

    /// The messages that the caller holds, and the stamp of what it publishes now. If there are
    /// none, gives any chain that it has just let go of.
    pub(super) fn current(now: Time) -> Result<(Self, Stamp), Option<Chain>> {
        let borrowed = || Scoped::with(&BORROWED, |hand| hand.cloned());
        let mut ended = None;
        for hand in Self::own().into_iter().chain(std::iter::once_with(borrowed).flatten()) {
            match hand.stamp(now) {
                Ok(stamp) => return Ok((hand, stamp)),
                Err(chain) => ended = ended.or(chain),
            }
        }
        EMPTY_HANDED.set(Some(Job::with_current(Owner::of)));
        Err(ended)
    }

    fn stamp(&self, now: Time) -> Result<Stamp, Option<Chain>> {
        let plain = self.choice.plain.filter(|_| self.choice.plain == self.desk.plain());
        let mut stamp = plain.map(|origin| Stamp::unchained(origin, Time::NEVER));
        let mut state = self.desk.state.lock();
        for (_, Held { visit, .. }) in state.held.iter().filter(|(_, held)| self.has(held)) {
            stamp.get_or_insert_with(Stamp::nothing).add(&visit.hop.stamp, || visit.step(now));
        }
        let mut stamp = stamp.ok_or_else(|| state.ended.take())?;
        drop(state);
        stamp.trails.merge();
        Ok(stamp)
    }

    /// A scope has the messages of those around it, and of those that have ended inside them. It
    /// does not have those of a scope beside it.
    fn has(&self, held: &Held) -> bool {
        let receiver = held.visit.stage.job.as_ref();
        let holder = receiver.and_then(|job| job.lineage().find(|job| !job.has(Flag::Ended)));
        let encloses = |holder: &Job| {
            self.job.as_ref().is_some_and(|job| job.lineage().any(|job| std::ptr::eq(job, holder)))
        };
        self.choice.numbers.contains(&held.number) && holder.is_none_or(encloses)
    }

    /// Notes what has come of the caller's publishing.
    pub(super) fn note(&self, onward: Onward) {
        for (_, held) in &mut self.desk.state.lock().held {
            if self.has(held) {
                held.onward = held.onward.max(onward);
            }
        }
    }
}

impl std::fmt::Debug for Hand {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Hand")
    }
}

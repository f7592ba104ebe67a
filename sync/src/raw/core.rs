//! One lock's shared state, and what every operation on it ends with: offers, inheritance, alarm.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};

use slab::Slab;

use super::deadlock::Watch;
use super::grant::Holding;
use super::lease::Lease;
use super::nest::Occupant;
use super::waiter::{Party, Requester};
use super::{Kind, LockInfo};
use crate::effects::{Effect, Effects};
use crate::job::{Job, TaskId};
use crate::protocol::{Arbiter, Holds, Key, Rank};
use crate::stats::LockStats;
use crate::sys::atomic::{AtomicBool, Ordering};
use crate::sys::{Lock, Site};
use crate::time::{Alarm, Now, Time};
use crate::trace::Resource;

pub(crate) struct Core {
    state: Lock<State>,
    /// Set for good once the lock has had a claim or been named in a nest.
    measured: AtomicBool,
    /// Lets the locks that share a nest with this one apply rule 1 without locking it.
    pub(super) occupant: Occupant,
    pub(super) lease: Lease,
    pub(super) console: Option<Box<Resource>>,
}

pub(crate) struct State {
    pub arbiter: Arbiter<Party>,
    pub closed: bool,
    pub(super) info: LockInfo,
    pub(super) holdings: Slab<Holding>,
    /// The holding that began in the word, or as a lease.
    pub(super) adopted: Option<usize>,
    pub(super) leased_to: Option<Requester>,
    /// The deadline that every holder has been lent.
    pub(super) lent: Time,
    /// Entries that are requests, not claims.
    pub(super) requests: usize,
    /// Claims that a grant to their task would answer.
    pub(super) open_claims: BTreeSet<(TaskId, Key)>,
    /// Locks with a request whose nest includes this one, and how many such requests.
    pub(super) neighbours: Vec<(Arc<Core>, usize)>,
    pub(super) holds: Holds,
    pub(super) watch: Watch,
    pub(super) stats: LockStats,
    pub(super) keeps_histograms: bool,
    alarm: Option<Alarm>,
    /// Kept, so that setting an alarm allocates nothing.
    ring: Option<Waker>,
}

/// The state, locked for one operation.
pub(crate) struct Operation<'a> {
    pub state: &'a mut State,
    pub(super) core: &'a Arc<Core>,
    pub(super) effects: &'a mut Effects,
    pub(super) now: Now,
    /// An entry that may have been the true source of `lent` is gone or less urgent.
    pub(super) weakened: bool,
    /// Permits were given back, so the requests that go on waiting have been refused.
    pub(super) released: bool,
}

impl Core {
    pub(super) fn new(kind: Kind, permits: usize, created: Site) -> Arc<Self> {
        static ISSUED: AtomicU64 = AtomicU64::new(1);
        let state = State {
            arbiter: Arbiter::new(permits),
            closed: false,
            info: LockInfo { id: ISSUED.fetch_add(1, Relaxed), kind, name: None, created },
            holdings: Slab::new(),
            adopted: None,
            leased_to: None,
            lent: Time::NEVER,
            requests: 0,
            open_claims: BTreeSet::new(),
            neighbours: Vec::new(),
            holds: Holds::default(),
            watch: Watch::default(),
            stats: LockStats::default(),
            keeps_histograms: false,
            alarm: None,
            ring: None,
        };
        let measured = AtomicBool::new(false);
        Arc::new(Self {
            state: Lock::new(state),
            measured,
            occupant: Occupant::default(),
            lease: Lease::default(),
            console: Resource::new(kind, created),
        })
    }

    #[inline]
    pub(super) fn is_measured(&self) -> bool {
        self.measured.load(Ordering::Acquire)
    }

    pub(super) fn peek<R>(&self, read: impl FnOnce(&State) -> R) -> R {
        read(&self.state.lock())
    }

    /// For operations that need not ask the word: it is in the core while an entry exists.
    pub(crate) fn operate<R>(self: &Arc<Self>, run: impl FnOnce(&mut Operation<'_>) -> R) -> R {
        Effects::after(|effects| self.operate_in(effects, run))
    }

    #[inline]
    pub(crate) fn operate_in<R>(
        self: &Arc<Self>,
        effects: &mut Effects,
        run: impl FnOnce(&mut Operation<'_>) -> R,
    ) -> R {
        let state = &mut *self.state.lock();
        let now = Now::default();
        let mut lock =
            Operation { state, core: self, effects, now, weakened: false, released: false };
        if lock.state.leased_to.is_some() {
            lock.end_lease();
        }
        let result = run(&mut lock);
        lock.conclude();
        result
    }
}

impl Operation<'_> {
    #[inline]
    fn conclude(&mut self) {
        self.make_offers(None);
        if self.released && self.state.arbiter.has_claims() {
            self.report_passed_over();
        }
        self.lend();
        self.arm();
        if self.core.console.is_some() {
            let core = Arc::clone(self.core);
            self.effects.call(move || core.show_in_console());
        }
    }

    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        self.state.holdings.is_empty() && self.state.arbiter.is_empty() && !self.core.is_measured()
    }

    pub(super) fn start_measuring(&mut self) {
        // In this order, so that a thread that sees the flag also sees who holds the lock.
        self.publish_occupant();
        self.core.measured.store(true, Ordering::Release);
    }

    /// Wakes those whom the rules now allow, except the request that is being polled.
    #[inline]
    pub(super) fn make_offers(&mut self, polled: Option<Key>) {
        let Self { state, core, effects, now, .. } = self;
        self.weakened |= state.arbiter.settle(now, |key, party| {
            if Some(key) != polled {
                party.nudge(core, key, effects);
            }
        });
    }

    /// Follows a change in what `job` lends, if the entry is still its own.
    pub(crate) fn rerank(&mut self, key: Key, job: &Arc<Job>, rank: Rank) {
        let arbiter = &mut self.state.arbiter;
        if arbiter.standing(key).is_some() && arbiter.party(key).belongs_to(Some(job)) {
            let old = arbiter.rank(key).urgency;
            arbiter.rerank(key, rank);
            self.weakened |= old == self.state.lent && arbiter.rank(key).urgency > old;
        }
    }

    /// Rule 3: every holder inherits from the most urgent entry.
    #[inline]
    pub(super) fn lend(&mut self) {
        let arbiter = &self.state.arbiter;
        let first = arbiter.most_urgent();
        let new = first.map_or(Time::NEVER, |key| arbiter.rank(key).urgency);
        let old = std::mem::replace(&mut self.state.lent, new);
        // What is left may be only the lost deadline, come back round a cycle.
        let doubtful = std::mem::take(&mut self.weakened)
            && first.and_then(|key| arbiter.party(key).job()).is_some_and(|job| new < job.own());
        if old != new || doubtful {
            for job in self.state.holdings.iter().filter_map(|(_, holding)| holding.job.as_ref()) {
                job.borrow(old, new, self.effects);
            }
        }
    }

    /// Makes sure that the lock is looked at when time alone could change something.
    #[inline]
    fn arm(&mut self) {
        let state = &mut *self.state;
        // With nobody to refuse or to lend to, a claim can lapse at the next operation instead.
        if state.requests == 0 && state.holdings.is_empty() {
            return;
        }
        let at = state.arbiter.next_alarm().min(state.watch.due());
        if at
            < state
                .alarm
                .as_ref()
                .filter(|alarm| !alarm.is_orphaned())
                .map_or(Time::NEVER, Alarm::at)
        {
            let waker = state
                .ring
                .get_or_insert_with(|| Arc::new(Ring(Arc::downgrade(self.core))).into())
                .clone();
            if let Some(old) = state.alarm.replace(Alarm::new(at, waker)) {
                self.effects.push(Effect::DropAlarm(old));
            }
        }
    }

    /// Has the locks that share a nest with this one look at their requests again.
    pub(super) fn tell_neighbours(&mut self) {
        for (neighbour, _) in &self.state.neighbours {
            self.effects.push(Effect::Settle(Arc::clone(neighbour)));
        }
    }
}

struct Ring(Weak<Core>);

impl Wake for Ring {
    fn wake(self: Arc<Self>) {
        if let Some(core) = self.0.upgrade() {
            core.operate(|lock| {
                if let Some(rung) = lock.state.alarm.take() {
                    lock.effects.push(Effect::DropAlarm(rung));
                }
                lock.check_watch();
            });
        }
    }
}

impl std::fmt::Debug for Core {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Core").finish_non_exhaustive()
    }
}

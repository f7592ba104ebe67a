//! What a lock allocates once it is contended, shared or claimed. It is small, since a program may
//! have a lock for each key.

use std::any::Any;
use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Wake;

use super::lease::Lease;
use super::nest::Occupant;
use super::offers::Offers;
use super::plain::Plain;
use super::ticket::Whereabouts;
use super::{Event, Observer, Seat, Sharing, State, Terms, Ticket};
use crate::job::{Awaited, Effect, Effects, Job, Kind, Unpolled};
use crate::protocol::Key;
use crate::stats::LockStats;
use crate::sys::atomic::{AtomicBool, Ordering};
use crate::sys::{Lock, Site};
use crate::time::Time;

/// More holders than this at once take the internal lock. It is a power of two.
const SEATS: usize = 4;

pub(crate) struct Core {
    pub(super) inner: Lock<Inner>,
    pub(super) offers: Offers,
    /// Written with `inner` locked: the protocol's state has the truth, and not the plain queue.
    pub(super) stepped_up: AtomicBool,
    /// Set for good once the lock has had a claim or been named in a nest.
    pub(super) measured: AtomicBool,
    pub kind: Kind,
    pub created: Site,
    pub(super) id: u32,
    seats: Option<Box<[Seat; SEATS]>>,
    /// Lets the locks that share a nest with this one apply rule 1 without locking it.
    pub(super) occupant: Occupant,
    pub(super) lease: Lease,
    pub(super) observer: fn() -> Box<dyn Observer>,
}

pub(super) struct Inner {
    pub plain: Plain,
    /// Here while the lock is stepped up, or has something to remember.
    pub protocol: Option<Box<State>>,
}

/// A lock's own seat, which is not in its core, and the permits that the lock was made with.
#[derive(Clone, Copy)]
pub(crate) struct Front<'a> {
    pub seat: &'a Seat,
    pub permits: usize,
}

impl Core {
    /// Its permits count for nothing until the front seat is closed.
    pub(crate) fn new(
        kind: Kind,
        permits: usize,
        created: Site,
        observer: fn() -> Box<dyn Observer>,
    ) -> Arc<Self> {
        static ISSUED: AtomicU32 = AtomicU32::new(1);
        let seats = || Box::new(std::array::from_fn(|_| Seat::new_closed(created)));
        Arc::new(Self {
            inner: Lock::new(Inner { plain: Plain::new(permits), protocol: None }),
            offers: Offers::default(),
            stepped_up: AtomicBool::new(false),
            measured: AtomicBool::new(false),
            kind,
            created,
            id: ISSUED.fetch_add(1, Relaxed),
            seats: (kind != Kind::Mutex).then(seats),
            occupant: Occupant::default(),
            lease: Lease::default(),
            observer,
        })
    }

    #[inline]
    pub(crate) fn is_measured(&self) -> bool {
        self.measured.load(Ordering::Acquire)
    }

    #[inline]
    pub(super) fn is_stepped_up(&self) -> bool {
        self.stepped_up.load(Ordering::Relaxed)
    }

    #[inline]
    pub(super) fn seats(&self) -> &[Seat] {
        self.seats.as_deref().map_or(&[], |seats| seats)
    }

    /// Grants a plain request without the internal lock, if a seat or a lease allows.
    #[inline]
    pub(crate) fn take_unlocked(&self, job: Option<&Arc<Job>>, terms: &Terms) -> Option<Ticket> {
        if self.kind == Kind::Mutex {
            return self.lease.retake(job?, terms).then_some(Ticket::to(Whereabouts::Lease));
        }
        let takes = |seat: &Seat| seat.is_free() && seat.try_take(job, Sharing::Shared, terms);
        self.find_seat(terms, takes).map(|seat| Ticket::to(Whereabouts::Seat(seat)))
    }

    /// Every other thread looks from the far end, which is mostly in another cache line.
    #[inline]
    pub(super) fn find_seat(&self, terms: &Terms, suits: impl Fn(&Seat) -> bool) -> Option<usize> {
        static THREADS: AtomicU32 = AtomicU32::new(0);
        thread_local!(static START: Cell<usize> = const { Cell::new(SEATS) });
        let seats = self.seats.as_deref().filter(|_| terms.permits == 1)?;
        if START.get() == SEATS {
            START.set((THREADS.fetch_add(1, Relaxed) % 2) as usize * (SEATS - 1));
        }
        let start = START.get() % SEATS;
        (0..SEATS).map(|step| start ^ step).find(|&seat| suits(&seats[seat]))
    }

    /// Ends a holding without the internal lock, if it can.
    #[inline]
    pub(crate) fn release_unlocked(&self, ticket: Ticket) -> bool {
        match ticket.place() {
            Whereabouts::Seat(seat) => self.seats()[seat].try_release(),
            Whereabouts::Lease => self.lease.release(),
            _ => false,
        }
    }

    /// The permits that a new request could have.
    pub(crate) fn available(&self, front: Front<'_>) -> usize {
        let inner = self.inner.lock();
        front.seat.available(front.permits).unwrap_or_else(|| match &inner.protocol {
            Some(state) if self.is_stepped_up() => state.arbiter.available(),
            _ => {
                inner.plain.available() + self.seats().iter().filter(|seat| seat.is_free()).count()
            }
        })
    }

    /// The front seat's aside.
    pub(crate) fn may_have_holders(&self) -> bool {
        let taken = |seat: &Seat| seat.available(1) == Some(0);
        self.is_stepped_up()
            || !self.inner.lock().plain.line.is_idle()
            || self.seats().iter().any(taken)
    }

    /// Reads the protocol's state, if the lock has any.
    pub(crate) fn peek<R>(&self, read: impl FnOnce(&State) -> R) -> Option<R> {
        self.inner.lock().protocol.as_deref().map(read)
    }

    pub(crate) fn stats(&self) -> LockStats {
        let inner = self.inner.lock();
        let observer = inner.protocol.as_ref().and_then(|state| state.observer.as_ref());
        let stats = observer.map(|observer| observer.stats().clone()).unwrap_or_default();
        LockStats { waits: inner.plain.waits, ..stats }
    }

    pub(crate) fn from_edge(lock: Arc<dyn Awaited>) -> Option<Arc<Self>> {
        lock.into_any().downcast().ok()
    }
}

impl Awaited for Core {
    fn follow(
        self: Arc<Self>,
        job: &Arc<Job>,
        keys: &[Key],
        deadline: Time,
        effects: &mut Effects,
    ) {
        self.operate_in(None, effects, |lock| lock.follow(job, keys, deadline));
        effects.push(Effect::DropLock(self));
    }

    fn follow_plain(self: Arc<Self>, job: &Job, effects: &mut Effects) {
        if self.plain_request_of(job).is_some() {
            self.operate_in(None, effects, |_| ());
        }
        effects.push(Effect::DropLock(self));
    }

    fn review(self: Arc<Self>, task: &Job, request: Unpolled) {
        match request {
            Unpolled::Woken(key) => self.operate(|lock| lock.tell(Event::Unpolled { key, task })),
            // That lists it as woken, for the review that follows.
            Unpolled::Plain if self.plain_request_of(task) == Some(true) => self.operate(|_| ()),
            Unpolled::Plain => {}
        }
    }

    fn settle(self: Arc<Self>) {
        self.operate(|_| ());
    }

    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync> {
        self
    }
}

/// A core is the waker of its own alarms, so that setting one allocates nothing.
impl Wake for Core {
    fn wake(self: Arc<Self>) {
        let stuck = self.is_plainly_stuck();
        if stuck || self.is_stepped_up() {
            self.operate(|lock| {
                lock.disarm();
                lock.tell(if stuck { Event::Stuck } else { Event::Rung });
            });
        }
    }
}

impl std::fmt::Debug for Core {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Core").finish_non_exhaustive()
    }
}

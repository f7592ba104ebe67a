//! A seat: permits that one holder takes and gives back with a compare-exchange each way.
//!
//! A lock's own seat has all of its permits. Its core can open a few more, of one permit each, so
//! that readers and a semaphore's holders need no internal lock either.
//!
//! | Low two bits | The rest | Meaning | Left by |
//! |---|---|---|---|
//! | `FREE` | zero | Its permits are there for anyone. | `try_take`, `close` |
//! | `EXCLUSIVE` | holder | One holder has them all. | `try_release`, `close` |
//! | `SHARED` | holder | One holder has one. | `try_release`, `close` |
//! | `CLOSED` | a ticket | The core has its permits, and its last holder under that ticket. | `take_forward` |
//! | `CLOSED` | zero | The core has its permits. | `forward`, `open`, `open_for` |
//!
//! A holder is the `OWNED` bit and a job pointer, null outside any job. The seat owns one count of
//! that `Arc`, which passes to whoever swaps the pointer out. Only `try_take` and `try_release` are
//! called without the core locked. Taking is `Acquire` and freeing is `Release`, for the guarded
//! data; storing a job is also `Release`, for the thread that closes the seat and finds it.
#![allow(unsafe_code)]

use std::ptr;
use std::sync::Arc;

use super::{Terms, Ticket};
use crate::job::Job;
use crate::sys::atomic::AtomicPtr;
use crate::sys::atomic::Ordering::{AcqRel, Relaxed, Release};
use crate::sys::{Site, SiteCell, const_fn};

const FREE: usize = 0b00;
const EXCLUSIVE: usize = 0b01;
const SHARED: usize = 0b10;
const CLOSED: usize = 0b11;
const STATE: usize = 0b11;
const OWNED: usize = 0b100;
const TAGS: usize = STATE | OWNED;
const TICKET_SHIFT: u32 = 2;
const _: () = assert!(align_of::<Job>() > TAGS);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sharing {
    Exclusive,
    Shared,
}

/// The holder that a seat named.
pub(super) struct Holder {
    pub job: Option<Arc<Job>>,
    pub site: Site,
    pub sharing: Sharing,
    pub owned: bool,
}

impl Holder {
    /// How many it has of the seat's permits. It asked for those as a `u32`.
    pub(super) fn permits(&self, of: usize) -> u32 {
        if self.sharing == Sharing::Exclusive { of as u32 } else { 1 }
    }
}

#[derive(Debug)]
pub(crate) struct Seat {
    word: AtomicPtr<()>,
    /// Where its holder took it.
    site: SiteCell,
}

impl Seat {
    const_fn! {
        pub(crate) fn new(site: Site) -> Self {
            Self { word: AtomicPtr::new(ptr::null_mut()), site: SiteCell::new(site) }
        }
    }

    pub(super) fn new_closed(site: Site) -> Self {
        let seat = Self::new(site);
        seat.forward(Ticket::NONE);
        seat
    }

    #[inline]
    fn word(&self) -> usize {
        self.word.load(Relaxed).addr()
    }

    #[inline]
    pub(crate) fn is_free(&self) -> bool {
        self.word() == FREE
    }

    #[inline]
    pub(super) fn is_closed(&self) -> bool {
        self.word() & STATE == CLOSED
    }

    /// It is closed, and no holder will come back to it.
    #[inline]
    pub(super) fn can_open(&self) -> bool {
        self.word() == CLOSED
    }

    /// How many of its `permits` nobody has, unless it is closed.
    #[inline]
    pub(crate) fn available(&self, permits: usize) -> Option<usize> {
        match self.word() & STATE {
            FREE => Some(permits),
            SHARED => Some(permits - 1),
            EXCLUSIVE => Some(0),
            _ => None,
        }
    }

    /// The word that names a holder. It owns a count of `job`.
    #[inline]
    fn naming(job: Option<&Arc<Job>>, sharing: Sharing, owned: bool) -> *mut () {
        let state = if sharing == Sharing::Exclusive { EXCLUSIVE } else { SHARED };
        let job = job.map_or(ptr::null(), |job| Arc::into_raw(Arc::clone(job)));
        let tags = state | if owned { OWNED } else { 0 };
        job.cast::<()>().cast_mut().map_addr(|address| address | tags)
    }

    #[inline]
    pub(crate) fn try_take(&self, job: Option<&Arc<Job>>, sharing: Sharing, terms: &Terms) -> bool {
        let held = Self::naming(job, sharing, terms.owned);
        let taken = self.word.compare_exchange(ptr::null_mut(), held, AcqRel, Relaxed).is_ok();
        if taken {
            self.site.set(terms.site);
        } else {
            // SAFETY: `held` was made just above, and was not stored.
            drop(unsafe { Self::job(held) });
        }
        taken
    }

    /// For its holder. Fails if it has been closed since.
    #[inline]
    pub(crate) fn try_release(&self) -> bool {
        let held = self.word.load(Relaxed);
        let released = held.addr() & STATE != CLOSED
            && self.word.compare_exchange(held, ptr::null_mut(), AcqRel, Relaxed).is_ok();
        if released {
            // SAFETY: this thread swapped `held` out of the seat, and it is not `CLOSED`.
            drop(unsafe { Self::job(held) });
        }
        released
    }

    /// Hands its permits to the core, with the holder if there is one.
    pub(super) fn close(&self) -> Option<Holder> {
        let held = self.word.swap(ptr::without_provenance_mut(CLOSED), AcqRel);
        let sharing = match held.addr() & STATE {
            EXCLUSIVE => Sharing::Exclusive,
            SHARED => Sharing::Shared,
            _ => return None,
        };
        // SAFETY: this thread swapped `held` out of the seat, and it is not `CLOSED`.
        let job = unsafe { Self::job(held) };
        Some(Holder { job, site: self.site.get(), sharing, owned: held.addr() & OWNED != 0 })
    }

    /// For a closed seat: says where its holder is now.
    pub(super) fn forward(&self, to: Ticket) {
        self.word.store(ptr::without_provenance_mut(to.0 << TICKET_SHIFT | CLOSED), Relaxed);
    }

    /// For the holder of a closed seat, who from now on has the ticket that this returns.
    pub(super) fn take_forward(&self) -> Ticket {
        let ticket = Ticket(self.word() >> TICKET_SHIFT);
        self.forward(Ticket::NONE);
        ticket
    }

    pub(super) fn open(&self) {
        self.word.store(ptr::null_mut(), Release);
    }

    /// Opens it with a holder of one permit in place.
    pub(super) fn open_for(&self, job: Option<&Arc<Job>>, terms: &Terms) {
        self.site.set(terms.site);
        self.word.store(Self::naming(job, Sharing::Shared, terms.owned), Release);
    }

    /// # Safety
    ///
    /// `word` came from `naming`, and the caller owns its count of the job.
    #[inline]
    unsafe fn job(word: *mut ()) -> Option<Arc<Job>> {
        let job = word.map_addr(|address| address & !TAGS).cast::<Job>();
        // SAFETY: without its tags, this is the pointer that `Arc::into_raw` gave `naming`.
        (!job.is_null()).then(|| unsafe { Arc::from_raw(job) })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        // A forgotten guard leaves its job here.
        drop(self.close());
    }
}

//! The lock word: all there is to a lock that nobody contends, claims or traces.
//!
//! | Low two bits | The rest | Meaning | Left by |
//! |---|---|---|---|
//! | `FREE` | zero | Nobody holds or wants the lock. | `try_take`, `surrender` |
//! | `EXCLUSIVE` | holder | One holder has every permit. | `try_release`, `surrender` |
//! | `SHARED` | holder | One reader has one permit. | `try_release`, `surrender` |
//! | `IN_CORE` | zero | The core has the truth. | `reclaim` |
//!
//! A holder is the `OWNED` bit and a job pointer, null outside any job. The word owns one count of
//! that `Arc`, which passes to whoever swaps the pointer out. `surrender` and `reclaim` are called
//! only with the core locked. Taking is `Acquire` and freeing is `Release`, for the guarded data;
//! storing a job is also `Release`, for the thread that surrenders the word and finds it.
#![allow(unsafe_code)]

use std::ptr;
use std::sync::Arc;

use super::Core;
use crate::job::Job;
use crate::sys::atomic::AtomicPtr;
use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::sys::const_fn;

const FREE: usize = 0b00;
const EXCLUSIVE: usize = 0b01;
const SHARED: usize = 0b10;
const IN_CORE: usize = 0b11;
const STATE: usize = 0b11;
const OWNED: usize = 0b100;
const TAGS: usize = STATE | OWNED;
const _: () = assert!(align_of::<Job>() > TAGS);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sharing {
    Exclusive,
    Shared,
}

/// The holder that a word named.
pub(super) struct Holder {
    pub job: Option<Arc<Job>>,
    pub sharing: Sharing,
    pub owned: bool,
}

#[derive(Debug)]
pub(super) struct Word(AtomicPtr<()>);

impl Word {
    const_fn! {
        pub(super) fn new() -> Self {
            Self(AtomicPtr::new(ptr::null_mut()))
        }
    }

    #[inline]
    pub(super) fn is_free(&self) -> bool {
        self.0.load(Relaxed).addr() == FREE
    }

    #[inline]
    pub(super) fn is_exclusive(&self) -> bool {
        self.0.load(Relaxed).addr() & STATE == EXCLUSIVE
    }

    #[inline]
    pub(super) fn try_take(&self, job: Option<&Arc<Job>>, sharing: Sharing, owned: bool) -> bool {
        if !self.is_free() {
            return false;
        }
        let state = if sharing == Sharing::Exclusive { EXCLUSIVE } else { SHARED };
        let job = job.map_or(ptr::null(), |job| Arc::into_raw(Arc::clone(job)));
        let tags = state | if owned { OWNED } else { 0 };
        let held = job.cast::<()>().cast_mut().map_addr(|address| address | tags);
        let taken = self.0.compare_exchange(ptr::null_mut(), held, AcqRel, Relaxed).is_ok();
        if !taken {
            // SAFETY: `held` was made just above, and was not stored.
            drop(unsafe { Self::holder(held) });
        }
        taken
    }

    /// For the holder that took the word. Fails if it has been surrendered since.
    #[inline]
    pub(super) fn try_release(&self) -> bool {
        let held = self.0.load(Relaxed);
        let released = held.addr() != IN_CORE
            && self.0.compare_exchange(held, ptr::null_mut(), AcqRel, Relaxed).is_ok();
        if released {
            // SAFETY: this thread swapped `held` out of the word.
            drop(unsafe { Self::holder(held) });
        }
        released
    }

    /// Hands the truth to the core, with the holder if there is one.
    #[inline]
    pub(super) fn surrender(&self) -> Option<Holder> {
        if self.0.load(Relaxed).addr() == IN_CORE {
            return None;
        }
        // SAFETY: this thread swaps the value out of the word.
        unsafe { Self::holder(self.0.swap(ptr::without_provenance_mut(IN_CORE), AcqRel)) }
    }

    /// Takes the truth back from a core that has no holders and no entries.
    pub(super) fn reclaim(&self) {
        self.0.store(ptr::null_mut(), Release);
    }

    /// # Safety
    ///
    /// `word` is a value from the table above, and the caller owns its count of the job.
    #[inline]
    unsafe fn holder(word: *mut ()) -> Option<Holder> {
        let sharing = match word.addr() & STATE {
            EXCLUSIVE => Sharing::Exclusive,
            SHARED => Sharing::Shared,
            _ => return None,
        };
        let job = word.map_addr(|address| address & !TAGS).cast::<Job>();
        // SAFETY: without its tags, this is the pointer that `Arc::into_raw` gave `try_take`.
        let job = (!job.is_null()).then(|| unsafe { Arc::from_raw(job) });
        Some(Holder { job, sharing, owned: word.addr() & OWNED != 0 })
    }
}

impl Drop for Word {
    fn drop(&mut self) {
        // A forgotten guard leaves its job here.
        drop(self.surrender());
    }
}

/// A core made on first use. Unlike `OnceLock` it is one word, and a loser of the race never waits.
#[derive(Debug)]
pub(super) struct LazyCore(AtomicPtr<()>);

impl LazyCore {
    const_fn! {
        pub(super) fn new() -> Self {
            Self(AtomicPtr::new(ptr::null_mut()))
        }
    }

    #[inline]
    pub(super) fn get(&self) -> Option<&Arc<Core>> {
        // SAFETY: a non-null pointer is a box that `get_or_init` published with `Release`. It is
        // neither replaced nor freed while `self` is borrowed.
        unsafe { self.0.load(Acquire).cast::<Arc<Core>>().as_ref() }
    }

    #[inline]
    pub(super) fn get_or_init(&self, make: impl FnOnce() -> Arc<Core>) -> &Arc<Core> {
        self.get().unwrap_or_else(|| {
            let made = Box::into_raw(Box::new(make()));
            if self.0.compare_exchange(ptr::null_mut(), made.cast(), AcqRel, Acquire).is_err() {
                // SAFETY: the box was made just above, and was not published.
                drop(unsafe { Box::from_raw(made) });
            }
            self.get().expect("set by this thread or another")
        })
    }
}

impl Drop for LazyCore {
    fn drop(&mut self) {
        let core = self.0.load(Acquire).cast::<Arc<Core>>();
        if !core.is_null() {
            // SAFETY: the box is ours, and `&mut self` shows that nothing borrows from it.
            drop(unsafe { Box::from_raw(core) });
        }
    }
}

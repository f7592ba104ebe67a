//! The step from "has the permits" to "may touch the data", which every guard wraps.
//!
//! Safety rests on one fact about the core: it never has more permits out than the lock has.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::Deref;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr::NonNull;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::acquire::Acquire;
use super::raw::RawLock;
use crate::job::Kind;
use crate::sys::{Site, const_fn};
use crate::waiters::{Closed, Denied, Terms, Ticket};

/// A lock and its data. It is `Sync` only through the wrappers' own impls below.
pub struct Guarded<T: ?Sized> {
    raw: RawLock,
    data: UnsafeCell<T>,
}

impl<T> Guarded<T> {
    const_fn! {
        pub(super) fn new(kind: Kind, permits: u32, created: Site, data: T) -> Self {
            Self { raw: RawLock::new(kind, permits as usize, created), data: UnsafeCell::new(data) }
        }
    }

    pub(super) fn into_inner(self) -> T {
        self.data.into_inner()
    }
}

impl<T: ?Sized> Guarded<T> {
    #[inline]
    pub(super) fn raw(&self) -> &RawLock {
        &self.raw
    }

    pub(super) fn get_mut(&mut self) -> &mut T {
        self.data.get_mut()
    }
}

// SAFETY: one thread at a time reaches the data, which amounts to sending it between them. A
// guard that shares it further is `Sync` only if `T` is.
unsafe impl<T: ?Sized + Send> Sync for super::Mutex<T> {}
// SAFETY: a writer may move the data to its thread, and readers share it between theirs.
unsafe impl<T: ?Sized + Send + Sync> Sync for super::RwLock<T> {}

/// Has a [`RawLock`], and always gives the same one.
pub trait HasRaw {
    fn raw(&self) -> &RawLock;
}

/// Has data, behind the lock that [`HasRaw`] gives.
pub trait HasData: HasRaw {
    type Data: ?Sized;
    fn guarded(&self) -> &Guarded<Self::Data>;
}

impl HasRaw for RawLock {
    #[inline]
    fn raw(&self) -> &RawLock {
        self
    }
}

/// A pointer that keeps a lock alive and in one place.
pub trait Source: Deref<Target: HasRaw> {
    const OWNED: bool;
}

impl<L: ?Sized + HasRaw> Source for &L {
    const OWNED: bool = false;
}

impl<L: ?Sized + HasRaw> Source for Arc<L> {
    const OWNED: bool = true;
}

/// What a request turns into.
pub trait Grant {
    type Lock: Source;
    fn grant(held: Result<Held<Self::Lock>, Closed>) -> Self;
}

/// The lock that a request for a `G` is made of, until it is granted.
///
/// Only [`Wanted::new`] ties `L` to `G`. To prove a future `Send`, the compiler gives each lifetime
/// that is named twice two unrelated names, so such a bound on `poll` would fail in `join!`.
pub(super) struct Wanted<L, G> {
    lock: Option<L>,
    _output: PhantomData<fn() -> G>,
}

impl<L: Source, G> Wanted<L, G> {
    #[inline]
    pub(super) fn new(lock: L) -> Self
    where
        G: Grant<Lock = L>,
    {
        Self { lock: Some(lock), _output: PhantomData }
    }

    #[inline]
    pub(super) fn get(&self) -> Option<&L> {
        self.lock.as_ref()
    }

    pub(super) fn take(&mut self) -> Option<L> {
        self.lock.take()
    }

    /// Polls a request that has been made of this lock and no other.
    #[inline(always)]
    pub(super) fn poll(&mut self, acquire: &mut Acquire, cx: &mut Context<'_>) -> Poll<G>
    where
        G: Grant,
    {
        let raw = self.get().expect("lock future polled after it completed").raw();
        acquire.poll(raw, cx).map(|result| {
            let lock = ManuallyDrop::new(self.take().expect("checked above"));
            // SAFETY: `new` saw these two as one type, and since then only covariance can have
            // changed them. That keeps the layout, and shortens the borrow of the lock. It leaves
            // the data's type alone except in a read guard, which keeps no way to write.
            let lock: G::Lock = unsafe { std::mem::transmute_copy::<L, G::Lock>(&lock) };
            let permits = acquire.terms.permits as usize;
            G::grant(result.map(|ticket| Held { lock, ticket, permits }))
        })
    }
}

/// Permits of `lock`, given back on drop.
#[expect(missing_debug_implementations, reason = "public only for a sealed trait")]
pub struct Held<L: Source> {
    lock: L,
    ticket: Ticket,
    /// As granted. A whole word, for copying a guard just after writing half of one stalls.
    permits: usize,
}

impl<L: Source> Held<L> {
    #[inline]
    pub(super) fn attempt(lock: L, permits: u32, site: Site) -> Result<Self, Denied> {
        let ticket = Acquire::attempt(Terms::new(site, permits, L::OWNED), lock.raw())?;
        Ok(Self { lock, ticket, permits: permits as usize })
    }

    pub(super) fn lock(&self) -> &L {
        &self.lock
    }

    pub(super) fn granted(&self) -> usize {
        self.permits
    }

    #[inline]
    fn take_ticket(&mut self) -> Ticket {
        std::mem::replace(&mut self.ticket, Ticket::NONE)
    }

    /// For a semaphore: ends the holding without giving the permits back.
    pub(super) fn forget(mut self) {
        let ticket = self.take_ticket();
        self.lock.raw().end_holding(ticket, true);
    }

    /// For a semaphore: moves some permits to a new holding.
    pub(super) fn split(&mut self, permits: usize) -> Self
    where
        L: Clone,
    {
        let mut part = Self { lock: self.lock.clone(), ticket: Ticket::NONE, permits };
        self.lock.raw().operate(|lock| part.ticket = lock.split(&mut self.ticket, permits));
        part
    }

    /// For a semaphore: takes over another holding of the same one.
    pub(super) fn merge(&mut self, mut other: Self) {
        let from = other.take_ticket();
        self.lock.raw().operate(|lock| lock.merge(&mut self.ticket, from));
    }
}

impl<'a, L: ?Sized + HasRaw> Held<&'a L> {
    fn erase(mut self) -> Held<&'a RawLock> {
        Held { lock: self.lock.raw(), ticket: self.take_ticket(), permits: self.permits }
    }
}

impl<L: Source> Drop for Held<L> {
    #[inline]
    fn drop(&mut self) {
        self.lock.raw().release(self.ticket);
    }
}

/// All of a lock's permits, and its data or a part of it.
pub(super) struct Exclusive<L: Source, T: ?Sized> {
    held: Held<L>,
    data: NonNull<T>,
    _invariant: PhantomData<*mut T>,
}

/// At least one of a lock's permits, so that nobody has them all, and its data or a part of it.
pub(super) struct Shared<L: Source, T: ?Sized> {
    held: Held<L>,
    data: NonNull<T>,
}

// SAFETY: it is an `L` and a `&mut T`.
unsafe impl<L: Source + Send, T: ?Sized + Send> Send for Exclusive<L, T> {}
// SAFETY: as above.
unsafe impl<L: Source + Sync, T: ?Sized + Sync> Sync for Exclusive<L, T> {}
// SAFETY: it is an `L` and a `&T`.
unsafe impl<L: Source + Send, T: ?Sized + Sync> Send for Shared<L, T> {}
// SAFETY: as above.
unsafe impl<L: Source + Sync, T: ?Sized + Sync> Sync for Shared<L, T> {}

// A panic cannot leave the lock's own state half changed.
impl UnwindSafe for RawLock {}
impl RefUnwindSafe for RawLock {}

#[inline]
fn data_of<L: Source<Target: HasData>>(held: &Held<L>) -> NonNull<<L::Target as HasData>::Data> {
    NonNull::new(held.lock.guarded().data.get()).expect("a reference is not null")
}

impl<L: Source, T: ?Sized> Exclusive<L, T> {
    #[inline]
    pub(super) fn new(held: Held<L>) -> Self
    where
        L::Target: HasData<Data = T>,
    {
        assert!(held.permits == held.lock.raw().initial_permits());
        Self { data: data_of(&held), held, _invariant: PhantomData }
    }

    pub(super) fn lock(&self) -> &L {
        &self.held.lock
    }

    #[inline]
    pub(super) fn get(&self) -> &T {
        // SAFETY: `held` keeps the data alive and every other guard out.
        unsafe { self.data.as_ref() }
    }

    #[inline]
    pub(super) fn get_mut(&mut self) -> &mut T {
        // SAFETY: as in `get`, and `&mut self` keeps out this guard's other borrowers.
        unsafe { self.data.as_mut() }
    }

    pub(super) fn try_map<U: ?Sized>(
        mut self,
        part: impl FnOnce(&mut T) -> Option<&mut U>,
    ) -> Result<Exclusive<L, U>, Self> {
        match part(self.get_mut()).map(NonNull::from) {
            Some(data) => Ok(Exclusive { held: self.held, data, _invariant: PhantomData }),
            None => Err(self),
        }
    }

    /// Lets readers in. Only for unmapped guards of an `RwLock`, whose data may be shared.
    pub(super) fn try_downgrade<U: ?Sized>(
        mut self,
        part: impl FnOnce(&T) -> Option<&U>,
    ) -> Result<Shared<L, U>, Self> {
        let Some(data) = part(self.get()).map(NonNull::from) else { return Err(self) };
        self.held.lock.raw().operate(|lock| lock.keep_one_permit(&mut self.held.ticket));
        Ok(Shared { held: self.held, data })
    }
}

impl<'a, L: ?Sized + HasRaw, T: ?Sized> Exclusive<&'a L, T> {
    /// Forgets the type of the lock's whole data.
    pub(super) fn erase(self) -> Exclusive<&'a RawLock, T> {
        Exclusive { held: self.held.erase(), data: self.data, _invariant: PhantomData }
    }
}

impl<L: Source, T: ?Sized> Shared<L, T> {
    #[inline]
    pub(super) fn new(held: Held<L>) -> Self
    where
        L::Target: HasData<Data = T>,
    {
        assert!(held.permits > 0);
        Self { data: data_of(&held), held }
    }

    pub(super) fn lock(&self) -> &L {
        &self.held.lock
    }

    #[inline]
    pub(super) fn get(&self) -> &T {
        // SAFETY: `held` keeps the data alive and every `Exclusive` out.
        unsafe { self.data.as_ref() }
    }

    pub(super) fn try_map<U: ?Sized>(
        self,
        part: impl FnOnce(&T) -> Option<&U>,
    ) -> Result<Shared<L, U>, Self> {
        match part(self.get()).map(NonNull::from) {
            Some(data) => Ok(Shared { held: self.held, data }),
            None => Err(self),
        }
    }
}

impl<'a, L: ?Sized + HasRaw, T: ?Sized> Shared<&'a L, T> {
    /// Forgets the type of the lock's whole data.
    #[inline]
    pub(super) fn erase(self) -> Shared<&'a RawLock, T> {
        Shared { held: self.held.erase(), data: self.data }
    }
}

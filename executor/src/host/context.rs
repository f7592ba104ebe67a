//! Which runtime the calling code is in.

use std::cell::Cell;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use presync_sync::__host::{Host, HostGuard, Lock, PerProcess, with_host};
use tokio::task::coop;

use super::Shared;

pub(crate) const NO_RUNTIME: &str = "there is no presync runtime here: call this from a task, \
    from `block_on` or under `#[presync::main]`; or keep a `Handle`, and spawn through it or \
    `enter` it";

/// A runtime that uses a tokio runtime which it did not start, and so cannot enter its threads.
type Guest = (tokio::runtime::Id, Weak<Shared>);

static GUESTS: PerProcess<Lock<Vec<Guest>>> = PerProcess::new(Lock::default);

thread_local!(static OWNER: Cell<*const Shared> = const { Cell::new(std::ptr::null()) });

/// The runtime that this thread has entered, or else the sole guest of its tokio runtime.
#[inline]
pub(crate) fn current() -> Option<Arc<dyn Host>> {
    with_host(|host| host.cloned()).or_else(guest)
}

#[cold]
fn guest() -> Option<Arc<dyn Host>> {
    let id = tokio::runtime::Handle::try_current().ok()?.id();
    let guests = GUESTS.lock();
    let mut here = guests.iter().filter(|guest| guest.0 == id);
    Some(here.next().filter(|_| here.next().is_none())?.1.upgrade()?)
}

pub(crate) fn add_guest(tokio: &tokio::runtime::Handle, shared: &Arc<Shared>) {
    GUESTS.lock().push((tokio.id(), Arc::downgrade(shared)));
}

pub(crate) fn remove_guest(shared: &Shared) {
    GUESTS.lock().retain(|guest| !std::ptr::eq(guest.1.as_ptr(), shared));
}

/// Marks the calling thread as one that `shared` started.
pub(crate) fn belong_to(shared: &Shared) {
    OWNER.set(shared);
}

pub(crate) fn belongs_to(shared: &Shared) -> bool {
    std::ptr::eq(OWNER.get(), shared)
}

/// Whether the caller is on a thread of a runtime whose shutdown waits for it, and has run out of
/// patience with its timers.
pub(crate) fn holds_up_shutdown() -> bool {
    let holds_up =
        |host: &Arc<dyn Host>| host.clock().is_closed() && belongs_to(Shared::of(&**host));
    with_host(|host| host.is_some_and(|host| holds_up(host) && !host.clock().is_inherited()))
}

/// Whether the caller is inside a poll, and so should not block.
///
/// tokio has no such query, but only a poll has a yield budget that can run out. Each unit taken
/// here is given back as its guard drops.
pub(crate) fn is_async() -> bool {
    fn runs_out(within: u8, cx: &mut Context<'_>) -> bool {
        match coop::poll_proceed(cx) {
            Poll::Ready(_unit) => within > 0 && runs_out(within - 1, cx),
            Poll::Pending => true,
        }
    }
    runs_out(u8::MAX, &mut Context::from_waker(Waker::noop()))
}

/// Keeps the calling thread in a runtime, so that [`spawn`](crate::spawn) and tokio's constructors
/// work in code that is not async. Drop such guards in the reverse of the order they were made in.
#[derive(Debug)]
#[must_use = "the runtime is left when this is dropped"]
pub struct EnterGuard<'a> {
    _host: HostGuard,
    _tokio: Option<tokio::runtime::EnterGuard<'a>>,
}

impl<'a> EnterGuard<'a> {
    pub(crate) fn new(shared: &'a Arc<Shared>) -> Self {
        Self {
            _host: HostGuard::enter(Arc::clone(shared) as _),
            _tokio: shared.tokio.get().map(tokio::runtime::Handle::enter),
        }
    }
}

//! The internal lock on Linux. A real-time thread that waits for it lends its priority to the owner.
//!
//! | `owner` | Meaning |
//! |---|---|
//! | 0 | Free. |
//! | thread id | Held; released with one compare-exchange. |
//! | thread id + `FUTEX_WAITERS` | Held, and a real-time thread waits in the kernel, which hands it over. |
//!
//! Ordinary threads sleep on `sleepers` instead (1: someone may be asleep). The kernel's hand-over
//! gives the lock to a thread that is not running yet, and among equals that forms a convoy. A
//! thread that holds another internal lock may be lent a priority at any moment, and must pass it
//! on, so it waits as a real-time one does.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, fence};

use lock_api::{GuardNoSend, RawMutex};
use rustix::thread::futex::{self, Flags};

use super::critical;

/// A blocking lock without poisoning or priority inversion.
pub type Lock<T> = lock_api::Mutex<FutexLock, T>;
/// Proof that a [`Lock`] is held.
pub type LockGuard<'a, T> = lock_api::MutexGuard<'a, FutexLock, T>;

/// Pauses between looks, in all a few microseconds: longer than any usual critical section, and
/// shorter than a sleep. Each look takes the cache line from the owner, so they grow.
const BACK_OFF: [u32; 10] = [2, 4, 8, 16, 16, 32, 32, 32, 64, 64];

#[derive(Debug)]
pub struct FutexLock {
    owner: AtomicU32,
    sleepers: AtomicU32,
}

// SAFETY: a thread enters only after its id was written over 0 in `owner`, by its own
// compare-exchange or by the kernel, and only that thread's `unlock` clears it. Guards are not
// `Send`, so the thread that unlocks is the owner, as the kernel requires.
unsafe impl RawMutex for FutexLock {
    const INIT: Self = Self { owner: AtomicU32::new(0), sleepers: AtomicU32::new(0) };
    type GuardMarker = GuardNoSend;

    #[inline]
    fn lock(&self) {
        critical::begin();
        if !self.try_take() {
            self.lock_contended();
        }
    }

    fn try_lock(&self) -> bool {
        critical::begin();
        let taken = self.try_take();
        if !taken {
            critical::end();
        }
        taken
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.owner.load(Relaxed) != 0
    }

    #[inline]
    unsafe fn unlock(&self) {
        // Writes `owner` then reads `sleepers`; a sleeper does the reverse, so one sees the other.
        if self.owner.compare_exchange(thread_id(), 0, SeqCst, Relaxed).is_err() {
            self.hand_over();
        }
        if self.sleepers.load(SeqCst) != 0 {
            self.wake_sleeper();
        }
        critical::end();
    }
}

impl FutexLock {
    #[inline]
    fn try_take(&self) -> bool {
        self.owner.compare_exchange(0, thread_id(), SeqCst, SeqCst).is_ok()
    }

    #[cold]
    fn lock_contended(&self) {
        for pauses in BACK_OFF {
            (0..pauses).for_each(|_| std::hint::spin_loop());
            if self.owner.load(Relaxed) == 0 && self.try_take() {
                return;
            }
        }
        if (critical::is_nested() || is_real_time())
            && futex::lock_pi(&self.owner, Flags::PRIVATE, None).is_ok()
        {
            fence(SeqCst);
            return;
        }
        loop {
            // Stays set once we own the lock, so that our unlock wakes the next sleeper.
            self.sleepers.store(1, SeqCst);
            if self.try_take() {
                return;
            }
            // An error means that the value changed or a signal came: try again either way.
            let _ = futex::wait(&self.sleepers, Flags::PRIVATE, 1, None);
        }
    }

    #[cold]
    fn hand_over(&self) {
        fence(SeqCst);
        futex::unlock_pi(&self.owner, Flags::PRIVATE).expect("the unlocking thread owns the futex");
        fence(SeqCst);
    }

    #[cold]
    fn wake_sleeper(&self) {
        if self.sleepers.swap(0, SeqCst) != 0 {
            let _ = futex::wake(&self.sleepers, Flags::PRIVATE, 1);
        }
    }
}

thread_local!(static THREAD_ID: Cell<u32> = const { Cell::new(0) });

#[inline]
fn thread_id() -> u32 {
    if THREAD_ID.get() == 0 {
        learn_thread_id();
    }
    THREAD_ID.get()
}

#[cold]
fn learn_thread_id() {
    super::process::watch_forks();
    THREAD_ID.set(rustix::thread::gettid().as_raw_nonzero().get() as u32);
}

/// The thread that forks has another id in the child.
pub(super) fn forget_thread_id() {
    THREAD_ID.set(0);
}

fn is_real_time() -> bool {
    // Not `libc::sched_getscheduler`, which musl leaves unimplemented.
    // SAFETY: the call takes no pointer and only reads the calling thread's policy.
    let policy = unsafe { libc::syscall(libc::SYS_sched_getscheduler, 0) } as libc::c_int;
    matches!(
        policy & !libc::SCHED_RESET_ON_FORK,
        libc::SCHED_FIFO | libc::SCHED_RR | libc::SCHED_DEADLINE
    )
}

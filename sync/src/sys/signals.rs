//! Which signals a thread takes. A thread that runs no tasks takes none, so that a program which
//! blocks one, to read it from a signalfd, is not killed by it.
#![allow(unsafe_code)]

use std::fmt;

/// A thread's set of blocked signals.
#[derive(Clone, Copy)]
pub struct SignalMask(#[cfg(all(unix, not(miri)))] libc::sigset_t);

#[cfg(all(unix, not(miri)))]
impl SignalMask {
    /// The calling thread's.
    pub fn current() -> Self {
        // SAFETY: a set is plain integers. With no new set, the call only writes the old one.
        unsafe {
            let mut set = std::mem::zeroed();
            libc::pthread_sigmask(libc::SIG_SETMASK, std::ptr::null(), &raw mut set);
            Self(set)
        }
    }

    /// Makes it the calling thread's.
    pub fn apply(&self) {
        // SAFETY: the call only reads a live set.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, std::ptr::null_mut()) };
    }

    /// Whether it is the mask that [`SignalMask::block_during`] gives.
    pub fn is_ours(&self) -> bool {
        // SAFETY: the call only reads a live set.
        let has = |mask: &Self, signal| unsafe { libc::sigismember(&mask.0, signal) };
        let (all, unblockable) = (Self::all(), [libc::SIGKILL, libc::SIGSTOP]);
        (1..32)
            .all(|signal| unblockable.contains(&signal) || has(self, signal) == has(&all, signal))
    }

    /// Leaves out those that a thread causes itself, which would otherwise bypass their handlers.
    fn all() -> Self {
        use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};
        // SAFETY: a set is plain integers, and each call only writes this live one.
        unsafe {
            let mut set = std::mem::zeroed();
            libc::sigfillset(&raw mut set);
            for fault in [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP] {
                libc::sigdelset(&raw mut set, fault);
            }
            Self(set)
        }
    }
}

#[cfg(not(all(unix, not(miri))))]
impl SignalMask {
    /// The calling thread's.
    pub fn current() -> Self {
        Self()
    }

    /// Makes it the calling thread's.
    pub fn apply(&self) {}

    /// Whether it is the mask that [`SignalMask::block_during`] gives.
    pub fn is_ours(&self) -> bool {
        false
    }

    fn all() -> Self {
        Self()
    }
}

impl SignalMask {
    /// Runs `start` with signals blocked, so that a thread which it starts has them blocked from birth.
    pub fn block_during<R>(start: impl FnOnce() -> R) -> R {
        let own = Self::current();
        Self::all().apply();
        let started = start();
        own.apply();
        started
    }
}

impl fmt::Debug for SignalMask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SignalMask")
    }
}

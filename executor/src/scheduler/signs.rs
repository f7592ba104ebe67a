//! What threads read without the pool's lock, to learn whether they need it.
//!
//! | Sign | Set by | Means |
//! |---|---|---|
//! | `bar` | whoever has the pool's lock | A task that is not earlier than this must not start without that lock. |
//! | `crowded` | the same | Every change of a running deadline must be told to the pool. |
//! | `vacant` | the same | A place is free and no thread is on its way to it. |
//! | [`Offer`] | whoever has that queue's lock | The queue has background tasks for anyone. |
//! | [`Attention`] | anyone raises it, the monitor lowers it | How soon the monitor will look. |
//!
//! No task is stranded. A pusher sets an offer and then reads `vacant`; a thread that leaves its
//! place sets `vacant` and then reads the offers. All of that is `SeqCst`, so one sees the other.
//! A thread keeps a task in its locked queue and then raises the attention; the monitor lowers the
//! attention and then locks that queue. So this look finds the task, or another is asked for.

use presync_sync::__host::Time;
use presync_sync::__host::atomic::Ordering::{Relaxed, SeqCst};
use presync_sync::__host::atomic::{AtomicBool, AtomicI64, AtomicU8};

/// loom treats `SeqCst` accesses as `AcqRel`, and models only fences in full.
#[inline]
fn order_for_loom() {
    #[cfg(presync_loom)]
    loom::sync::atomic::fence(SeqCst);
}

/// Written only when it changes, so that its readers keep their cache line.
#[derive(Debug, Default)]
pub(super) struct Flag(AtomicBool);

pub(super) type Offer = Flag;

impl Flag {
    /// The caller has the lock that guards it.
    #[inline]
    pub(super) fn set(&self, value: bool) {
        if self.0.load(Relaxed) != value {
            self.0.store(value, SeqCst);
        }
    }

    #[inline]
    pub(super) fn get(&self) -> bool {
        order_for_loom();
        self.0.load(SeqCst)
    }
}

#[derive(Debug)]
pub(super) struct Signs {
    bar: AtomicI64,
    pub crowded: Flag,
    pub vacant: Flag,
    pub stopping: Flag,
}

impl Signs {
    pub(super) fn new() -> Self {
        let (crowded, vacant, stopping) = Default::default();
        Self { bar: AtomicI64::new(i64::MAX), crowded, vacant, stopping }
    }

    #[inline]
    pub(super) fn bar(&self) -> Time {
        Time::from_nanos(self.bar.load(SeqCst))
    }

    #[inline]
    pub(super) fn set_bar(&self, bar: Time) {
        if self.bar() != bar {
            self.bar.store(bar.nanos(), SeqCst);
        }
    }
}

/// Why the monitor is to look.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Concern {
    /// A poll is in progress, and may stall.
    Stall,
    /// An IO thread is busy, so sockets may wait.
    Sockets,
    /// Tasks wait for polls that may be blocked.
    Blocking,
    /// Tasks wait for a poll that is only expected to be brief.
    Brief,
}

/// The concerns raised since the monitor's last look began, a bit for each.
#[derive(Debug, Default)]
pub(super) struct Attention(AtomicU8);

impl Attention {
    /// Says whether that is news, so that the caller must set the monitor's timer.
    #[inline]
    pub(super) fn raise(&self, concern: Concern) -> bool {
        let bit = 1 << concern as u8;
        self.0.load(SeqCst) & bit == 0 && self.0.fetch_or(bit, SeqCst) & bit == 0
    }

    pub(super) fn lower(&self) {
        self.0.swap(0, SeqCst);
    }

    #[inline]
    pub(super) fn is_pressing(&self) -> bool {
        self.0.load(Relaxed) > 1 << Concern::Stall as u8
    }
}

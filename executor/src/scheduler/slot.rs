//! What other threads can see of a thread, and how they reach it.
//!
//! | Fields | Written by | Read by |
//! |---|---|---|
//! | Its poll | The thread, or whoever changes its task's deadline, with its queue locked | The policy's caller |
//! | Its core | The thread | The policy's caller |
//! | What is wanted | The policy's caller, with the policy locked | The thread |
//!
//! A reader may see parts of two polls. That can only cause a needless wake-up or move, or leave one
//! to the next look.

#[cfg(not(presync_loom))]
pub(super) use std::thread;

#[cfg(presync_loom)]
pub(super) use loom::thread;
use presync_sync::__host::Time;
use presync_sync::__host::atomic::Ordering::{Acquire, Relaxed, Release};
use presync_sync::__host::atomic::{AtomicBool, AtomicI64, AtomicU8, AtomicU32, AtomicUsize};

use super::affinity::Affinity;
use super::policy::{Call, Lane, Origin, Poll, Wanted};
use super::slice::SleepersSlice;
use crate::os;

const CALLED: u32 = 1;
const PREEMPTS: u32 = 1 << 1;
const CHECK_IN: u32 = 1 << 2;
const OUTRANKED: u32 = 1 << 3;
const SPIN: u32 = 1 << 4;
const TIMERS: u32 = 1 << 5;
const HELD: u32 = 1 << 6;
const WORKER_SHIFT: u32 = 7;

/// Aligned so that no two threads write one cache line.
#[repr(align(128))]
pub(crate) struct Slot {
    began: AtomicI64,
    deadline: AtomicI64,
    origin: AtomicU8,
    expected_brief: AtomicBool,
    in_burst: AtomicBool,
    core: AtomicUsize,
    located: AtomicI64,
    wanted: AtomicU32,
    check_in_from: AtomicI64,
    pub os: os::Thread,
    pub affinity: Affinity,
    pub slice: SleepersSlice,
    /// `None` unless the thread can be paused.
    pub gate: Option<&'static os::pause::Gate>,
    sleeper: thread::Thread,
}

impl Slot {
    /// For the calling thread.
    pub(crate) fn new(pinned: bool, gate: Option<&'static os::pause::Gate>) -> Self {
        let os = os::Thread::current();
        Self {
            began: AtomicI64::new(Time::DAWN.nanos()),
            deadline: AtomicI64::new(Time::NEVER.nanos()),
            origin: AtomicU8::new(2),
            expected_brief: AtomicBool::new(false),
            in_burst: AtomicBool::new(false),
            core: AtomicUsize::new(0),
            located: AtomicI64::new(Time::DAWN.nanos()),
            wanted: AtomicU32::new(0),
            check_in_from: AtomicI64::new(0),
            affinity: Affinity::new(os.clone(), pinned),
            slice: SleepersSlice::default(),
            os,
            gate,
            sleeper: thread::current(),
        }
    }

    #[inline]
    pub(crate) fn poll(&self) -> Poll {
        Poll {
            began: Time::from_nanos(self.began.load(Relaxed)),
            deadline: Time::from_nanos(self.deadline.load(Relaxed)),
            origin: match self.origin.load(Relaxed) {
                0 => Origin::Share(Lane::Light),
                1 => Origin::Share(Lane::Heavy),
                2 => Origin::Task,
                _ => Origin::Periodic,
            },
            expected_brief: self.expected_brief.load(Relaxed),
            in_burst: self.in_burst.load(Relaxed),
        }
    }

    #[inline]
    pub(crate) fn set_poll(&self, poll: Poll) {
        self.began.store(poll.began.nanos(), Relaxed);
        self.deadline.store(poll.deadline.nanos(), Relaxed);
        let origin = match poll.origin {
            Origin::Share(lane) => lane as u8,
            Origin::Task => 2,
            Origin::Periodic => 3,
        };
        self.origin.store(origin, Relaxed);
        self.expected_brief.store(poll.expected_brief, Relaxed);
        self.in_burst.store(poll.in_burst, Relaxed);
    }

    /// The core that the thread last said it was on, and when.
    pub(crate) fn location(&self) -> Option<(usize, Time)> {
        let at = Time::from_nanos(self.located.load(Acquire));
        (at != Time::DAWN).then(|| (self.core.load(Relaxed), at))
    }

    /// Called by the thread itself.
    #[inline]
    pub(crate) fn locate(&self, now: Time) {
        if let Some(core) = os::current_core() {
            self.core.store(core, Relaxed);
            self.located.store(now.nanos(), Release);
        }
    }

    /// Pauses and priorities are done to a thread, so it is not told of them.
    #[inline]
    pub(crate) fn wanted(&self) -> Wanted {
        let bits = self.wanted.load(Acquire);
        let has = |bit: u32| bits & bit != 0;
        let call = Call { worker: (bits >> WORKER_SHIFT) as usize, preempts: has(PREEMPTS) };
        Wanted {
            call: has(CALLED).then_some(call),
            check_in_from: has(CHECK_IN)
                .then(|| Time::from_nanos(self.check_in_from.load(Relaxed))),
            outranked: has(OUTRANKED),
            held: has(HELD),
            spin: has(SPIN),
            timers: has(TIMERS),
            ..Wanted::default()
        }
    }

    pub(crate) fn set_wanted(&self, wanted: Wanted) {
        let bit = |set: bool, bit: u32| if set { bit } else { 0 };
        let call = wanted.call.map_or(0, |call| {
            CALLED | bit(call.preempts, PREEMPTS) | ((call.worker as u32) << WORKER_SHIFT)
        });
        wanted.check_in_from.inspect(|from| self.check_in_from.store(from.nanos(), Relaxed));
        let rest = bit(wanted.check_in_from.is_some(), CHECK_IN) | bit(wanted.outranked, OUTRANKED);
        let idle = bit(wanted.spin, SPIN) | bit(wanted.timers, TIMERS) | bit(wanted.held, HELD);
        self.wanted.store(call | rest | idle, Release);
    }

    pub(crate) fn unpark(&self) {
        self.sleeper.unpark();
    }
}

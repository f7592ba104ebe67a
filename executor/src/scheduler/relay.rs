//! The tokio tasks through which the pool gets an IO thread's attention.
//!
//! tokio offers no way to run code on the thread that has just handled socket events, except to
//! wake a task from it.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;

use presync_sync::__host::Lock;
use smallvec::SmallVec;
use tokio::sync::Notify;

use super::constants::HOPS;
use super::policy::ThreadId;
use crate::os::Doorbell;

#[derive(Debug, Default)]
pub(crate) struct Relay {
    /// Two tasks wake each other through these, and the last one woken polls for us.
    sides: [Notify; 2],
    hops: AtomicU8,
    /// Starts the relay as the next socket events are handled, and makes sure that there is one.
    pub(super) doorbell: OnceLock<Doorbell>,
    /// Wakes a task that does nothing, and so a thread that then waits for sockets.
    relief: Notify,
    /// The tasks that each IO thread has polled since it last slept. If one yielded to tokio, or
    /// ran out of its budget, tokio holds back its wake-up until then.
    polled: Lock<Vec<(ThreadId, Waker)>>,
    /// How many IO threads are polling a task of ours inside one of a library's.
    #[cfg(feature = "tower")]
    pub(super) in_place: crossbeam_utils::CachePadded<std::sync::atomic::AtomicUsize>,
}

impl Relay {
    /// For the thread that is handling socket events, so that the relay runs there. The doorbell's
    /// task has made one hop already.
    pub(super) fn start(&self, hops: u8) {
        self.hops.store(hops, Relaxed);
        self.sides[0].notify_one();
    }

    /// One of the two tasks. It never yields, since tokio would then wake another thread.
    pub(super) async fn run(&self, side: usize, poll: impl Fn()) {
        loop {
            self.sides[side].notified().await;
            if self.hops.fetch_add(1, Relaxed) < HOPS {
                self.sides[1 - side].notify_one();
            } else {
                poll();
            }
        }
    }

    pub(super) async fn await_reliefs(&self) {
        loop {
            self.relief.notified().await;
        }
    }

    /// Makes up for an IO thread that stays busy.
    pub(super) fn relieve(&self) {
        self.relief.notify_one();
        self.take_polled(|_| true).into_iter().for_each(Waker::wake);
    }

    pub(super) fn note_polled(&self, thread: ThreadId, task: Waker) {
        self.polled.lock().push((thread, task));
    }

    pub(super) fn take_polled(&self, by: impl Fn(ThreadId) -> bool) -> SmallVec<[Waker; 32]> {
        let (mut polled, mut taken, mut at) = (self.polled.lock(), SmallVec::new(), 0);
        while let Some((thread, _)) = polled.get(at) {
            if by(*thread) { taken.push(polled.swap_remove(at).1) } else { at += 1 }
        }
        taken
    }
}

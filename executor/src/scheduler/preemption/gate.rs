//! Pauses a thread in the middle of a poll, by having it wait in a signal handler.
//!
//! | `Latch` | Meaning | Left by |
//! |---|---|---|
//! | `OPEN` | It runs. | `close` |
//! | `CLOSING` | It is to wait, and has not begun to. | `wait`, `decline`, `begin_opening` |
//! | `CLOSED` | It waits in the handler. | `begin_opening`, or its own time-out |
//! | `OPENING` | It waits, and another thread may be narrowing its affinity. | `finish_opening` |
//!
//! Only from `CLOSED` does `begin_opening` allow steering, and the time-out cannot leave `OPENING`.
//! So a narrowed thread is always still in the handler, which widens it.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize};
use std::time::Duration;

use presync_sync::__host::atomic::{AtomicU32, Ordering::SeqCst};
use presync_sync::__host::{Critical, foreign_task};

use super::steering::{Model, Steering};
use crate::os::signal::{self, Interruptible};
use crate::os::{self, Cores};
use crate::scheduler::now;
use crate::scheduler::threads::{Kind, Native};

const OPEN: u32 = 0;
const CLOSING: u32 = 1;
const CLOSED: u32 = 2;
const OPENING: u32 = 3;

/// The monitor ends a pause much sooner, unless it needs a lock that the paused thread holds.
const LONGEST_PAUSE: Duration = Duration::from_millis(20);

/// A thread that gets the request later has been waiting for its core, and others may have moved.
const MOVE_WITHIN: Duration = Duration::from_millis(1);

#[derive(Debug, Default)]
pub(crate) struct Latch(AtomicU32);

impl Latch {
    fn change(&self, from: u32, to: u32) -> bool {
        self.0.compare_exchange(from, to, SeqCst, SeqCst).is_ok()
    }

    /// Says whether the thread must be signalled.
    pub(crate) fn close(&self) -> bool {
        self.change(OPEN, CLOSING)
    }

    pub(crate) fn is_closed(&self) -> bool {
        matches!(self.0.load(SeqCst), CLOSING | CLOSED)
    }

    pub(crate) fn is_waited_at(&self) -> bool {
        self.0.load(SeqCst) == CLOSED
    }

    pub(crate) fn decline(&self) {
        self.change(CLOSING, OPEN);
    }

    /// Says whether the thread is waiting, and so `finish_opening` must follow.
    pub(crate) fn begin_opening(&self) -> bool {
        !self.change(CLOSING, OPEN) && self.change(CLOSED, OPENING)
    }

    pub(crate) fn finish_opening(&self) {
        self.0.store(OPEN, SeqCst);
        #[cfg(not(presync_loom))]
        os::wake(&self.0);
    }

    /// For the thread itself. It returns with the latch open.
    pub(crate) fn wait(&self) {
        loop {
            match self.0.load(SeqCst) {
                OPEN => return,
                CLOSING => _ = self.change(CLOSING, CLOSED),
                state => {
                    #[cfg(not(presync_loom))]
                    let timed_out = os::wait_while(&self.0, state, LONGEST_PAUSE);
                    #[cfg(presync_loom)]
                    let timed_out = (loom::thread::yield_now(), (state, LONGEST_PAUSE), true).2;
                    if timed_out {
                        self.change(CLOSED, OPEN);
                    }
                }
            }
        }
    }
}

/// All that can be asked of a thread by a signal.
#[derive(Debug, Default)]
pub(crate) struct Gate {
    pub(super) latch: Latch,
    /// A hint that the latch has been closed, and no signal sent since.
    unsignalled: AtomicBool,
    /// Its handler is in place.
    pub(super) listens: AtomicBool,
    steering: Steering,
    /// Until this time, it is to move off the cores in `avoid`.
    moves_until: AtomicI64,
    avoid: [AtomicUsize; Cores::WORDS],
    /// The library's task that it was polling when it was last interrupted, or zero.
    pub(super) library_task: AtomicU64,
    /// A guest whose count of sleeps is above this has stopped computing.
    pub(super) sleeps: AtomicU64,
}

impl Gate {
    pub(super) fn new(model: Model) -> Self {
        Self { steering: Steering::new(model), ..Self::default() }
    }

    /// Says whether [`Native::signal_pause`] must follow.
    pub(super) fn close(&self) -> bool {
        let closed = self.latch.close();
        self.unsignalled.fetch_or(closed, SeqCst);
        closed
    }

    pub(super) fn is_unsignalled(&self) -> bool {
        self.unsignalled.load(SeqCst)
    }

    /// For a thread that waits in our own code, and cannot go on until the caller lets it.
    pub(super) fn narrow(&self, thread: &os::Thread, avoid: &Cores, if_possible: Option<usize>) {
        if *avoid != Cores::NONE || if_possible.is_some() {
            self.steering.narrow(thread, avoid, if_possible);
        }
    }

    /// Called by `thread` itself.
    pub(super) fn move_off(&self, thread: &os::Thread, avoid: &Cores) {
        self.narrow(thread, avoid, None);
        self.widen(thread);
    }

    pub(crate) fn widen(&self, thread: &os::Thread) {
        self.steering.widen(thread);
    }
}

impl Native {
    /// Says whether it was signalled. A signal could cut short a call that it is asleep in.
    pub(super) fn interrupt_if_running(&self) -> bool {
        let runs = || match self.kind {
            Kind::Guest => self.still_computes(),
            _ => self.os.sight().is_some_and(|sighting| sighting.runnable),
        };
        self.gate.listens.load(SeqCst) && runs() && signal::interrupt(&self.os)
    }

    /// More than one thread may do this for one pause, and one may do it late.
    pub(super) fn signal_pause(&self) {
        let Gate { latch, unsignalled, .. } = &self.gate;
        if latch.is_closed() && !latch.is_waited_at() && !self.interrupt_if_running() {
            latch.decline();
        }
        unsignalled.store(false, SeqCst);
    }

    /// A guest that has slept may be making one short call after another, and stops listening.
    fn still_computes(&self) -> bool {
        let computes = self.os.sleeps().is_some_and(|count| count <= self.gate.sleeps.load(SeqCst));
        self.gate.listens.fetch_and(computes, SeqCst);
        computes
    }

    pub(super) fn ask_to_move(&self, avoid: &Cores) {
        let Gate { steering, moves_until, .. } = &self.gate;
        if steering.choose(&self.os, avoid, None).is_some() {
            self.gate.avoid.iter().zip(avoid.0).for_each(|(word, cores)| word.store(cores, SeqCst));
            moves_until.store((now() + MOVE_WITHIN).nanos(), SeqCst);
            if !self.interrupt_if_running() {
                moves_until.store(0, SeqCst);
            }
        }
    }
}

thread_local!(static PUT_OFF: Cell<Option<bool>> = const { Cell::new(None) });

/// Runs `work`, for which others wait, and only then does what a signal has asked meanwhile. That is
/// no rare case: a thread that wakes a job may lose its core in that very call.
pub(in crate::scheduler) fn uninterrupted(work: impl FnOnce()) {
    PUT_OFF.set(Some(false));
    let critical = Critical::enter();
    work();
    drop(critical);
    if PUT_OFF.take() == Some(true) {
        signal::interrupt_self();
    }
}

impl Interruptible for Native {
    fn interrupted(&self) {
        let gate = &self.gate;
        if self.kind == Kind::Io {
            // It reads a cell in a thread-local that tokio has long since set up.
            gate.library_task.store(foreign_task().unwrap_or(0), SeqCst);
        }
        if Critical::is_entered() && PUT_OFF.get().is_some() {
            return PUT_OFF.set(Some(true));
        }
        let moves = now().nanos() < gate.moves_until.swap(0, SeqCst);
        if Critical::is_entered() {
            // Others need what it holds. The monitor will try again.
            return gate.latch.decline();
        }
        if moves {
            gate.move_off(&self.os, &Cores(std::array::from_fn(|at| gate.avoid[at].load(SeqCst))));
        }
        gate.latch.wait();
        gate.widen(&self.os);
        self.slot.get().inspect(|slot| slot.set_core(os::current_core()));
    }
}

#[cfg(all(test, target_os = "linux", not(presync_loom)))]
mod tests {
    use std::sync::Arc;
    use std::time::Instant;

    use super::*;

    /// The calling thread, until the rest is dropped.
    fn listening(kind: Kind) -> (Arc<Native>, impl Sized) {
        let alone = signal::IN_TEST.lock();
        let native = Native::new(kind, os::Thread::current(), Gate::default());
        native.gate.listens.store(true, SeqCst);
        let listener = signal::Listener::new(Arc::clone(&native) as _).unwrap();
        (native, (listener, alone))
    }

    #[test]
    fn a_pause_that_comes_while_others_are_being_woken_begins_afterwards() {
        let (native, _listening) = listening(Kind::Own);
        let mut woken = Instant::now();
        uninterrupted(|| {
            assert!(native.gate.latch.close() && native.interrupt_if_running());
            assert!(native.gate.latch.is_closed());
            woken = Instant::now();
        });
        // Nobody resumes it, so it waits as long as it can.
        assert!(woken.elapsed() >= LONGEST_PAUSE);
    }

    #[test]
    fn a_guest_that_has_slept_is_not_signalled() {
        let (native, _listening) = listening(Kind::Guest);
        let signalled_after = |sleep: Duration| {
            native.gate.listens.store(true, SeqCst);
            native.gate.sleeps.store(os::own_sleeps().unwrap(), SeqCst);
            std::thread::sleep(sleep);
            native.interrupt_if_running()
        };
        // The kernel may now and then make any thread sleep, or let a sleep pass unslept.
        assert!((0..100).any(|_| signalled_after(Duration::ZERO)));
        assert!((0..100).any(|_| !signalled_after(Duration::from_millis(1))));
    }
}

//! Work that the timer thread does for threads that may take no lock.
//!
//! Such a thread rings the timer thread's bell, which others set for the next timer, under a lock
//! that it cannot take. A setting undoes a ring, so `summoned` says whether to ring again.
//!
//! | `summoned` | Meaning | Changed by |
//! |---|---|---|
//! | false | All that was announced has been seen. | `summon`, which then rings. |
//! | true | The bell has rung, or the summoner or the last to set the bell is about to ring it. | The timer thread, before it runs the errands. |

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock, Weak};

use crate::sys::atomic::AtomicBool;
use crate::sys::atomic::Ordering::{AcqRel, Acquire};
use crate::sys::{Bell, Lock};

/// Run each time that anybody summons the timer thread.
pub(crate) trait Errand: Send {
    fn run(&mut self) -> Progress;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Progress {
    Waiting,
    Done,
}

/// What wakes the timer thread. The loom model has its own.
pub(crate) trait Ring {
    fn ring(&self);
}

impl Ring for Bell {
    fn ring(&self) {
        Bell::ring(self);
    }
}

/// One clock's errands.
pub(crate) struct Errands<B = Bell> {
    summoned: AtomicBool,
    bell: OnceLock<Weak<B>>,
    /// `None` once the timer thread has ended.
    list: Lock<Option<Vec<Box<dyn Errand>>>>,
}

impl<B: Ring> Errands<B> {
    pub(super) fn new() -> Self {
        let list = Lock::new(Some(Vec::new()));
        Self { summoned: AtomicBool::new(false), bell: OnceLock::new(), list }
    }

    /// Drops it if the timer thread has ended.
    pub(crate) fn add(&self, errand: Box<dyn Errand>) {
        if let Some(list) = &mut *self.list.lock() {
            list.push(errand);
        }
    }

    /// Has all errands run soon. It takes no lock.
    pub(crate) fn summon(&self) {
        // It rings even if another has summoned, for that one may be preempted before its own ring.
        self.summoned.swap(true, AcqRel);
        self.bell.get().and_then(Weak::upgrade).inspect(|bell| bell.ring());
    }

    /// The timer thread begins. It calls `answer` before it first sleeps.
    pub(super) fn attend(&self, bell: &Arc<B>) {
        self.bell.get_or_init(|| Arc::downgrade(bell));
    }

    /// Follows each setting of the bell.
    pub(super) fn ring_again(&self, bell: &B) {
        if self.summoned.load(Acquire) {
            bell.ring();
        }
    }

    /// Runs the errands, if they were summoned.
    pub(super) fn answer(&self) {
        if !self.summoned.swap(false, AcqRel) {
            return;
        }
        let Some(mut errands) = self.list.lock().as_mut().map(std::mem::take) else { return };
        // One bad message must not stop everyone's timers; the panic hook has reported it.
        let guarded =
            AssertUnwindSafe(|| errands.retain_mut(|errand| errand.run() != Progress::Done));
        if catch_unwind(guarded).is_err() {
            self.summon();
        }
        if let Some(added) = &mut *self.list.lock() {
            errands.append(added);
            *added = errands;
        }
    }

    /// The timer thread ends.
    pub(super) fn dismiss(&self) {
        self.answer();
        let errands = self.list.lock().take();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(errands)));
    }
}

impl std::fmt::Debug for Errands {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Errands")
    }
}

#[cfg(all(test, presync_loom))]
mod loom_tests {
    use loom::sync::atomic::{AtomicU32, Ordering::Relaxed};
    use loom::thread;

    use super::*;

    /// Whether it would wake the timer thread. The kernel orders the calls on a timerfd.
    struct Timer(Lock<bool>);

    impl Ring for Timer {
        fn ring(&self) {
            *self.0.lock() = true;
        }
    }

    /// Copies the first count to the second.
    struct Copy(Arc<[AtomicU32; 2]>);

    impl Errand for Copy {
        fn run(&mut self) -> Progress {
            self.0[1].store(self.0[0].load(Relaxed), Relaxed);
            Progress::Waiting
        }
    }

    #[test]
    fn no_summons_is_lost_to_a_setting_of_the_bell() {
        loom::model(|| {
            let (errands, bell) = (Arc::new(Errands::new()), Arc::new(Timer(Lock::new(false))));
            let counts = Arc::new([AtomicU32::new(0), AtomicU32::new(0)]);
            errands.attend(&bell);
            errands.add(Box::new(Copy(Arc::clone(&counts))));
            let (summoned, sent) = (Arc::clone(&errands), Arc::clone(&counts));
            let callback = thread::spawn(move || {
                for count in 1..=2 {
                    sent[0].store(count, Relaxed);
                    summoned.summon();
                }
            });
            errands.answer();
            *bell.0.lock() = false;
            errands.ring_again(&bell);
            callback.join().unwrap();
            if *bell.0.lock() {
                errands.answer();
            }
            assert_eq!(counts[1].load(Relaxed), 2);
        });
    }
}

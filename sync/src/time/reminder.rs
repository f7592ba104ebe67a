//! An alarm for a time that keeps moving later, such as the deadline of the oldest message.

use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};

use super::{Alarm, Clock, Time};

/// Wakes its owner no later than asked, and maybe sooner: moving a real timer costs a system call,
/// so one that is too early is left to ring. It does not keep its owner alive.
#[derive(Debug)]
pub(crate) struct Reminder {
    bell: Waker,
    alarm: Option<Alarm>,
}

struct Bell<W>(Weak<W>);

impl<W: Wake + Send + Sync + 'static> Wake for Bell<W> {
    fn wake(self: Arc<Self>) {
        self.0.upgrade().into_iter().for_each(W::wake);
    }
}

impl Reminder {
    pub(crate) fn new<W: Wake + Send + Sync + 'static>(owner: &Weak<W>) -> Self {
        Self { bell: Arc::new(Bell(Weak::clone(owner))).into(), alarm: None }
    }

    /// Has it ring by `at`, on `clock` or else on the calling thread's.
    pub(crate) fn ring_by(&mut self, at: Time, clock: Option<&Arc<Clock>>) {
        // Virtual time would move on to an alarm that nobody needs.
        let serves = |alarm: &Alarm| {
            !alarm.is_orphaned() && (alarm.at() == at || (alarm.at() < at && !alarm.is_simulated()))
        };
        if !self.alarm.as_ref().is_some_and(serves) {
            self.alarm = match clock {
                _ if at.is_never() => None,
                Some(clock) => clock.alarm(at, self.bell.clone()).ok(),
                None => Some(Alarm::new(at, self.bell.clone())),
            };
        }
    }

    /// Its owner has been woken. Says whether time goes on, as that of an ended simulation does not.
    pub(crate) fn has_rung(&mut self) -> bool {
        !self.alarm.take().is_some_and(|alarm| alarm.is_simulated() && alarm.is_orphaned())
    }
}

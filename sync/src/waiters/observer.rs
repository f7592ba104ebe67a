//! What the core tells whoever counts, reports and looks for trouble.

use std::any::Any;
use std::time::Duration;

use super::{Holding, Operation, Requester};
use crate::job::Job;
use crate::protocol::Key;
use crate::stats::LockStats;
use crate::time::Time;

/// It is called with the lock's state locked, and leaves whatever runs user code to the effects.
pub(crate) trait Observer: Send {
    fn observe(&mut self, lock: &mut Operation<'_>, event: Event<'_>);
    /// When it next wants an [`Event::Rung`].
    fn due(&self) -> Time;
    /// The lock is idle. Says whether it has nothing to remember, and could serve another.
    fn rest(&mut self) -> bool;
    fn stats(&self) -> &LockStats;
    fn as_any(&mut self) -> &mut dyn Any;
}

#[derive(Clone, Copy)]
pub(crate) enum Event<'a> {
    /// Only while every request is traced.
    Asked {
        who: &'a Requester,
        permits: u32,
        hold: Duration,
    },
    /// A request has come from the plain queue.
    Joined(Key),
    /// A request has been polled, and goes on waiting.
    Waits(Key),
    /// A request that would not wait is about to leave.
    Refused(Key),
    Withdrawn(Key),
    /// A poll of `task` has left out a request that had been woken.
    Unpolled {
        key: Key,
        task: &'a Job,
    },
    /// Patience has let a request through.
    Forced {
        who: &'a Requester,
        urgency: Time,
        hold: Duration,
    },
    /// The wait is known only if it was timed.
    Granted {
        who: &'a Requester,
        wait: Option<Duration>,
        tolerance: Option<Duration>,
    },
    /// A holding that was timed has ended.
    Released {
        holding: &'a Holding,
        held: Duration,
    },
    HoldersChanged,
    Rung,
    /// The plain queue has not moved for [`STUCK_AFTER`](super::STUCK_AFTER).
    Stuck,
    /// An operation is over, and its offers are made.
    Concluded {
        released: bool,
    },
}

impl Operation<'_> {
    #[inline]
    pub(crate) fn tell(&mut self, event: Event<'_>) {
        if let Some(mut observer) = self.state.observer.take() {
            observer.observe(self, event);
            self.state.observer = Some(observer);
        }
    }
}

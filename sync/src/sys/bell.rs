//! What the timer thread and the executor's monitor sleep on.
//!
//! On Linux it is a timerfd, which another thread can reset without waking the sleeper. Such a wake
//! could take the core from the very job that is setting its next timer.

use std::thread::{self, Thread};
use std::time::Duration;

/// A wait whose end other threads can move.
#[derive(Debug)]
pub struct Bell {
    #[cfg(target_os = "linux")]
    timer: Option<rustix::fd::OwnedFd>,
    /// Without a timerfd, the sleeper is woken to work out its wait again.
    sleeper: Thread,
}

impl Bell {
    /// For the calling thread to wait on.
    pub fn for_this_thread() -> Self {
        #[cfg(target_os = "linux")]
        use rustix::time::{TimerfdClockId, TimerfdFlags, timerfd_create};
        Self {
            #[cfg(target_os = "linux")]
            timer: timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC).ok(),
            sleeper: thread::current(),
        }
    }

    /// Replaces the time at which `wait` returns. `None` is never.
    pub fn set(&self, after: Option<Duration>) {
        #[cfg(target_os = "linux")]
        if let Some(timer) = &self.timer {
            use rustix::time::{Itimerspec, TimerfdTimerFlags, timerfd_settime};
            // Zero disarms it.
            let after = after.map_or(Duration::ZERO, |after| after.max(Duration::from_nanos(1)));
            let once = Itimerspec {
                it_interval: Default::default(),
                it_value: after.try_into().unwrap_or_default(),
            };
            timerfd_settime(timer, TimerfdTimerFlags::empty(), &once)
                .expect("the timer and the time are valid");
            return;
        }
        let _ = after;
        if self.sleeper.id() != thread::current().id() {
            self.sleeper.unpark();
        }
    }

    /// Ends the wait now, without a lock or an allocation.
    pub(crate) fn ring(&self) {
        #[cfg(target_os = "linux")]
        if self.timer.is_some() {
            return self.set(Some(Duration::ZERO));
        }
        self.sleeper.unpark();
    }

    /// Follows the sleeper's own `set(after)`. It may return early.
    pub fn wait(&self, after: Option<Duration>) {
        #[cfg(target_os = "linux")]
        if let Some(timer) = &self.timer {
            let _ = rustix::io::read(timer, &mut [0; 8]);
            return;
        }
        after.map_or_else(thread::park, thread::park_timeout);
    }
}

//! When and where the monitor next wakes.

use std::time::Duration;

use presync_sync::__host::{Bell, Time};

use super::affinity::Affinity;
use super::constants::SLOW_LOOK;
use crate::os::{self, Cores};

/// What the monitor sleeps on.
pub(super) struct Alarm {
    pub bell: Bell,
    pub affinity: Affinity,
}

/// What the alarm is set to. It is kept under the policy's lock.
#[derive(Debug)]
pub(super) struct Setting {
    /// `DAWN` while the monitor is awake.
    at: Time,
    /// It wakes by then, whatever the policy wants.
    at_most: Time,
    cores: Option<Cores>,
}

impl Setting {
    pub(super) const AWAKE: Self = Self { at: Time::DAWN, at_most: Time::NEVER, cores: None };

    pub(super) fn unset(at_most: Time) -> Self {
        Self { at: Time::NEVER, at_most, cores: None }
    }

    pub(super) fn is_awake(&self) -> bool {
        self.at == Time::DAWN
    }

    pub(super) fn wait(&self, now: Time) -> Option<Duration> {
        (!self.at.is_never()).then(|| self.at.since(now))
    }
}

impl Alarm {
    pub(super) fn for_this_thread() -> Self {
        Self {
            bell: Bell::for_this_thread(),
            affinity: Affinity::new(os::Thread::current(), false),
        }
    }

    /// Has the monitor wake on one of `cores`.
    pub(super) fn steer(&self, setting: &mut Setting, cores: Option<Cores>, model: &os::Thread) {
        if let Some(cores) = cores.filter(|_| cores != setting.cores) {
            self.affinity.steer(&cores, model);
            setting.cores = Some(cores);
        }
    }

    /// Has the monitor wake by `at`. It is put off only once half its wait has gone, which spares
    /// a server both a system call for each request and a look every few.
    pub(super) fn set(&self, setting: &mut Setting, at: Time, now: Time) {
        // It must also wake to widen its affinity again.
        let at = at.min(setting.at_most).min(setting.cores.map_or(at, |_| now + SLOW_LOOK));
        if at < setting.at || (!at.is_never() && setting.at.since(now) < at.since(now) / 2) {
            setting.at = at;
            self.bell.set(setting.wait(now));
        }
    }
}

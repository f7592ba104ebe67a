//! Noticing that a topic has gone silent.

use std::sync::Arc;
use std::task::Wake;
use std::time::{Duration, Instant};

use super::events;
use crate::job::run_handler;
use crate::sys::Lock;
use crate::time::{Reminder, Time, now};

/// An input of a fusion that has no watchdog of the program's is silent after this long...
const LEAST_LIMIT: Duration = Duration::from_secs(1);
/// ...and this many times the wait for its last message.
const WAITS: u32 = 4;

/// What a [watchdog](super::Subscriber::watchdog)'s handler is told.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Silence {
    /// The name of the topic.
    pub topic: Arc<str>,
    /// When its last message was published, or else when the watchdog was set.
    pub since: Instant,
}

pub(super) type Handler = Box<dyn Fn(&Silence) + Send + Sync>;

pub(super) struct Watchdog {
    topic: Arc<str>,
    handler: Option<Handler>,
    state: Lock<State>,
}

struct State {
    limit: Duration,
    /// `NEVER` once the silence since then has been reported.
    heard: Time,
    last_heard: Time,
    reminder: Reminder,
}

impl Watchdog {
    pub(super) fn new(topic: &Arc<str>, limit: Duration, handler: Option<Handler>) -> Arc<Self> {
        let now = now();
        let watchdog = Arc::new_cyclic(|watchdog| {
            let state =
                State { limit, heard: now, last_heard: now, reminder: Reminder::new(watchdog) };
            Self { topic: Arc::clone(topic), handler, state: Lock::new(state) }
        });
        watchdog.state.lock().remind();
        watchdog
    }

    /// One that only warns.
    pub(super) fn for_fusion(topic: &Arc<str>) -> Arc<Self> {
        Self::new(topic, LEAST_LIMIT, None)
    }

    pub(super) fn has_handler(&self) -> bool {
        self.handler.is_some()
    }

    /// A message has been published.
    pub(super) fn hear(&self, now: Time) {
        let mut state = self.state.lock();
        if !self.has_handler() {
            state.limit = LEAST_LIMIT.max(now.since(state.last_heard).saturating_mul(WAITS));
        }
        state.last_heard = state.last_heard.max(now);
        state.heard = state.last_heard;
        state.remind();
    }
}

impl State {
    /// A message that comes exactly at the limit is in time.
    fn silent_at(&self) -> Time {
        self.heard + self.limit + Duration::from_nanos(1)
    }

    fn remind(&mut self) {
        self.reminder.ring_by(self.silent_at(), None);
    }
}

impl Wake for Watchdog {
    fn wake(self: Arc<Self>) {
        let (now, mut state) = (now(), self.state.lock());
        if !state.reminder.has_rung() {
            return;
        } else if now < state.silent_at() {
            return state.remind();
        }
        let since = std::mem::replace(&mut state.heard, Time::NEVER);
        drop(state);
        run_handler(|| events::silent(&self.topic, now.since(since)));
        if let Some(handler) = &self.handler {
            let silence = Silence { topic: Arc::clone(&self.topic), since: since.instant() };
            run_handler(|| handler(&silence));
        }
    }
}

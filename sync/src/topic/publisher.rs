//! The publishing end of a topic, and its list of subscribers.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use super::chain::End;
use super::desk::{Hand, Onward};
use super::inbox::{Age, Inbox};
use super::stamp::{Hop, Stamp};
use super::{Chain, SendError, Subscriber, events};
use crate::job::Job;
use crate::stats::Loss;
use crate::sys::Lock;
use crate::time::{Time, now};

/// Publishes to any number of subscribers, and never waits. Clone it for more publishers: the topic
/// closes when the last is dropped.
///
/// Each subscriber but one gets a clone of the message, so put large ones in an `Arc`. One
/// publisher's messages reach every subscriber in order. Those of two may interleave differently for
/// each. Once warm, publishing allocates nothing, unless the topic is latched or more than four
/// chains have been fused.
pub struct Topic<T>(Arc<Open<T>>);

/// Subscribes to a topic, and does not keep it open. Made by [`Topic::downgrade`].
pub struct WeakTopic<T>(Arc<Shared<T>>);

/// Closes the topic as it is dropped.
struct Open<T>(WeakTopic<T>);

/// Makes copies of a message, which `subscribe` has no bounds to do.
type Copier<T> = Arc<dyn Fn() -> T + Send + Sync>;

struct Shared<T> {
    name: Arc<str>,
    latch: Option<fn(&T) -> Copier<T>>,
    state: Lock<State<T>>,
}

struct State<T> {
    /// In order of subscription. A publisher shares it, so that messages are cloned and dropped
    /// outside the lock, and only a change made meanwhile has to copy it.
    inboxes: Arc<BTreeMap<u64, Arc<Inbox<T>>>>,
    issued: u64,
    /// With its origin.
    last: Option<(Copier<T>, Time)>,
    closed: bool,
}

/// A place in the list of subscribers, given up on drop.
pub(super) struct Subscription<T>(WeakTopic<T>, u64);

impl<T> Topic<T> {
    /// A topic without subscribers. The name is for warnings and timelines.
    pub fn new(name: impl Into<Arc<str>>) -> Self {
        Self::with_latch(name.into(), None)
    }

    /// A topic that keeps a clone of its last message, and gives that to each new subscriber first,
    /// even after it has closed. That copy has the message's origin, and is on no chain. Publishing
    /// does not fail for lack of subscribers.
    ///
    /// ```
    /// # use presync_sync::topic::Topic;
    /// let modes = Topic::latched("mode");
    /// modes.publish("hover").unwrap();
    /// assert_eq!(*modes.subscribe(1).try_recv().unwrap(), "hover");
    /// ```
    pub fn latched(name: impl Into<Arc<str>>) -> Self
    where
        T: Clone + Send + Sync + 'static,
    {
        let latch = |value: &T| -> Copier<T> {
            let kept = value.clone();
            Arc::new(move || kept.clone())
        };
        Self::with_latch(name.into(), Some(latch))
    }

    fn with_latch(name: Arc<str>, latch: Option<fn(&T) -> Copier<T>>) -> Self {
        let state = State { inboxes: Arc::default(), issued: 0, last: None, closed: false };
        Self(Arc::new(Open(WeakTopic(Arc::new(Shared { name, latch, state: Lock::new(state) })))))
    }

    fn shared(&self) -> &Shared<T> {
        &self.0.0.0
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.shared().name
    }

    /// A subscriber that keeps the newest `keep` of the messages published from now on. Their room
    /// is allocated at once, and takes about 80 bytes more than each value.
    ///
    /// # Panics
    ///
    /// If `keep` is 0, or more than there is memory for.
    #[track_caller]
    pub fn subscribe(&self, keep: usize) -> Subscriber<T> {
        self.0.0.subscribe(keep)
    }

    /// A handle for code that only subscribes. Unlike a clone, it lets the topic close.
    ///
    /// ```
    /// # use presync_sync::topic::{Topic, TryRecvError};
    /// let scans = Topic::<()>::new("scans");
    /// let for_readers = scans.downgrade();
    /// let mut scan = for_readers.subscribe(1);
    /// drop(scans);
    /// assert_eq!(scan.try_recv().unwrap_err(), TryRecvError::Disconnected);
    /// ```
    pub fn downgrade(&self) -> WeakTopic<T> {
        self.0.0.clone()
    }

    /// How many subscribers it has.
    pub fn subscribers(&self) -> usize {
        self.shared().state.lock().inboxes.len()
    }
}

impl<T: Clone> Topic<T> {
    /// Publishes the result of the [`Message`](super::Message)s that the calling task holds, with
    /// their origin, deadline and chains. If it holds none, the origin is now and the deadline is
    /// [the job's own](crate::Deadline::own).
    ///
    /// Fails, with the value, if there is no subscriber. If there once was one, and the held messages
    /// are passed on to nobody else, their chains count them as refused.
    pub fn publish(&self, value: T) -> Result<(), SendError<T>> {
        let now = now();
        let (hand, stamp) = match Hand::current(now) {
            Ok((hand, stamp)) => (Some(hand), stamp),
            Err(ended) => {
                ended.inspect(events::broken);
                let due = Job::with_current(|job| job.map_or(Time::NEVER, |job| job.due()));
                (None, Stamp::unchained(now, due))
            }
        };
        let mut hop = Hop { stamp, published: now, id: 0 };
        let delivered = self.deliver(value, &mut hop);
        if let Some(hand) = hand.filter(|_| !hop.stamp.trails.is_empty()) {
            match delivered {
                Ok(onward) => hand.note(onward),
                Err(_) if self.shared().state.lock().issued > 0 => hand.note(Onward::Refused),
                Err(_) => {}
            }
        }
        delivered.map(drop)
    }

    /// Publishes the first message of `chain`, which is due counting from `origin`: the instant at
    /// which the sample was taken, or the job was released.
    ///
    /// Fails, with the value, if there is no subscriber. The chain counts that as refused.
    pub fn start(&self, chain: &Chain, origin: Instant, value: T) -> Result<(), SendError<T>> {
        let now = now();
        self.deliver_first(Stamp::start(chain, origin.into(), now), now, value)
    }

    /// `stamp` has just been started.
    pub(super) fn deliver_first(
        &self,
        stamp: Stamp,
        now: Time,
        value: T,
    ) -> Result<(), SendError<T>> {
        let mut hop = Hop { stamp, published: now, id: 0 };
        let delivered = self.deliver(value, &mut hop);
        let end = match delivered {
            Ok(Onward::PassedOn) => return Ok(()),
            Ok(Onward::Nothing) => End::Handled,
            Ok(Onward::Refused) | Err(_) => End::Lost(Loss::Refused),
        };
        hop.end_before_any_stage(end, &self.shared().name);
        delivered.map(drop)
    }

    fn deliver(&self, value: T, hop: &mut Hop) -> Result<Onward, SendError<T>> {
        let shared = self.shared();
        let mut kept = shared.latch.map(|latch| (latch(&value), hop.stamp.origin));
        let mut state = shared.state.lock();
        std::mem::swap(&mut state.last, &mut kept);
        let inboxes = Arc::clone(&state.inboxes);
        drop(state);
        let mut others = inboxes.values();
        let Some(last) = others.next_back() else {
            return shared.latch.map(|_| Onward::Nothing).ok_or(SendError(value));
        };
        hop.id = events::publish(&shared.name, &hop.stamp);
        let onward = others.map(|inbox| inbox.put(value.clone(), hop, Age::New)).reduce(Onward::or);
        Ok(last.put(value, hop, Age::New).or(onward.unwrap_or(Onward::Refused)))
    }
}

impl<T> WeakTopic<T> {
    /// The topic's name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// As [`Topic::subscribe`]. If the topic has closed, the subscriber finds that out at once.
    ///
    /// # Panics
    ///
    /// If `keep` is 0, or more than there is memory for.
    #[track_caller]
    pub fn subscribe(&self, keep: usize) -> Subscriber<T> {
        let inbox = Arc::new(Inbox::new(Arc::clone(&self.0.name), keep));
        let mut state = self.0.state.lock();
        state.issued += 1;
        let (number, last, closed) = (state.issued, state.last.clone(), state.closed);
        Arc::make_mut(&mut state.inboxes).insert(number, Arc::clone(&inbox));
        drop(state);
        let subscriber = Subscriber::new(inbox, Subscription(self.clone(), number));
        if let Some((copy, origin)) = last {
            subscriber.inbox.put(copy(), &Hop::plain(origin, now()), Age::Kept);
        }
        if closed {
            subscriber.inbox.close();
        }
        subscriber
    }
}

impl<T> Drop for Subscription<T> {
    fn drop(&mut self) {
        let _inbox = Arc::make_mut(&mut self.0.0.state.lock().inboxes).remove(&self.1);
    }
}

impl<T> Drop for Open<T> {
    fn drop(&mut self) {
        let mut state = self.0.0.state.lock();
        state.closed = true;
        let inboxes = Arc::clone(&state.inboxes);
        drop(state);
        inboxes.values().for_each(|inbox| inbox.close());
    }
}

impl<T> Clone for Topic<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Clone for WeakTopic<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> fmt::Debug for Topic<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Topic");
        fields.field("name", &self.name()).field("subscribers", &self.subscribers()).finish()
    }
}

impl<T> fmt::Debug for WeakTopic<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WeakTopic").field("name", &self.name()).finish()
    }
}

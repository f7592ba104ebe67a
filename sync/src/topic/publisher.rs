//! The publishing end of a topic.

use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Instant;

use super::desk::Desk;
use super::inbox::{Inbox, Letter};
use super::stamp::{Hop, Stamp};
use super::{Chain, SendError, Subscriber, events};
use crate::job::Job;
use crate::sys::Lock;
use crate::time::{Time, now};

/// Publishes to any number of subscribers, and never waits. Clone it for more publishers: the topic
/// closes when the last is dropped.
///
/// Each subscriber but one gets a clone of the message, so put large ones in an `Arc`. One
/// publisher's messages reach every subscriber in order. Those of two may interleave differently for
/// each. Once warm, publishing allocates nothing, unless more than four chains have been fused.
pub struct Topic<T>(Arc<Shared<T>>);

pub(super) struct Shared<T> {
    name: Arc<str>,
    /// Replaced as a whole, so that messages are cloned and dropped outside the lock.
    inboxes: Lock<Arc<[Arc<Inbox<T>>]>>,
}

impl<T> Topic<T> {
    /// A topic without subscribers. The name is for warnings and timelines.
    pub fn new(name: impl Into<Arc<str>>) -> Self {
        Self(Arc::new(Shared { name: name.into(), inboxes: Lock::new(Arc::new([])) }))
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// A subscriber that keeps the newest `keep` of the messages published from now on. Their room
    /// is allocated at once, and takes about 350 bytes more than each value.
    ///
    /// # Panics
    ///
    /// If `keep` is 0, or more than there is memory for.
    #[track_caller]
    pub fn subscribe(&self, keep: usize) -> Subscriber<T> {
        let inbox = Arc::new(Inbox::new(Arc::clone(&self.0.name), keep));
        self.0.replace_inboxes(|all| all.iter().chain([&inbox]).cloned().collect());
        Subscriber::new(inbox, Arc::downgrade(&self.0))
    }

    /// How many subscribers it has.
    pub fn subscribers(&self) -> usize {
        self.0.inboxes.lock().len()
    }
}

impl<T: Clone> Topic<T> {
    /// Publishes the result of the [`Message`](super::Message)s that the calling task holds, with
    /// their origin, deadline and chains. If it holds none, the origin is now and the deadline is
    /// [the job's own](crate::Deadline::own).
    ///
    /// Fails, with the value, if there is no subscriber.
    pub fn publish(&self, value: T) -> Result<(), SendError<T>> {
        let now = now();
        let (desk, stamp) = Desk::in_use(now).unzip();
        let stamp = stamp.unwrap_or_else(|| {
            Stamp::unchained(now, Job::with_current(|job| job.map_or(Time::NEVER, |job| job.due())))
        });
        if self.deliver(value, stamp, now)? {
            desk.inspect(|desk| desk.pass_on());
        }
        Ok(())
    }

    /// Publishes the first message of `chain`, which is due counting from `origin`: the instant at
    /// which the sample was taken, or the job was released.
    ///
    /// Fails, with the value, if there is no subscriber.
    pub fn start(&self, chain: &Chain, origin: Instant, value: T) -> Result<(), SendError<T>> {
        let now = now();
        let stamp = Stamp::start(chain, origin.into(), now);
        if !self.deliver(value, stamp.clone(), now)? {
            stamp.end_unfollowed(now);
        }
        Ok(())
    }

    /// Says whether any subscriber follows the message's chains.
    fn deliver(&self, value: T, stamp: Stamp, now: Time) -> Result<bool, SendError<T>> {
        let inboxes = Arc::clone(&self.0.inboxes.lock());
        let Some((last, others)) = inboxes.split_last() else { return Err(SendError(value)) };
        let hop = Hop { id: events::publish(&self.0.name, &stamp), stamp, published: now };
        let mut followed = false;
        for inbox in others {
            followed |= inbox.put(Letter { value: value.clone(), hop: hop.clone() });
        }
        Ok(last.put(Letter { value, hop }) || followed)
    }
}

impl<T> Shared<T> {
    fn replace_inboxes(&self, with: impl FnOnce(&[Arc<Inbox<T>>]) -> Arc<[Arc<Inbox<T>>]>) {
        let mut inboxes = self.inboxes.lock();
        let new = with(&inboxes);
        *inboxes = new;
    }

    pub(super) fn unsubscribe(topic: &Weak<Self>, inbox: &Arc<Inbox<T>>) {
        if let Some(topic) = topic.upgrade() {
            topic.replace_inboxes(|all| {
                all.iter().filter(|other| !Arc::ptr_eq(other, inbox)).cloned().collect()
            });
        }
    }
}

impl<T> Drop for Shared<T> {
    fn drop(&mut self) {
        let inboxes = Arc::clone(&self.inboxes.lock());
        inboxes.iter().for_each(|inbox| inbox.close());
    }
}

impl<T> Clone for Topic<T> {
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

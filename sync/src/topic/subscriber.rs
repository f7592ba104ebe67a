//! The receiving end of a topic.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_core::Stream;
use tokio::task::coop;

use super::inbox::{Inbox, Interest, Letter, Reader, Route};
use super::pairing::Memory;
use super::publisher::Subscription;
use super::stage::{Stage, Visit};
use super::stamp::Stamp;
use super::watchdog::{Silence, Watchdog};
use super::{Chain, Message, TryRecvError, events};
use crate::job::Job;
use crate::stats::Loss;
use crate::time::now;

/// Keeps the newest messages of a topic, and gives them out oldest first. It is a `Stream` too.
///
/// From its first [`recv`](Subscriber::recv), its task inherits the earliest deadline among the
/// messages that wait and are not late. So a stage that is busy with something less urgent hurries
/// to finish that.
pub struct Subscriber<T> {
    _subscription: Subscription<T>,
    pub(super) inbox: Arc<Inbox<T>>,
    /// The task that last received.
    stage: Option<Arc<Stage>>,
    /// `None` until it is an input of a fusion.
    pub(super) memory: Option<Memory>,
    skips_stale: bool,
    samples: bool,
    stepped_aside: bool,
    /// The last message left the queue empty, so the next will probably have to be waited for.
    drained: bool,
    /// It has given out a message with a deadline or a chain.
    is_timed: bool,
}

impl<T> Subscriber<T> {
    pub(super) fn new(inbox: Arc<Inbox<T>>, _subscription: Subscription<T>) -> Self {
        Self {
            _subscription,
            inbox,
            stage: None,
            memory: None,
            skips_stale: false,
            samples: false,
            stepped_aside: false,
            drained: false,
            is_timed: false,
        }
    }

    /// Puts its messages on `chain`, in place of those that they came on. They keep their origin,
    /// and are due by that chain's deadline.
    ///
    /// ```
    /// # use presync_sync::topic::{Chain, Topic};
    /// # use std::time::Duration;
    /// # let scans = Topic::<()>::new("scans");
    /// let mapping = Chain::new("mapping", Duration::from_millis(500));
    /// let for_the_map = scans.subscribe(1).branch(&mapping);
    /// let for_the_log = scans.subscribe(100).background();
    /// ```
    pub fn branch(self, chain: &Chain) -> Self {
        self.inbox.set_route(Route::Branch(chain.clone()));
        self
    }

    /// Takes its messages off their chains, and gives them no deadline. They keep their origin.
    pub fn background(self) -> Self {
        self.inbox.set_route(Route::Background);
        self
    }

    /// Drops messages whose deadline has passed, instead of giving them out. They count as lost, and
    /// as misses of their chain.
    pub fn skip_stale(mut self) -> Self {
        self.skips_stale = true;
        self
    }

    /// Has `handler` called, and a `silent` warning given, when no message has been published for
    /// `limit`. That is once for each silence, whatever the subscriber's task is doing, and also if
    /// the topic has closed. The first silence counts from this call.
    ///
    /// The handler runs on the timer thread, so it must be brief and must not block.
    ///
    /// ```
    /// # use presync_sync::topic::Topic;
    /// # use std::time::Duration;
    /// let fixes = Topic::<(f64, f64)>::new("gps");
    /// let (alarm, alarmed) = std::sync::mpsc::channel();
    /// let _fixes = fixes.subscribe(1).watchdog(Duration::from_millis(5), move |silence| {
    ///     let _ = alarm.send(format!("no {}", silence.topic));
    /// });
    /// assert_eq!(alarmed.recv().unwrap(), "no gps");
    /// ```
    pub fn watchdog(
        self,
        limit: Duration,
        handler: impl Fn(&Silence) + Send + Sync + 'static,
    ) -> Self {
        self.inbox.watch(Watchdog::new(&self.inbox.topic, limit, Some(Box::new(handler))));
        self
    }

    /// Waits for a message. `None` once the topic is closed and none is left. Dropping the future
    /// loses no message.
    pub fn recv(&mut self) -> impl Future<Output = Option<Message<T>>> {
        // The caller will hold the message, even if it waits inside a scope.
        self.begin_wait();
        poll_fn(|cx| self.poll_bound(cx))
    }

    /// [`Subscriber::recv`], for code that polls by hand.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Option<Message<T>>> {
        self.bind();
        self.poll_bound(cx)
    }

    #[inline]
    fn poll_bound(&mut self, cx: &mut Context<'_>) -> Poll<Option<Message<T>>> {
        loop {
            let budget = ready!(coop::poll_proceed(cx));
            let outranked = is_outranked();
            if std::mem::take(&mut self.drained) || outranked {
                let has_message =
                    ready!(self.inbox.poll_ready(Some((cx.waker(), Interest::Message))));
                budget.made_progress();
                if !has_message {
                    return Poll::Ready(None);
                }
            }
            ready!(self.poll_turn(outranked, cx));
            let Some(letter) = self.take() else {
                self.drained = true;
                continue;
            };
            budget.made_progress();
            if let Some(message) = self.open(letter) {
                return Poll::Ready(Some(message));
            }
        }
    }

    /// As [`Subscriber::recv`], but fails if there is no message now.
    pub fn try_recv(&mut self) -> Result<Message<T>, TryRecvError> {
        self.bind();
        // Bounded, since a publisher may send stale messages as fast as they are dropped.
        for _ in 0..=self.inbox.capacity {
            let Some(letter) = self.take() else { break };
            if let Some(message) = self.open(letter) {
                return Ok(message);
            }
        }
        match self.inbox.poll_ready(None) {
            Poll::Ready(false) => Err(TryRecvError::Disconnected),
            _ => Err(TryRecvError::Empty),
        }
    }

    /// The newest message, if one has come since the last was taken. Older ones are lost.
    ///
    /// This is for a task with a deadline of its own, which neither inherits the message's nor
    /// carries it on. From this call until the next `recv`, chains end before this subscriber.
    pub fn latest(&mut self) -> Option<Message<T>> {
        if !std::mem::replace(&mut self.samples, true) {
            self.stage = None;
            self.inbox.set_reader(Reader::Samples);
        }
        let letter = self.inbox.take_newest()?;
        events::sample(&self.inbox.topic, &letter.hop);
        let Letter { value, hop, .. } = self.unless_stale(letter)?;
        Some(Message::sampled(value, &hop.stamp))
    }

    /// How many messages it has lost: to newer ones, for being stale, or for lack of a partner in a
    /// fusion.
    pub fn lost(&self) -> u64 {
        self.inbox.lost()
    }

    #[inline]
    pub(super) fn begin_wait(&mut self) {
        self.bind();
        self.stepped_aside = false;
    }

    /// Makes the calling job the one that inherits from the queue.
    #[inline]
    fn bind(&mut self) {
        if !self.stage.as_ref().is_some_and(|stage| stage.is_current()) {
            let stage = Stage::current(&self.inbox.topic);
            self.inbox.set_reader(Reader::Receives(Arc::clone(&stage)));
            (self.stage, self.samples) = (Some(stage), false);
        }
        if self.is_timed {
            self.stage().desk.set_ended(None);
        }
    }

    #[inline]
    pub(super) fn stage(&self) -> &Arc<Stage> {
        self.stage.as_ref().expect("bound before it receives")
    }

    /// The next message may be less urgent than the last, and must not begin ahead of other jobs.
    #[inline]
    pub(super) fn poll_turn(&mut self, outranked: bool, cx: &mut Context<'_>) -> Poll<()> {
        self.stepped_aside = !self.stepped_aside && outranked;
        if self.stepped_aside {
            // Without a budget the other branches of a `select!` wait too, and none is passed over.
            for _ in 0..u8::MAX {
                let Poll::Ready(budget) = coop::poll_proceed(cx) else { break };
                budget.made_progress();
            }
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    #[inline]
    pub(super) fn take(&mut self) -> Option<Letter<T>> {
        let (letter, drained) = self.inbox.take()?;
        let stamp = &letter.hop.stamp;
        self.drained = drained;
        self.is_timed |= !stamp.deadline.is_never() || !stamp.trails.is_empty();
        Some(letter)
    }

    #[inline]
    fn open(&self, letter: Letter<T>) -> Option<Message<T>> {
        if self.stage().holds_plainly(&letter.hop) {
            return Some(Message::plain(letter.value, letter.hop.stamp.origin, self.stage()));
        }
        self.open_and_account(letter)
    }

    #[inline(never)]
    fn open_and_account(&self, letter: Letter<T>) -> Option<Message<T>> {
        let Letter { value, hop, loan, .. } = self.unless_stale(letter)?;
        events::receive(&hop, &self.stage().label);
        Some(Message::handled(value, Visit::new(hop, self.stage()), loan))
    }

    #[inline]
    fn unless_stale(&self, letter: Letter<T>) -> Option<Letter<T>> {
        if self.is_stale(&letter.hop.stamp) {
            self.inbox.lose_stale(letter);
            return None;
        }
        Some(letter)
    }

    #[inline]
    fn is_stale(&self, stamp: &Stamp) -> bool {
        let after = if self.skips_stale { stamp.deadline } else { stamp.cancelled_after() };
        !after.is_never() && after < now()
    }

    /// Drops the oldest message if it is stale, and says whether it was.
    pub(super) fn skip_one_stale(&self) -> bool {
        self.inbox.lose_if(Loss::Stale, |stamp| self.is_stale(stamp))
    }
}

/// Whether a more urgent job waits for the caller's worker.
#[inline]
pub(super) fn is_outranked() -> bool {
    Job::with_current(|job| job.and_then(|job| job.host()).is_some_and(|host| host.steps_aside()))
}

impl<T> Stream for Subscriber<T> {
    type Item = Message<T>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Message<T>>> {
        self.get_mut().poll_recv(cx)
    }
}

impl<T> Drop for Subscriber<T> {
    fn drop(&mut self) {
        self.inbox.abandon();
    }
}

impl<T> fmt::Debug for Subscriber<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Subscriber");
        fields.field("topic", &self.inbox.topic).field("waiting", &self.inbox.len());
        fields.field("lost", &self.lost()).finish()
    }
}

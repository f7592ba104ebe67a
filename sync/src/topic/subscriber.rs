//! The receiving end of a topic.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker, ready};

use futures_core::Stream;
use tokio::task::coop;

use super::desk::Handler;
use super::inbox::{Inbox, Letter, Route};
use super::message::{End, end_chains};
use super::publisher::Shared;
use super::stamp::{Stage, Visit};
use super::{Chain, Message, TryRecvError, events};
use crate::job::{Job, Loan};
use crate::time::now;

/// Keeps the newest messages of a topic, and gives them out oldest first. It is a `Stream` too.
///
/// From its first [`recv`](Subscriber::recv), its task inherits the earliest deadline among the
/// messages that wait. So a stage that is busy with something less urgent hurries to finish that.
pub struct Subscriber<T> {
    inbox: Arc<Inbox<T>>,
    topic: Weak<Shared<T>>,
    /// The task that last received.
    bound: Option<(Handler, Arc<Stage>)>,
    skips_stale: bool,
    stepped_aside: bool,
}

/// A message that has left its queue.
pub(super) struct Taken {
    pub visit: Visit,
    pub loan: Loan,
    pub handler: Handler,
}

impl<T> Subscriber<T> {
    pub(super) fn new(inbox: Arc<Inbox<T>>, topic: Weak<Shared<T>>) -> Self {
        Self { inbox, topic, bound: None, skips_stale: false, stepped_aside: false }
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
        self.inbox.set_route(Route::Branch(Some(chain.clone())));
        self
    }

    /// Takes its messages off their chains, and gives them no deadline. They keep their origin.
    pub fn background(self) -> Self {
        self.inbox.set_route(Route::Branch(None));
        self
    }

    /// Drops messages whose deadline has passed, instead of giving them out. They count as lost, and
    /// as misses of their chain.
    pub fn skip_stale(mut self) -> Self {
        self.skips_stale = true;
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

    fn poll_bound(&mut self, cx: &mut Context<'_>) -> Poll<Option<Message<T>>> {
        let budget = ready!(coop::poll_proceed(cx));
        let has_message = ready!(self.poll_ready(Some(cx.waker())));
        budget.made_progress();
        if has_message {
            ready!(self.poll_turn(cx));
        }
        Poll::Ready(has_message.then(|| self.take_message()))
    }

    /// As [`Subscriber::recv`], but fails if there is no message now.
    pub fn try_recv(&mut self) -> Result<Message<T>, TryRecvError> {
        self.bind();
        match self.poll_ready(None) {
            Poll::Ready(true) => Ok(self.take_message()),
            Poll::Ready(false) => Err(TryRecvError::Disconnected),
            Poll::Pending => Err(TryRecvError::Empty),
        }
    }

    /// The newest message, if one has come since the last was taken. Older ones are lost.
    ///
    /// This is for a task with a deadline of its own, which neither inherits the message's nor
    /// carries it on. From this call until the next `recv`, chains end before this subscriber.
    pub fn latest(&mut self) -> Option<Message<T>> {
        self.bound = None;
        let Letter { value, hop } = self.inbox.take_newest()?;
        let now = now();
        let stale = self.skips_stale && hop.stamp.deadline < now;
        let message = Message::sampled(value, &hop.stamp);
        events::sample(&self.inbox.topic, &hop, now);
        if stale {
            self.inbox.count_stale();
        }
        (!stale).then_some(message)
    }

    /// How many messages it has lost: to newer ones, or for being stale.
    pub fn lost(&self) -> u64 {
        self.inbox.lost()
    }

    pub(super) fn begin_wait(&mut self) {
        self.bind();
        self.stepped_aside = false;
    }

    /// Makes the calling job the one that inherits from the queue.
    fn bind(&mut self) {
        if !self.bound.as_ref().is_some_and(|(handler, _)| handler.is_current()) {
            let handler = Handler::current();
            let stage = Stage { task: handler.task(), topic: Arc::clone(&self.inbox.topic) };
            self.inbox.lend_to(&handler);
            self.bound = Some((handler, Arc::new(stage)));
        }
    }

    fn bound(&self) -> &(Handler, Arc<Stage>) {
        self.bound.as_ref().expect("bound before it receives")
    }

    /// Whether there is a message to take, or never will be. Only `take` removes the last one.
    pub(super) fn poll_ready(&mut self, waker: Option<&Waker>) -> Poll<bool> {
        // Bounded, since a publisher may send stale messages as fast as they are dropped.
        for _ in 0..=self.inbox.capacity {
            let has_message = ready!(self.inbox.poll_ready(waker));
            let taken = (has_message && self.skips_stale).then(now);
            let stale = taken.and_then(|taken| Some((self.inbox.take_stale(taken)?, taken)));
            let Some((Letter { hop, .. }, taken)) = stale else { return Poll::Ready(has_message) };
            let (handler, stage) = self.bound();
            end_chains(&Visit::new(hop, stage, taken), End::Stale, handler.host());
        }
        waker.inspect(|waker| waker.wake_by_ref());
        Poll::Pending
    }

    /// The next message may be less urgent than the last, and must not begin ahead of other jobs.
    pub(super) fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let outranked = |job: Option<&Arc<Job>>| {
            job.and_then(|job| job.host()).is_some_and(|host| host.steps_aside())
        };
        self.stepped_aside = !self.stepped_aside && Job::with_current(outranked);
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

    /// Follows a `poll_ready` that found a message.
    pub(super) fn take(&mut self) -> (T, Taken) {
        let (handler, stage) = self.bound();
        let (Letter { value, hop }, loan) = self.inbox.take(handler).expect("a message was ready");
        let visit = Visit::new(hop, stage, now());
        events::receive(&visit, visit.taken);
        (value, Taken { visit, loan, handler: handler.clone() })
    }

    fn take_message(&mut self) -> Message<T> {
        let (value, taken) = self.take();
        taken.into_message(value)
    }
}

impl Taken {
    pub(super) fn into_message<T>(self, value: T) -> Message<T> {
        Message::handled(value, self.visit, self.loan, self.handler)
    }

    pub(super) fn fuse(self, other: Self) -> Self {
        let earlier = self.visit.hop.stamp.deadline <= other.visit.hop.stamp.deadline;
        let (kept, spare) = if earlier { (self, other) } else { (other, self) };
        Self { visit: kept.visit.fuse(spare.visit), ..kept }
    }
}

impl<T> Stream for Subscriber<T> {
    type Item = Message<T>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Message<T>>> {
        self.get_mut().poll_recv(cx)
    }
}

impl<T> Drop for Subscriber<T> {
    fn drop(&mut self) {
        Shared::unsubscribe(&self.topic, &self.inbox);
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

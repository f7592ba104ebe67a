//! A bounded channel that carries deadlines, for actors.
//!
//! Each message has the deadline that its sender had, and the earliest comes out first; equals and
//! background messages come in the order sent. The receiving task inherits the earliest deadline
//! among the messages queued, those whose senders wait for room, and the one that it is handling.
//! It becomes the receiving task with its first `recv`. Until a message has been handled, it also
//! follows any earlier deadline that its sender inherits. A deadline that has passed is not inherited,
//! so a receiver that has only late messages is background work, and makes no other job late.
//! A sender that is late lends nothing, not even a later deadline that it inherits, so do not hold a
//! lock while you wait for an actor.
//!
//! ```
//! use presync_sync::{Deadline, deadline_channel, with_deadline};
//! use std::time::Duration;
//!
//! # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
//! let (sender, mut receiver) = deadline_channel(8);
//! sender.send("log").await.unwrap();
//! with_deadline(Duration::from_millis(5), sender.send("brake")).await.unwrap();
//!
//! with_deadline(Deadline::NEVER, async {
//!     assert_eq!(receiver.recv().await, Some("brake"));
//!     assert!(Deadline::current().is_some());
//!     assert_eq!(receiver.recv().await, Some("log"));
//!     assert!(Deadline::current().is_none());
//! })
//! .await;
//! # });
//! ```

mod order;
use std::fmt;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use slab::Slab;
use tokio::sync::TryAcquireError;
#[doc(no_inline)]
pub use tokio::sync::mpsc::error::{SendError, TryRecvError, TrySendError};
use tokio::task::coop;

use self::order::{Message, Order};
use crate::job::{Effect, Effects};
use crate::locks::{Semaphore, SemaphorePermit};

use crate::sys::Lock;
use crate::time::{Deadline, Time};

/// A channel with room for `capacity` messages. See the [module](self).
///
/// # Panics
///
/// If `capacity` is 0 or more than [`Semaphore::MAX_PERMITS`].
#[track_caller]
pub fn channel<T>(capacity: usize) -> (Sender<T>, Receiver<T>) {
    assert!(capacity > 0, "a deadline channel needs room for at least one message");
    let state =
        Lock::new(State { messages: Slab::new(), senders: 1, closed: false, receiver: None });
    let shared = Arc::new(Channel { room: Semaphore::new(capacity), state, order: Order::new() });
    (Sender(Arc::clone(&shared)), Receiver(shared))
}

struct Channel<T> {
    room: Semaphore,
    /// Locked before `order`.
    state: Lock<State<T>>,
    order: Arc<Order>,
}

struct State<T> {
    messages: Slab<T>,
    senders: usize,
    closed: bool,
    receiver: Option<Waker>,
}

impl<T> State<T> {
    fn wake_receiver(&mut self, effects: &mut Effects) {
        if let Some(waker) = self.receiver.take() {
            effects.push(Effect::Wake(waker));
        }
    }
}

impl<T> Channel<T> {
    fn change<R>(&self, change: impl FnOnce(&mut State<T>, &mut Effects) -> R) -> R {
        Effects::after(|effects| change(&mut self.state.lock(), effects))
    }

    fn put(&self, room: SemaphorePermit<'_>, deadline: Time, message: T) -> Result<(), T> {
        room.forget();
        self.change(|state, effects| {
            if state.closed {
                return Err(message);
            }
            self.order.add(deadline, Some(state.messages.insert(message)), effects);
            state.wake_receiver(effects);
            Ok(())
        })
    }
}

/// Sends messages. Clone it for more senders.
pub struct Sender<T>(Arc<Channel<T>>);

impl<T> Sender<T> {
    /// Sends with the current job's effective deadline, waiting for room in deadline order.
    ///
    /// Fails, with the message, if the receiver is closed. Dropping the future drops the message.
    pub async fn send(&self, message: T) -> Result<(), SendError<T>> {
        struct Blocked<'a>(&'a Arc<Order>, Message);
        impl Drop for Blocked<'_> {
            fn drop(&mut self) {
                Effects::after(|effects| self.0.remove(self.1, effects));
            }
        }

        let (deadline, order) = (current_deadline(), &self.0.order);
        let mut blocked = None;
        let mut request = pin!(self.0.room.acquire());
        let room = poll_fn(|cx| {
            let room = request.as_mut().poll(cx);
            if room.is_pending() && blocked.is_none() {
                Effects::after(|effects| {
                    blocked = Some(Blocked(order, order.add(deadline, None, effects)))
                });
            }
            room
        });
        match room.await {
            Ok(room) => self.0.put(room, deadline, message).map_err(SendError),
            Err(_) => Err(SendError(message)),
        }
    }

    /// As [`Sender::send`], but fails with the message if there is no room.
    pub fn try_send(&self, message: T) -> Result<(), TrySendError<T>> {
        match self.0.room.try_acquire() {
            Ok(room) => self.0.put(room, current_deadline(), message).map_err(TrySendError::Closed),
            Err(TryAcquireError::NoPermits) => Err(TrySendError::Full(message)),
            Err(TryAcquireError::Closed) => Err(TrySendError::Closed(message)),
        }
    }

    /// Whether the receiver has been closed or dropped.
    pub fn is_closed(&self) -> bool {
        self.0.state.lock().closed
    }
}

fn current_deadline() -> Time {
    Deadline::from(Deadline::current()).into()
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        self.0.state.lock().senders += 1;
        Self(Arc::clone(&self.0))
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        self.0.change(|state, effects| {
            state.senders -= 1;
            if state.senders == 0 {
                state.wake_receiver(effects);
            }
        });
    }
}

/// Receives messages, earliest deadline first.
pub struct Receiver<T>(Arc<Channel<T>>);

impl<T> Receiver<T> {
    /// Ends the handling of the last message, and waits for the next. `None` once the channel is
    /// empty and either closed or without senders. Dropping the future loses no message.
    pub async fn recv(&mut self) -> Option<T> {
        poll_fn(|cx| self.poll_recv(cx)).await
    }

    /// [`Receiver::recv`], for code that polls by hand.
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Option<T>> {
        let Poll::Ready(budget) = coop::poll_proceed(cx) else {
            self.done();
            return Poll::Pending;
        };
        let message = ready!(self.take(Some(cx.waker())));
        budget.made_progress();
        Poll::Ready(message)
    }

    /// As [`Receiver::recv`], but fails if there is no message now.
    pub fn try_recv(&mut self) -> Result<T, TryRecvError> {
        match self.take(None) {
            Poll::Ready(message) => message.ok_or(TryRecvError::Disconnected),
            Poll::Pending => Err(TryRecvError::Empty),
        }
    }

    fn take(&mut self, waker: Option<&Waker>) -> Poll<Option<T>> {
        let waker = waker.cloned();
        let message = ready!(self.0.change(|state, effects| {
            let first = self.0.order.next(effects).map(|slot| state.messages.remove(slot));
            let waits = first.is_none() && state.senders > 0 && !state.closed;
            let spare = if waits && waker.is_some() {
                std::mem::replace(&mut state.receiver, waker)
            } else {
                waker
            };
            if let Some(spare) = spare {
                effects.push(Effect::DropWaker(spare));
            }
            if waits { Poll::Pending } else { Poll::Ready(first) }
        }));
        Poll::Ready(message.inspect(|_| self.0.room.add_permits(1)))
    }

    /// Ends the handling of the last message early, so that its deadline is no longer inherited.
    pub fn done(&mut self) {
        Effects::after(|effects| self.0.order.done(effects));
    }

    /// Refuses further messages. Those already queued can still be received.
    pub fn close(&mut self) {
        self.0.state.lock().closed = true;
        self.0.room.close();
    }

    /// How many messages are queued.
    pub fn len(&self) -> usize {
        self.0.state.lock().messages.len()
    }

    /// Whether no message is queued.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        self.close();
        let unread = self.0.change(|state, effects| {
            self.0.order.clear(effects);
            (std::mem::take(&mut state.messages), state.receiver.take())
        });
        drop(unread);
    }
}

impl<T> fmt::Debug for Sender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").finish_non_exhaustive()
    }
}

impl<T> fmt::Debug for Receiver<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Receiver").field("len", &self.len()).finish_non_exhaustive()
    }
}

//! One subscriber's queue, and the deadline that it lends to the subscriber's task.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::Chain;
use super::desk::Handler;
use super::stamp::Hop;
use crate::job::{Effect, Effects, Loan};
use crate::stats::ChainSample;
use crate::sys::Lock;
use crate::time::Time;

pub(super) struct Inbox<T> {
    pub topic: Arc<str>,
    pub capacity: usize,
    state: Lock<State<T>>,
}

pub(super) struct Letter<T> {
    pub value: T,
    pub hop: Hop,
}

/// Which chains a subscriber's messages are on.
#[derive(Clone)]
pub(super) enum Route {
    Follow,
    Branch(Option<Chain>),
}

/// How the subscriber last took a message.
enum Reader {
    Unknown,
    /// With `latest`, so chains do not come here.
    Samples,
    Receives(Handler),
}

struct State<T> {
    letters: VecDeque<Letter<T>>,
    /// Each deadline in `letters` that no earlier one comes after. The first is the earliest.
    deadlines: VecDeque<Time>,
    loan: Loan,
    route: Route,
    reader: Reader,
    waker: Option<Waker>,
    lost: u64,
    closed: bool,
}

impl<T> Inbox<T> {
    #[track_caller]
    pub(super) fn new(topic: Arc<str>, capacity: usize) -> Self {
        assert!(capacity > 0, "a subscriber of {topic:?} must keep at least one message");
        let (mut letters, mut deadlines) = (VecDeque::new(), VecDeque::new());
        let room = letters.try_reserve_exact(capacity).and(deadlines.try_reserve_exact(capacity));
        assert!(room.is_ok(), "there is no memory to keep {capacity} messages of {topic:?}");
        let state = State {
            letters,
            deadlines,
            loan: Loan::NONE,
            route: Route::Follow,
            reader: Reader::Unknown,
            waker: None,
            lost: 0,
            closed: false,
        };
        Self { topic, capacity, state: Lock::new(state) }
    }

    /// Makes a change, and brings what the task inherits up to date. Messages and handlers must be
    /// returned, to be dropped outside the lock.
    fn change<R>(&self, change: impl FnOnce(&mut State<T>, &mut Effects) -> R) -> R {
        Effects::after(|effects| {
            let state = &mut *self.state.lock();
            let result = change(state, effects);
            let earliest = state.deadlines.front().copied().unwrap_or(Time::NEVER);
            state.loan.set_deadline(earliest, effects);
            result
        })
    }

    /// Adds a message, in place of the oldest if there is no room. Says whether the subscriber
    /// follows the message's chains.
    pub(super) fn put(&self, letter: Letter<T>) -> bool {
        let (follows, lost) = self.change(|state, effects| {
            if state.closed {
                return (false, Err(letter));
            }
            let oldest = (state.letters.len() == self.capacity).then(|| state.pop()).flatten();
            let lost = oldest.map(|oldest| state.lose(oldest));
            state.push(letter);
            state.waker.take().into_iter().for_each(|waker| effects.push(Effect::Wake(waker)));
            (state.follows(), Ok(lost))
        });
        if let Ok(Some((letter, handler))) = lost {
            letter.count_lost(handler.as_ref());
        }
        follows
    }

    /// Whether there is a message, or never will be one. If neither, `waker` is woken when that
    /// changes.
    pub(super) fn poll_ready(&self, waker: Option<&Waker>) -> Poll<bool> {
        let mut waker = waker.cloned();
        let mut state = self.state.lock();
        if !state.letters.is_empty() || state.closed {
            return Poll::Ready(!state.letters.is_empty());
        }
        if waker.is_some() {
            std::mem::swap(&mut state.waker, &mut waker);
        }
        Poll::Pending
    }

    /// Takes the oldest message, with a loan of its deadline that begins before the queue's ends.
    pub(super) fn take(&self, handler: &Handler) -> Option<(Letter<T>, Loan)> {
        self.change(|state, effects| {
            let (letter, mut loan) = (state.pop()?, Loan::NONE);
            loan.set_borrower(handler.job.as_ref(), effects);
            loan.set_deadline(letter.hop.stamp.deadline, effects);
            Some((letter, loan))
        })
    }

    /// Takes the oldest message if it was due before `now`, and counts it as lost.
    pub(super) fn take_stale(&self, now: Time) -> Option<Letter<T>> {
        self.change(|state, _| {
            state.letters.front().filter(|oldest| oldest.hop.stamp.deadline < now)?;
            state.lost += 1;
            state.pop()
        })
    }

    /// Takes the newest message, and loses the others.
    pub(super) fn take_newest(&self) -> Option<Letter<T>> {
        let (older, _reader) = self.change(|state, effects| {
            state.loan.set_borrower(None, effects);
            let reader = state.reset(|state| std::mem::replace(&mut state.reader, Reader::Samples));
            (state.letters.len().saturating_sub(1), reader)
        });
        // Counted beforehand, so that a fast publisher cannot keep this going.
        for _ in 0..older {
            let lost = self.change(|state, _| state.pop().map(|oldest| state.lose(oldest)));
            drop(lost);
        }
        self.change(|state, _| state.pop())
    }

    /// From now on, the handler inherits from the queue.
    pub(super) fn lend_to(&self, handler: &Handler) {
        drop(self.change(|state, effects| {
            state.loan.set_borrower(handler.job.as_ref(), effects);
            std::mem::replace(&mut state.reader, Reader::Receives(handler.clone()))
        }));
    }

    pub(super) fn set_route(&self, route: Route) {
        self.change(|state, _| state.reset(|state| state.route = route));
    }

    pub(super) fn len(&self) -> usize {
        self.state.lock().letters.len()
    }

    /// For a message that was taken, and then found stale.
    pub(super) fn count_stale(&self) {
        self.state.lock().lost += 1;
    }

    pub(super) fn lost(&self) -> u64 {
        self.state.lock().lost
    }

    /// No more messages will come.
    pub(super) fn close(&self) {
        self.change(|state, effects| {
            state.closed = true;
            state.waker.take().into_iter().for_each(|waker| effects.push(Effect::Wake(waker)));
        });
    }

    /// The subscriber has gone.
    pub(super) fn abandon(&self) {
        let (letters, reader, _waker) = self.change(|state, effects| {
            state.closed = true;
            state.loan.set_borrower(None, effects);
            let reader = std::mem::replace(&mut state.reader, Reader::Unknown);
            (std::mem::take(&mut state.letters), reader, state.waker.take())
        });
        letters.iter().for_each(|letter| letter.count_lost(reader.handler()));
    }
}

impl<T> State<T> {
    fn push(&mut self, mut letter: Letter<T>) {
        let Hop { stamp, published, .. } = &mut letter.hop;
        if let Route::Branch(chain) = &self.route {
            stamp.branch(chain.as_ref(), *published);
        }
        if matches!(self.reader, Reader::Samples) {
            stamp.trails.clear();
        }
        while self.deadlines.back().is_some_and(|&last| last > stamp.deadline) {
            self.deadlines.pop_back();
        }
        self.deadlines.push_back(stamp.deadline);
        self.letters.push_back(letter);
    }

    fn pop(&mut self) -> Option<Letter<T>> {
        let letter = self.letters.pop_front()?;
        if self.deadlines.front() == Some(&letter.hop.stamp.deadline) {
            self.deadlines.pop_front();
        }
        Some(letter)
    }

    fn follows(&self) -> bool {
        matches!(self.route, Route::Follow) && !matches!(self.reader, Reader::Samples)
    }

    /// Changes a setting, and treats the queued messages as if they had come after that.
    fn reset<R>(&mut self, change: impl FnOnce(&mut Self) -> R) -> R {
        let followed = self.follows();
        let result = change(self);
        self.deadlines.clear();
        for _ in 0..self.letters.len() {
            let letter = self.letters.pop_front().expect("counted");
            if followed && !self.follows() {
                letter.hop.stamp.end_unfollowed(letter.hop.published);
            }
            self.push(letter);
        }
        result
    }

    fn lose(&mut self, letter: Letter<T>) -> (Letter<T>, Option<Handler>) {
        self.lost += 1;
        (letter, self.reader.handler().cloned())
    }
}

impl Reader {
    fn handler(&self) -> Option<&Handler> {
        match self {
            Self::Receives(handler) => Some(handler),
            Self::Unknown | Self::Samples => None,
        }
    }
}

impl<T> Letter<T> {
    fn count_lost(&self, handler: Option<&Handler>) {
        for trail in &self.hop.stamp.trails {
            trail.chain.record(ChainSample::Lost, handler.and_then(Handler::host));
        }
    }
}

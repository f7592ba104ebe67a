//! One subscriber's queue.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use super::Chain;
use super::chain::End;
use super::desk::Onward;
use super::flights::Watch;
use super::pairing::{Head, Memory, Rhythm};
use super::stage::Stage;
use super::stamp::{Hop, Stamp};
use super::watchdog::Watchdog;
use crate::job::{Effect, Effects, Loan, Waits};
use crate::stats::Loss;
use crate::sys::Lock;
use crate::time::{Time, now};

pub(super) struct Inbox<T> {
    pub topic: Arc<str>,
    pub capacity: usize,
    state: Lock<State<T>>,
}

pub(super) struct Letter<T> {
    pub value: T,
    pub hop: Hop,
    pub loan: Option<Loan>,
    pub age: Age,
}

/// Which chains a subscriber's messages are on.
pub(super) enum Route {
    Follow,
    Branch(Chain),
    Background,
}

/// How the subscriber last took a message.
pub(super) enum Reader {
    Unknown,
    /// With `latest`, so chains do not come here.
    Samples,
    Receives(Arc<Stage>),
}

/// What a waiting subscriber is to be woken for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    Message,
    Closing,
}

/// Whether a message may go in after others.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Age {
    New,
    /// It is a latched topic's last value, which any message that has come meanwhile replaces.
    Kept,
}

struct State<T> {
    letters: VecDeque<Letter<T>>,
    /// A fusion has chosen the first letter, which is then not pushed out and takes no room.
    pinned: bool,
    /// What its messages wait for.
    waits: Waits,
    route: Route,
    reader: Reader,
    waker: Option<(Waker, Interest)>,
    rhythm: Rhythm,
    watchdog: Option<Arc<Watchdog>>,
    lost: u64,
    closed: bool,
    abandoned: bool,
}

/// A letter that is to be counted and dropped outside the lock.
type Lost<T> = (Letter<T>, Option<Arc<Stage>>);

impl<T> Inbox<T> {
    #[track_caller]
    pub(super) fn new(topic: Arc<str>, capacity: usize) -> Self {
        assert!(capacity > 0, "a subscriber of {topic:?} must keep at least one message");
        let mut letters = VecDeque::new();
        let room = letters.try_reserve_exact(capacity.saturating_add(1));
        assert!(room.is_ok(), "there is no memory to keep {capacity} messages of {topic:?}");
        let state = State {
            letters,
            pinned: false,
            waits: Waits::ForJob,
            route: Route::Follow,
            reader: Reader::Unknown,
            waker: None,
            rhythm: Rhythm::NONE,
            watchdog: None,
            lost: 0,
            closed: false,
            abandoned: false,
        };
        Self { topic, capacity, state: Lock::new(state) }
    }

    /// Messages and stages must be returned, to be dropped outside the lock.
    #[inline]
    fn change<R>(&self, change: impl FnOnce(&mut State<T>, &mut Effects) -> R) -> R {
        Effects::after(|effects| change(&mut self.state.lock(), effects))
    }

    /// Adds a message, in place of the oldest if there is no room. Says whether the subscriber
    /// follows the message's chains, if it has any, or has gone.
    #[inline]
    pub(super) fn put(&self, value: T, hop: &Hop, age: Age) -> Onward {
        if hop.is_plain() && age == Age::New {
            let mut state = self.state.lock();
            let branches = matches!(state.route, Route::Branch(_));
            if state.letters.len() < self.capacity && !state.abandoned && !branches {
                let waker =
                    state.push(value, Hop::plain(hop.stamp.origin, hop.published), None, age);
                drop(state);
                waker.into_iter().for_each(Waker::wake);
                return Onward::Nothing;
            }
        }
        self.put_and_account(value, hop, age)
    }

    #[inline(never)]
    fn put_and_account(&self, value: T, hop: &Hop, age: Age) -> Onward {
        let put = self.change(|state, effects| {
            if state.abandoned || (age == Age::Kept && state.rhythm.has_begun()) {
                return Err(value);
            }
            let hop = Hop { stamp: state.stamp_for(hop), ..*hop };
            let loan = state.lend(&hop.stamp, hop.published, effects);
            let lost = state.make_room(self.capacity - 1, effects);
            if let Some(waker) = state.push(value, hop, loan, age) {
                effects.push(Effect::Wake(waker));
            }
            Ok((state.follows(), lost))
        });
        let Ok((follows, lost)) = put else { return Onward::Refused };
        self.count(lost, Loss::PushedOut);
        if follows { Onward::PassedOn } else { Onward::Nothing }
    }

    #[inline]
    fn count(&self, lost: Option<Lost<T>>, loss: Loss) {
        if let Some((letter, stage)) = lost {
            Stage::lose(stage.as_ref(), letter.hop, loss, &self.topic);
        }
    }

    /// Whether there is a message, or never will be one. If neither, `waker` is woken when that
    /// changes.
    #[inline]
    pub(super) fn poll_ready(&self, waker: Option<(&Waker, Interest)>) -> Poll<bool> {
        let mut waker = waker.map(|(waker, interest)| (waker.clone(), interest));
        let mut state = self.state.lock();
        if !state.letters.is_empty() || state.closed {
            return Poll::Ready(!state.letters.is_empty());
        }
        if waker.is_some() {
            std::mem::swap(&mut state.waker, &mut waker);
        }
        Poll::Pending
    }

    /// Takes the oldest message, and says whether it was the last.
    #[inline]
    pub(super) fn take(&self) -> Option<(Letter<T>, bool)> {
        let mut state = self.state.lock();
        Some((state.pop()?, state.letters.is_empty()))
    }

    /// Loses the oldest message, if `is_lost` holds for it. Says whether it did.
    pub(super) fn lose_if(&self, loss: Loss, is_lost: impl FnOnce(&Stamp) -> bool) -> bool {
        let lost = self.change(|state, effects| {
            state.letters.front().filter(|oldest| is_lost(&oldest.hop.stamp))?;
            let oldest = state.pop()?;
            Some(state.lose(oldest, effects))
        });
        let did = lost.is_some();
        self.count(lost, loss);
        did
    }

    /// Counts a message that was taken, and then found stale.
    pub(super) fn lose_stale(&self, letter: Letter<T>) {
        let lost = self.change(|state, effects| state.lose(letter, effects));
        self.count(Some(lost), Loss::Stale);
    }

    /// Describes the oldest message, and keeps it there until it is taken, lost or unpinned.
    pub(super) fn pin(&self) -> Option<Head> {
        let state = &mut *self.state.lock();
        let Hop { stamp, published, .. } = &state.letters.front()?.hop;
        state.pinned = true;
        Some(Head {
            origin: stamp.origin,
            published: *published,
            next: state.letters.get(1).map(|next| next.hop.stamp.origin),
            is_chained: !stamp.trails.is_empty(),
            period: state.rhythm.period(),
            memory: Memory::default(),
            has_room: state.letters.len() < self.capacity,
            is_background: matches!(state.route, Route::Background),
        })
    }

    pub(super) fn unpin(&self) {
        let lost = self.change(|state, effects| {
            state.pinned = false;
            state.make_room(self.capacity, effects)
        });
        self.count(lost, Loss::PushedOut);
    }

    /// Takes the newest message, and loses the others.
    pub(super) fn take_newest(&self) -> Option<Letter<T>> {
        // Counted beforehand, so that a fast publisher cannot keep this going.
        for _ in 1..self.len() {
            self.lose_if(Loss::PushedOut, |_| true);
        }
        self.state.lock().pop()
    }

    pub(super) fn set_reader(&self, reader: Reader) {
        self.reset(|state| std::mem::replace(&mut state.reader, reader), false);
    }

    pub(super) fn set_route(&self, route: Route) {
        self.reset(|state| std::mem::replace(&mut state.route, route), true);
    }

    /// Changes a setting, and treats the queued messages as if they had come after that.
    fn reset<R>(&self, change: impl FnOnce(&mut State<T>) -> R, reroutes: bool) {
        let mut replaced: Vec<Hop> = Vec::new();
        let (ends_chains, _old) = self.change(|state, effects| {
            let (followed, old) = (state.follows(), change(state));
            let mut letters = std::mem::take(&mut state.letters);
            let now = if letters.is_empty() { Time::DAWN } else { now() };
            for Letter { hop, loan, .. } in
                letters.iter_mut().filter(|letter| letter.age == Age::New)
            {
                if reroutes || matches!(state.reader, Reader::Samples) {
                    let stamp = if reroutes {
                        state.stamp_for(hop)
                    } else {
                        Stamp::unchained(hop.stamp.origin, hop.stamp.deadline)
                    };
                    replaced.push(Hop { stamp: std::mem::replace(&mut hop.stamp, stamp), ..*hop });
                } else {
                    hop.stamp.trails.watch();
                }
                let old = std::mem::replace(loan, state.lend(&hop.stamp, now, effects));
                old.into_iter().for_each(|mut loan| loan.end(effects));
            }
            state.letters = letters;
            (followed && !state.follows(), old)
        });
        for hop in replaced.into_iter().filter(|_| ends_chains) {
            hop.end_before_any_stage(End::Handled, &self.topic);
        }
    }

    pub(super) fn watch(&self, watchdog: Arc<Watchdog>) {
        let _old = self.state.lock().watchdog.replace(watchdog);
    }

    /// Its messages now wait for partners, and its silence would keep those waiting.
    pub(super) fn join_fusion(&self) {
        let state = &mut *self.state.lock();
        state.waits = Waits::ForOthers;
        if !state.closed {
            state.watchdog.get_or_insert_with(|| Watchdog::for_fusion(&self.topic));
        }
    }

    pub(super) fn len(&self) -> usize {
        self.state.lock().letters.len()
    }

    pub(super) fn lost(&self) -> u64 {
        self.state.lock().lost
    }

    /// No more messages will be published.
    pub(super) fn close(&self) {
        drop(self.change(|state, effects| {
            state.closed = true;
            state.waker.take().into_iter().for_each(|waker| effects.push(Effect::Wake(waker.0)));
            state.watchdog.take_if(|watchdog| !watchdog.has_handler())
        }));
    }

    /// The subscriber has gone.
    pub(super) fn abandon(&self) {
        let mut state = self.state.lock();
        state.abandoned = true;
        let reader = std::mem::replace(&mut state.reader, Reader::Unknown);
        let (letters, _others) =
            (std::mem::take(&mut state.letters), (state.waker.take(), state.watchdog.take()));
        drop(state);
        for letter in letters {
            Stage::lose(reader.stage(), letter.hop, Loss::Cancelled, &self.topic);
        }
    }
}

impl<T> State<T> {
    /// A message's stamp in this queue.
    #[inline]
    fn stamp_for(&self, Hop { stamp, published, .. }: &Hop) -> Stamp {
        let watch = match self.reader {
            Reader::Unknown => Watch::Unwatched,
            Reader::Receives(_) => Watch::Watched,
            Reader::Samples => return Stamp::unchained(stamp.origin, self.deadline_for(stamp)),
        };
        match &self.route {
            Route::Follow => stamp.copy(watch),
            Route::Branch(chain) => stamp.branch(chain, *published, watch),
            Route::Background => Stamp::unchained(stamp.origin, Time::NEVER),
        }
    }

    fn deadline_for(&self, stamp: &Stamp) -> Time {
        let length: Duration = match &self.route {
            Route::Follow => return stamp.deadline,
            Route::Branch(chain) => chain.deadline(),
            Route::Background => Duration::MAX,
        };
        stamp.origin + length
    }

    #[inline]
    fn lend(&self, stamp: &Stamp, now: Time, effects: &mut Effects) -> Option<Loan> {
        if stamp.deadline.is_never() {
            return None;
        }
        Some(self.reader.stage()?.loans.as_ref()?.add(stamp.dues(), self.waits, now, effects))
    }

    /// Returns whom to wake.
    #[inline(always)]
    fn push(&mut self, value: T, hop: Hop, loan: Option<Loan>, age: Age) -> Option<Waker> {
        self.rhythm.beat(hop.stamp.origin);
        self.watchdog.as_ref().inspect(|watchdog| watchdog.hear(hop.published));
        self.letters.push_back(Letter { value, hop, loan, age });
        self.waker.take_if(|waker| waker.1 == Interest::Message).map(|waker| waker.0)
    }

    #[inline]
    fn pop(&mut self) -> Option<Letter<T>> {
        self.pinned = false;
        self.letters.pop_front()
    }

    /// Pushes out the oldest letter if there are more than `most`.
    #[inline]
    fn make_room(&mut self, most: usize, effects: &mut Effects) -> Option<Lost<T>> {
        let first = usize::from(self.pinned);
        if self.letters.len() <= most + first {
            return None;
        }
        let oldest = self.letters.remove(first)?;
        Some(self.lose(oldest, effects))
    }

    fn follows(&self) -> bool {
        matches!(self.route, Route::Follow) && !matches!(self.reader, Reader::Samples)
    }

    fn lose(&mut self, mut letter: Letter<T>, effects: &mut Effects) -> Lost<T> {
        self.lost += 1;
        letter.loan.iter_mut().for_each(|loan| loan.end(effects));
        (letter, self.reader.stage().cloned())
    }
}

impl Reader {
    #[inline]
    fn stage(&self) -> Option<&Arc<Stage>> {
        match self {
            Self::Receives(stage) => Some(stage),
            Self::Unknown | Self::Samples => None,
        }
    }
}

#[cfg(all(test, not(presync_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_pinned_message_is_not_pushed_out_until_it_is_let_go() {
        let inbox = Inbox::new("topic".into(), 1);
        let put = |value: u8| inbox.put(value, &Hop::plain(now(), now()), Age::New);
        let take = || inbox.take().map(|(letter, _)| letter.value);
        for (lets_go, expected) in [(false, [Some(1), Some(3)]), (true, [Some(3), None])] {
            let _ = (put(1), inbox.pin(), put(2), put(3), lets_go.then(|| inbox.unpin()));
            assert_eq!([take(), take()], expected);
        }
    }
}

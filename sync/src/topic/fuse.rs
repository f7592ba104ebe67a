//! Waiting for one message from each of several topics.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use smallvec::SmallVec;
use tokio::task::coop;

use super::inbox::{Interest, Letter};
use super::pairing::{Head, Memory, Pairing, share_an_origin};
use super::stage::{Stage, Visit};
use super::stamp::{Hop, Stamp};
use super::subscriber::is_outranked;
use super::trail::Step;
use super::{Message, Subscriber, events};
use crate::job::Loan;
use crate::stats::Loss;
use crate::time::Time;

/// Waits until each subscriber has a message, and takes the oldest of each, as one message. That has
/// the earliest of their origins and deadlines, and is on all of their chains.
///
/// With subscribers that keep one message, it has the newest of each. `None` once any of the topics
/// is closed and has none left. Dropping the future loses no message that could have been fused.
///
/// If one input misses a sample, the others drop theirs, so that later results are of one sample
/// again. That needs inputs that have been in step: on a chain, at a steady rate and less than three
/// quarters of a period apart, or else with one origin twice in a row. To pair inputs of different rates, use [`fuse_within`].
///
/// An input that is silent for a second, and for four times as long as it last took, gets a
/// warning. A [`watchdog`](Subscriber::watchdog) sets another limit, and lets the program react.
///
/// ```
/// # use presync_sync::topic::{Topic, fuse};
/// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
/// let (speeds, headings) = (Topic::new("speeds"), Topic::new("headings"));
/// let (mut speed, mut heading) = (speeds.subscribe(1), headings.subscribe(1));
/// speeds.publish(3).unwrap();
/// speeds.publish(4).unwrap();
/// headings.publish("north").unwrap();
/// assert_eq!(*fuse((&mut speed, &mut heading)).await.unwrap(), (4, "north"));
/// # });
/// ```
///
/// # Panics
///
/// If `inputs` is an empty slice.
#[track_caller]
pub fn fuse<I: Inputs>(inputs: I) -> impl Future<Output = Option<Message<I::Values>>> {
    fuse_by(Pairing::InOrder, inputs)
}

/// As [`fuse`], but takes messages whose origins are at most `tolerance` apart. Of those that have
/// come, it takes the nearest. Older ones are dropped, and count as unpaired.
///
/// Give a fast input room for the messages that come while a slow one's sample is on its way.
///
/// ```
/// # use presync_sync::topic::{Chain, Topic, fuse_within};
/// # use std::time::{Duration, Instant};
/// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
/// let (start, ms) = (Instant::now(), Duration::from_millis);
/// let chain = Chain::new("pose", Duration::from_secs(30));
/// let (turns, frames) = (Topic::new("gyro"), Topic::new("camera"));
/// let (mut turn, mut frame) = (turns.subscribe(16), frames.subscribe(1));
/// for at in [0, 5, 10, 15] {
///     turns.start(&chain, start + ms(at), at).unwrap();
/// }
/// frames.start(&chain, start + ms(9), "frame").unwrap();
///
/// let both = fuse_within(ms(3), (&mut turn, &mut frame)).await.unwrap();
/// assert_eq!(*both, (10, "frame"));
/// assert!(both.origins().eq([start + ms(10), start + ms(9)]));
/// # });
/// ```
///
/// # Panics
///
/// If `inputs` is an empty slice.
#[track_caller]
pub fn fuse_within<I: Inputs>(
    tolerance: Duration,
    inputs: I,
) -> impl Future<Output = Option<Message<I::Values>>> {
    fuse_by(Pairing::Within(tolerance), inputs)
}

#[track_caller]
fn fuse_by<I: Inputs>(
    pairing: Pairing,
    mut inputs: I,
) -> impl Future<Output = Option<Message<I::Values>>> {
    let mut count = 0;
    inputs.each(&mut |input| {
        input.begin_wait();
        count += 1;
    });
    assert!(count > 0, "a fusion needs at least one subscriber");
    poll_fn(move |cx| {
        let paired = ready!(poll_paired(pairing, &mut |visit| inputs.each(visit), cx));
        Poll::Ready(paired.then(|| inputs.take()))
    })
}

/// Visits each input in turn.
type Each<'a> = dyn FnMut(&mut dyn FnMut(&mut dyn sealed::Input)) + 'a;

/// Whether the first messages of the inputs are to be fused, or else one of them has ended.
fn poll_paired(pairing: Pairing, each: &mut Each<'_>, cx: &mut Context<'_>) -> Poll<bool> {
    let mut has_turn = false;
    loop {
        let budget = ready!(coop::poll_proceed(cx));
        let open = ready!(poll_all(each, cx.waker()));
        budget.made_progress();
        if !open {
            return Poll::Ready(false);
        } else if !has_turn {
            let mut first = None;
            each(&mut |input| _ = first.get_or_insert_with(|| input.poll_turn(cx)));
            ready!(first.expect("there is an input"));
            has_turn = true;
        }
        let mut stale = false;
        each(&mut |input| stale |= input.skip_one_stale());
        if !stale && pin_partners(pairing, each) {
            return Poll::Ready(true);
        }
    }
}

/// Waits until every input has a message, and says whether none has ended instead.
fn poll_all(each: &mut Each<'_>, waker: &Waker) -> Poll<bool> {
    loop {
        let (mut empty, mut ended) = (0_usize, false);
        each(&mut |input| match input.poll_ready(Some((waker, Interest::Closing))) {
            Poll::Pending => empty += 1,
            Poll::Ready(has_message) => ended |= !has_message,
        });
        if ended || empty == 0 {
            return Poll::Ready(!ended);
        }
        // Any one will do. With the middle one, each wake finds about half of the rest come too.
        let (mut ahead, mut waits) = (Some(empty / 2), false);
        each(&mut |input| {
            if ahead.is_some() && input.poll_ready(None).is_pending() {
                waits = ahead == Some(0) && input.wait(waker);
                ahead = ahead.and_then(|ahead| ahead.checked_sub(1));
            }
        });
        if waits {
            return Poll::Pending;
        }
    }
}

/// Pins the first message of every input, if they belong together. If not, drops the outdated ones.
fn pin_partners(pairing: Pairing, each: &mut Each<'_>) -> bool {
    let mut heads = SmallVec::<[Head; 8]>::new();
    each(&mut |input| heads.push(input.pin()));
    let outdated = pairing.outdated(&heads);
    let (paired, mut rest) = (!heads.iter().any(&outdated), heads.iter());
    let is_shared = share_an_origin(&heads);
    each(&mut |input| match rest.next().expect("each has a head") {
        head if paired => *input.memory() = head.remember(is_shared),
        head => input.unpin(outdated(head)),
    });
    paired
}

/// What [`fuse`] and [`fuse_within`] take: a tuple of two to eight `&mut Subscriber`s, for a tuple of values; or a
/// `&mut` slice of subscribers, for a `Vec`.
pub trait Inputs {
    /// One value from each subscriber.
    type Values;

    #[doc(hidden)]
    fn each(&mut self, visit: &mut dyn FnMut(&mut dyn sealed::Input));
    #[doc(hidden)]
    fn take(&mut self) -> Message<Self::Values>;
}

mod sealed {
    use super::{Context, Head, Interest, Memory, Poll, Waker};

    /// A subscriber of any type. Nobody else can name this, and so implement `Inputs`.
    pub trait Input {
        fn begin_wait(&mut self);
        fn poll_ready(&mut self, waker: Option<(&Waker, Interest)>) -> Poll<bool>;
        /// Has `waker` woken by its next message, or says that this has come.
        fn wait(&mut self, waker: &Waker) -> bool;
        fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<()>;
        fn skip_one_stale(&mut self) -> bool;
        /// For one that has a message.
        fn pin(&mut self) -> Head;
        fn unpin(&mut self, outdated: bool);
        fn memory(&mut self) -> &mut Memory;
    }
}

impl<T> sealed::Input for Subscriber<T> {
    fn begin_wait(&mut self) {
        self.memory();
        Subscriber::begin_wait(self);
    }

    fn poll_ready(&mut self, waker: Option<(&Waker, Interest)>) -> Poll<bool> {
        self.inbox.poll_ready(waker)
    }

    fn wait(&mut self, waker: &Waker) -> bool {
        self.inbox.poll_ready(Some((waker, Interest::Message))).is_pending()
    }

    fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        Subscriber::poll_turn(self, is_outranked(), cx)
    }

    fn skip_one_stale(&mut self) -> bool {
        Subscriber::skip_one_stale(self)
    }

    fn pin(&mut self) -> Head {
        let head = self.inbox.pin().expect("only its subscriber takes its last message");
        Head { memory: *self.memory(), ..head }
    }

    fn unpin(&mut self, outdated: bool) {
        if !self.inbox.lose_if(Loss::Unpaired, |_| outdated) {
            self.inbox.unpin();
        }
    }

    fn memory(&mut self) -> &mut Memory {
        self.memory.get_or_insert_with(|| {
            self.inbox.join_fusion();
            Memory::default()
        })
    }
}

/// The inputs taken so far.
#[derive(Default)]
struct Fused {
    hops: SmallVec<[(Hop, Arc<Stage>); 8]>,
    loan: Option<Loan>,
}

impl Fused {
    fn take<T>(&mut self, input: &mut Subscriber<T>) -> T {
        let Letter { value, hop, loan, .. } = input.take().expect("its message is pinned");
        events::receive(&hop, &input.stage().label);
        self.hops.push((hop, Arc::clone(input.stage())));
        match (&mut self.loan, loan) {
            (Some(ours), Some(theirs)) => ours.merge(theirs),
            (ours @ None, theirs) => *ours = theirs,
            (Some(_), None) => {}
        }
        value
    }

    /// One message for the inputs, whose handling could begin when the last of them came.
    fn message<V>(take_all: impl FnOnce(&mut Self) -> V) -> Message<V> {
        let mut fused = Self::default();
        let values = take_all(&mut fused);
        let Self { hops, loan } = fused;
        let (last, stage) = hops.iter().max_by_key(|it| it.0.published).expect("there is an input");
        let (published, mut stamp): (Time, Stamp) = (last.published, Stamp::nothing());
        for (hop, _) in &hops {
            let waited = published.since(hop.published);
            stamp.add(&hop.stamp, || Step::Fusion { stage: Arc::clone(&stage.label), waited });
        }
        stamp.trails.merge();
        let mut visit = Visit::new(Hop { stamp, published, id: last.id }, stage);
        visit.fused.extend(hops.iter().map(|it| it.0.id).filter(|id| ![0, last.id].contains(id)));
        visit.inputs.extend(hops.iter().map(|it| it.0.stamp.origin));
        Message::handled(values, visit, loan)
    }
}

impl<T> Inputs for &mut [Subscriber<T>] {
    type Values = Vec<T>;

    fn each(&mut self, visit: &mut dyn FnMut(&mut dyn sealed::Input)) {
        self.iter_mut().for_each(|input| visit(input));
    }

    fn take(&mut self) -> Message<Vec<T>> {
        Fused::message(|fused| self.iter_mut().map(|input| fused.take(input)).collect())
    }
}

macro_rules! tuples {
    ([$($done:tt)*]) => {};
    ([$($T:ident $at:tt)*] $U:ident $next:tt $($rest:tt)*) => {
        impl<$($T,)* $U> Inputs for ($(&mut Subscriber<$T>,)* &mut Subscriber<$U>) {
            type Values = ($($T,)* $U);

            fn each(&mut self, visit: &mut dyn FnMut(&mut dyn sealed::Input)) {
                $(visit(self.$at);)*
                visit(self.$next);
            }

            fn take(&mut self) -> Message<Self::Values> {
                Fused::message(|fused| ($(fused.take(self.$at),)* fused.take(self.$next)))
            }
        }
        tuples!([$($T $at)* $U $next] $($rest)*);
    };
}

tuples!([A 0] B 1 C 2 D 3 E 4 F 5 G 6 H 7);

//! Waiting for one message from each of several topics.

use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use tokio::task::coop;

use super::subscriber::Taken;
use super::{Message, Subscriber};

/// Waits until each subscriber has a message, and takes the oldest of each, as one message. That has
/// the earliest of their origins and deadlines, and is on all of their chains.
///
/// With subscribers that keep one message, it has the newest of each. `None` once any of the topics
/// is closed and has none left. Dropping the future loses no message.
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
pub fn fuse<I: Inputs>(mut inputs: I) -> impl Future<Output = Option<Message<I::Values>>> {
    let mut count = 0;
    inputs.each(&mut |input| {
        input.begin_wait();
        count += 1;
    });
    assert!(count > 0, "`fuse` needs at least one subscriber");
    poll_fn(move |cx| {
        let budget = ready!(coop::poll_proceed(cx));
        let (mut waits, mut ended) = (false, false);
        inputs.each(&mut |input| match input.poll_ready(cx) {
            Poll::Pending => waits = true,
            Poll::Ready(has_message) => ended |= !has_message,
        });
        if waits && !ended {
            return Poll::Pending;
        }
        budget.made_progress();
        if !ended {
            let mut turn = None;
            inputs.each(&mut |input| _ = turn.get_or_insert_with(|| input.poll_turn(cx)));
            ready!(turn.expect("there is an input"));
        }
        Poll::Ready((!ended).then(|| inputs.take()))
    })
}

/// What [`fuse`] takes: a tuple of two to eight `&mut Subscriber`s, for a tuple of values; or a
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
    use super::{Context, Poll};

    /// A subscriber of any type. Nobody else can name this, and so implement `Inputs`.
    pub trait Input {
        fn begin_wait(&mut self);
        fn poll_ready(&mut self, cx: &Context<'_>) -> Poll<bool>;
        fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<()>;
    }
}

impl<T> sealed::Input for Subscriber<T> {
    fn begin_wait(&mut self) {
        Subscriber::begin_wait(self);
    }

    fn poll_ready(&mut self, cx: &Context<'_>) -> Poll<bool> {
        Subscriber::poll_ready(self, Some(cx.waker()))
    }

    fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        Subscriber::poll_turn(self, cx)
    }
}

/// The inputs taken so far.
#[derive(Default)]
struct Fused(Option<Taken>);

impl Fused {
    fn take<T>(&mut self, input: &mut Subscriber<T>) -> T {
        let (value, taken) = input.take();
        self.0 = self.0.take().into_iter().chain([taken]).reduce(Taken::fuse);
        value
    }

    fn message<V>(take_all: impl FnOnce(&mut Self) -> V) -> Message<V> {
        let mut fused = Self::default();
        let values = take_all(&mut fused);
        fused.0.expect("there is an input").into_message(values)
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

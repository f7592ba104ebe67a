//! Publishing from a thread that may take no lock.
//!
//! Waking a task and lending it a deadline take locks. So the message goes into a wait-free ring,
//! and the timer thread, which has the priority for it, publishes it from there.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use rtrb::{Consumer, Producer, PushError, RingBuffer};

use super::{Chain, Topic, TrySendError};
use crate::time::{Errand, Errands, Progress, errands};

/// Starts a chain from an audio or driver callback. Made by [`Topic::feed`].
///
/// [`publish`](Feed::publish) takes no lock, allocates nothing and never waits. Making and dropping
/// a feed do all three, so keep those out of the callback.
pub struct Feed<T> {
    ring: Producer<(Instant, T)>,
    /// After `ring`, so that the relay's last round finds that gone.
    courier: Courier,
}

enum Courier {
    TimerThread(Arc<Errands>),
    /// Virtual time has no timer thread, and no need to avoid locks.
    Caller(Box<dyn Errand>),
}

struct Relay<T> {
    ring: Consumer<(Instant, T)>,
    topic: Topic<T>,
    chain: Chain,
}

impl<T: Clone + Send + 'static> Topic<T> {
    /// A publisher of `chain`'s first messages, for a thread that may take no lock.
    ///
    /// The timer thread of the caller's runtime, or else one for the process, passes them to the
    /// subscribers, and runs their `clone` and `drop`. Up to `capacity` can wait for it. The topic
    /// stays open until the feed is dropped, or that runtime ends.
    ///
    /// ```
    /// # use presync_sync::topic::{Chain, Topic};
    /// # use std::time::{Duration, Instant};
    /// # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
    /// let blocks = Topic::new("microphone");
    /// let mut heard = blocks.subscribe(4);
    /// let mut feed = blocks.feed(&Chain::new("monitor", Duration::from_millis(5)), 4);
    ///
    /// let callback = std::thread::spawn(move || feed.publish(Instant::now(), [0.5_f32; 64]));
    /// assert_eq!(heard.recv().await.unwrap()[0], 0.5);
    /// # callback.join().unwrap().unwrap();
    /// # });
    /// ```
    ///
    /// # Panics
    ///
    /// If `capacity` is 0.
    #[track_caller]
    pub fn feed(&self, chain: &Chain, capacity: usize) -> Feed<T> {
        assert!(capacity > 0, "a feed of {:?} needs room for at least one message", self.name());
        let (ring, outlet) = RingBuffer::new(capacity);
        let relay = Box::new(Relay { ring: outlet, topic: self.clone(), chain: chain.clone() });
        let courier = match errands() {
            Some(errands) => {
                errands.add(relay);
                Courier::TimerThread(errands)
            }
            None => Courier::Caller(relay),
        };
        Feed { ring, courier }
    }
}

impl<T> Feed<T> {
    /// As [`Topic::start`]. It makes one system call, which does not sleep. Without a
    /// subscriber, the message is dropped later.
    ///
    /// Fails, with the value, if the feed is full or its runtime has ended.
    pub fn publish(&mut self, origin: Instant, value: T) -> Result<(), TrySendError<T>> {
        if self.ring.is_abandoned() {
            return Err(TrySendError::Closed(value));
        }
        let pushed = self.ring.push((origin, value));
        pushed.map_err(|PushError::Full((_, value))| TrySendError::Full(value))?;
        self.courier.summon();
        Ok(())
    }
}

impl Courier {
    fn summon(&mut self) {
        match self {
            Self::TimerThread(errands) => errands.summon(),
            Self::Caller(relay) => _ = relay.run(),
        }
    }
}

impl Drop for Courier {
    fn drop(&mut self) {
        self.summon();
    }
}

impl<T: Clone + Send> Errand for Relay<T> {
    fn run(&mut self) -> Progress {
        let last_round = self.ring.is_abandoned();

        // Those that come meanwhile summon it again, so timers get their turn.
        for _ in 0..self.ring.slots() {
            let (origin, value) = self.ring.pop().expect("counted");
            let _ = self.topic.start(&self.chain, origin, value);
        }
        if last_round { Progress::Done } else { Progress::Waiting }
    }
}

impl<T> fmt::Debug for Feed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed").field("room", &self.ring.slots()).finish_non_exhaustive()
    }
}

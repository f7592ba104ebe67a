//! Publishing from a thread that may take no lock.
//!
//! Waking a task and lending it a deadline take locks. So the message goes into a wait-free ring,
//! and the timer thread, which has the priority for it, wakes the feed's **relay**, which publishes
//! from there.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use rtrb::{Producer, PushError, RingBuffer};

use super::relay::{Relay, Signs};
use super::{Chain, Topic, TrySendError};
use crate::time::{Errands, errands};

/// Starts a chain from an audio or driver callback. Made by [`Topic::feed`].
///
/// [`publish`](Feed::publish) takes no lock, allocates nothing and never waits. Making and dropping
/// a feed do all three, so keep those out of the callback.
pub struct Feed<T> {
    ring: Producer<(Instant, T)>,
    signs: Arc<Signs>,
    /// After `ring`, so that the relay's last round finds that gone.
    courier: Courier,
}

enum Courier {
    TimerThread(Arc<Errands>),
    /// Virtual time has no timer thread, and no need to avoid locks.
    Caller(Box<dyn Fn() + Send>),
}

impl<T: Clone + Send + 'static> Topic<T> {
    /// A publisher of `chain`'s first messages, for a thread that may take no lock.
    ///
    /// A task on the caller's multi-threaded runtime passes them to the subscribers. It is urgent for
    /// half a millisecond, and then has the chain's deadline. Anywhere else, the feed has a thread for that. Up to `capacity` messages can wait for
    /// it. The topic stays open until the feed is dropped, or the caller's runtime ends.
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
    /// If `capacity` is 0, or it needs a thread and none can be started.
    #[track_caller]
    pub fn feed(&self, chain: &Chain, capacity: usize) -> Feed<T> {
        assert!(capacity > 0, "a feed of {:?} needs room for at least one message", self.name());
        let (ring, outlet) = RingBuffer::new(capacity);
        let signs = Arc::<Signs>::default();
        let relay = Relay::new(self.clone(), chain.clone(), outlet, Arc::clone(&signs));
        let courier = match errands() {
            Some(errands) => {
                errands.add(relay.start(Location::caller()));
                Courier::TimerThread(errands)
            }
            None => Courier::Caller(Box::new(move || while relay.forward() {})),
        };
        Feed { ring, signs, courier }
    }
}

impl<T> Feed<T> {
    /// As [`Topic::start`]. It makes one system call, which does not sleep. Without a
    /// subscriber, the message is dropped later.
    ///
    /// Fails, with the value, if the feed is full or its runtime has ended. The chain counts a message
    /// that finds it full as refused.
    pub fn publish(&mut self, origin: Instant, value: T) -> Result<(), TrySendError<T>> {
        if self.signs.dismissed.load(Relaxed) {
            return Err(TrySendError::Closed(value));
        }
        let pushed = self.ring.push((origin, value));
        self.signs.refused.fetch_add(pushed.is_err().into(), Relaxed);
        self.courier.summon();
        pushed.map_err(|PushError::Full((_, value))| TrySendError::Full(value))
    }
}

impl Courier {
    fn summon(&self) {
        match self {
            Self::TimerThread(errands) => errands.summon(),
            Self::Caller(forward) => forward(),
        }
    }
}

impl Drop for Courier {
    fn drop(&mut self) {
        self.summon();
    }
}

impl<T> fmt::Debug for Feed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed").field("room", &self.ring.slots()).finish_non_exhaustive()
    }
}

//! What publishes a feed's messages: a task with their deadline, or else a thread of the feed's own.
//! So their `clone` and `drop` hold up neither timers nor other feeds.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker, ready};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use rtrb::Consumer;
use tokio::task::coop;

use super::stamp::Stamp;
use super::subscriber::is_outranked;
use super::{Chain, Topic};
use crate::job::{Due, Effect, Effects, Loan, Loans, Waits, with_host};
use crate::sys::{Lock, SignalMask, Site};
use crate::time::{Errand, Progress, Time, now};

/// A relay is due this soon at first, since a message that it has not published can hurry nobody, and
/// newer ones cannot replace it. One whose messages are slow to clone goes on under their deadline.
const PROMPT: Duration = Duration::from_micros(500);

/// One that has run past that time and has not emptied its ring is not prompt again for this long.
const REST: Duration = Duration::from_millis(10);

type Ring<T> = Consumer<(Instant, T)>;

/// What a feed and its relay tell each other beside the ring. Neither orders any other memory.
#[derive(Default)]
pub(super) struct Signs {
    /// How many messages found it full, and have yet to be counted in the chain.
    pub refused: AtomicU64,
    /// The timer thread will wake the relay no more, but for once after it has set this.
    pub dismissed: AtomicBool,
}

pub(super) struct Relay<T: Clone> {
    topic: Topic<T>,
    chain: Chain,
    signs: Arc<Signs>,
    state: Lock<State<T>>,
}

struct State<T> {
    ring: Ring<T>,
    /// For the first messages in the ring, so that one that stays there is a miss at its deadline.
    started: VecDeque<Stamp>,
    waker: Option<Waker>,
    /// Those of the relay's task, and the one that it has now.
    loans: Option<Arc<Loans>>,
    loan: Option<Loan>,
    haste: Haste,
}

#[derive(Clone, Copy)]
enum Haste {
    /// It has emptied the ring.
    Idle,
    PromptUntil(Time),
    RestsUntil(Time),
}

/// The timer thread's part.
struct Summons<T: Clone>(Arc<Relay<T>>);

impl<T: Clone + Send + 'static> Relay<T> {
    pub(super) fn new(topic: Topic<T>, chain: Chain, ring: Ring<T>, signs: Arc<Signs>) -> Self {
        let started = VecDeque::with_capacity(ring.buffer().capacity());
        let state =
            State { ring, started, waker: None, loans: None, loan: None, haste: Haste::Idle };
        let state = Lock::new(state);
        Self { topic, chain, signs, state }
    }

    /// Gives it a task or a thread, and returns what the timer thread is to do for it.
    pub(super) fn start(self, site: Site) -> Box<dyn Errand> {
        let relay = Arc::new(self);
        relay.spawn(site);
        Box::new(Summons(relay))
    }

    fn spawn(self: &Arc<Self>, site: Site) {
        let run = || {
            let relay = Arc::clone(self);
            poll_fn(move |cx| relay.poll(cx))
        };
        if let Some(job) = with_host(|host| Arc::clone(host?).spawn(site, Box::pin(run()))) {
            let loans = job.loans();
            self.state.lock().loans = Some(loans);
            return;
        }
        let mut run = run();
        let serve = move || {
            let waker = Waker::from(Arc::new(Unpark(thread::current())));
            let mut cx = Context::from_waker(&waker);
            while Pin::new(&mut run).poll(&mut cx).is_pending() {
                thread::park();
            }
        };
        let thread = thread::Builder::new().name("presync-feed".into());
        SignalMask::block_during(|| thread.spawn(serve)).expect("could not start a feed's thread");
    }
}

impl<T: Clone> Relay<T> {
    fn poll(&self, cx: &mut Context<'_>) -> Poll<()> {
        loop {
            let budget = ready!(coop::poll_proceed(cx));
            if !self.forward() {
                let mut waker = Some(cx.waker().clone());
                let mut state = self.state.lock();
                if state.ring.is_empty() {
                    std::mem::swap(&mut state.waker, &mut waker);
                    let dismissed = self.signs.dismissed.load(Relaxed);
                    return if dismissed { Poll::Ready(()) } else { Poll::Pending };
                }
            }
            budget.made_progress();
            if is_outranked() {
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
        }
    }

    /// Publishes the oldest message, and says whether there was one.
    pub(super) fn forward(&self) -> bool {
        self.count_refused();
        let mut state = self.state.lock();
        self.start_new(&mut state);
        let Some(stamp) = state.started.pop_front() else { return false };
        let (_, value) = state.ring.pop().expect("it has been started");
        drop(state);
        // One bad message must not end the feed; the panic hook has reported it.
        let _ =
            catch_unwind(AssertUnwindSafe(|| drop(self.topic.deliver_first(stamp, now(), value))));
        Effects::after(|effects| {
            let state = &mut *self.state.lock();
            let old = state.loan.take();
            state.haste = match state.haste {
                _ if state.ring.is_empty() => Haste::Idle,
                Haste::PromptUntil(end) if end <= now() => Haste::RestsUntil(now() + REST),
                haste => haste,
            };
            self.hurry(state, effects);
            old.into_iter().for_each(|mut loan| loan.end(effects));
        });
        true
    }

    fn count_refused(&self) {
        (0..self.signs.refused.swap(0, Relaxed)).for_each(|_| self.chain.count_refused());
    }

    fn start_new(&self, State { ring, started, .. }: &mut State<T>) {
        let Ok(all) = ring.read_chunk(ring.slots()) else { return };
        let (first, rest) = all.as_slices();
        let new = first.iter().chain(rest).skip(started.len());
        started.extend(new.map(|&(origin, _)| Stamp::start(&self.chain, origin.into(), now())));
    }

    /// Makes it urgent if it has messages, and is not so already.
    fn hurry(&self, state: &mut State<T>, effects: &mut Effects) {
        self.start_new(state);
        let (Some(loans), Some(oldest)) = (&state.loans, state.started.front()) else { return };
        let now = now();
        match state.haste {
            Haste::PromptUntil(end) | Haste::RestsUntil(end) if now < end => {
                if state.loan.is_some() {
                    return;
                }
            }
            _ => state.haste = Haste::PromptUntil(now + PROMPT),
        }
        let prompt = match state.haste {
            Haste::PromptUntil(deadline) => Some(Due { deadline, length: PROMPT, lasts: false }),
            _ => None,
        };
        let loan = loans.add(oldest.dues().chain(prompt), Waits::ForOthers, now, effects);
        state.loan.replace(loan).into_iter().for_each(|mut old| old.end(effects));
    }
}

/// As its runtime ends, what has been accepted is still delivered.
impl<T: Clone> Drop for Relay<T> {
    fn drop(&mut self) {
        let left = self.state.lock().ring.slots();
        (0..=left).for_each(|_| _ = self.forward());
    }
}

impl<T: Clone + Send> Errand for Summons<T> {
    fn run(&mut self) -> Progress {
        self.0.count_refused();
        Effects::after(|effects| {
            let state = &mut *self.0.state.lock();
            let last_round = state.ring.is_abandoned();
            self.0.hurry(state, effects);
            if let Some(waker) = state.waker.take_if(|_| !state.ring.is_empty()) {
                effects.push(Effect::Wake(waker));
            }
            if last_round { Progress::Done } else { Progress::Waiting }
        })
    }
}

impl<T: Clone> Drop for Summons<T> {
    fn drop(&mut self) {
        self.0.signs.dismissed.store(true, Relaxed);
        let waker = self.0.state.lock().waker.take();
        waker.into_iter().for_each(Waker::wake);
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

//! The clock seam: the time and a timer queue, driven by a thread or stepped by the simulator.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::task::Waker;
use std::thread;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::agenda::Ticket;
use super::{Agenda, Among, Errands, Time};
use crate::sys::{Bell, Lock, PerProcess, Process, SignalMask};

thread_local!(static AMBIENT: RefCell<Option<Arc<Clock>>> = const { RefCell::new(None) });

/// Sets the clock that the calling thread reads, and returns the one before.
pub(crate) fn use_clock(clock: Option<Arc<Clock>>) -> Option<Arc<Clock>> {
    // Destructors of other thread-locals may run after this one's.
    AMBIENT.try_with(|ambient| ambient.replace(clock)).ok().flatten()
}

/// The present time on the calling thread's clock.
#[inline]
pub fn now() -> Time {
    let ambient = AMBIENT.try_with(|clock| clock.borrow().as_ref().map(|clock| clock.now()));
    ambient.ok().flatten().unwrap_or_else(|| Instant::now().into())
}

/// The time of one operation, read when it is first needed, if at all.
#[derive(Debug, Default)]
pub(crate) struct Now(Option<Time>);

impl Now {
    #[inline]
    pub(crate) fn get(&mut self) -> Time {
        *self.0.get_or_insert_with(now)
    }
}

/// Serves threads that belong to no runtime of ours, such as tokio's. Started on first use.
static FALLBACK: PerProcess<Arc<Clock>> = PerProcess::new(|| {
    let clock = Arc::new(Clock::real());
    let driven = Arc::clone(&clock);
    let timer = thread::Builder::new().name("presync-timer".into());
    SignalMask::block_during(|| timer.spawn(move || driven.drive(|wake| wake())))
        .expect("could not start presync's timer thread");
    clock
});

/// Those of the timer thread that serves the calling thread. Virtual time has none.
pub(crate) fn errands() -> Option<Arc<Errands>> {
    let ambient = AMBIENT.try_with(|clock| clock.borrow().clone()).ok().flatten();
    let clock = ambient.as_ref().filter(|clock| !clock.is_closed()).unwrap_or_else(|| &FALLBACK);
    (!clock.is_simulated()).then(|| Arc::clone(&clock.errands))
}

/// A source of time, and the wakers that wait for it.
#[derive(Debug)]
pub struct Clock {
    simulated: Option<AtomicI64>,
    closed: AtomicBool,
    process: Process,
    timers: Lock<Timers>,
    errands: Arc<Errands>,
}

#[derive(Debug)]
struct Timers {
    pending: Agenda<Waker>,
    driver: Option<Arc<Bell>>,
    /// When the driver next looks; `DAWN` while it is awake.
    asleep_until: Time,
    /// When a deputy next fires timers.
    deputy_at: Time,
}

/// Timers are fired this many at a time, which bounds how long their queue is locked.
const BATCH: usize = 32;
type Due = SmallVec<[Waker; BATCH]>;

/// Runs the closure that wakes several timers which are due at once.
pub trait Together: Fn(&mut dyn FnMut()) {}

impl<F: Fn(&mut dyn FnMut())> Together for F {}

/// How long the driver leaves a timer to a deputy.
const DEPUTY_GRACE: Duration = Duration::from_micros(100);

impl Clock {
    /// Follows the monotonic clock. A thread must call [`Clock::drive`].
    pub fn real() -> Self {
        Self::new(None)
    }

    /// Stands at `start` until [`Clock::advance`] moves it.
    pub fn simulated(start: Time) -> Self {
        Self::new(Some(AtomicI64::new(start.nanos())))
    }

    fn new(simulated: Option<AtomicI64>) -> Self {
        let timers = Timers {
            pending: Agenda::default(),
            driver: None,
            asleep_until: Time::DAWN,
            deputy_at: Time::NEVER,
        };
        Self {
            simulated,
            closed: AtomicBool::new(false),
            process: Process::current(),
            timers: Lock::new(timers),
            errands: Arc::new(Errands::new()),
        }
    }

    /// The present time.
    #[inline]
    pub fn now(&self) -> Time {
        match &self.simulated {
            Some(nanos) => Time::from_nanos(nanos.load(Relaxed)),
            None => Instant::now().into(),
        }
    }

    /// Whether its time is virtual.
    pub fn is_simulated(&self) -> bool {
        self.simulated.is_some()
    }

    /// Moves a simulated clock forward, without firing timers.
    pub fn advance(&self, to: Time) {
        self.simulated.as_ref().expect("the clock is simulated").fetch_max(to.nanos(), Relaxed);
    }

    /// When the earliest timer is due.
    pub fn next_due(&self) -> Time {
        self.timers.lock().next_due()
    }

    /// Wakes, in order, every timer due by `time`.
    pub fn fire(&self, time: Time) {
        self.fire_with(time, |wake| wake());
    }

    fn fire_with(&self, time: Time, together: impl Together) {
        loop {
            let due = self.timers.lock().take_due(time);
            let more = due.len() == BATCH;
            wake_all(due, &together);
            if !more {
                return;
            }
        }
    }

    /// Fires timers on the calling thread until [`Clock::close`].
    pub fn drive(&self, together: impl Together) {
        let bell = Arc::new(Bell::for_this_thread());
        self.timers.lock().driver = Some(Arc::clone(&bell));
        self.errands.attend(&bell);
        loop {
            self.fire_with(self.now(), &together);
            self.errands.answer();
            let mut timers = self.timers.lock();
            if self.is_closed() {
                timers.driver = None;
                drop(timers);
                return self.errands.dismiss();
            }
            let target = timers.driver_target();
            let wait = self.set_driver(&mut timers, target);
            drop(timers);
            bell.wait(wait);
            // A deputy that has not come by now is not coming soon.
            let mut timers = self.timers.lock();
            (timers.asleep_until, timers.deputy_at) = (Time::DAWN, Time::NEVER);
        }
    }

    fn set_driver(&self, timers: &mut Timers, at: Time) -> Option<Duration> {
        let wait = (!at.is_never()).then(|| at.since(self.now()));
        timers.asleep_until = at;
        if let Some(bell) = &timers.driver {
            bell.set(wait);
            self.errands.ring_again(bell);
        }
        wait
    }

    /// Makes the caller the driver's deputy for the next timer, and says when that is due. A thread
    /// that can run the woken task itself saves a wake-up. The driver steps in if it is late.
    /// `NEVER` if that timer has a deputy already.
    pub fn deputize(&self) -> Time {
        let mut timers = self.timers.lock();
        if timers.deputy_at == timers.next_due() {
            return Time::NEVER;
        }
        timers.deputy_at = timers.next_due();
        self.retarget(&mut timers);
        timers.deputy_at
    }

    /// Ends [`Clock::deputize`], and fires what is due. A burst is left to the driver, so that
    /// the caller can get on with the job that it has woken.
    pub fn fire_as_deputy(&self, together: impl Together) {
        let mut timers = self.timers.lock();
        let due = timers.take_due(self.now());
        // The driver is stood down first. Waking for nothing, it would cost the caller its core.
        timers.deputy_at = Time::NEVER;
        self.retarget(&mut timers);
        drop(timers);
        wake_all(due, together);
    }

    fn retarget(&self, timers: &mut Timers) {
        let target = timers.driver_target();
        if ![Time::DAWN, target].contains(&timers.asleep_until) {
            self.set_driver(timers, target);
        }
    }

    /// Stops the driver. Pending timers are woken early, so that they move to another clock.
    pub fn close(&self) {
        let mut timers = self.timers.lock();
        self.closed.store(true, Release);
        self.set_driver(&mut timers, Time::DAWN);
        drop(timers);
        self.fire(Time::NEVER);
    }

    /// Whether [`Clock::close`] was called, or its driver was left behind by a fork.
    #[inline]
    pub fn is_closed(&self) -> bool {
        self.closed.load(Acquire) || self.is_inherited()
    }

    /// Its timer belongs to the parent process, and its lock may be held for good.
    #[inline]
    pub fn is_inherited(&self) -> bool {
        !self.process.is_current() && !self.is_simulated()
    }

    /// Wakes `waker` once `at` has come. Gives it back if the clock is closed.
    pub fn alarm(self: &Arc<Self>, at: Time, waker: Waker) -> Result<Alarm, Waker> {
        if self.is_inherited() {
            return Err(waker);
        }
        let mut timers = self.timers.lock();
        if self.is_closed() {
            return Err(waker);
        }
        let key = timers.pending.insert(at, Among::Last, waker);
        if at < timers.asleep_until {
            self.retarget(&mut timers);
        }
        Ok(Alarm { clock: Arc::clone(self), key })
    }
}

fn wake_all(mut due: Due, together: impl Together) {
    let several = due.len() > 1;
    let mut wake = || {
        for waker in due.drain(..) {
            // One bad waker must not stop everyone's timers; the panic hook has reported it.
            let _ = catch_unwind(AssertUnwindSafe(|| waker.wake()));
        }
    };
    if several { together(&mut wake) } else { wake() }
}

impl Timers {
    fn take_due(&mut self, time: Time) -> Due {
        let mut due = Due::new();
        while due.len() < BATCH && self.pending.first().is_some_and(|first| first.time <= time) {
            due.extend(self.pending.pop());
        }
        due
    }

    fn driver_target(&self) -> Time {
        let due = self.next_due();
        if self.deputy_at <= due { due + DEPUTY_GRACE } else { due }
    }

    fn next_due(&self) -> Time {
        self.pending.earliest()
    }
}

/// A pending wake-up, cancelled on drop.
#[derive(Debug)]
pub struct Alarm {
    clock: Arc<Clock>,
    key: Ticket,
}

impl Alarm {
    /// Sets an alarm on the calling thread's clock.
    pub fn new(at: Time, waker: Waker) -> Self {
        match AMBIENT.try_with(|clock| clock.borrow().clone()) {
            Ok(Some(clock)) => clock.alarm(at, waker),
            _ => Err(waker),
        }
        .or_else(|waker| FALLBACK.alarm(at, waker))
        .expect("the fallback clock is never closed")
    }

    /// When it rings.
    pub fn at(&self) -> Time {
        self.key.time
    }

    pub(crate) fn is_simulated(&self) -> bool {
        self.clock.is_simulated()
    }

    /// Whether its clock has closed, so that it rang early or never will.
    pub fn is_orphaned(&self) -> bool {
        self.clock.is_closed()
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        if !self.clock.is_inherited() {
            let waker = self.clock.timers.lock().pending.remove(self.key);
            drop(waker);
        }
    }
}

//! The embedded tokio runtime: one thread for IO and tokio's timers, and its blocking pool.
//!
//! Waking that thread for each event costs more than handling a small message. So while events
//! come thick and fast it does as network drivers do. If the workers have a backlog it naps, and
//! takes the next events in a batch. If there is a core to spare, it polls.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use super::{Builder, Preemption, Shared};
use crate::pool::Pool;

/// Events are dense once this many in a row have each woken a task within `GAP` of the last.
const STREAK: u32 = 16;
const GAP: Duration = Duration::from_micros(100);
/// A nap lasts about as long as the backlog would, were it all small messages.
const NAP_PER_TASK: Duration = Duration::from_micros(6);
const LONGEST_NAP: Duration = Duration::from_micros(100);
/// How long a busy worker is given to come back for a task before another is woken.
const GRACE: Duration = Duration::from_micros(20);

/// The IO thread's view of its own traffic.
struct Traffic {
    last: Instant,
    streak: u32,
    /// The pacing task, while it is not needed.
    pacer: Option<Waker>,
    /// Since when a task has been queued without a worker being called for it.
    owed_since: Option<Instant>,
    /// When the pacing task last ran, if it is polling. `block_in_place` can move it elsewhere.
    polled: Option<Instant>,
}

thread_local! {

    static TRAFFIC: RefCell<Option<Traffic>> = const { RefCell::new(None) };
}

/// Called by any thread that is not a worker, as it makes a task of `shared` ready. Says whether
/// this is the polling IO thread, which will call a worker itself if none comes.
pub(super) fn note_wake(shared: &Shared) -> bool {
    let noted = TRAFFIC.try_with(|traffic| {
        let mut traffic = traffic.borrow_mut();
        let (traffic, now) = (traffic.as_mut().filter(|_| shared.is_current())?, Instant::now());
        traffic.streak =
            if now - traffic.last < GAP { traffic.streak.saturating_add(1) } else { 0 };
        traffic.last = now;
        let deferred = traffic.polled.is_some_and(|polled| now - polled < GRACE)
            && traffic.owed_since.is_none();
        traffic.owed_since = traffic.owed_since.or(deferred.then_some(now));
        Some((traffic.pacer.take_if(|_| traffic.streak >= STREAK), deferred))
    });
    let (pacer, deferred) = noted.ok().flatten().unwrap_or_default();
    pacer.into_iter().for_each(Waker::wake);
    deferred
}

impl Traffic {
    /// One step of the pacing task. Returns how long to nap, or `Pending` if it is not needed.
    fn pace(&mut self, pool: &Pool, cores: usize, waker: &Waker) -> Poll<Duration> {
        let (queued, awake, now) = (pool.queued(), pool.awake(), Instant::now());
        let dense = self.streak >= STREAK && now.saturating_duration_since(self.last) < GAP;
        let nap = if queued > 2 {
            (NAP_PER_TASK * queued.min(64) as u32).min(LONGEST_NAP)
        } else {
            Duration::ZERO
        };
        let polling = dense && nap.is_zero() && (1..cores).contains(&awake);
        self.polled = polling.then_some(now);
        if self
            .owed_since
            .take_if(|since| queued == 0 || !polling || now - *since > GRACE)
            .is_some()
            && queued > 0
        {
            pool.call_any_worker();
        }
        if dense && (polling || !nap.is_zero()) {
            // The nap is no sign that events have thinned out.
            self.last += nap;
            return Poll::Ready(nap);
        }
        self.pacer = Some(waker.clone());
        Poll::Pending
    }
}

async fn pace(shared: Arc<Shared>, cores: usize) {
    loop {
        let nap = poll_fn(|cx| {
            TRAFFIC.with_borrow_mut(|traffic| {
                let fresh = || Traffic {
                    last: Instant::now(),
                    streak: 0,
                    pacer: None,
                    owed_since: Some(Instant::now()),
                    polled: None,
                };
                traffic.get_or_insert_with(fresh).pace(shared.pool(), cores, cx.waker())
            })
        });
        std::thread::sleep(nap.await);
        // tokio looks for events, without waiting, each time that its tasks have all yielded.
        tokio::task::yield_now().await;
    }
}

pub(super) fn start(
    mut tokio: tokio::runtime::Builder,
    settings: &Builder,
    shared: &Arc<Shared>,
) -> io::Result<tokio::runtime::Runtime> {
    // tokio panics if it cannot start a thread. Trying one first spares the panic's message.
    let probe = settings.threads.sized().spawn(|| ());
    drop(probe.map_err(super::threads::no_thread)?.join());
    let runtime = catch_unwind(AssertUnwindSafe(|| tokio.worker_threads(1).build()))
        .unwrap_or_else(|_| Err(super::threads::no_thread(io::ErrorKind::WouldBlock.into())))?;
    // A real-time thread must not spin, and a single core cannot be spared.
    runtime.spawn(pace(
        Arc::clone(shared),
        if settings.preemption == Preemption::RealTime { 0 } else { settings.cores() },
    ));
    Ok(runtime)
}

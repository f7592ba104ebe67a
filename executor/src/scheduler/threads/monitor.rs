//! The monitor: it looks at the busy threads when the policy says so, and starts extra threads.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use presync_sync::__host::Time;

use super::windows::Windows;
use crate::os::{Sighting, Slice};
use crate::scheduler::Pool;
use crate::scheduler::constants::{BRIEF, MOST_SIGHTED, SLOW_LOOK, STILL_FOR};
use crate::scheduler::dispatcher::State;
use crate::scheduler::means::Ability;
use crate::scheduler::policy::{Caller, Event, Scene, ThreadId};
use crate::scheduler::slot::Slot;
use crate::scheduler::warnings::Warning;

/// Makes the calling thread the pool's monitor. Call it before any thread that polls starts.
pub(crate) fn attend(pool: &Pool) {
    pool.dispatcher.attend();
}

/// Looks until shutdown. `tokio` is the embedded runtime, and `start` says whether it started a thread.
pub(crate) fn run(pool: &Pool, tokio: Option<&tokio::runtime::Handle>, start: impl Fn() -> bool) {
    let means = &pool.dispatcher.means;
    // A thread inherits the slice of the one that starts it.
    let start = || means.with_slice(Slice::Default, Slice::Short, &start);
    means.with_slice(Slice::Short, Slice::Default, || watch(pool, tokio, start));
}

fn watch(pool: &Pool, tokio: Option<&tokio::runtime::Handle>, start: impl Fn() -> bool) {
    let mut monitor = Monitor {
        pool,
        sights: Vec::with_capacity(2 * MOST_SIGHTED),
        cores_read: Time::DAWN,
        processor_times: Vec::new(),
    };
    let mut libraries = tokio.map(Libraries::new);
    let (mut windows, mut retry) = (Windows::new(pool), Time::NEVER);
    while !pool.is_stopping() {
        let window = windows.update(pool, monitor.look());
        let (mut state, now) = (pool.dispatcher.lock(), pool.dispatcher.now());
        if now >= retry {
            state.policy.handle(now, Event::NotStarted);
            retry = Time::NEVER;
        }
        let (starts, io_is_polling) = (state.policy.needs_thread(), state.policy.io_is_polling());
        if starts {
            state.policy.handle(now, Event::Starting);
        }
        drop(state);
        if starts && !start() {
            retry = now + SLOW_LOOK;
        }
        let check = libraries.as_mut().map(|libraries| libraries.check(pool, io_is_polling, now));
        pool.dispatcher.await_look(retry.min(window).min(check.unwrap_or(Time::NEVER)));
    }
}

struct Monitor<'a> {
    pool: &'a Pool,
    /// Kept so that a look allocates nothing.
    sights: Vec<(ThreadId, Arc<Slot>, Option<Sighting>)>,
    cores_read: Time,
    /// Without `/proc`: each thread's processor time, and since when that has stood still.
    processor_times: Vec<(Duration, Time)>,
}

impl Monitor<'_> {
    fn look(&mut self) -> Scene {
        let (dispatcher, began) = (&self.pool.dispatcher, self.pool.dispatcher.now());
        let cores = (began.since(self.cores_read) >= SLOW_LOOK).then(|| {
            self.cores_read = began;
            dispatcher.means.model().affinity()
        });
        let overdue = Time::from_nanos(began.nanos() - BRIEF.as_nanos() as i64);
        let queues = dispatcher.queues.iter().filter_map(|queue| queue.lock_briefly());
        queues.for_each(|mut queue| queue.collect(overdue));
        let mut state = dispatcher.lock();
        cores.and_then(Result::ok).inspect(|cores| state.policy.set_cores(cores));
        dispatcher.observe(&mut state, began);
        self.time_jobs(&mut state, Event::Timed);
        let chosen = state.policy.choose_sights(began);
        self.sights.extend(chosen.into_iter().map(|id| (id, Arc::clone(state.slot(id)), None)));
        drop(state);

        for at in 0..self.sights.len() {
            self.sights[at].2 = self.sight(at, began);
        }

        let (mut state, now) = (dispatcher.lock(), dispatcher.now());
        dispatcher.observe(&mut state, now);
        let has_sighted = !self.sights.is_empty();
        for (id, slot, sighting) in self.sights.drain(..) {
            if let Some(sighting) = sighting.filter(|_| state.holds(id, &slot)) {
                state.policy.handle(now, Event::Sighted(id, sighting, began));
            }
        }
        state.policy.handle(now, Event::Looked);
        let (relieve, scene) = (state.policy.take_relief(), state.policy.scene(now));
        let stall = state.policy.take_stall(now);
        let stall = stall.map(|(id, lasted)| (id, Arc::clone(state.slot(id)), lasted));
        dispatcher.decide(state, now, Caller::default());
        if has_sighted {
            self.time_jobs(&mut dispatcher.lock(), Event::Retimed);
        }
        if relieve {
            self.pool.relay.relieve();
        }
        if let Some((thread, slot, lasted)) = stall {
            let task = dispatcher.queues.iter().find_map(|queue| queue.lock().polled_by(&slot));
            task.into_iter()
                .for_each(|task| warn(self.pool, Warning::Stall { task, thread, lasted }));
        }
        scene
    }

    fn time_jobs(&self, state: &mut State, event: fn(ThreadId, Duration, Time) -> Event) {
        for id in state.policy.choose_timings() {
            let (used, now) = (state.slot(id).os.clock.read(), self.pool.dispatcher.now());
            state.policy.handle(now, event(id, used, now));
        }
    }

    /// `None` for a thread that is paused or has ended.
    fn sight(&mut self, at: usize, now: Time) -> Option<Sighting> {
        let ((id, slot, _), means) = (&self.sights[at], &self.pool.dispatcher.means);
        if slot.gate.is_some_and(|gate| gate.is_paused()) {
            return None;
        }
        let sighting = slot.os.sight().ok();
        if sighting.is_some() != means.has(Ability::Sight) {
            means.check_sight();
        }
        if sighting.is_some() || means.has(Ability::Sight) {
            return sighting;
        }
        let (times, used) = (&mut self.processor_times, slot.os.clock.read());
        times.resize(times.len().max(id + 1), (Duration::ZERO, now));
        if times[*id].0 != used {
            times[*id] = (used, now);
        }
        Some(Sighting { runnable: now.since(times[*id].1) < STILL_FOR, core: None })
    }
}

fn warn(pool: &Pool, stall: Warning) {
    pool.stalls.fetch_add(1, Relaxed);
    pool.dispatcher.means.warnings.add(stall);
}

/// Finds stalls in libraries' tasks, whose polls we cannot see, by tokio's own counts. tokio
/// publishes a worker's counts as it sleeps and wakes, and every few dozen polls.
struct Libraries {
    metrics: tokio::runtime::RuntimeMetrics,
    /// Each worker's counts, and since when they have stood still. `NEVER` once that is reported.
    workers: Vec<((u64, Duration), Time)>,
}

impl Libraries {
    fn new(tokio: &tokio::runtime::Handle) -> Self {
        let metrics = tokio.metrics();
        Self { workers: vec![((0, Duration::ZERO), Time::NEVER); metrics.num_workers()], metrics }
    }

    /// Returns when to check again. A stall in one of our polls on an IO thread is not a library's.
    fn check(&mut self, pool: &Pool, mut one_is_ours: bool, now: Time) -> Time {
        let (threshold, mut next) = (pool.config().stall_threshold, Time::NEVER);
        for (worker, (known, since)) in self.workers.iter_mut().enumerate() {
            let sleeps_and_wakes = self.metrics.worker_park_unpark_count(worker);
            let counts = (sleeps_and_wakes, self.metrics.worker_total_busy_duration(worker));
            if std::mem::replace(known, counts) != counts {
                *since = if sleeps_and_wakes % 2 == 0 { now } else { Time::NEVER };
            }
            if *since + threshold <= now {
                let lasted = now.since(std::mem::replace(since, Time::NEVER));
                if !std::mem::take(&mut one_is_ours) {
                    warn(pool, Warning::LibraryStall { worker, lasted });
                }
            }
            next = next.min(*since + threshold);
        }
        next
    }
}

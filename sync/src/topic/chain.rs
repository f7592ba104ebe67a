//! A named path through topics, with one deadline from end to end.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::Wake;
use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::flights::{Flights, Watch};
use super::trail::Trail;
use crate::job::{Host, MissPolicy, run_handler, with_host};
use crate::stats::{ChainSample, ChainStats, Loss};
use crate::sys::Lock;
use crate::time::{Reminder, Time, now};

/// A path through topics that is due a fixed time after each message's origin. Clones are the same
/// chain.
///
/// ```
/// # use presync_sync::topic::{Chain, MissPolicy};
/// # use std::time::Duration;
/// let braking = Chain::new("braking", Duration::from_millis(20))
///     .on_miss(MissPolicy::Cancel)
///     .miss_handler(|miss| eprintln!("{} is late", miss.chain.name()));
/// ```
#[derive(Clone)]
pub struct Chain(Arc<Shared>);

/// What a [chain's miss handler](Chain::miss_handler) is told.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ChainMiss {
    /// The chain whose message is late.
    pub chain: Chain,
    /// That message's origin.
    pub origin: Instant,
    /// When it was due.
    pub deadline: Instant,
}

type Handler = Arc<dyn Fn(&ChainMiss) + Send + Sync>;

struct Shared {
    name: Arc<str>,
    deadline: Duration,
    number: u64,
    state: Lock<State>,
}

pub(super) struct State {
    pub flights: Flights,
    /// Empty lists of trails, so that a warm chain allocates nothing.
    pub spare: Vec<Vec<Trail>>,
    /// It has been reported as broken, which is done once.
    pub broken: bool,
    stats: ChainStats,
    policy: MissPolicy,
    handler: Option<Handler>,
    reminder: Reminder,
    /// The runtime that last handled it, which counts what happens to it outside any.
    home: Option<Weak<dyn Host>>,
}

/// Why a copy of a message goes no further.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum End {
    /// A later stage has the chain now.
    PassedOn,
    Handled,
    Lost(Loss),
}

impl Chain {
    /// A chain that is due `deadline` after the origin. With `Duration::MAX` it is background work,
    /// and is still measured.
    pub fn new(name: impl Into<Arc<str>>, deadline: Duration) -> Self {
        static ISSUED: AtomicU64 = AtomicU64::new(0);
        let (name, number) = (name.into(), ISSUED.fetch_add(1, Relaxed));
        Self(Arc::new_cyclic(|chain| {
            let state = State {
                flights: Flights::default(),
                spare: Vec::new(),
                broken: false,
                stats: ChainStats::default(),
                policy: MissPolicy::Background,
                handler: None,
                reminder: Reminder::new(chain),
                home: None,
            };
            Shared { name, deadline, number, state: Lock::new(state) }
        }))
    }

    /// What happens to a message that is started from now on, once its deadline has passed.
    ///
    /// | Policy | The late message |
    /// |---|---|
    /// | `Background`, the default | Goes on to the end, and lends its deadline no more. |
    /// | `Cancel` | Is given to no further stage, and counts as stale. A stage that has it is not interrupted. |
    /// | `Continue` | Goes on lending its deadline, and so goes ahead of every job that is on time. |
    #[must_use]
    pub fn on_miss(self, policy: MissPolicy) -> Self {
        self.0.state.lock().policy = policy;
        self
    }

    /// Has `handler` called once for each started message that is late, at its deadline, even if it
    /// is still queued or a stage hangs. It usually runs on the timer thread, so it must be brief
    /// and must not block.
    #[must_use]
    pub fn miss_handler(self, handler: impl Fn(&ChainMiss) + Send + Sync + 'static) -> Self {
        let handler: Handler = Arc::new(handler);
        let _old = self.0.state.lock().handler.replace(handler);
        self
    }

    /// Its name in metrics and warnings.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// How long after its origin a message is due.
    pub fn deadline(&self) -> Duration {
        self.0.deadline
    }

    /// Its counts so far, on all executors.
    pub fn stats(&self) -> ChainStats {
        self.0.state.lock().stats.clone()
    }

    /// Chains that were made earlier have lower numbers.
    pub(super) fn number(&self) -> u64 {
        self.0.number
    }

    pub(super) fn with_state<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        change(&mut self.0.state.lock())
    }

    /// Starts a message's flight. Returns that, and the policy for it.
    pub(super) fn start(&self, origin: Time, watch: Watch) -> (usize, MissPolicy) {
        self.with_state(|state| {
            let flight = state.flights.start(origin, origin + self.deadline(), watch);
            state.remind();
            (flight, state.policy)
        })
    }

    /// A stage on `host` takes one of its messages.
    pub(super) fn visit(&self, host: &Arc<dyn Host>) {
        self.with_state(|state| state.move_home(host));
    }

    /// Counts a copy that goes no further. If it is late, and is to be reported, says by how much.
    pub(super) fn end(
        &self,
        (flight, watch): (usize, Watch),
        end: End,
        now: Time,
        host: Option<&Arc<dyn Host>>,
    ) -> Option<Duration> {
        let mut state = self.0.state.lock();
        let origin = state.flights.origin(flight);
        let deadline = origin + self.deadline();
        // A subscriber that has never read may turn out to be one that only samples.
        let late = now > deadline && (watch == Watch::Watched || !matches!(end, End::Lost(_)));
        let verdict = state.flights.end(flight, watch, late, end != End::PassedOn);
        state.remind();
        let tardiness = verdict.reports.then(|| now.since(deadline));
        let outcome = match end {
            End::PassedOn => None,
            End::Handled => Some(ChainSample::Ended(now.since(origin))),
            End::Lost(loss) => Some(ChainSample::Lost(loss)),
        };
        let missed = verdict.counts.then_some(ChainSample::Missed);
        let samples = [outcome, missed, tardiness.map(ChainSample::Late)];
        samples.iter().flatten().for_each(|&sample| state.stats.record(sample));
        host.inspect(|host| state.move_home(host));
        drop(state);
        samples.into_iter().flatten().for_each(|sample| self.record_in_runtime(sample, host));
        if verdict.is_first {
            self.tell(origin);
        }
        tardiness
    }

    /// Counts a message that could not be started.
    pub(super) fn count_refused(&self) {
        let sample = ChainSample::Lost(Loss::Refused);
        self.0.state.lock().stats.record(sample);
        self.record_in_runtime(sample, None);
    }

    fn record_in_runtime(&self, sample: ChainSample, stage: Option<&Arc<dyn Host>>) {
        let record = |host: &Arc<dyn Host>| host.record_chain(&self.0.name, sample);
        if stage.map(record).or_else(|| with_host(|own| own.map(record))).is_none() {
            self.home().as_ref().map(record);
        }
    }

    fn home(&self) -> Option<Arc<dyn Host>> {
        self.0.state.lock().home.as_ref().and_then(Weak::upgrade)
    }

    fn tell(&self, origin: Time) {
        let handler = self.0.state.lock().handler.clone();
        if let Some(handler) = handler {
            let (origin, deadline) = (origin.instant(), (origin + self.deadline()).instant());
            let miss = ChainMiss { chain: self.clone(), origin, deadline };
            run_handler(|| handler(&miss));
        }
    }
}

impl State {
    pub(super) fn remind(&mut self) {
        // Ending exactly at the deadline is on time.
        self.reminder.ring_by(self.flights.next_deadline() + Duration::from_nanos(1), None);
    }

    fn move_home(&mut self, host: &Arc<dyn Host>) {
        let is_home = |home: &Weak<dyn Host>| std::ptr::addr_eq(home.as_ptr(), Arc::as_ptr(host));
        if !self.home.as_ref().is_some_and(is_home) {
            self.home = Some(Arc::downgrade(host));
        }
    }
}

/// Counts the messages whose deadline has just passed.
impl Wake for Shared {
    fn wake(self: Arc<Self>) {
        let (chain, now) = (Chain(self), now());
        let mut late = SmallVec::<[Time; 8]>::new();
        chain.with_state(|state| {
            if state.reminder.has_rung() {
                late.extend(std::iter::from_fn(|| state.flights.take_late(now)));
                late.iter().for_each(|_| state.stats.record(ChainSample::Missed));
                state.remind();
            }
        });
        for origin in late {
            chain.record_in_runtime(ChainSample::Missed, chain.home().as_ref());
            chain.tell(origin);
        }
    }
}

impl fmt::Debug for Chain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Chain");
        fields.field("name", &self.name()).field("deadline", &self.deadline()).finish()
    }
}

//! The ways to spawn a task.

use std::fmt;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use presync_sync::__host::{Claims, Host, Site};
use presync_sync::{AnyLock, Deadline, RwLock};

use super::responder::{self, Terms};
use crate::analysis::admission::{self, Candidate, Reservation};
use crate::analysis::{Admissible, AdmissionError};
use crate::cell::{self, JoinHandle, Options, boxed_if_large};
use crate::host::{Miss, MissPolicy, NO_RUNTIME, current};
use crate::runtime::Handle;
use crate::taskset::Task;
use crate::time::periodic::Periodic;

/// Starts a background task: it runs when no job with a deadline is ready, or when one awaits it.
///
/// It does not get the caller's deadline, or a long-lived child would be the most urgent task for
/// ever. To share that, pass [`Deadline::own()`] to [`spawn_with_deadline`].
///
/// # Panics
///
/// Outside a runtime.
#[inline]
#[track_caller]
pub fn spawn<F>(future: F) -> JoinHandle<F::Output>
where
    F: Future<Output: Send + 'static> + Send + 'static,
{
    boxed_if_large!(future: F => cell::start(current().expect(NO_RUNTIME), Options::new(), future))
}

/// Starts a task that is due at `when`: an `Instant`, a `Duration` from now, or a [`Deadline`].
///
/// ```
/// # use presync_executor::{Runtime, spawn_with_deadline};
/// # use std::time::Duration;
/// # Runtime::new().unwrap().block_on(async {
/// let answer = spawn_with_deadline(Duration::from_millis(5), async { 6 * 7 });
/// assert_eq!(answer.await.unwrap(), 42);
/// # });
/// ```
///
/// # Panics
///
/// Outside a runtime.
#[inline]
#[track_caller]
pub fn spawn_with_deadline<F>(when: impl Into<Deadline>, future: F) -> JoinHandle<F::Output>
where
    F: Future<Output: Send + 'static> + Send + 'static,
{
    let options = Options { deadline: when.into(), ..Options::new() };
    boxed_if_large!(future: F => cell::start(current().expect(NO_RUNTIME), options, future))
}

/// Spawns a task with a name, a deadline, and what to do if it is late.
///
/// ```
/// # use presync_executor::{Runtime, task::{Builder, MissPolicy}};
/// # use std::time::Duration;
/// # Runtime::new().unwrap().block_on(async {
/// let frame = Builder::new()
///     .name("frame")
///     .deadline(Duration::from_millis(1))
///     .on_miss(MissPolicy::Cancel)
///     .spawn(std::future::pending::<()>());
/// assert!(frame.await.unwrap_err().is_deadline_missed());
/// # });
/// ```
#[derive(Clone)]
#[must_use]
pub struct Builder {
    options: Options,
    /// With where that was asked for.
    response: Option<(Duration, Site)>,
    terms: Option<Box<Terms>>,
}

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}

impl Builder {
    /// An unnamed background task.
    #[inline]
    pub fn new() -> Self {
        Self { options: Options::new(), response: None, terms: None }
    }

    /// Names it in tracing events and errors. Metrics are kept by name, so name the kind of task,
    /// not the instance.
    pub fn name(mut self, name: impl AsRef<str>) -> Self {
        self.options.name = Some(name.as_ref().into());
        self
    }

    /// When it is due. A duration counts from this call. It replaces
    /// [`respond_within`](Self::respond_within).
    #[inline]
    pub fn deadline(mut self, when: impl Into<Deadline>) -> Self {
        (self.options.deadline, self.response) = (when.into(), None);
        self
    }

    /// Makes it **event-driven**: urgent whenever it is woken. It replaces [`deadline`](Self::deadline).
    ///
    /// Its spawn, and each wake from a socket, channel, timer or topic, starts a job that is due
    /// `response` later. The job goes on across a wait for one of presync's locks, a yield or a
    /// checkpoint, and ends at any other wait, also one for another task. Idle time is no job and no
    /// miss.
    ///
    /// Events that come faster than they are handled make one long job, which is soon late and then
    /// goes ahead of all others. Give the task a [`budget`](Self::budget) if that can happen.
    ///
    /// ```
    /// # use presync_executor::{Runtime, task::Builder};
    /// # use std::time::Duration;
    /// # Runtime::new().unwrap().block_on(async {
    /// let (commands, mut command) = tokio::sync::mpsc::channel(8);
    /// let pilot = Builder::new().name("pilot").respond_within(Duration::from_millis(2));
    /// let pilot = pilot.spawn(async move {
    ///     while let Some(heading) = command.recv().await {
    ///         println!("turning to {heading}");
    ///     }
    /// });
    /// commands.send(90).await.unwrap();
    /// # drop(commands);
    /// # pilot.await.unwrap();
    /// # });
    /// ```
    #[track_caller]
    pub fn respond_within(mut self, response: Duration) -> Self {
        self.response = Some((response, Location::caller()));
        self.with_terms(|_| ())
    }

    /// States the least time between an event-driven task's events. Its [`budget`](Self::budget) is
    /// for this long, its [claims](Self::claim) leave the lock to others for this long after each
    /// event, and [`admit`](Handle::admit) needs it. An event that comes sooner is still handled.
    ///
    /// # Panics
    ///
    /// If `gap` is zero.
    #[track_caller]
    pub fn least_gap(self, gap: Duration) -> Self {
        assert!(!gap.is_zero(), "the least gap must be longer than zero");
        self.with_terms(|terms| terms.gap = Some(gap))
    }

    /// Limits the processor time for which an event-driven task is urgent, so that a flood of events
    /// cannot starve other tasks.
    ///
    /// Time that a job uses comes back one [`least_gap`](Self::least_gap) after that job's release,
    /// or one response time after it if no gap is given. While it has none left the task is
    /// background work, and the messages of topics and channels lend it no deadline.
    ///
    /// ```
    /// # use presync_executor::{Runtime, task::Builder};
    /// # use std::time::Duration;
    /// let (runtime, ms) = (Runtime::new()?, Duration::from_millis);
    /// // Urgent for at most 1 ms in any 10 ms.
    /// let reader = Builder::new().respond_within(ms(2)).least_gap(ms(10)).budget(ms(1));
    /// let reader = runtime.handle().admit(reader).unwrap();
    /// reader.spawn_on(async { /* reads a socket */ }, runtime.handle());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Panics
    ///
    /// If `budget` is zero.
    #[track_caller]
    pub fn budget(self, budget: Duration) -> Self {
        assert!(!budget.is_zero(), "the budget must be longer than zero");
        self.with_terms(|terms| terms.budget = Some(budget).filter(|&it| it != Duration::MAX))
    }

    /// Claims `lock` for each job of an event-driven task: nobody less urgent may start a hold that
    /// could end later than `within` after an event.
    ///
    /// An event can come at any moment, so a longer hold fits only in the
    /// [`least_gap`](Self::least_gap) after one. If none comes, it waits for the lock's patience.
    #[track_caller]
    pub fn claim(mut self, lock: &(impl AnyLock + ?Sized), within: Duration) -> Self {
        self.terms.get_or_insert_default().claims.add(lock.claimable(), within);
        self
    }

    /// As [`claim`](Self::claim), for a job that only reads.
    #[track_caller]
    pub fn claim_read<T: ?Sized>(mut self, lock: &RwLock<T>, within: Duration) -> Self {
        self.terms.get_or_insert_default().claims.add(lock.claimable().for_one_permit(), within);
        self
    }

    /// An admission was for the old terms.
    fn with_terms(mut self, change: impl FnOnce(&mut Terms)) -> Self {
        let terms = self.terms.get_or_insert_default();
        terms.reservation = None;
        change(terms);
        self
    }

    /// The response time and other terms, if it is event-driven.
    #[track_caller]
    fn take_terms(&mut self) -> Option<(Duration, Terms)> {
        let terms = *self.terms.take()?;
        let Some((response, _)) = self.response else {
            assert!(
                terms.gap.is_none() && terms.budget.is_none() && terms.claims.is_empty(),
                "`least_gap`, `budget` and `claim` need `respond_within`; a `Periodic` has its own",
            );
            return None;
        };
        assert!(
            self.options.cost.is_none(),
            "a task with `respond_within` cannot be shed; give it a `budget`",
        );
        Some((response, terms))
    }

    #[inline]
    #[track_caller]
    fn start<F>(mut self, host: Arc<dyn Host>, future: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        match self.take_terms() {
            None => cell::start(host, self.options, future),
            Some((response, terms)) => {
                responder::start(host, self.options, response, terms, Box::pin(future))
            }
        }
    }

    /// What happens at its deadline if it has not finished. If the task is event-driven, or goes on to
    /// use a [`Periodic`], this applies to each of its jobs.
    pub fn on_miss(mut self, policy: MissPolicy) -> Self {
        self.options.policy = policy;
        self
    }

    /// Has `handler` called once for each miss, at the deadline, even if the job is still running
    /// or queued. It usually runs on the timer thread, so it must be brief and must not block.
    pub fn miss_handler(mut self, handler: impl Fn(&Miss) + Send + Sync + 'static) -> Self {
        self.options.handler = Some(Arc::new(handler));
        self
    }

    /// Declares that the task needs about `cost` to run, and sheds it if less than that is left
    /// when its turn comes. It is then dropped unpolled, with [`JoinError::is_shed`](super::JoinError::is_shed).
    pub fn shed_unless_fits(mut self, cost: Duration) -> Self {
        self.options.cost = Some(cost);
        self
    }

    /// Starts the task on the current runtime.
    ///
    /// # Panics
    ///
    /// Outside a runtime; if it has a `least_gap`, `budget` or `claim` without `respond_within`; or if
    /// it has both that and `shed_unless_fits`.
    #[inline]
    #[track_caller]
    pub fn spawn<F>(self, future: F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        let host = current().expect(NO_RUNTIME);
        boxed_if_large!(future: F => self.start(host, future))
    }

    /// As [`Periodic::spawn`], with this builder's name, miss policy and handler.
    ///
    /// # Panics
    ///
    /// Outside a runtime, or if it has any setting of an event-driven task.
    #[track_caller]
    pub fn spawn_periodic<B, F>(mut self, cycle: Periodic, body: B) -> JoinHandle<F::Output>
    where
        B: FnOnce(Periodic) -> F + Send + 'static,
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        assert!(self.take_terms().is_none(), "a task with `respond_within` cannot be periodic too");
        cycle.spawn_with(self.options, body)
    }

    /// Starts the task on `handle`'s runtime.
    #[inline]
    #[track_caller]
    pub fn spawn_on<F>(self, future: F, handle: &Handle) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        boxed_if_large!(future: F => self.start(Arc::clone(handle.shared()) as _, future))
    }
}

impl Admissible for Builder {}

impl Candidate for Builder {
    fn as_task(&self) -> Result<Task, AdmissionError> {
        let lacks = |what: &str| AdmissionError(format!("it has no {what}"));
        let ((response, site), terms) =
            self.response.zip(self.terms.as_ref()).ok_or_else(|| lacks("`respond_within`"))?;
        let gap = terms.gap.ok_or_else(|| lacks("`least_gap` between its events"))?;
        admission::candidate(site, gap, response, terms.budget)
    }

    fn set_reservation(&mut self, reservation: Option<Reservation>) {
        self.terms.get_or_insert_default().reservation = reservation;
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Options { name, deadline, policy, cost, .. } = &self.options;
        let mut fields = f.debug_struct("Builder");
        fields.field("name", name).field("deadline", deadline).field("policy", policy);
        fields
            .field("cost", cost)
            .field("response", &self.response.map(|it| it.0))
            .finish_non_exhaustive()
    }
}

//! The scheduler as the rest of the runtime sees it.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use presync_sync::__host::atomic::Ordering::{Relaxed, SeqCst};
use presync_sync::__host::atomic::{AtomicBool, fence};
use presync_sync::__host::{Clock, Host, Job, Time};

use super::dispatcher::Dispatcher;
use super::policy::{Caller, Event, News, Waker};
use super::queues::{Found, Locked, RunQueue, Runnable, queue_of};
use super::relay::Relay;
use super::{Config, PreemptionSupport};
use crate::metrics::Load;

pub(crate) struct Pool {
    config: Config,
    pub(super) dispatcher: Dispatcher,
    /// It holds no tasks, only the blocking calls in progress, so that their deadlines can change.
    pub(super) blocking_calls: RunQueue,
    pub(super) relay: Relay,
    pub(super) stalls: AtomicU64,
    /// The address of the host whose tasks it runs.
    host: OnceLock<usize>,
    stopping: AtomicBool,
    closed: AtomicBool,
}

impl Pool {
    pub(crate) fn new(config: Config, clock: Arc<Clock>) -> Self {
        Self {
            config,
            dispatcher: Dispatcher::new(config, clock),
            blocking_calls: RunQueue::new(config.workers),
            relay: Relay::default(),
            stalls: AtomicU64::new(0),
            host: OnceLock::new(),
            stopping: AtomicBool::new(false),
            closed: AtomicBool::new(false),
        }
    }

    /// Call it before any thread joins.
    pub(crate) fn serve(&self, host: &dyn Host) {
        self.host.get_or_init(|| std::ptr::from_ref(host).addr());
    }

    #[inline]
    pub(super) fn serves(&self, host: &dyn Host) -> bool {
        self.host.get() == Some(&std::ptr::from_ref(host).addr())
    }

    #[inline]
    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    pub(crate) fn support(&self) -> PreemptionSupport {
        self.dispatcher.means.support()
    }

    /// Waits until the pool's own threads have joined, so that [`Pool::support`] knows of them. A
    /// start hook may keep them for as long as it likes, so the wait is limited.
    pub(crate) fn await_threads(&self, limit: Duration) {
        let until = self.dispatcher.now() + limit;
        while self.dispatcher.lock().policy.is_starting() && self.dispatcher.now() < until {
            std::thread::sleep(limit / 1000);
        }
    }

    /// Where a task goes that no poll has woken: back to its last queue, which spreads them out.
    pub(super) fn queue_for(&self, task: &Job) -> &RunQueue {
        let last = queue_of(task).filter(|&worker| worker < self.config.workers);
        &self.dispatcher.queues
            [last.unwrap_or_else(|| task.number() as usize % self.config.workers)]
    }

    /// Queues a task. The caller must [`announce`](Pool::announce) the result.
    #[inline]
    pub(super) fn push(
        &self,
        task: Runnable,
        mut queue: Locked<'_>,
        waker: Waker,
        now: Time,
    ) -> News {
        let queued = queue.push(task, now);
        drop(queue);
        let news = queued.news(waker, self.dispatcher.signs());
        self.drop_tasks_if_closed();
        news
    }

    /// Follows a change of a task's deadline. The caller must [`announce`](Pool::announce) the result.
    pub(super) fn reprioritize(&self, task: &Job, waker: Waker) -> News {
        fence(SeqCst);
        while let Some(worker) = queue_of(task) {
            let queue = self.dispatcher.queues.get(worker).map_or(&self.blocking_calls, |it| it);
            let found = queue.lock().reprioritize(task, || self.dispatcher.now());
            return match found {
                Found::Elsewhere => continue,
                Found::Nowhere => News::None,
                Found::Queued(queued) => queued.news(waker, self.dispatcher.signs()),
                Found::Running(_) if self.config.is_real_time() => News::Change,
                Found::Running(poll) => News::of_new_deadline(poll, self.dispatcher.signs()),
            };
        }
        News::None
    }

    #[inline]
    pub(super) fn announce(&self, news: News, caller: Caller) {
        match news {
            News::None => {}
            News::Kept => self.dispatcher.tell(Some(Event::Kept), caller),
            News::Change => self.dispatcher.tell(None, caller),
            News::Overdue => self.dispatcher.tell(None, Caller { urgent: true, ..caller }),
        }
    }

    pub(crate) fn load(&self, now: Time) -> Load {
        let queues = || self.dispatcher.queues.iter();
        let queued = queues().map(|queue| queue.lock().tasks().len()).sum();
        let polls = queues().map(|queue| queue.lock().polls()).sum();
        let (workers, stalls) = (self.config.workers, self.stalls.load(Relaxed));
        let policy = &self.dispatcher.lock().policy;
        let (preemptions, busy) = (policy.preemptions(), policy.busy_time(now));
        Load { workers, queued, polls, preemptions, stalls, busy }
    }

    /// Has every thread end as soon as it is outside a poll.
    pub(crate) fn stop(&self) {
        let (mut state, now) = (self.dispatcher.lock(), self.dispatcher.now());
        self.stopping.store(true, SeqCst);
        state.policy.handle(now, Event::Stop);
        self.dispatcher.decide(state, now, Caller::default());
    }

    #[inline]
    pub(super) fn is_stopping(&self) -> bool {
        self.stopping.load(SeqCst)
    }

    /// For shutdown: the processor time of the threads that have yet to end and are not in
    /// `block_in_place`, and whether all of those are in polls. `None` if there are none.
    pub(crate) fn activity(&self) -> Option<(Duration, bool)> {
        let state = self.dispatcher.lock();
        let of = |id| (state.slot(id).os.clock.read(), state.policy.is_polling(id));
        state
            .policy
            .active_threads()
            .map(of)
            .reduce(|one, other| (one.0 + other.0, one.1 && other.1))
    }

    /// From now on, whoever queues a task drops it. The caller must empty the queues once more.
    pub(crate) fn close(&self) {
        self.closed.store(true, Relaxed);
    }

    /// For a thread that has had a queue locked since it put a task there.
    #[inline]
    pub(super) fn drop_tasks_if_closed(&self) {
        if self.closed.load(Relaxed) {
            std::iter::from_fn(|| self.take_any()).for_each(drop);
        }
    }

    pub(crate) fn take_any(&self) -> Option<Runnable> {
        self.dispatcher.queues.iter().find_map(|queue| {
            let mut queue = queue.lock();
            queue.collect(Time::NEVER);
            queue.tasks().pop().map(|first| first.0)
        })
    }
}

//! A thread that polls tasks: how it takes the next one, and what it does with those that it wakes.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::task::Context;
use std::time::Duration;

use presync_sync::__host::{Host, Job, Scoped, Time};
use tokio::task::coop;

use super::member::Member;
use super::quick_clock::QuickClock;
use super::stopwatch::Stopwatch;
use crate::quietly::quietly;
use crate::scheduler::Pool;
use crate::scheduler::constants::{BRIEF, BURST, MOST_PULLED};
use crate::scheduler::policy::{
    Call, Caller, Event, History, News, Origin, Pace, Poll, Rank, Survey, Waker,
};
use crate::scheduler::queues::{
    Locked, RunQueue, Runnable, Sender, hand_off, history, origin, set_history,
};
use crate::trace;

thread_local!(static CURRENT: Scoped<Poller> = const { Scoped::unset() });

pub(crate) struct Poller {
    pub(super) member: Rc<Member>,
    /// The worker whose queue it uses, and its key there.
    home: Cell<(usize, usize)>,
    pace: Cell<Pace>,
    pulled: RefCell<Vec<(Runnable, Time)>>,
    /// The turn that the task being polled had, and whether it is to keep that.
    turn: Cell<(Time, bool)>,
    history: Cell<History>,
    /// That task, if it was woken during its poll. It is queued as the next is taken.
    again: Cell<Option<Runnable>>,
    hand_off: Sender,
    /// The deadline of the task that was last handed off.
    handed: Cell<Time>,
    /// How many tasks the poll has made ready.
    woken: Cell<u32>,
    /// What it has spent on calling threads for them, which does not make its task long.
    spent_on_calls: Cell<Duration>,
    aside: Cell<bool>,
    clock: QuickClock,
    /// When the latest poll's task said that the poll had ended.
    ended: Cell<Option<Time>>,
    stopwatch: Stopwatch,
}

impl Poller {
    pub(crate) fn new(member: Rc<Member>) -> Self {
        let worker = member.id % member.pool.config().workers;
        let (hand_off, receiver) = hand_off();
        let key = member.pool.dispatcher.queues[worker].lock().attach(&member.slot, Some(receiver));
        Self {
            home: Cell::new((worker, key)),
            pace: Cell::new(Pace::FRESH),
            pulled: RefCell::new(Vec::with_capacity(MOST_PULLED + 1)),
            turn: Cell::new((Time::DAWN, false)),
            history: Cell::default(),
            again: Cell::new(None),
            hand_off,
            handed: Cell::new(Time::NEVER),
            woken: Cell::new(0),
            spent_on_calls: Cell::default(),
            aside: Cell::new(false),
            clock: QuickClock::default(),
            ended: Cell::new(None),
            stopwatch: Stopwatch::default(),
            member,
        }
    }

    /// Lends out the calling thread's poller, if that is polling.
    #[inline]
    pub(crate) fn with<R>(read: impl FnOnce(Option<&Self>) -> R) -> R {
        Scoped::with(&CURRENT, read)
    }

    /// The same, if it is polling for `host`.
    #[inline]
    pub(crate) fn of<R>(host: &dyn Host, read: impl FnOnce(Option<&Self>) -> R) -> R {
        Self::with(|poller| read(poller.filter(|poller| poller.serves(host))))
    }

    #[inline]
    pub(crate) fn serves(&self, host: &dyn Host) -> bool {
        self.pool().serves(host)
    }

    #[inline]
    pub(super) fn pool(&self) -> &Pool {
        &self.member.pool
    }

    #[inline]
    fn queue(&self) -> &RunQueue {
        &self.pool().dispatcher.queues[self.home.get().0]
    }

    /// The thread's number in events.
    #[inline]
    pub(crate) fn number(&self) -> usize {
        self.member.id
    }

    #[inline]
    pub(crate) fn expects_brief_poll(&self) -> bool {
        self.member.slot.poll().expected_brief
    }

    #[inline]
    pub(crate) fn now(&self) -> Time {
        self.clock.now(&self.pool().dispatcher.clock)
    }

    /// Call it inside a poll of tokio's, which has a yield budget.
    #[inline]
    pub(super) fn poll(&self, task: Runnable) {
        // For one unit, this puts the budget back as it drops. Returning to tokio for a new one
        // would add 15 ns to each poll.
        let _refill = coop::poll_proceed(&mut Context::from_waker(std::task::Waker::noop()));
        if self.history.get().has_long_poll() || !self.expects_brief_poll() {
            self.stopwatch.start(task.metadata());
        }
        Scoped::set(&CURRENT, self, || task.run());
    }

    /// Called by a task whose poll is about to return `Pending`. Afterwards it may be gone.
    #[inline]
    pub(crate) fn note_suspended(&self, task: &Job, waker: &std::task::Waker) {
        // Shutdown wakes each task to drop it, which does nothing to one that is about to be polled.
        if self.pool().is_stopping() {
            waker.wake_by_ref();
        }
        let now = self.now();
        let mut length = now.since(self.member.slot.poll().began);
        if length > BRIEF {
            length =
                length.saturating_sub(self.stopwatch.lost(task).max(self.spent_on_calls.get()));
        }
        set_history(task, self.history.get().after(length));
        self.ended.set(Some(now));
    }

    /// Takes the worker that the thread was called to, and its first task.
    pub(crate) fn answer(&self, call: Call, accepts: impl Fn(History) -> bool) -> Option<Runnable> {
        if call.worker != self.home.get().0 {
            let receiver = self.queue().lock().detach(self.home.get().1);
            let queue = &self.pool().dispatcher.queues[call.worker];
            self.home.set((call.worker, queue.lock().attach(&self.member.slot, receiver)));
        }
        self.pace.set(self.pace.get().resumed(self.now()));
        let (task, _) = self.take(accepts)?;
        self.member.report(Event::Started, Caller::default());
        if call.preempts {
            quietly(|| trace::preempt(task.metadata(), self.number()));
        }
        Some(task)
    }

    /// The task to poll after the last. `None` if the thread must give up its worker.
    #[inline]
    pub(crate) fn next(&self, accepts: impl Fn(History) -> bool) -> Option<Runnable> {
        let (task, scanned) = self.take(accepts)?;
        if scanned {
            let (poll, signs) = (self.member.slot.poll(), self.pool().dispatcher.signs());
            self.pool().announce(self.survey().news(poll, signs), Caller::default());
        }
        Some(task)
    }

    /// Whether the first task of its queue is known to be brief.
    pub(super) fn has_brief_task(&self) -> bool {
        self.queue().lock().peek().is_some_and(|(_, past)| past.is_brief())
    }

    /// Ends the last poll without taking another task. The policy must be told next.
    pub(crate) fn finish(&self) {
        let now = self.ended.take().unwrap_or_else(|| self.now());
        let mut queue = self.queue().lock();
        if let Some((task, turn)) = self.end_poll(&mut queue, now) {
            queue.tasks().insert(task, turn);
        }
        drop(queue);
        self.pool().drop_tasks_if_closed();
    }

    /// Also says whether it has scanned.
    #[inline(always)]
    fn take(&self, accepts: impl Fn(History) -> bool) -> Option<(Runnable, bool)> {
        let from = self.member.slot.wanted().check_in_from;
        let accepts =
            |rank: Rank, past| from.is_none_or(|from| rank.deadline < from) && accepts(past);
        let now = self.ended.take().unwrap_or_else(|| self.now());
        let mut queue = self.queue().lock();
        if let Some((task, turn)) = self.end_poll(&mut queue, now) {
            // A task that would be taken out again at once need not go in.
            let rank = Rank { deadline: queue.tasks().claim(task.metadata()), turn };
            let past = history(task.metadata());
            if queue.tasks().first().is_none_or(|first| rank < first)
                && accepts(rank, past)
                && !self.pace.get().must_scan(Some((rank, past)), now)
            {
                let origin = origin(task.metadata());
                return Some((self.begin(queue, (task, origin), rank, true, now), false));
            }
            queue.tasks().insert(task, turn);
        }
        let mut next = queue.peek();
        let scans = self.pace.get().must_scan(next, now);
        if scans {
            drop(queue);
            queue = self.scan(next.map(|next| next.0), now);
            next = queue.peek();
        }
        let (rank, past) = next.filter(|next| accepts(next.0, next.1))?;
        let (task, brief) = (queue.tasks().pop()?, self.pace.get().expects_brief(past));
        Some((self.begin(queue, task, rank, brief, now), scans))
    }

    #[inline(always)]
    fn begin(
        &self,
        mut queue: Locked<'_>,
        (task, origin): (Runnable, Origin),
        Rank { deadline, turn }: Rank,
        expected_brief: bool,
        began: Time,
    ) -> Runnable {
        let poll = Poll { origin, ..Poll::new(began, deadline, expected_brief) };
        queue.begin_poll(self.home.get().1, task.metadata(), poll);
        self.turn.set((turn, false));
        self.history.set(history(task.metadata()));
        self.woken.set(0);
        self.spent_on_calls.take();
        task
    }

    /// Returns the last task that the poll has left to be queued, with its turn.
    #[inline(always)]
    fn end_poll(&self, queue: &mut Locked<'_>, now: Time) -> Option<(Runnable, Time)> {
        if queue.end_poll(self.home.get().1) {
            let poll = self.member.slot.poll();
            self.pace.set(self.pace.get().polled(poll, self.history.get(), now));
        }
        self.stopwatch.stop();
        let handed = self.handed(queue).map(|task| (task, queue.tasks().new_turn(now)));
        let Some(again) = self.again.take() else { return handed };
        handed.into_iter().for_each(|(task, turn)| _ = queue.tasks().insert(task, turn));
        let (turn, keeps_it) = self.turn.get();
        Some((again, if keeps_it { turn } else { queue.tasks().new_turn(now) }))
    }

    /// Pulls what should run sooner from the other queues, and returns its own, locked.
    #[inline(never)]
    fn scan(&self, next: Option<Rank>, now: Time) -> Locked<'_> {
        let (mut pace, mut pulled) = (self.pace.get(), self.pulled.borrow_mut());
        let first = |queue: &RunQueue| queue.waiting().map(|waiting| waiting.first);
        let bar = pace.bar(next);
        let earliest = self.other_queues().filter_map(|queue| Some((first(queue)?, queue)));
        if let Some((_, queue)) = earliest.filter(|it| it.0 < bar).min_by_key(|it| it.0) {
            queue.lock().give(bar, &mut pulled);
        }
        pace.scanned(bar, self.other_queues().filter_map(first).min(), now);
        self.pace.set(pace);
        self.member.slot.locate(now);
        let mut queue = self.queue().lock();
        pulled.drain(..).for_each(|(task, turn)| _ = queue.tasks().insert(task, turn));
        queue
    }

    fn other_queues(&self) -> impl Iterator<Item = &RunQueue> {
        let queues = self.pool().dispatcher.queues.iter().enumerate();
        queues.filter(|(worker, _)| *worker != self.home.get().0).map(|(_, queue)| &**queue)
    }

    fn survey(&self) -> Survey {
        let waiting = self.pool().dispatcher.queues.iter().filter_map(|queue| queue.waiting());
        let latest_long_poll = self.other_queues().map(RunQueue::long_poll).max();
        Survey {
            first: waiting.map(|waiting| waiting.first).min(),
            latest_long_poll: latest_long_poll.unwrap_or(Time::DAWN),
        }
    }

    /// How long the poll of `task` has waited for a core since this was last asked.
    pub(crate) fn time_off_core(&self, task: &Job) -> Duration {
        self.stopwatch.take_shared(task)
    }

    /// What the running poll is, to the tasks that it makes ready.
    #[inline]
    pub(super) fn waker(&self) -> Waker {
        match self.aside.get() {
            false if self.expects_brief_poll() => Waker::Brief,
            false if self.woken.get() > BURST => Waker::Burst,
            _ => Waker::Other,
        }
    }

    /// Makes a task ready. `is_running` says that it is the one whose poll has just returned.
    #[inline]
    pub(crate) fn schedule(&self, task: Runnable, is_running: bool) {
        if is_running {
            return self.again.set(Some(task));
        }
        self.woken.set(self.woken.get().saturating_add(1));
        let (waker, signs) = (self.waker(), self.pool().dispatcher.recent_signs());
        if waker.hands_off(signs, self.woken.get(), || self.queue().waiting().is_none()) {
            self.handed.set(task.metadata().urgency());
            self.hand_off.put(task).unwrap_or_else(|task| self.push(task, waker));
        } else {
            self.push(task, waker);
        }
    }

    #[inline(never)]
    fn push(&self, task: Runnable, waker: Waker) {
        let now = if waker == Waker::Brief { self.member.slot.poll().began } else { self.now() };
        let mut queue = self.queue().lock();
        if waker == Waker::Burst && !self.member.slot.poll().in_burst {
            queue.show(self.home.get().1, Poll { in_burst: true, ..self.member.slot.poll() });
        }
        self.handed(&mut queue).into_iter().for_each(|earlier| _ = queue.push(earlier, now));
        let news = self.pool().push(task, queue, waker, now);
        if news != News::None {
            let began = self.now();
            self.pool().announce(news, Caller::default());
            self.spent_on_calls.set(self.spent_on_calls.get() + self.now().since(began));
        }
    }

    #[inline]
    fn handed(&self, queue: &mut Locked<'_>) -> Option<Runnable> {
        if self.hand_off.is_empty() { None } else { queue.handed(self.home.get().1) }
    }

    /// Whether the running task should yield. If so, it keeps its turn among its equals, unless that
    /// would give it the next window too.
    #[inline]
    pub(crate) fn steps_aside(&self) -> bool {
        let slot = &self.member.slot;
        let deadline = slot.poll().deadline;
        let outranked = slot.wanted().outranked
            || self.queue().earliest() < deadline
            || (self.handed.get() < deadline && !self.hand_off.is_empty());
        if outranked && !matches!(slot.poll().origin, Origin::Share(_)) {
            self.turn.set((self.turn.get().0, true));
        }
        outranked
    }

    /// Runs `work` without a worker.
    pub(crate) fn step_aside<R>(&self, work: impl FnOnce() -> R) -> R {
        struct Return<'a>(&'a Poller);
        impl Drop for Return<'_> {
            fn drop(&mut self) {
                self.0.aside.set(false);
                self.0.member.return_from_blocking();
            }
        }
        let _return = (!self.aside.replace(true)).then(|| {
            self.queue().lock().collect(Time::NEVER);
            self.member.report(Event::Blocking, Caller::default());
            Return(self)
        });
        work()
    }
}

impl Drop for Poller {
    fn drop(&mut self) {
        self.queue().lock().detach(self.home.get().1);
    }
}

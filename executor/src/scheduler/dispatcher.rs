//! Keeps the policy under its lock: tells it what has happened, and passes on what it wants.
//!
//! A thread that queues a task writes the queue's summary, and then reads the signs. A decision
//! writes the signs, and then reads the summaries. Each has a fence in between, so either the thread
//! sees that the policy must be told, or the policy sees the task.
//!
//! Lock order: the policy, then nothing. No queue is locked while the policy is.

use std::sync::atomic::compiler_fence;
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use presync_sync::__host::atomic::Ordering::{Relaxed, SeqCst};
use presync_sync::__host::atomic::{AtomicU8, fence};
use presync_sync::__host::{Clock, Lock, LockGuard, Time};

use super::Config;
use super::alarm::{Alarm, Setting};
use super::means::{Ability, Means};
use super::policy::{Caller, Event, Kind, Order, Policy, Signs, ThreadId, Wanted};
use super::queues::RunQueue;
use super::slot::Slot;
use super::warnings::Warning;
use crate::os::{self, Cores, Priority};

pub(crate) struct Dispatcher {
    config: Config,
    pub(super) clock: Arc<Clock>,
    /// One for each worker.
    pub(super) queues: Box<[CachePadded<RunQueue>]>,
    pub(super) means: Means,
    signs: CachePadded<AtomicU8>,
    state: CachePadded<Lock<State>>,
    alarm: OnceLock<Alarm>,
}

pub(super) struct State {
    pub policy: Policy,
    /// Each thread's slot, and what was last wanted of it.
    threads: Vec<Option<(Arc<Slot>, Wanted)>>,
    alarm: Setting,
}

impl State {
    pub(super) fn slot(&self, id: ThreadId) -> &Arc<Slot> {
        &self.threads[id].as_ref().expect("the thread has joined").0
    }

    pub(super) fn holds(&self, id: ThreadId, slot: &Arc<Slot>) -> bool {
        self.threads[id].as_ref().is_some_and(|thread| Arc::ptr_eq(&thread.0, slot))
    }

    /// When the monitor is needed, and where. Orders for which `left` holds are left to it.
    fn monitor_wanted(&self, left: impl Fn(&Order) -> bool, now: Time) -> (Time, Option<Cores>) {
        match self.policy.orders().filter(|order| left(order)).find_map(Order::core) {
            Some(core) => (now, Some(Cores::from_iter([core]))),
            None if self.policy.needs_thread() => (now, None),
            None => (self.policy.next_look(), self.policy.monitor_cores()),
        }
    }

    /// Returns the thread's number.
    pub(super) fn add(
        &mut self,
        now: Time,
        kind: Kind,
        number: Option<usize>,
        slot: Arc<Slot>,
    ) -> ThreadId {
        let id = self.policy.join(now, kind, number);
        self.threads.resize(self.threads.len().max(id + 1), None);
        self.threads[id] = Some((slot, Wanted::default()));
        id
    }

    pub(super) fn remove(&mut self, now: Time, id: ThreadId) {
        self.policy.handle(now, Event::Left(id));
        self.threads[id] = None;
    }
}

fn pack(signs: Signs) -> u8 {
    u8::from(signs.free) | (u8::from(signs.watched) << 1) | (u8::from(signs.contested) << 2)
}

impl Dispatcher {
    pub(super) fn new(config: Config, clock: Arc<Clock>) -> Self {
        let policy = Policy::new(config, clock.now());
        Self {
            config,
            clock,
            queues: (0..config.workers).map(|number| RunQueue::new(number).into()).collect(),
            means: Means::new(config),
            signs: AtomicU8::new(pack(policy.signs())).into(),
            state: Lock::new(State { policy, threads: Vec::new(), alarm: Setting::AWAKE }).into(),
            alarm: OnceLock::new(),
        }
    }

    #[inline]
    pub(super) fn now(&self) -> Time {
        self.clock.now()
    }

    /// For a thread that has just unlocked a queue.
    #[inline]
    pub(super) fn signs(&self) -> Signs {
        // On x86 the compare-exchange that unlocked it is a fence already.
        if cfg!(all(target_os = "linux", target_arch = "x86_64", not(presync_loom))) {
            compiler_fence(SeqCst);
        } else {
            fence(SeqCst);
        }
        self.recent_signs()
    }

    #[inline]
    pub(super) fn recent_signs(&self) -> Signs {
        let bits = self.signs.load(Relaxed);
        Signs { free: bits & 1 != 0, watched: bits & 2 != 0, contested: bits & 4 != 0 }
    }

    pub(super) fn lock(&self) -> LockGuard<'_, State> {
        self.state.lock()
    }

    #[inline(never)]
    pub(super) fn tell(&self, event: Option<Event>, caller: Caller) {
        let (mut state, now) = (self.lock(), self.now());
        event.into_iter().for_each(|event| state.policy.handle(now, event));
        self.decide(state, now, caller);
    }

    /// Has the policy decide, and does what it wants.
    pub(super) fn decide(&self, mut state: LockGuard<'_, State>, now: Time, caller: Caller) {
        loop {
            self.observe(&mut state, now);
            state.policy.decide(now, caller);
            let (old, new) = (self.signs.load(Relaxed), pack(state.policy.signs()));
            if new != old {
                self.signs.store(new, Relaxed);
                fence(SeqCst);
            }
            // A thread that read the old signs may have queued a task without a word.
            if !self.queues_have_changed(&state) || new == old {
                break;
            }
        }
        self.publish(&mut state);
        if self.config.is_real_time() && self.means.has(Ability::Priorities) {
            self.set_alarm(&mut state, |_| false, now);
            self.follow_priorities(state);
        } else {
            self.follow_orders(state, now);
        }
    }

    fn queues_have_changed(&self, state: &State) -> bool {
        let mut queues = self.queues.iter().enumerate();
        queues.any(|(worker, queue)| queue.waiting() != state.policy.queue(worker))
    }

    /// Tells the policy what threads have done without it.
    pub(super) fn observe(&self, state: &mut State, now: Time) {
        let State { policy, threads, .. } = state;
        for (worker, queue) in self.queues.iter().enumerate() {
            policy.handle(now, Event::Queue(worker, queue.waiting()));
        }
        for (id, thread) in threads.iter().enumerate() {
            let Some((slot, _)) = thread else { continue };
            if policy.is_polling(id) {
                policy.handle(now, Event::Polling(id, slot.poll()));
            }
            if let Some((core, at)) = slot.location() {
                policy.handle(now, Event::Located(id, core, at));
            }
        }
    }

    fn publish(&self, State { policy, threads, .. }: &mut State) {
        for (id, thread) in threads.iter_mut().enumerate() {
            let Some((slot, given)) = thread else { continue };
            let wanted = Wanted { priority: given.priority, ..policy.wanted(id) };
            if std::mem::replace(given, wanted) != wanted {
                slot.set_wanted(wanted);
            }
        }
    }

    /// Takes one order at a time. A thread that is woken may take the caller's core, and then
    /// carries out the rest itself. Orders for other cores are left to the monitor.
    fn follow_orders<'a>(&'a self, mut state: LockGuard<'a, State>, now: Time) {
        loop {
            let can = |order: &Order| order.core().is_none_or(|it| Some(it) == os::current_core());
            let taken = state.policy.take_order(can);
            let more = state.policy.orders().any(can);
            self.set_alarm(&mut state, |order| !can(order), now);
            let Some((id, order)) = taken else { return };
            let slot = Arc::clone(state.slot(id));
            Means::prepare(&slot, &order);
            drop(state);
            let obeyed = self.means.carry_out(&slot, &order);
            if obeyed && !more {
                return;
            }
            state = self.lock();
            if !obeyed && state.holds(id, &slot) {
                state.policy.handle(now, Event::Unmovable(id));
            }
        }
    }

    /// Has the monitor wake for the next look, or at once for an order that is `left` to it.
    fn set_alarm(&self, state: &mut State, left: impl Fn(&Order) -> bool, now: Time) {
        if let Some(alarm) = self.alarm.get().filter(|_| !state.alarm.is_awake()) {
            let (at, cores) = state.monitor_wanted(left, now);
            alarm.steer(&mut state.alarm, cores, self.means.model());
            alarm.set(&mut state.alarm, at, now);
        }
    }

    /// All of it happens with the lock held, so that priorities are set in the order of the
    /// decisions. Lowering comes last, since the caller may lose its core by it. A thread that is
    /// to spin is lowered first, or it would keep the caller from its core.
    fn follow_priorities(&self, mut state: LockGuard<'_, State>) {
        let raised =
            set_priorities(&mut state, |wanted, given| wanted.priority > given || wanted.spin);
        while let Some((id, order)) = state.policy.take_order(|_| true) {
            self.means.carry_out(state.slot(id), &order);
        }
        let set = raised
            .and_then(|()| set_priorities(&mut state, |wanted, given| wanted.priority < given));
        let Err(error) = set else { return };
        // A thread left with a priority could starve a more urgent job that can no longer get one.
        self.means.lose(Ability::Priorities);
        for (slot, _) in state.threads.iter().flatten().filter(|it| it.1.priority.is_some()) {
            let _ = slot.os.set_priority(Priority::Ordinary);
        }
        drop(state);
        self.means.warnings.add(Warning::PriorityLost(error));
    }

    /// Called by the monitor as it starts.
    pub(super) fn attend(&self) {
        self.alarm.get_or_init(Alarm::for_this_thread);
    }

    /// Has the monitor sleep until the next look, or `at_most`, and then do what was left to it.
    pub(super) fn await_look(&self, at_most: Time) {
        let alarm = self.alarm.get().expect("the monitor has started");
        let state = self.lock();
        let sent_to = state.policy.orders().find_map(Order::core);
        let (_, cores) = state.monitor_wanted(|_| true, self.now());
        drop(state);
        alarm.affinity.asleep(self.means.model(), || {
            // It may have to wait for the new core, and so must not hold the lock.
            let mut setting = Setting::unset(at_most);
            alarm.steer(&mut setting, cores, self.means.model());
            let (mut state, now) = (self.lock(), self.now());
            let at = state.monitor_wanted(|_| true, now).0.min(at_most);
            if at > now {
                alarm.set(&mut setting, at, now);
                let wait = setting.wait(now);
                state.alarm = setting;
                drop(state);
                alarm.bell.wait(wait);
                self.lock().alarm = Setting::AWAKE;
            }
        });
        let mut state = self.lock();
        // If it could not get to the core, the move is given up, and a later look orders another.
        let elsewhere = sent_to.filter(|&core| Some(core) != os::current_core());
        while elsewhere.is_some() && state.policy.take_order(|it| it.core() == elsewhere).is_some()
        {
        }
        self.follow_orders(state, self.now());
    }
}

fn set_priorities(
    State { policy, threads, .. }: &mut State,
    which: fn(Wanted, Option<Priority>) -> bool,
) -> std::io::Result<()> {
    for (id, thread) in threads.iter_mut().enumerate() {
        let Some((slot, given)) = thread else { continue };
        let wanted = policy.wanted(id);
        let changes = wanted.priority != given.priority && which(wanted, given.priority);
        if let Some(priority) = wanted.priority.filter(|_| changes) {
            slot.os.set_priority(priority)?;
            given.priority = wanted.priority;
        }
    }
    Ok(())
}

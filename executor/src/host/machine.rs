//! The simulated processors: the first m tasks of the run queue have them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use presync_sync::__host::{Among, Job, Lock, Phase, Time, with_host};

use super::machine_queue::{Place, Queue};
use super::{Backend, Shared, Supervision};
use crate::metrics::Load;
use crate::quietly::quietly;
use crate::scheduler::{Lane, Lift, Origin, Runnable, Scene, Share, origin};
use crate::trace;

/// The effective deadline, and what orders equal ones.
type Key = (Time, Time);

pub(crate) struct Machine {
    pub start: Time,
    processors: usize,
    state: Lock<State>,
}

struct State {
    ties_by_own_deadline: bool,
    /// `None` for a task set, which has no background work.
    share: Option<Share>,
    /// Task numbers. A task stays here while it runs.
    queue: Queue<Key>,
    tasks: BTreeMap<u64, Task>,
    /// Who had each processor when time last moved.
    running: Vec<Option<Arc<Job>>>,
    /// Whether the task being polled is to keep its turn if it is woken meanwhile.
    keeps_turn: bool,
    works_issued: u64,
    polls: u64,
    preemptions: u64,
    busy: Duration,
}

/// A task that needs a poll, or processor time, or both.
struct Task {
    job: Arc<Job>,
    place: Place<Key>,
    /// When it was queued, or last had a processor.
    since: Time,
    /// Heavy if it was in the middle of some work as the latest window opened.
    lane: Lane,
    runnable: Option<Runnable>,
    works: VecDeque<Demand>,
}

struct Demand {
    id: u64,
    left: Duration,
    waker: Waker,
}

/// Lends out the calling thread's simulation.
pub(crate) fn with_machine<R>(read: impl FnOnce(Option<&Machine>) -> R) -> R {
    with_host(|host| match host.map(|host| &Shared::of(&**host).backend) {
        Some(Backend::Simulated(machine)) => read(Some(machine)),
        _ => read(None),
    })
}

impl Machine {
    pub(crate) fn new(
        processors: usize,
        start: Time,
        ties_by_own_deadline: bool,
        share: Option<Share>,
    ) -> Self {
        let state = State {
            ties_by_own_deadline,
            share,
            queue: Queue::new(),
            tasks: BTreeMap::new(),
            running: Vec::new(),
            keeps_turn: false,
            works_issued: 0,
            polls: 0,
            preemptions: 0,
            busy: Duration::ZERO,
        };
        Self { start, processors, state: Lock::new(state) }
    }

    pub(crate) fn processors(&self) -> usize {
        self.processors
    }

    /// Whether the running task should step aside. If so, it keeps its turn among its equals.
    pub(crate) fn steps_aside(&self, task: &Job) -> bool {
        let mut state = self.state.lock();
        let outranked =
            !state.queue.values().take(self.processors).any(|&first| first == task.number());
        state.keeps_turn |= outranked;
        outranked
    }

    /// Whether any task needs a poll or processor time.
    pub(crate) fn has_tasks(&self) -> bool {
        !self.state.lock().tasks.is_empty()
    }

    /// The future of `block_on` is no task here.
    pub(crate) fn knows(&self, task: u64) -> bool {
        self.state.lock().tasks.contains_key(&task)
    }

    pub(crate) fn push(&self, runnable: Runnable, now: Time) {
        let state = &mut *self.state.lock();
        let job = Arc::clone(runnable.metadata());
        let (key, State { queue, tasks, .. }) = (state.key(&job), state);
        let task = tasks.entry(job.number()).or_insert_with(|| Task {
            place: queue.insert(key, Among::Last, job.number()),
            job: Arc::clone(&job),
            since: now,
            lane: Lane::Light,
            runnable: None,
            works: VecDeque::new(),
        });
        task.runnable = Some(runnable);
    }

    pub(crate) fn reprioritize(&self, job: &Job) {
        let mut state = self.state.lock();
        let key = state.key(job);
        if let Some(old) =
            state.tasks.get(&job.number()).map(|task| task.place).filter(|old| old.0 != key)
        {
            // As on threads, a running task is not preempted by its new equals.
            let running =
                state.queue.values().take(self.processors).any(|&task| task == job.number());
            state.requeue(job.number(), old, key, if running { Among::First } else { Among::Last });
        }
    }

    /// The most urgent task that has a processor and needs a poll.
    pub(super) fn next_to_poll(&self) -> Option<u64> {
        let state = self.state.lock();
        state
            .queue
            .values()
            .take(self.processors)
            .copied()
            .find(|task| state.tasks[task].runnable.is_some())
    }

    pub(super) fn poll(&self, number: u64, now: Time) {
        let runnable = {
            let mut state = self.state.lock();
            let Some(runnable) = state.tasks.get_mut(&number).and_then(|task| task.runnable.take())
            else {
                return;
            };
            (state.polls, state.keeps_turn) = (state.polls + 1, false);
            runnable
        };
        runnable.run();
        let mut state = self.state.lock();
        let Task { job, place, since, runnable, works, .. } =
            state.tasks.get_mut(&number).expect("it was polled");
        *since = now;
        let (job, place, woken, working) =
            (Arc::clone(job), *place, runnable.is_some(), !works.is_empty());
        let key = state.key(&job);
        if woken && !state.keeps_turn {
            state.requeue(number, place, key, Among::Last);
        } else if !woken && !working {
            state.queue.remove(place);
            state.tasks.remove(&number);
        } else if key != place.0 {
            state.requeue(number, place, key, Among::First);
        }
        drop(state);
        if working {
            job.enter_phase(Phase::Queued);
        }
    }

    /// Opens or closes a window of the background share. Returns when it must next be called, or
    /// `None` if the order of the tasks has changed.
    pub(super) fn update_share(&self, now: Time) -> Option<Time> {
        let mut state = self.state.lock();
        let matters = |share: &Share| share.is_in_use() || state.queue.len() > self.processors;
        let Some(mut share) = state.share.filter(matters) else { return Some(Time::NEVER) };
        let (old, (scene, oldest)) = (share.lift(), state.scene(self.processors, now));
        let oldest = oldest.map(|task| Arc::clone(&task.job));
        share.update(scene);
        let starving = share.take_starving().zip(oldest.as_ref());
        state.share = Some(share);
        if share.lift() != old {
            state.follow_lift(self.processors, share.lift() != Lift::NONE);
        }
        drop(state);
        if let Some(((_, since), task)) = starving {
            quietly(|| trace::starving(&task.info(), now.since(since)));
        }
        (share.lift() == old).then(|| share.next_update())
    }

    /// Gives out the processors for the time to come, keeping tasks where they were. Returns who
    /// has each, and how long until one of them completes a piece of work.
    pub(super) fn dispatch(&self, assigned: &mut Vec<Option<Arc<Job>>>) -> Option<Duration> {
        let mut state = self.state.lock();
        let State { queue, tasks, running, preemptions, .. } = &mut *state;
        let mut before = running.clone();
        let mut chosen: Vec<u64> = queue.values().take(self.processors).copied().collect();
        let soonest =
            chosen.iter().filter_map(|task| tasks[task].works.front()).map(|work| work.left).min();
        chosen.sort_unstable();
        let mut staying = Vec::with_capacity(chosen.len());
        for slot in running.iter_mut() {
            match slot.take_if(|job| chosen.binary_search(&job.number()).is_err()) {
                Some(left) => *preemptions += u64::from(tasks.contains_key(&left.number())),
                None => staying.extend(slot.as_ref().map(|job| job.number())),
            }
        }
        staying.sort_unstable();
        running.resize(running.len().max(chosen.len()), None);
        let arriving = queue
            .values()
            .take(self.processors)
            .filter(|task| staying.binary_search(task).is_err());
        for (slot, task) in running.iter_mut().filter(|slot| slot.is_none()).zip(arriving) {
            *slot = Some(Arc::clone(&tasks[task].job));
        }
        assigned.clone_from(running);
        drop(state);
        before.resize(assigned.len(), None);
        for (processor, (old, new)) in before.iter().zip(assigned.iter()).enumerate() {
            if old.as_ref().map(Arc::as_ptr) != new.as_ref().map(Arc::as_ptr) {
                old.as_ref().inspect(|job| trace::polled(job, Some(processor)));
                new.as_ref().inspect(|job| trace::poll(job, Some(processor)));
            }
            if let Some(job) = new {
                job.enter_phase(Phase::Running);
                Supervision::dispatched(job);
            }
        }
        soonest
    }

    /// Whether the tasks just dispatched are still the most urgent, and need no poll.
    pub(super) fn is_settled(&self, assigned: &[Option<Arc<Job>>]) -> bool {
        let state = self.state.lock();
        let last =
            state.queue.values().take(self.processors).last().map(|task| state.tasks[task].place);
        assigned
            .iter()
            .flatten()
            .map(|job| &state.tasks[&job.number()])
            .all(|task| Some(task.place) <= last && task.runnable.is_none())
    }

    /// Gives the time between `from` and `to` to the tasks that were dispatched. Those whose work that
    /// completes are woken and listed in `completed`, most urgent first.
    pub(super) fn spend(&self, from: Time, to: Time, completed: &mut Vec<(u64, Waker)>) {
        let (mut state, elapsed) = (self.state.lock(), to.since(from));
        let State { queue, tasks, busy, .. } = &mut *state;
        for &number in queue.values().take(self.processors) {
            let Task { works, since, .. } = tasks.get_mut(&number).expect("queued tasks are known");
            *since = to;
            if let Some(work) = works.front_mut() {
                *busy += elapsed;
                work.left -= elapsed;
                if work.left.is_zero() {
                    completed.extend(works.pop_front().map(|work| (number, work.waker)));
                }
            }
        }
    }

    /// Adds to what the task being polled needs.
    pub(crate) fn add_work(&self, task: u64, amount: Duration, waker: Waker) -> u64 {
        let mut state = self.state.lock();
        state.works_issued += 1;
        let id = state.works_issued;
        state.tasks.get_mut(&task).expect("it is being polled").works.push_back(Demand {
            id,
            left: amount,
            waker,
        });
        id
    }

    /// Takes back a piece of work, and returns what was left of it.
    pub(crate) fn remove_work(&self, task: u64, id: u64) -> Option<(Duration, Waker)> {
        let mut state = self.state.lock();
        let works = &mut state.tasks.get_mut(&task)?.works;
        let work = works.remove(works.iter().position(|work| work.id == id)?)?;
        Some((work.left, work.waker))
    }

    /// Whether a piece of work is unfinished. If so, it will wake `waker`, and the old one is returned.
    pub(crate) fn refresh_work(&self, task: u64, id: u64, waker: Waker) -> Result<Waker, Waker> {
        let mut state = self.state.lock();
        match state
            .tasks
            .get_mut(&task)
            .and_then(|task| task.works.iter_mut().find(|work| work.id == id))
        {
            Some(work) => Ok(std::mem::replace(&mut work.waker, waker)),
            None => Err(waker),
        }
    }

    /// For shutdown.
    pub(crate) fn take_any(&self) -> Option<Runnable> {
        loop {
            let mut state = self.state.lock();
            let Some(number) = state.queue.pop() else {
                let running = std::mem::take(&mut state.running);
                drop(state);
                drop(running);
                return None;
            };
            let task = state.tasks.remove(&number);
            drop(state);
            if let Some(runnable) = task.and_then(|task| task.runnable) {
                return Some(runnable);
            }
        }
    }

    pub(crate) fn load(&self) -> Load {
        let state = self.state.lock();
        let State { polls, preemptions, busy, .. } = *state;
        let queued = state.queue.len().saturating_sub(self.processors);
        Load { workers: self.processors, queued, polls, preemptions, stalls: 0, busy }
    }
}

impl State {
    fn lift(&self) -> Lift {
        self.share.as_ref().map_or(Lift::NONE, Share::lift)
    }

    fn key(&self, job: &Job) -> Key {
        let lane = || self.tasks.get(&job.number()).map_or(Lane::Light, |task| task.lane);
        let urgency = job.urgency();
        let deadline = if urgency.is_never() { self.lift().of(lane()) } else { urgency };
        (deadline, if self.ties_by_own_deadline { job.own() } else { Time::NEVER })
    }

    /// Also gives the background task that has waited longest. Work stops when its window closes, so
    /// no lane has debts, and all that wait count as light.
    fn scene(&self, processors: usize, now: Time) -> (Scene, Option<&Task>) {
        let (mut scene, mut last) = (Scene::new(now), None);
        for task in self.queue.values().take(processors).map(|task| &self.tasks[task]) {
            let (deadline, job) = (task.place.0.0, &task.job);
            let lifted = job.urgency().is_never() && !deadline.is_never();
            scene.add_poll(
                now,
                deadline,
                if lifted { Origin::Share(task.lane) } else { origin(job) },
            );
            last = Some(task.place);
        }
        let from = |deadline: Time| {
            let tasks = self.queue.values_from((deadline, Time::DAWN)).map(|it| &self.tasks[it]);
            tasks.filter(move |task| Some(task.place) > last)
        };
        let lift = self.lift();
        // Both lanes are ahead of the jobs that a window keeps waiting.
        let passed = from(lift.earliest() + Duration::from_nanos(2));
        for job in passed.take(processors).map(|task| &task.job) {
            scene.add_ready_job(job.urgency(), origin(job));
        }
        // They are in order of arrival, but for the first few, which may have been preempted.
        let waiting = from(lift.earliest()).filter(|task| task.job.urgency().is_never());
        let oldest = waiting.take(processors + 1).min_by_key(|task| task.since);
        oldest.inspect(|task| scene.add_waiting(Lane::Light, task.since));
        (scene, oldest)
    }

    /// Reorders the background tasks for a window that has opened, or else closed.
    fn follow_lift(&mut self, processors: usize, opened: bool) {
        let running: Vec<u64> = self.queue.values().take(processors).copied().collect();
        let background = self.tasks.values().filter(|task| task.job.urgency().is_never());
        for job in background.map(|task| Arc::clone(&task.job)).collect::<Vec<_>>() {
            let task = self.tasks.get_mut(&job.number()).expect("it was just found");
            task.lane = if task.works.is_empty() { Lane::Light } else { Lane::Heavy };
            let (place, key) = (task.place, self.key(&job));
            if !opened && running.contains(&job.number()) {
                // Or it would have the next window too.
                self.requeue(job.number(), place, key, Among::Last);
            } else if let Some(task) = self.tasks.get_mut(&job.number()) {
                task.place = self.queue.rekey(place, key);
            }
        }
    }

    fn requeue(&mut self, number: u64, old: Place<Key>, key: Key, among: Among) {
        self.queue.remove(old);
        let place = self.queue.insert(key, among, number);
        self.tasks.get_mut(&number).expect("queued tasks are known").place = place;
    }
}

//! Loom models of the races that no one lock decides, on the real pool, queues and pollers.
//!
//! Loom's threads share the real thread's locals, so no task here is polled through a `Poller`.

use std::any::Any;
use std::panic::Location;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use loom::thread::JoinHandle;
use presync_sync::__host::{ChainSample, Clock, Host, Job, Rules, Sample, Time, Watched};

use super::policy::{History, Kind, Waker};
use super::queues::{Runnable, hand_off, history, set_history};
use super::slot::Slot;
use super::threads::Member;
use super::{Config, Poller, Pool, Preemption, own, wakes};

const START: Time = Time::from_nanos(0);
const SOON: Time = Time::from_nanos(1_000_000);
const LATE: Time = Time::from_nanos(2_000_000);

/// Passes changes of deadline on to its pool.
struct Runtime(Arc<Pool>);

impl Host for Runtime {
    fn as_any(&self) -> &dyn Any {
        self
    }
    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync> {
        self
    }
    fn clock(&self) -> &Arc<Clock> {
        &self.0.dispatcher.clock
    }
    fn reprioritize(&self, task: &Job) {
        // Telling the policy would only multiply the interleavings.
        self.0.reprioritize(task, Waker::Other);
    }
    fn record(&self, _: &Job, _: Sample) {}
    fn record_chain(&self, _: &Arc<str>, _: ChainSample) {}
    fn steps_aside(&self) -> bool {
        false
    }
    fn time_off_core(&self, _: &Job) -> Duration {
        Duration::ZERO
    }
    fn watch(&self, _: &Arc<Job>, _: Time) -> Watched {
        unreachable!("no job is timed")
    }
    fn unwatch(&self, _: &Job, _: Watched) -> bool {
        false
    }
}

/// Loom's own stacks are too small for a pool in a debug build.
fn spawn<T: Send + 'static>(run: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    loom::thread::Builder::new().stack_size(1 << 15).spawn(run).unwrap()
}

/// Runs `test` on a pool that has no monitor, so that no look can make up for a lost wake-up.
///
/// Each stale load of a summary multiplies the runs, so the larger models allow one preemption.
/// `LOOM_MAX_PREEMPTIONS` overrides that.
fn model(
    workers: usize,
    preemptions: usize,
    test: impl Fn(&Arc<Pool>) + Copy + Send + Sync + 'static,
) {
    let config = Config {
        workers,
        standbys: 0,
        extras: 0,
        keep_alive: Duration::MAX,
        preemption: Preemption::Off,
        pauses: false,
        pinned: false,
        spin: Duration::ZERO,
        top_priority: 0,
        background_share: None,
        stall_threshold: Duration::MAX,
    };
    let mut builder = loom::model::Builder::new();
    builder.max_branches = 10_000;
    builder.preemption_bound.get_or_insert(preemptions);
    builder.check(move || {
        let run = move || {
            let pool = Arc::new(Pool::new(config, Arc::new(Clock::simulated(START))));
            wakes::attend(&pool);
            test(&pool);
            // A queued task keeps its pool alive.
            while pool.take_any().is_some() {}
        };
        spawn(run).join().unwrap();
    });
}

fn task(pool: &Arc<Pool>, deadline: Time) -> Runnable {
    let host = Arc::new(Runtime(Arc::clone(pool)));
    let job = Job::task(host, deadline, Location::caller(), Rules::default());
    let (task, handle) = async_task::Builder::new().metadata(job).spawn(|_| async {}, |_| {});
    handle.detach();
    task
}

fn push_from_outside(pool: &Arc<Pool>, task: Runnable) -> JoinHandle<()> {
    let pool = Arc::clone(pool);
    spawn(move || wakes::push(&pool, task))
}

/// If the task is lost, the thread sleeps for good, and loom reports a deadlock.
#[test]
fn loom_a_push_reaches_a_thread_that_goes_idle() {
    for deadline in [Time::NEVER, SOON] {
        model(1, 1, move |pool| {
            let pool = Arc::clone(pool);
            let worker = spawn(move || {
                let poller = Poller::new(Rc::new(Member::join(&pool, Kind::Permanent, Some(0))));
                wakes::push(&pool, task(&pool, Time::NEVER));
                own::await_task(&poller, Kind::Permanent).expect("it is called");
                let pusher = push_from_outside(&pool, task(&pool, deadline));
                own::check_in(&poller);
                own::await_task(&poller, Kind::Permanent).expect("it is called again");
                // Loom fails if a thread is unparked while it joins another.
                pusher
            });
            worker.join().unwrap().join().unwrap();
        });
    }
}

/// Has `race` run while a task's deadline changes. It is given the task, unless that is queued.
fn change_deadline(
    queued_on: Option<usize>,
    race: impl Fn(&Arc<Pool>, &Poller, Option<Runnable>) + Copy + Send + Sync + 'static,
    in_force: fn(&Pool, &Slot) -> Time,
) {
    for (old, new) in [(LATE, SOON), (Time::NEVER, SOON), (SOON, Time::NEVER)] {
        model(2, if queued_on == Some(1) { 1 } else { 2 }, move |pool| {
            let member = Rc::new(Member::join(pool, Kind::Permanent, Some(0)));
            let (poller, task) = (Poller::new(Rc::clone(&member)), task(pool, old));
            // The policy is not told of a brief poll.
            set_history(task.metadata(), History::default().after(Duration::ZERO));
            let (job, mut task) = (Arc::clone(task.metadata()), Some(task));
            if let Some(worker) = queued_on {
                pool.dispatcher.queues[worker].lock().push(task.take().unwrap(), START);
            }
            let changer = spawn(move || job.set_deadline(new));
            race(pool, &poller, task);
            changer.join().unwrap();
            assert_eq!(in_force(pool, &member.slot), new);
        });
    }
}

fn as_queued(pool: &Pool, _: &Slot) -> Time {
    pool.dispatcher.queues[0].waiting().expect("the task is queued").first.deadline
}

fn as_shown(_: &Pool, slot: &Slot) -> Time {
    slot.poll().deadline
}

fn pop(_: &Arc<Pool>, poller: &Poller, _: Option<Runnable>) {
    poller.next(|_| true).expect("the task is queued");
}

#[test]
fn loom_a_new_deadline_follows_a_push() {
    let push = |pool: &Arc<Pool>, _: &Poller, task: Option<Runnable>| {
        pool.push(task.unwrap(), pool.dispatcher.queues[0].lock(), Waker::Other, START);
    };
    change_deadline(None, push, as_queued);
}

#[test]
fn loom_a_new_deadline_follows_a_pull() {
    let pull = |_: &Arc<Pool>, poller: &Poller, _| drop(poller.next(|_| false));
    change_deadline(Some(1), pull, as_queued);
}

#[test]
fn loom_a_new_deadline_follows_a_pop() {
    change_deadline(Some(0), pop, as_shown);
}

#[test]
fn loom_a_new_deadline_follows_a_pull_and_a_pop() {
    change_deadline(Some(1), pop, as_shown);
}

/// A poll hands off two tasks and ends, while the monitor collects.
#[test]
fn loom_a_task_that_is_handed_off_is_taken_once() {
    model(1, 3, |pool| {
        let (queue, (sender, receiver)) = (&pool.dispatcher.queues[0], hand_off());
        let key = queue.lock().attach(&Arc::new(Slot::new(false, None)), Some(receiver));
        let tasks = [task(pool, SOON), task(pool, LATE)];
        let monitor = spawn({
            let pool = Arc::clone(pool);
            move || {
                let mut queue = pool.dispatcher.queues[0].lock();
                queue.collect(Time::NEVER);
                queue.tasks().pop().map(|(task, _)| (history(task.metadata()).0, task))
            }
        });
        let mut taken = Vec::new();
        for (mark, task) in (1..).zip(tasks) {
            // Whoever takes the task must see what was written before it was handed off.
            set_history(task.metadata(), History(mark));
            taken.extend(sender.put(task).err());
        }
        taken.extend(queue.lock().handed(key));
        let marked = taken.into_iter().map(|task| (history(task.metadata()).0, task));
        // A task that was taken twice must not be dropped twice.
        let taken =
            std::mem::ManuallyDrop::new(Vec::from_iter(marked.chain(monitor.join().unwrap())));
        let mut marks = Vec::from_iter(taken.iter().map(|taken| taken.0));
        marks.sort_unstable();
        assert_eq!(marks, [1, 2]);
        drop(std::mem::ManuallyDrop::into_inner(taken));
    });
}

#[test]
fn loom_a_push_leaves_no_task_in_a_closed_pool() {
    model(1, 3, |pool| {
        let pusher = push_from_outside(pool, task(pool, SOON));
        pool.close();
        while pool.take_any().is_some() {}
        pusher.join().unwrap();
        assert!(pool.take_any().is_none());
    });
}

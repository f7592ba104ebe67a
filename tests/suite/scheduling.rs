//! The order in which real workers take tasks. Gates hold them; no test depends on their speed.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier, mpsc};

use presync::sync::{Mutex, Notify};
use presync::{Deadline, Preemption::Off, checkpoint, yield_now};

use crate::support::*;

#[test]
fn earliest_deadline_first_then_arrival_then_background() {
    let (runtime, order) = (runtime(1, Off), Log::new());
    let gate = occupy(&runtime, Deadline::NEVER);
    let tasks = [('A', Some(30)), ('B', Some(10)), ('C', None), ('D', Some(10)), ('E', Some(20))]
        .map(|(name, urgency)| {
            runtime.spawn_with_deadline(urgency.map(due), async move { order.push(name) })
        });
    assert_eq!(runtime.metrics().queue_depth, 5);
    drop(gate);
    runtime.block_on(futures::future::join_all(tasks));
    assert_eq!(String::from_iter(order.entries()), "BDEAC");
}

#[test]
fn jobs_that_are_released_together_are_all_queued_before_one_starts() {
    struct Slow;
    impl std::task::Wake for Slow {
        fn wake(self: Arc<Self>) {
            std::thread::sleep(ms(50));
        }
    }
    let (runtime, order) = (runtime(1, Off), Log::new());
    let (_entered, release) = (runtime.enter(), std::time::Instant::now() + ms(500));
    let asleep = |name: char, urgency: u64| {
        let task = runtime.spawn_with_deadline(due(urgency), async move {
            presync::time::sleep_until(release).await;
            order.push(name);
        });
        runtime.block_on(runtime.spawn(async {})).unwrap();
        task
    };
    // The timer thread is held up between the two, as when it loses its core.
    let (lax, mut between) = (asleep('B', 20), Box::pin(presync::time::sleep_until(release)));
    let waker = Arc::new(Slow).into();
    let _ = between.as_mut().poll(&mut std::task::Context::from_waker(&waker));
    let urgent = asleep('A', 10);
    let in_time = std::time::Instant::now() < release;
    runtime.block_on(futures::future::join_all([lax, urgent]));
    assert!(order.entries() == ['A', 'B'] || !in_time);
}

/// Beside a busy worker, an idle thread fires the timers in the timer thread's place.
#[test]
fn a_miss_handler_does_not_hold_up_the_jobs_that_were_released_before_it() {
    for (preemption, busy) in [(Off, false), (presync::Preemption::Auto, true)] {
        let (runtime, seen) = (runtime(1, preemption), Log::new());
        let _busy = busy.then(|| compute(&runtime, Deadline::NEVER));
        let (ran, instant) = (shared(AtomicBool::new(false)), std::time::Instant::now() + ms(200));
        runtime.spawn_with_deadline(due(1), async move {
            presync::time::sleep_until(instant).await;
            ran.store(true, SeqCst);
        });
        runtime.block_on(runtime.spawn_with_deadline(due(2), async {})).unwrap();
        let handler = move |_: &_| {
            eventually(|| ran.load(SeqCst));
            seen.push(());
        };
        let late = presync::task::Builder::new().deadline(instant).miss_handler(handler);
        late.spawn_on(std::future::pending::<()>(), runtime.handle());
        eventually(|| seen.entries().len() == 1);
    }
}

#[test]
fn two_background_tasks_that_wake_each_other_starve_nobody() {
    let (runtime, polls, bells) =
        (runtime(1, Off), shared(AtomicUsize::new(0)), shared([Notify::new(), Notify::new()]));
    let player = async move |side: usize| loop {
        bells[1 - side].notify_one();
        bells[side].notified().await;
        polls.fetch_add(1, SeqCst);
    };
    let bystander = || runtime.spawn(async move { (yield_now().await, polls.load(SeqCst)).1 });
    let gate = occupy(&runtime, Deadline::NEVER);
    let (before, _players, after) =
        (bystander(), [0, 1].map(|side| runtime.spawn(player(side))), bystander());
    drop(gate);
    for bystander in [before, after] {
        assert!(runtime.block_on(bystander).unwrap() <= 4);
    }
}

#[test]
fn a_checkpoint_yields_only_to_the_more_urgent_and_keeps_its_turn() {
    let (runtime, order) = (runtime(1, Off), Log::new());
    let gate = occupy(&runtime, Deadline::NEVER);
    let tasks = ['a', 'b', 'c'].map(|name| {
        runtime.spawn_with_deadline(due(65), async move {
            for step in 0..3 {
                order.push(name);
                if step == 1 {
                    presync::spawn_with_deadline(due(1), async { order.push('!') });
                }
                checkpoint().await;
            }
        })
    });
    drop(gate);
    runtime.block_on(futures::future::join_all(tasks));
    assert_eq!(String::from_iter(order.entries()), "aa!abb!bcc!c");
}

#[test]
fn of_three_equal_jobs_that_cannot_all_be_on_time_two_are() {
    simulation(1).run(async {
        let steps = async || {
            for _ in 0..30 {
                work(1).await;
                checkpoint().await;
            }
        };
        assert_eq!(ends([(); 3].map(|()| job(65, steps()))).await, [30, 60, 90]);
    });
}

#[test]
fn yielding_goes_behind_equals_but_not_behind_the_less_urgent() {
    let (runtime, order) = (runtime(1, Off), Log::new());
    let gate = occupy(&runtime, Deadline::NEVER);
    let tasks = [('x', None), ('y', None), ('c', Some(2)), ('a', Some(1)), ('b', Some(1))].map(
        |(name, urgency)| {
            runtime.spawn_with_deadline(urgency.map(due), async move {
                (order.push(name), yield_now().await, order.push(name))
            })
        },
    );
    drop(gate);
    runtime.block_on(futures::future::join_all(tasks));
    assert_eq!(String::from_iter(order.entries()), "ababccxyxy");
}

#[test]
fn a_task_that_drains_a_ready_channel_lets_an_urgent_one_in() {
    let (runtime, stop) = (runtime(1, Off), shared(AtomicBool::new(false)));
    let drained = runtime.spawn(async {
        let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
        presync::spawn_with_deadline(LONG, async { stop.store(true, SeqCst) });
        let mut count = 0;
        while !stop.load(SeqCst) && count < 10_000 {
            sender.send(()).unwrap();
            count += receiver.recv().await.iter().len();
        }
        count
    });
    assert_eq!(runtime.block_on(drained).unwrap(), 128);
}

/// The scheduler puts tokio's yield budget back in a way that tokio does not promise.
#[test]
fn every_poll_has_the_whole_yield_budget() {
    let runtime = runtime(1, Off);
    let budgets = runtime.spawn(async {
        let mut budgets = vec![];
        for _ in 0..5 {
            let mut units = 0;
            while units < 1000 && presync::task::coop::has_budget_remaining() {
                presync::task::consume_budget().await;
                units += 1;
            }
            budgets.push(units);
            yield_now().await;
        }
        budgets
    });
    assert_eq!(runtime.block_on(budgets).unwrap(), [127; 5]);
}

#[test]
fn a_queued_task_moves_when_it_inherits_and_when_that_ends() {
    for (keeps_waiting, expected) in [(true, "hm"), (false, "mh")] {
        let (runtime, order, mutex, bell) =
            (runtime(1, Off), Log::new(), shared(Mutex::new(())), shared(Notify::new()));
        let holder =
            runtime.spawn(async { (mutex.lock().await, bell.notified().await, order.push('h')).2 });
        let gate = occupy(&runtime, Deadline::NEVER);
        bell.notify_one();
        let medium = runtime.spawn_with_deadline(due(20), async { order.push('m') });
        let mut waiter = Some(hand(10, mutex.lock()));
        assert!(waiter.as_mut().unwrap().poll().is_pending());
        waiter.take_if(|_| !keeps_waiting);
        drop(gate);
        runtime.block_on(futures::future::join(holder, medium)).0.unwrap();
        assert_eq!(String::from_iter(order.entries()), expected);
    }
}

#[test]
fn a_task_woken_by_a_busy_worker_goes_to_the_idle_one() {
    let runtime = runtime(2, Off);
    for when in [Deadline::NEVER, due(1)].repeat(200) {
        let waker = runtime.spawn_with_deadline(when, async move {
            let (ran, has_run) = mpsc::channel();
            presync::spawn_with_deadline(when, async move { ran.send(()) });
            has_run.recv()
        });
        assert_eq!(runtime.block_on(waker).unwrap(), Ok(()));
    }
}

#[test]
fn a_task_behind_a_stuck_worker_goes_to_a_busy_one() {
    let (runtime, both) = (runtime(2, Off), shared(Barrier::new(2)));
    runtime.spawn(async {
        both.wait();
        loop {
            yield_now().await;
        }
    });
    let stuck = runtime.spawn(async {
        both.wait();
        let (ran, has_run) = mpsc::channel();
        presync::spawn(async move { ran.send(()) });
        has_run.recv()
    });
    assert_eq!(runtime.block_on(stuck).unwrap(), Ok(()));
}

#[test]
fn every_worker_is_used() {
    let (runtime, all) = (runtime(6, Off), Arc::new(Barrier::new(6)));
    for when in [Deadline::NEVER, due(1)].repeat(30) {
        let tasks = std::iter::repeat_n(Arc::clone(&all), 6)
            .map(|all| runtime.spawn_with_deadline(when, async move { all.wait() }));
        let results = runtime.block_on(futures::future::try_join_all(tasks)).unwrap();
        assert_eq!(results.iter().filter(|result| result.is_leader()).count(), 1);
    }
}

/// Yields until the scheduler takes this task's polls to be brief, and its wakes to need no thread.
async fn become_brief() {
    for _ in 0..2000 {
        yield_now().await;
    }
}

#[test]
fn a_task_is_not_stuck_behind_a_waker_that_was_expected_to_be_brief() {
    for (preemption, others) in [(Off, 0), (Off, 1), (presync::Preemption::Auto, 1)] {
        let runtime = runtime(2, preemption);
        for _ in 0..others {
            runtime.spawn(async {
                loop {
                    yield_now().await;
                }
            });
        }
        for when in [Deadline::NEVER, due(1)] {
            for woken in [1, 40] {
                let waker = runtime.spawn_with_deadline(when, async move {
                    become_brief().await;
                    let tasks: Vec<_> =
                        (0..woken).map(|_| presync::spawn_with_deadline(when, async {})).collect();
                    spin_until(|| tasks.iter().all(presync::JoinHandle::is_finished));
                });
                runtime.block_on(waker).unwrap();
            }
        }
    }
}

/// The keeper's polls are the clock, so a thread that loses its core cannot fail this.
#[test]
fn a_busy_thread_keeps_a_job_from_one_with_less_urgent_work_for_the_order_lag_at_most() {
    let (runtime, poll) = (runtime(2, Off), std::time::Duration::from_micros(10));
    let work = async move |polls| {
        for _ in 0..polls {
            let began = std::time::Instant::now();
            while began.elapsed() < poll {}
            yield_now().await;
        }
    };
    let kept_too_long = |_: &u32| {
        let [overdue, done] = [(); 2].map(|()| shared(AtomicBool::new(false)));
        let later = runtime.spawn_with_deadline(due(30), async {
            let mut polls_out_of_order = 0;
            while !done.load(SeqCst) {
                polls_out_of_order += u32::from(overdue.load(SeqCst));
                yield_now().await;
            }
            polls_out_of_order
        });
        runtime.spawn_with_deadline(due(10), async move {
            work(200).await;
            presync::spawn_with_deadline(due(20), async { done.store(true, SeqCst) });
            work(presync::analysis::Options::RUNTIME_ORDER_LAG.as_nanos() / poll.as_nanos()).await;
            overdue.store(true, SeqCst);
            while !done.load(SeqCst) {
                work(1).await;
            }
        });
        // One may have been chosen in time, and begun late.
        runtime.block_on(later).unwrap() > 1
    };
    // If both threads scan at once, they can swap tasks, and one then needs a second scan.
    assert!((0..20).filter(kept_too_long).count() <= 2);
}

#[test]
fn one_worker_keeps_the_exact_order_however_jobs_are_woken() {
    const FIRST: usize = 600;
    /// The deadline of each job, and the jobs that it spawns.
    type Family = Vec<(u64, std::ops::Range<usize>)>;
    fn start(family: &'static Family, job: usize, order: &'static Log<usize>) {
        presync::spawn_with_deadline(due(family[job].0), async move {
            order.push(job);
            family[job].1.clone().for_each(|child| start(family, child, order));
        });
    }
    for seed in 0..6 {
        let (runtime, order) = (runtime(1, Off), Log::new());
        let (mut rng, mut family, mut jobs) = (fastrand::Rng::with_seed(seed), vec![], FIRST);
        while family.len() < jobs {
            let children = [0, 0, 0, 0, 0, 1, 1, 2][rng.usize(..8)];
            family.push((rng.u64(1..[4, 40, 400][seed as usize % 3]), jobs..jobs + children));
            jobs += children;
        }
        let family = shared(family);
        runtime.spawn(async move {
            if seed >= 3 {
                become_brief().await;
            }
            (0..FIRST).for_each(|job| start(family, job, order));
        });
        let (mut expected, mut ready) = (vec![], Vec::from_iter(0..FIRST));
        while let Some(next) = (0..ready.len()).min_by_key(|&at| family[ready[at]].0) {
            let job = ready.remove(next);
            expected.push(job);
            ready.extend(family[job].1.clone());
        }
        eventually(|| runtime.metrics().alive == 0);
        assert_eq!(order.entries(), expected);
    }
}

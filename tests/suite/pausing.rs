//! `Preemption::Auto` gives a job a whole core, by pausing the polls that it displaces.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;

use presync::Preemption::Auto;
use presync::PreemptionSupport::{Pauses, ShortSlicesAndPauses};
use presync::{Builder, Deadline, Periodic};
use rustix::thread::sched_getaffinity;

use crate::support::*;

/// For longer than any turn lasts.
fn stays_unpaused(poll: &Computing) -> bool {
    (0..30).all(|_| (std::thread::sleep(ms(1)), !poll.is_paused()).1)
}

#[test]
fn the_least_urgent_poll_is_paused_until_the_job_ends() {
    let runtime = runtime(1, Auto);
    assert!(matches!(runtime.preemption(), Pauses | ShortSlicesAndPauses));
    for later in [Deadline::NEVER, due(20)] {
        let surplus = compute(&runtime, later);
        let job = compute(&runtime, due(10));
        eventually(|| surplus.is_paused() && !job.is_paused());
        drop(job);
        // The job's thread can itself be paused, for the other's turn, until it has left its poll.
        eventually(|| stays_unpaused(&surplus));
    }
}

#[test]
fn a_blocked_poll_that_wakes_beside_a_job_is_paused() {
    watchdog();
    let builder = Builder::new().worker_threads(1).stall_threshold(std::time::Duration::MAX);
    let (runtime, (gate, opened)) = (builder.build().unwrap(), mpsc::channel::<()>());
    let (poll, begun) = computation(move || opened.recv());
    runtime.spawn(async { poll() });
    // This gets the place once that poll is found asleep.
    runtime.block_on(runtime.spawn(async {})).unwrap();
    let _job = compute(&runtime, due(10));
    std::thread::sleep(ms(50));
    drop(gate);
    let woken = begun();
    eventually(|| woken.is_paused());
}

#[test]
fn a_librarys_long_poll_is_paused_too() {
    let (runtime, (poll, begun)) = (runtime(1, Auto), computation(|| ()));
    runtime.block_on(async { drop(tokio::spawn(async { poll() })) });
    let (library, _job) = (begun(), compute(&runtime, due(10)));
    eventually(|| library.is_paused());
}

#[test]
fn a_blocking_call_is_paused_each_time_that_it_computes() {
    let (runtime, (gate, opened)) = (runtime(1, Auto), mpsc::channel::<()>());
    let ((first, first_begun), (second, second_begun)) =
        (computation(|| ()), computation(move || opened.recv()));
    let call = runtime.spawn_blocking(|| (first(), second()));
    let (computing, job) = (first_begun(), compute(&runtime, due(10)));
    eventually(|| computing.is_paused());
    drop((computing, job));
    // Long enough to be found asleep.
    std::thread::sleep(ms(100));
    drop(gate);
    let (computing, job) = (second_begun(), compute(&runtime, due(10)));
    eventually(|| computing.is_paused());
    drop(job);
    eventually(|| stays_unpaused(&computing));
    drop(computing);
    runtime.block_on(call).unwrap();
}

#[test]
fn a_blocking_call_has_the_deadline_of_whoever_awaits_it() {
    let (runtime, (poll, begun)) = (runtime(1, Auto), computation(|| ()));
    let call = runtime.spawn_blocking(poll);
    let (computing, job) = (begun(), compute(&runtime, due(10)));
    eventually(|| computing.is_paused());
    runtime.spawn_with_deadline(due(5), call);
    // Whichever is paused has short turns.
    let job_gives_way = |_: &u32| (std::thread::sleep(us(700)), job.is_paused()).1;
    eventually(|| (0..50).filter(job_gives_way).count() > 40);
}

#[test]
fn a_blocking_call_that_begins_late_in_a_jobs_poll_is_paused() {
    let (runtime, (poll, begun)) = (runtime(1, Auto), computation(|| ()));
    let _job = compute(&runtime, due(10));
    std::thread::sleep(ms(2100));
    runtime.spawn_blocking(poll);
    let computing = begun();
    eventually(|| computing.is_paused());
}

#[test]
fn blocking_calls_that_have_ended_leave_room_for_others() {
    let runtime = runtime(1, Auto);
    for _ in 0..12 {
        let (poll, begun) = computation(|| ());
        let call = runtime.spawn_blocking(poll);
        let (computing, job) = (begun(), compute(&runtime, due(10)));
        eventually(|| computing.is_paused());
        drop((computing, job));
        runtime.block_on(call).unwrap();
    }
}

#[test]
fn nothing_is_paused_for_a_job_that_sleeps_or_with_the_switch_off() {
    watchdog();
    for signals in [true, false] {
        let runtime = Builder::new().worker_threads(1).pause_by_signal(signals).build().unwrap();
        assert_eq!(matches!(runtime.preemption(), Pauses | ShortSlicesAndPauses), signals);
        let surplus = compute(&runtime, Deadline::NEVER);
        let _job =
            if signals { Ok(occupy(&runtime, due(10))) } else { Err(compute(&runtime, due(10))) };
        eventually(|| stays_unpaused(&surplus));
    }
}

#[test]
fn a_job_gets_the_locks_that_a_paused_poll_holds() {
    static SLEEPING: std::sync::Mutex<()> = std::sync::Mutex::new(());
    static SPINNING: AtomicBool = AtomicBool::new(false);
    let locks: [fn(&dyn Fn()); 2] = [
        |section| drop((SLEEPING.lock(), section())),
        |section| {
            spin_until(|| !SPINNING.swap(true, SeqCst));
            section();
            SPINNING.store(false, SeqCst);
        },
    ];
    for with_lock in locks {
        let (runtime, wanted) = (runtime(1, Auto), shared(AtomicBool::new(false)));
        let (poll, begun) = computation(|| ());
        let poll = std::sync::Mutex::new(Some(poll));
        runtime.spawn(async move { with_lock(&|| poll.lock().unwrap().take().unwrap()()) });
        let holder = begun();
        let job = runtime.spawn_with_deadline(LONG, async move {
            spin_until(|| wanted.load(SeqCst));
            with_lock(&|| ());
        });
        eventually(|| holder.is_paused());
        wanted.store(true, SeqCst);
        drop(holder);
        runtime.block_on(job).unwrap();
    }
}

#[test]
fn a_poll_that_is_asleep_in_a_call_is_not_signalled() {
    let (runtime, (began, has_begun)) = (runtime(1, Auto), mpsc::channel());
    let (near, far) = std::os::unix::net::UnixStream::pair().unwrap();
    // With a time-out, a signal fails the call whatever the handler's flags.
    near.set_read_timeout(Some(LONG)).unwrap();
    let reader = runtime.spawn(async move {
        began.send(std::fs::canonicalize("/proc/thread-self").unwrap()).unwrap();
        std::io::Read::read(&mut &near, &mut [0]).map_err(|error| error.kind())
    });
    let status = has_begun.recv().unwrap().join("status");
    eventually(|| std::fs::read_to_string(&status).unwrap().contains("State:\tS"));
    let _entered = runtime.enter();
    let jobs = Periodic::new(ms(1)).spawn(async |mut cycle| {
        for _ in 0..20 {
            let until = std::time::Instant::now() + ms(2);
            spin_until(|| std::time::Instant::now() > until);
            cycle.next().await;
        }
    });
    runtime.block_on(jobs).unwrap();
    drop(far);
    assert_eq!(runtime.block_on(reader).unwrap(), Ok(0));
}

#[test]
fn no_task_sees_a_narrowed_affinity() {
    let (runtime, narrowed) = (runtime(2, Auto), shared(AtomicUsize::new(0)));
    let all = sched_getaffinity(None).unwrap().count();
    let look = move |micros: u64| {
        let until = std::time::Instant::now() + std::time::Duration::from_micros(micros);
        spin_until(|| {
            narrowed.fetch_add((sched_getaffinity(None).unwrap().count() != all).into(), SeqCst);
            std::time::Instant::now() > until
        });
    };
    let _entered = runtime.enter();
    for _ in 0..3 {
        presync::spawn(async move {
            loop {
                look(3000);
                std::thread::sleep(ms(1));
                presync::yield_now().await;
            }
        });
    }
    let cycles = [(1, 50), (3, 900)].map(|(period, work)| {
        Periodic::new(ms(period)).spawn(async move |mut cycle| {
            for _ in 0..600 / period {
                cycle.next().await;
                look(work);
            }
        })
    });
    runtime.block_on(futures::future::try_join_all(cycles)).unwrap();
    assert_eq!(narrowed.load(SeqCst), 0);
    assert!(runtime.metrics().preemptions > 0);
}

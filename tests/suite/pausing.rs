//! With `pause_by_signal(true)`, a poll that has no core to move to is paused for a job.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;

use presync::PreemptionSupport::{Pauses, ShortSlicesAndPauses};
use presync::{Deadline, Periodic, Runtime};

use crate::support::*;

fn pausing() -> Runtime {
    on_cores(1).pause_by_signal(true).build().unwrap()
}

fn stays_unpaused(poll: &Computing) -> bool {
    (0..30).all(|_| (std::thread::sleep(ms(1)), !poll.is_paused()).1)
}

#[test]
fn the_least_urgent_poll_is_paused_until_the_job_ends() {
    let runtime = pausing();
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
    let builder = on_cores(1).pause_by_signal(true).stall_threshold(std::time::Duration::MAX);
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
    let (runtime, (poll, begun)) = (pausing(), computation(|| ()));
    runtime.block_on(async { drop(tokio::spawn(async { poll() })) });
    let (library, _job) = (begun(), compute(&runtime, due(10)));
    eventually(|| library.is_paused());
}

#[test]
fn a_blocking_call_is_paused_each_time_that_it_computes() {
    let (runtime, (gate, opened)) = (pausing(), mpsc::channel::<()>());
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
    let (runtime, (poll, begun)) = (pausing(), computation(|| ()));
    let call = runtime.spawn_blocking(poll);
    let (computing, job) = (begun(), compute(&runtime, due(10)));
    eventually(|| computing.is_paused());
    runtime.spawn_with_deadline(due(5), call);
    // Whichever is paused goes on for a moment whenever its pause ends.
    let job_gives_way = |_: &u32| (std::thread::sleep(us(700)), job.is_paused()).1;
    eventually(|| (0..50).filter(job_gives_way).count() > 40);
}

#[test]
fn a_blocking_call_that_begins_late_in_a_jobs_poll_is_paused() {
    let (runtime, (poll, begun)) = (pausing(), computation(|| ()));
    let _job = compute(&runtime, due(10));
    std::thread::sleep(ms(2100));
    runtime.spawn_blocking(poll);
    let computing = begun();
    eventually(|| computing.is_paused());
}

#[test]
fn blocking_calls_that_have_ended_leave_room_for_others() {
    let runtime = pausing();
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
        let runtime = on_cores(1).pause_by_signal(signals).build().unwrap();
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
        let (runtime, wanted) = (pausing(), shared(AtomicBool::new(false)));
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
    let (runtime, (began, has_begun)) = (pausing(), mpsc::channel());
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
fn only_the_poll_that_has_no_core_to_move_to_is_paused() {
    if cores(2).len() < 2 {
        return say("SKIPPED: it needs two cores");
    }
    let runtime = on_cores(2).pause_by_signal(true).build().unwrap();
    let background = [(); 2].map(|()| compute(&runtime, Deadline::NEVER));
    let first = compute(&runtime, due(10));
    eventually(|| {
        background.iter().all(|poll| poll.core() != first.core() && stays_unpaused(poll))
    });
    let second = compute(&runtime, due(20));
    eventually(|| background.iter().all(Computing::is_paused) && first.core() != second.core());
}

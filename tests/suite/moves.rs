//! `Preemption::Auto` gives a job a core to itself, by moving whatever is in its way.
//!
//! Each test has so many threads on two cores that the kernel would never leave one alone.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc;

use presync::task::block_in_place;
use presync::{Builder, Deadline, Periodic, Runtime};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::support::*;

/// Confines the calling test, and the threads that it starts, as `taskset` would.
fn on_two_cores() -> Option<Runtime> {
    watchdog();
    let mut two = CpuSet::new();
    cores(2).into_iter().for_each(|core| two.set(core));
    sched_setaffinity(None, &two).unwrap();
    if two.count() < 2 {
        say("SKIPPED: it needs two cores");
        return None;
    }
    Some(Builder::new().worker_threads(2).build().unwrap())
}

fn gets_a_core(runtime: &Runtime, others: &[Computing]) -> Computing {
    let job = compute(runtime, due(10));
    let alone = |_: &u32| {
        std::thread::sleep(ms(1));
        others.iter().all(|other| other.core() != job.core() && !other.is_paused())
    };
    eventually(|| (0..20).filter(alone).count() > 15);
    job
}

/// Four computations, each begun by `start`.
fn crowd(start: impl Fn(Box<dyn FnOnce() + Send>)) -> [Computing; 4] {
    [(); 4].map(|()| {
        let (poll, begun) = computation(|| ());
        start(Box::new(poll));
        begun()
    })
}

#[test]
fn less_urgent_polls_are_moved_off_a_jobs_core_and_one_is_moved_back() {
    let Some(runtime) = on_two_cores() else { return };
    for runtime in [runtime, on_cores(2).build().unwrap()] {
        let others = [Deadline::NEVER, Deadline::NEVER, due(40), due(30)];
        let others = others.map(|when| compute(&runtime, when));
        drop(gets_a_core(&runtime, &others));
        let [first, second, third, fourth] = others;
        drop((third, fourth));
        // Pinned threads stay where they are put, so the kernel cannot have done this.
        eventually(|| first.core() != second.core());
    }
}

#[test]
fn blocking_calls_are_moved_whoever_made_them() {
    let Some(runtime) = on_two_cores() else { return };
    let _entered = runtime.enter();
    gets_a_core(&runtime, &crowd(|poll| drop(runtime.spawn_blocking(poll))));
    gets_a_core(&runtime, &crowd(|poll| drop(tokio::task::spawn_blocking(poll))));
    gets_a_core(&runtime, &crowd(|poll| drop(runtime.spawn(async { block_in_place(poll) }))));
}

#[test]
fn libraries_tasks_are_moved() {
    let Some(runtime) = on_two_cores() else { return };
    let _entered = runtime.enter();
    let library = || {
        let (poll, begun) = computation(|| ());
        tokio::spawn(async { poll() });
        begun()
    };
    let poll = || compute(&runtime, Deadline::NEVER);
    gets_a_core(&runtime, &[library(), library(), poll(), poll()]);
}

#[test]
fn threads_that_ask_for_it_are_moved() {
    let Some(runtime) = on_two_cores() else { return };
    let threads = crowd(|poll| {
        let handle = runtime.handle().clone();
        std::thread::spawn(move || (handle.register_background_thread(), poll()));
    });
    gets_a_core(&runtime, &threads);
}

#[test]
fn a_thread_that_the_program_has_pinned_stays_pinned() {
    let Some(runtime) = on_two_cores() else { return };
    let pinned = cores(2).into_iter().map(|core| {
        let handle = runtime.handle().clone();
        let (poll, begun) = computation(move || {
            let mut one = CpuSet::new();
            one.set(core);
            sched_setaffinity(None, &one).unwrap();
            handle.register_background_thread();
        });
        std::thread::spawn(poll);
        (core, begun())
    });
    let (pinned, _job) = (Vec::from_iter(pinned), compute(&runtime, due(10)));
    for _ in 0..50 {
        std::thread::sleep(ms(1));
        assert!(pinned.iter().all(|(core, thread)| thread.core() == *core));
    }
}

#[test]
fn a_blocked_poll_that_wakes_beside_a_job_is_moved() {
    let Some(runtime) = on_two_cores() else { return };
    let asleep = [(); 4].map(|()| {
        let ((gate, opened), (began, has_begun)) = (mpsc::channel::<()>(), mpsc::channel());
        let (poll, begun) = computation(move || (began.send(()), opened.recv()));
        runtime.spawn(async { poll() });
        has_begun.recv().unwrap();
        (gate, begun)
    });
    gets_a_core(&runtime, &asleep.map(|(gate, begun)| (drop(gate), begun()).1));
}

/// A thread is narrowed for a moment as it is moved, but only while it waits for a core.
#[test]
fn tasks_hardly_ever_see_a_narrowed_affinity() {
    let Some(runtime) = on_two_cores() else { return };
    let [narrowed, looks] = [(); 2].map(|()| shared(AtomicUsize::new(0)));
    let look = move |micros: u64| {
        let until = std::time::Instant::now() + us(micros);
        spin_until(|| {
            narrowed.fetch_add((sched_getaffinity(None).unwrap().count() != 2).into(), SeqCst);
            looks.fetch_add(1, SeqCst);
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
    let [narrowed, looks] = [narrowed, looks].map(|count| count.load(SeqCst));
    assert!(narrowed * 20 < looks && runtime.metrics().preemptions > 0, "{narrowed} of {looks}");
}

#[test]
fn only_threads_with_a_free_core_spin_and_extra_ones_end() {
    if on_two_cores().is_none() {
        return;
    }
    let builder = Builder::new().worker_threads(2).idle_spin(std::time::Duration::MAX);
    let runtime = builder.thread_name("spin").thread_keep_alive(ms(10)).build().unwrap();
    let states = || {
        let threads = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        let stats = threads.filter_map(|it| std::fs::read_to_string(it.path().join("stat")).ok());
        let own = stats.filter(|stat| stat.contains("(spin-w") || stat.contains("(spin-s"));
        let running = Vec::from_iter(own.map(|stat| stat.contains(") R ")));
        (running.len(), running.iter().filter(|&&running| running).count())
    };
    let gates = [(); 10].map(|()| occupy(&runtime, Deadline::NEVER));
    drop(gates);
    eventually(|| matches!(states(), (6, 1 | 2)));
    let _busy = [(); 2].map(|()| compute(&runtime, Deadline::NEVER));
    eventually(|| states() == (6, 2));
}

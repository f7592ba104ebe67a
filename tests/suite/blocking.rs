//! A poll that blocks gives up its place.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Barrier, mpsc};
use std::time::Duration;

use presync::Preemption::{Auto, Off};
use presync::task::block_in_place;
use presync::{Builder, Deadline, Handle};

use crate::support::*;

#[test]
fn polls_that_wait_for_each_other_all_get_a_thread() {
    let ours: fn(&Barrier) = |all| _ = block_in_place(|| all.wait());
    let tokios: fn(&Barrier) = |all| _ = tokio::task::block_in_place(|| all.wait());
    let plain: fn(&Barrier) = |all| _ = all.wait();
    for (preemption, tasks, wait) in
        [(Off, 12, ours), (Auto, 12, ours), (Auto, 12, tokios), (Auto, 12, plain), (Off, 3, plain)]
    {
        let (runtime, all) = (runtime(2, preemption), shared(Barrier::new(tasks)));
        let tasks = (0..tasks).map(|task| {
            runtime.spawn_with_deadline((task % 2 == 0).then(|| due(1)), async move { wait(all) })
        });
        runtime.block_on(futures::future::try_join_all(tasks)).unwrap();
    }
}

#[test]
fn block_in_place_makes_way_even_if_it_computes_and_keeps_the_yield_budget() {
    let runtime = runtime(1, Off);
    let task = runtime.spawn(async {
        let other = presync::spawn(async {});
        block_in_place(|| block_in_place(|| spin_until(|| other.is_finished())));
        block_in_place(|| Handle::current().block_on(presync::spawn(async {}))).unwrap();
        let endless = async {
            loop {
                block_in_place(|| ());
                presync::task::consume_budget().await;
            }
        };
        presync::time::timeout(ms(1), endless).await
    });
    assert!(runtime.block_on(task).unwrap().is_err());
}

#[test]
fn threads_are_bounded_and_concurrency_falls_back() {
    watchdog();
    let (threads, inside) = (shared(AtomicUsize::new(0)), shared(AtomicUsize::new(0)));
    let builder = Builder::new().worker_threads(1).standby_threads(1).max_blocking_threads(3);
    let builder =
        builder.thread_keep_alive(ms(10)).on_thread_start(|| _ = threads.fetch_add(1, SeqCst));
    let runtime = builder.on_thread_stop(|| _ = threads.fetch_sub(1, SeqCst)).build().unwrap();
    // A worker, a standby thread, two IO threads, the timer and the monitor.
    eventually(|| threads.load(SeqCst) == 6);
    let gates: Vec<mpsc::Sender<()>> = (0..20)
        .map(|_| {
            let (gate, opened) = mpsc::channel();
            runtime.spawn(async move { (inside.fetch_add(1, SeqCst), opened.recv()) });
            gate
        })
        .collect();
    eventually(|| inside.load(SeqCst) == 5);
    std::thread::sleep(ms(50));
    assert_eq!((inside.load(SeqCst), threads.load(SeqCst)), (5, 9));
    drop(gates);
    eventually(|| runtime.metrics().alive == 0 && threads.load(SeqCst) == 6);

    let _only = compute(&runtime, Deadline::NEVER);
    let second = runtime.spawn(async {});
    std::thread::sleep(ms(50));
    assert!(!second.is_finished());
}

#[test]
fn a_task_whose_poll_outlasts_shutdown_is_dropped_when_that_returns() {
    let runtime = runtime(1, Auto);
    let ((began, has_begun), (gate, opened)) = (mpsc::channel(), mpsc::channel::<()>());
    runtime.spawn(async move {
        began.send(()).unwrap();
        let _ = opened.recv();
        std::future::pending::<()>().await;
    });
    has_begun.recv().unwrap();
    runtime.shutdown_background();
    drop(gate);
    assert!(has_begun.recv().is_err());
}

#[test]
fn a_job_woken_by_an_unclaimed_outputs_destructor_runs_meanwhile() {
    struct Waits;
    impl Drop for Waits {
        fn drop(&mut self) {
            let job = presync::spawn_with_deadline(LONG, async {});
            spin_until(|| job.is_finished());
        }
    }
    watchdog();
    let runtime = Builder::new().worker_threads(2).stall_threshold(Duration::MAX).build().unwrap();
    let ((gate, opened), (sent, received)) = (mpsc::channel::<()>(), mpsc::channel::<()>());
    drop(runtime.spawn(async move { (opened.recv(), Waits, sent) }));
    std::thread::sleep(ms(20));
    drop(gate);
    assert!(received.recv().is_err());
}

#[test]
fn polls_that_return_from_blocking_leave_the_standby_threads_for_jobs() {
    let waits: [fn(&Barrier); 2] = [|all| _ = block_in_place(|| all.wait()), |all| _ = all.wait()];
    for wait in waits {
        let (runtime, all) = (runtime(2, Auto), shared(Barrier::new(8)));
        let polls = [(); 8].map(|()| {
            let (poll, begun) = computation(move || wait(all));
            runtime.spawn(async { poll() });
            begun
        });
        // None of them ends, so those that were held back have also gone on by themselves.
        let _computing = polls.map(|begun| begun());
        runtime.block_on(runtime.spawn_with_deadline(LONG, async {})).unwrap();
    }
}

#[test]
fn a_job_returns_from_block_in_place_past_a_crowd_of_less_urgent_polls() {
    let (runtime, (gate, opened)) = (runtime(1, Auto), mpsc::channel::<()>());
    let job = runtime.spawn_with_deadline(due(1), async move {
        let _ = block_in_place(|| opened.recv());
        let began = std::time::Instant::now();
        (0..200).for_each(|_| block_in_place(|| ()));
        began.elapsed()
    });
    let _crowd = [Deadline::NEVER, due(30), due(20)].map(|when| compute(&runtime, when));
    drop(gate);
    // Held back each time, it would take 20 s.
    assert!(runtime.block_on(job).unwrap() < Duration::from_secs(15));
}

#[test]
fn block_in_place_makes_way_in_a_later_poll_too_and_is_no_stall() {
    watchdog();
    let builder = Builder::new().worker_threads(1).preemption(Off).stall_threshold(ms(500));
    let runtime = builder.build().unwrap();
    let task = runtime.spawn(async {
        for _ in 0..100 {
            presync::yield_now().await;
        }
        let other = presync::spawn(async {});
        block_in_place(|| (spin_until(|| other.is_finished()), std::thread::sleep(ms(600))));
        spin_for(ms(20));
    });
    runtime.block_on(task).unwrap();
    assert_eq!(runtime.metrics().stalls, 0);
}

#[test]
fn an_extra_thread_that_is_still_needed_does_not_end_and_start_again() {
    watchdog();
    let started = shared(AtomicUsize::new(0));
    let builder = Builder::new().worker_threads(1).preemption(Off).thread_keep_alive(ms(0));
    let runtime = builder.on_thread_start(|| _ = started.fetch_add(1, SeqCst)).build().unwrap();
    let blocked = runtime.spawn(async { block_in_place(|| std::thread::sleep(ms(200))) });
    runtime.block_on(blocked).unwrap();
    // A worker, two IO threads, the timer, the monitor and the extra thread.
    assert!(started.load(SeqCst) <= 6);
}

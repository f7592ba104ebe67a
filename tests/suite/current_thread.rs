//! The current-thread runtime, on real time and paused.

use std::cell::Cell;
use std::rc::Rc;
use std::thread;

use presync::task::{spawn_blocking, yield_now};
use presync::time::{self, advance, now, sleep, timeout};
use presync::{Builder, Deadline, sim, spawn, spawn_with_deadline};

use crate::support::*;

#[presync::test(flavor = "current_thread")]
async fn everything_runs_on_the_calling_thread_in_deadline_order() {
    watchdog();
    let (log, main) = (Log::new(), thread::current().id());
    let note = move |name| async move { log.push((name, thread::current().id() == main)) };
    let tasks = [
        spawn(note("background")),
        spawn_with_deadline(due(2), note("second")),
        spawn_with_deadline(due(1), note("first")),
    ];
    thread::sleep(ms(20));
    assert!(log.entries().is_empty());
    futures::future::try_join_all(tasks).await.unwrap();
    tokio::spawn(note("library")).await.unwrap();
    spawn(async { (sleep(ms(1)).await, tokio::time::sleep(ms(1)).await) }).await.unwrap();
    assert_eq!(
        log.entries(),
        ["first", "second", "background", "library"].map(|name| (name, true))
    );
}

#[presync::test(flavor = "current_thread")]
async fn a_queued_task_inherits_and_a_checkpoint_keeps_its_turn() {
    watchdog();
    let log = Log::new();
    let awaited = spawn(async move { log.push("awaited") });
    let long = spawn_with_deadline(due(5), async move {
        spawn_with_deadline(due(1), awaited);
        presync::checkpoint().await;
        log.push("long");
    });
    let equal = spawn_with_deadline(due(5), async move { log.push("equal") });
    tokio::try_join!(long, equal).unwrap();
    assert_eq!(log.entries(), ["awaited", "long", "equal"]);
}

#[test]
fn tasks_wait_for_block_on_and_are_dropped_at_shutdown() {
    watchdog();
    let runtime = Builder::new_current_thread().build().unwrap();
    let (first, endless) = (runtime.spawn(async { 1 }), runtime.spawn(sleep(LONG)));
    assert_eq!(runtime.block_on(first).unwrap(), 1);
    let unpolled = runtime.spawn(async {});
    drop(runtime);
    for task in [endless, unpolled] {
        assert!(futures::executor::block_on(task).unwrap_err().is_shutdown());
    }
}

#[presync::test(start_paused = true)]
async fn paused_time_jumps_only_when_nothing_can_run() {
    watchdog();
    let (began, not_send) = (now(), Rc::new(Cell::new(0)));
    let hour = spawn(sleep(3600 * ms(1000)));
    for _ in 0..200 {
        not_send.set(not_send.get() + 1);
        yield_now().await;
    }
    let library = async {
        for _ in 0..200 {
            tokio::task::yield_now().await;
        }
    };
    tokio::spawn(library).await.unwrap();
    timeout(ms(1), spawn_blocking(|| thread::sleep(ms(20)))).await.unwrap().unwrap();
    assert_eq!(now(), began);
    hour.await.unwrap();
    assert_eq!(now() - began, 3600 * ms(1000));
    assert!(timeout(LONG, std::future::pending::<()>()).await.is_err());
}

#[presync::test(start_paused = true, worker_threads = 2)]
async fn a_paused_test_runs_on_the_simulator() {
    watchdog();
    assert_eq!(ends([job(10, work(4)), job(20, work(4)), job(5, work(1))]).await, [4, 5, 1]);
    sim::work(ms(2)).await;
    let mut ticks = time::interval(ms(10));
    ticks.tick().await;
    advance(ms(25)).await;
    assert_eq!((now_ms(), ticks.tick().await, Deadline::current()), (32, at(27), None));
}

#[presync::test(start_paused = true)]
async fn a_paused_test_waits_for_other_threads() {
    watchdog();
    let (send, receive) = presync::sync::oneshot::channel();
    thread::spawn(|| (thread::sleep(ms(20)), send.send(7)));
    assert_eq!(spawn(receive).await.unwrap(), Ok(7));
}

/// It rests on tokio naming a blocking thread as it starts one, which tokio does not promise.
#[test]
fn paused_time_waits_for_tokios_own_blocking_calls() {
    watchdog();
    presync::Builder::new().start_paused(true).build().unwrap().block_on(async {
        for _ in 0..50 {
            let read = presync::fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml"));
            assert!(presync::time::timeout(LONG, read).await.unwrap().is_ok());
            let call = tokio::task::spawn_blocking(|| std::thread::sleep(ms(1)));
            presync::time::timeout(LONG, call).await.unwrap().unwrap();
            presync::time::sleep(ms(1)).await;
        }
        assert_eq!(now_ms(), 50);
    });
}

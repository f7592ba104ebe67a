//! Locks, claims, topics and inheritance between runtimes that each have a core.

use std::sync::mpsc;
use std::time::Instant;

use presync::sync::Mutex;
use presync::sync::topic::{Chain, Topic};
use presync::{Builder, Deadline, Preemption, Runtime};

use crate::support::*;

/// One worker each, on different cores where there are two.
fn pair() -> [Runtime; 2] {
    watchdog();
    [0, 1].map(|number| {
        let builder = Builder::new().worker_threads(1).preemption(Preemption::Off);
        #[cfg(target_os = "linux")]
        let builder = {
            let allowed = rustix::thread::sched_getaffinity(None).unwrap();
            let cpus = (0..rustix::thread::CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
            builder.pin_to_cpus(cpus.cycle().nth(number))
        };
        { builder }.build().unwrap()
    })
}

/// Keeps the runtime's worker from all less urgent tasks.
fn hog(runtime: &Runtime, when: Deadline) {
    let (began, has_begun) = mpsc::channel();
    runtime.spawn_with_deadline(when, async move {
        began.send(()).unwrap();
        loop {
            presync::yield_now().await;
        }
    });
    has_begun.recv().unwrap();
}

#[test]
fn a_holder_inherits_from_a_waiter_on_the_other() {
    let ([here, there], state) = (pair(), shared(Mutex::new(None)));
    let ((locked, has_locked), (open, opened)) = (mpsc::channel(), tokio::sync::oneshot::channel());
    there.spawn(async move {
        let mut state = state.lock().await;
        locked.send(()).unwrap();
        opened.await.unwrap();
        *state = Deadline::current();
    });
    has_locked.recv().unwrap();
    hog(&there, due(5));
    open.send(()).unwrap();
    let waiter = here.spawn_with_deadline(due(1), async { *state.lock().await });
    assert_eq!(here.block_on(waiter).unwrap(), Some(due(1)));
}

#[test]
fn a_request_yields_to_a_claim_from_the_other() {
    let ([here, there], state) = (pair(), shared(Mutex::new(Vec::new())));
    let ((claimed, has_claimed), (open, opened)) =
        (mpsc::channel(), tokio::sync::oneshot::channel());
    here.spawn_with_deadline(due(1), async move {
        let _claim = state.claim(Instant::now() + LONG / 2);
        claimed.send(()).unwrap();
        opened.await.unwrap();
        state.lock().await.push("claimant");
    });
    has_claimed.recv().unwrap();
    let long = there.spawn(async { state.lock().hold(LONG).await.push("long") });
    eventually(|| state.stats().refusals > 0 || long.is_finished());
    open.send(()).unwrap();
    there.block_on(long).unwrap();
    assert_eq!(*state.try_lock().unwrap(), ["claimant", "long"]);
}

#[test]
fn a_join_lends_to_a_task_on_the_other() {
    let [here, there] = pair();
    hog(&there, due(5));
    let starved = there.spawn(async { Deadline::current() });
    assert_eq!(
        here.block_on(here.spawn_with_deadline(due(1), starved)).unwrap().unwrap(),
        Some(due(1))
    );
}

#[test]
fn timers_that_are_due_together_wake_a_task_on_the_other() {
    let [first, second] = pair();
    let due = Instant::now() + ms(200);
    let _also_due = first.spawn(async move { presync::time::sleep_until(due).await });
    // It is armed on the first one's clock, with the waker of a task on the second.
    let (mut sleep, handle) = (None, first.handle().clone());
    let woken = second.spawn(std::future::poll_fn(move |cx| {
        let _entered = handle.enter();
        sleep.get_or_insert_with(|| Box::pin(presync::time::sleep_until(due))).as_mut().poll(cx)
    }));
    eventually(|| woken.is_finished());
}

#[test]
fn a_chain_crosses_and_comes_back() {
    let ([here, there], chain) = (pair(), Chain::new("round trip", LONG / 2));
    let (out, back) = (Topic::new("out"), Topic::new("back"));
    let (mut outs, mut backs, (ready, is_ready)) =
        (out.subscribe(1), back.subscribe(1), mpsc::channel());
    there.spawn(async move {
        let message = outs.recv();
        ready.send(()).unwrap();
        let _message = message.await;
        back.publish(Deadline::current()).unwrap();
    });
    is_ready.recv().unwrap();
    hog(&there, due(5));
    let origin = Instant::now();
    out.start(&chain, origin, ()).unwrap();
    let end = here.spawn(async move {
        let message = backs.recv().await.unwrap();
        [*message, Deadline::current()]
    });
    assert_eq!(here.block_on(end).unwrap(), [Some((origin + LONG / 2).into()); 2]);
    assert_eq!((here.metrics().chains["round trip"].ended, there.metrics().chains.len()), (1, 0));
}

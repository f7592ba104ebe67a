//! Standby threads. Workers are held in polls that compute, so a job that ends has preempted.

use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use presync::Preemption::{Auto, Off};
use presync::sync::Mutex;
use presync::{Deadline, PreemptionSupport, Runtime};
use tokio::io::AsyncReadExt;

use crate::support::*;

/// Whether a task stays queued. A wrong `true` takes a thread that is this late.
fn stays_queued(runtime: &Runtime, when: Deadline) -> bool {
    let task = runtime.spawn_with_deadline(when, async {});
    std::thread::sleep(ms(50));
    !task.is_finished()
}

#[test]
fn every_kind_of_wake_preempts() {
    let (runtime, mutex) = (runtime(2, Auto), shared(Mutex::new(())));
    let _gates = [(); 2].map(|()| compute(&runtime, Deadline::NEVER));
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, held) = (listener.local_addr().unwrap(), mutex.try_lock().unwrap());
    let job = runtime.spawn_with_deadline(LONG, async move {
        for _ in 0..20 {
            presync::time::sleep(ms(1)).await;
        }
        let byte = tokio::net::TcpStream::connect(address).await?.read_u8().await;
        drop(mutex.lock().await);
        byte
    });
    listener.accept().unwrap().0.write_all(&[7]).unwrap();
    eventually(|| mutex.stats().waits == 1);
    drop(held);
    assert_eq!(runtime.block_on(job).unwrap().unwrap(), 7);
    assert!(
        runtime.metrics().preemptions > 1 && runtime.preemption() != PreemptionSupport::Cooperative
    );
}

#[test]
fn a_job_woken_by_the_long_poll_itself_preempts_it_even_after_many_short_ones() {
    let runtime = runtime(1, Auto);
    let long = runtime.spawn(async {
        for _ in 0..5000 {
            presync::spawn_with_deadline(LONG, async {}).await.unwrap();
        }
        let job = presync::spawn_with_deadline(LONG, async {});
        spin_until(|| job.is_finished());
    });
    runtime.block_on(long).unwrap();
}

#[test]
fn each_more_urgent_job_preempts_again_up_to_the_bound() {
    let runtime = strict().worker_threads(1).standby_threads(2).build().unwrap();
    let _gates = [compute(&runtime, due(50)), compute(&runtime, due(40))];
    assert!(stays_queued(&runtime, due(40)) && stays_queued(&runtime, Deadline::NEVER));
    let last = compute(&runtime, due(30));
    assert!(stays_queued(&runtime, due(20)));
    drop(last);
    eventually(|| runtime.metrics().queue_depth == 2);
}

#[test]
fn off_never_preempts() {
    let runtime = runtime(1, Off);
    let _gate = compute(&runtime, Deadline::NEVER);
    assert!(stays_queued(&runtime, due(1)));
    assert_eq!(runtime.preemption(), PreemptionSupport::Cooperative);
}

#[test]
fn concurrency_falls_back_as_polls_return() {
    let (runtime, polls) = (runtime(1, Auto), shared(AtomicUsize::new(0)));
    runtime.spawn(async {
        loop {
            polls.fetch_add(1, SeqCst);
            presync::checkpoint().await;
        }
    });
    let preempted = compute(&runtime, due(20));
    let urgent = compute(&runtime, due(10));
    drop(preempted);
    let before = polls.load(SeqCst);
    assert!(stays_queued(&runtime, due(30)));
    // It may have been between a checkpoint and its count.
    assert!(polls.load(SeqCst) <= before + 1);
    drop(urgent);
    eventually(|| polls.load(SeqCst) > before + 1);
}

#[test]
fn a_running_holder_is_protected_while_it_inherits() {
    let (runtime, mutex) = (runtime(1, Auto), shared(Mutex::new(())));
    let gate = compute_with(&runtime, Deadline::NEVER, || mutex.try_lock().unwrap());
    let mut waiter = hand(10, mutex.lock());
    assert!(waiter.poll().is_pending() && stays_queued(&runtime, due(20)));
    drop(waiter);
    eventually(|| runtime.metrics().queue_depth == 0);
    drop(gate);
}

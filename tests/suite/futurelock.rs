//! Lock futures that are alive but no longer polled.

use futures::stream::FuturesUnordered;
use futures::{StreamExt, poll};
use presync::sync::{Mutex, RwLock, Semaphore};
use presync::{Deadline, with_deadline};

use crate::support::*;

/// Parks `count` requests behind a holder that then leaves, and asks again.
async fn asks_past_parked<F: Future>(count: usize, held: impl Sized, request: impl Fn() -> F) {
    let mut parked: Vec<_> = (0..count).map(|_| Box::pin(request())).collect();
    for request in &mut parked {
        assert!(poll!(request).is_pending());
    }
    drop(held);
    drop(request().await);
    for request in parked {
        drop(request.await);
    }
}

async fn every_lock_goes_on(count: usize) {
    let (mutex, book, pool) = (Mutex::new(()), RwLock::new(()), Semaphore::new(1));
    asks_past_parked(count, mutex.lock().await, || mutex.lock()).await;
    asks_past_parked(count, book.read().await, || book.write()).await;
    asks_past_parked(count, pool.acquire().await, || pool.acquire()).await;
    assert_eq!(mutex.stats().futurelocks, count as u64);
}

#[test]
fn parked_futures_do_not_strand_the_lock() {
    simulation(1).run(every_lock_goes_on(1));
    simulation(1).run(every_lock_goes_on(2000));
}

#[tokio::test]
async fn nor_do_they_on_tokio_under_with_deadline() {
    watchdog();
    with_deadline(Deadline::NEVER, every_lock_goes_on(3)).await;
}

#[test]
fn a_parked_future_keeps_its_turn_and_frees_other_tasks() {
    simulation(2).run(async {
        let (mutex, order) = (shared(Mutex::new(())), Log::new());
        let held = mutex.lock().await;
        // A scope that is itself parked.
        let mut parked = Box::pin(with_deadline(Deadline::NEVER, mutex.lock()));
        assert!(poll!(&mut parked).is_pending());
        let others = [1, 2].map(|index| {
            job(None, async move { (mutex.lock().await, order.push(index), work(5).await) })
        });
        until(1).await;
        drop(held);
        until(3).await;
        let turn = parked.await;
        order.push(0);
        drop(turn);
        ends(others).await;
        assert_eq!(order.entries(), [1, 0, 2]);
    });
}

#[test]
fn siblings_in_a_join_take_turns() {
    simulation(1).run(async {
        let mutex = Mutex::new(Vec::new());
        let user = async |name: char| {
            for _ in 0..3 {
                let mut order = mutex.lock().await;
                order.push(name);
                presync::time::sleep(ms(1)).await;
            }
        };
        tokio::join!(user('a'), user('b'));
        assert_eq!(mutex.stats().futurelocks, 0);
        assert_eq!(String::from_iter(mutex.into_inner()), "ababab");
    });
}

#[test]
fn a_busy_stream_of_requests_is_not_taken_for_parked() {
    let (runtime, mutex) = (runtime(1, presync::Preemption::Off), shared(Mutex::new(0)));
    let increment = async || {
        let mut count = mutex.lock().await;
        presync::yield_now().await;
        *count += 1;
    };
    runtime
        .block_on(
            runtime.spawn((0..1000).map(|_| increment()).collect::<FuturesUnordered<_>>().count()),
        )
        .unwrap();
    assert_eq!((*mutex.blocking_lock(), mutex.stats().futurelocks), (1000, 0));
}

#[test]
fn a_time_out_says_that_the_holder_is_the_same_task() {
    simulation(1).run(async {
        let mutex = Mutex::new(());
        let mut set: FuturesUnordered<_> =
            [async { (mutex.lock().await, until(1).await).1 }].into_iter().collect();
        assert!(poll!(set.next()).is_pending());
        let error = mutex.lock_timeout(ms(5)).await.unwrap_err();
        assert!(error.to_string().contains("the same task"), "{error}");
    });
}

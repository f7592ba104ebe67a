//! What the semaphore adds.

use presync::sync::{Mutex, Semaphore, TryAcquireError};
use tokio_test::{assert_pending, assert_ready};

use crate::support::*;

#[test]
fn a_large_request_collects_permits_ahead_of_its_equals() {
    let pool = Semaphore::new(2);
    let (mut large, mut small) = (hand(20, pool.acquire_many(3)), hand(20, pool.acquire()));
    assert_pending!(large.poll());
    assert_pending!(small.poll());
    assert_eq!((pool.available_permits(), pool.forget_permits(1)), (0, 0));
    drop(assert_ready!(hand(10, pool.acquire()).poll()));
    pool.add_permits(2);
    assert!(large.is_woken() && small.is_woken());
    drop((large, small));
    assert_eq!(pool.available_permits(), 4);
}

#[test]
fn permits_split_merge_and_are_forgotten() {
    let pool = Semaphore::new(6);
    let mut permits = pool.try_acquire_many(5).unwrap();
    assert!(permits.split(6).is_none());
    permits.split(1).unwrap().forget();
    drop(permits.split(2));
    assert_eq!(pool.available_permits(), 3);
    permits.merge(pool.blocking_acquire().unwrap());
    assert_eq!(permits.num_permits(), 3);
    drop(permits);
    assert_eq!(pool.available_permits(), 5);
}

#[test]
fn closing_fails_waiters_and_later_requests() {
    let pool = Semaphore::new(0);
    let mut waiter = hand(None, pool.acquire());
    assert_pending!(waiter.poll());
    pool.close();
    assert!(waiter.is_woken() && pool.is_closed());
    assert_eq!(assert_ready!(waiter.poll()).unwrap_err().to_string(), "semaphore closed");
    assert_eq!(pool.try_acquire().unwrap_err(), TryAcquireError::Closed);
}

#[test]
fn a_claim_keeps_back_only_its_own_permits() {
    let (pool, mutex) = (Semaphore::new(3), Mutex::new(()));
    let _claim = assert_ready!(hand(1, async { pool.claim(ms(1)) }).poll());
    let _two = assert_ready!(hand(2, pool.acquire_many(2).hold(LONG)).poll());
    assert_pending!(hand(2, pool.acquire().hold(LONG)).poll());
    drop(assert_ready!(hand(2, mutex.lock().then(&pool, ms(0))).poll()));
}

#[tokio::test]
async fn asking_for_nothing_never_waits() {
    watchdog();
    let pool = Semaphore::new(0);
    for _ in 0..300 {
        assert_eq!(pool.acquire_many(0).await.unwrap().num_permits(), 0);
    }
}

#[test]
fn the_rest_of_tokio_sync_is_there() {
    let (sender, receiver) = presync::sync::oneshot::channel();
    sender.send(presync::sync::Notify::new()).unwrap();
    let received: Result<tokio::sync::Notify, _> = receiver.blocking_recv();
    assert!(received.is_ok());
}

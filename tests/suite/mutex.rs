//! The mutex as a stand-in for tokio's, and the order in which it serves.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::Arc;

use futures::FutureExt;
use presync::sync::{MappedMutexGuard, Mutex, MutexGuard, OwnedMappedMutexGuard, OwnedMutexGuard};
use tokio_test::{assert_pending, assert_ready};

use crate::support::*;

/// The order in which waiters of these urgencies get the lock.
fn served(urgencies: &[Option<u64>]) -> Vec<usize> {
    let (mutex, order) = (Mutex::new(()), Log::new());
    let held = mutex.try_lock().unwrap();
    let waiter = |(index, urgency): (usize, &Option<u64>)| {
        hand(*urgency, mutex.lock().map(move |_| order.push(index)))
    };
    let mut waiters: Vec<_> = urgencies.iter().enumerate().map(waiter).collect();
    waiters.iter_mut().for_each(|waiter| assert_pending!(waiter.poll()));
    drop(held);
    while let Some(next) = waiters.iter().position(|waiter| waiter.is_woken()) {
        assert_ready!(waiters.remove(next).poll());
    }
    order.entries()
}

#[test]
fn serves_by_deadline_and_then_by_arrival() {
    assert_eq!(served(&[Some(30), Some(10), Some(20)]), [1, 2, 0]);
    assert_eq!(served(&[None; 4]), [0, 1, 2, 3]);
    assert_eq!(served(&[None, Some(5), Some(5), None, Some(5)]), [1, 2, 4, 0, 3]);
}

#[test]
fn only_a_strictly_more_urgent_job_takes_an_offer() {
    let mutex = Mutex::new(());
    let held = mutex.try_lock().unwrap();
    let mut offered = hand(20, mutex.lock());
    assert_pending!(offered.poll());
    drop(held);
    assert!(mutex.try_lock().is_err());
    assert_pending!(hand(20, mutex.lock()).poll());
    let stolen = assert_ready!(hand(19, mutex.lock()).poll());
    assert_pending!(offered.poll());
    drop(stolen);
    assert!(offered.is_woken());
    drop(assert_ready!(offered.poll()));
}

#[test]
fn a_cancelled_waiter_passes_the_lock_on() {
    for after_the_offer in [false, true] {
        let mutex = Mutex::new(());
        let mut held = mutex.try_lock().ok();
        let (mut first, mut second) = (hand(10, mutex.lock()), hand(20, mutex.lock()));
        assert_pending!(first.poll());
        assert_pending!(second.poll());
        held.take_if(|_| after_the_offer);
        drop(first);
        drop(held);
        assert!(second.is_woken());
        drop(assert_ready!(second.poll()));
        assert!(mutex.try_lock().is_ok());
    }
}

#[test]
fn a_relocking_task_lets_the_waiter_in_when_it_is_done() {
    simulation(1).run(async {
        let mutex = shared(Mutex::new(0));
        let urgent = job(10, async {
            let first = mutex.lock().await;
            until(1).await;
            drop(first);
            for _ in 0..5 {
                *mutex.lock().await += 1;
            }
            let _kept = mutex.lock().await;
            until(3).await;
        });
        let waiter = job(20, async { assert_eq!(*mutex.lock().await, 5) });
        assert_eq!(ends([urgent, waiter]).await, [3, 3]);
    });
}

#[test]
fn an_aborted_or_panicking_holder_leaves_it_free() {
    simulation(1).run(async {
        let mutex = shared(Mutex::new(0));
        let stuck = job(None, async { (mutex.lock().await, until(99).await) });
        until(1).await;
        stuck.abort();
        let failed = job(None, async {
            let mut value = mutex.lock().await;
            *value = 7;
            blow_up();
        });
        assert!(stuck.await.unwrap_err().is_cancelled() && failed.await.unwrap_err().is_panic());
        assert_eq!(*mutex.try_lock().unwrap(), 7);
    });
}

#[test]
fn guards_narrow_and_keep_the_lock() {
    static PAIR: Mutex<(u8, [u8; 2])> = Mutex::const_new((1, [2, 3]));
    let guard = MutexGuard::try_map(PAIR.blocking_lock(), |_| None::<&mut u8>).unwrap_err();
    assert!(std::ptr::eq(MutexGuard::mutex(&guard), &PAIR));
    let mut last =
        MappedMutexGuard::map(MutexGuard::map(guard, |pair| &mut pair.1[..]), |rest| &mut rest[1]);
    *last += 1;
    assert_eq!(format!("{last} {PAIR:?}"), "4 Mutex { data: <locked> }");
    drop(last);
    assert_eq!(format!("{PAIR:?}"), "Mutex { data: (1, [2, 4]) }");

    let slice: Arc<Mutex<[u8]>> = Arc::new(Mutex::from([5, 6]));
    let first =
        OwnedMutexGuard::map(Arc::clone(&slice).try_lock_owned().unwrap(), |all| &mut all[0]);
    let error: tokio::sync::TryLockError = slice.try_lock().unwrap_err();
    assert_eq!((*first, &*error.to_string()), (5, "operation would block"));
}

#[test]
fn has_the_auto_traits_and_size_of_tokios() {
    // An inherent constant hides the trait's where its bound holds.
    struct Probe<T: ?Sized>(std::marker::PhantomData<T>);
    trait Lacks {
        const SEND: bool = false;
        const SYNC: bool = false;
    }
    impl<T: ?Sized> Lacks for Probe<T> {}
    impl<T: ?Sized + Send> Probe<T> {
        const SEND: bool = true;
    }
    impl<T: ?Sized + Sync> Probe<T> {
        const SYNC: bool = true;
    }
    macro_rules! same {
        ($($name:ident [$($lifetime:lifetime)?]),*) => {$(
            same!(@ $name [$($lifetime,)? Rc<u8>]);
            same!(@ $name [$($lifetime,)? Cell<u8>]);
            same!(@ $name [$($lifetime,)? u8]);
        )*};
        (@ $name:ident [$($parameters:tt)*]) => {
            assert_eq!(
                (Probe::<presync::sync::$name<$($parameters)*>>::SEND, Probe::<presync::sync::$name<$($parameters)*>>::SYNC),
                (Probe::<tokio::sync::$name<$($parameters)*>>::SEND, Probe::<tokio::sync::$name<$($parameters)*>>::SYNC),
                stringify!($name<$($parameters)*>)
            );
        };
    }
    same!(Mutex[], MutexGuard['static], MappedMutexGuard['static], OwnedMutexGuard[], OwnedMappedMutexGuard[]);
    same!(RwLock[], RwLockReadGuard['static], RwLockWriteGuard['static], RwLockMappedWriteGuard['static]);
    same!(OwnedRwLockReadGuard[], OwnedRwLockWriteGuard[], OwnedRwLockMappedWriteGuard[]);
    const { assert!(!Probe::<OwnedMappedMutexGuard<Cell<u8>, u8>>::SYNC) };
    assert!(size_of::<Mutex<()>>() <= size_of::<tokio::sync::Mutex<()>>());
}

#[tokio::test]
async fn spends_tokios_yield_budget_and_refuses_to_block() {
    watchdog();
    let mutex = Mutex::new(());
    let granted = std::iter::repeat_with(|| mutex.lock().now_or_never().map(drop))
        .take(1000)
        .map_while(|done| done)
        .count();
    assert_eq!(granted, 128);
    assert!(mutex.try_lock().is_ok());
    assert!(catch_unwind(AssertUnwindSafe(|| drop(mutex.blocking_lock()))).is_err());
}

#[test]
fn forgotten_guards_requests_and_claims_are_harmless() {
    let mutex = Box::new(Mutex::new(()));
    assert_ready!(
        hand(5, async { std::mem::forget((mutex.lock().await, mutex.claim(LONG))) }).poll()
    );
    let mut waiter = hand(10, mutex.lock());
    assert_pending!(waiter.poll());
    std::mem::forget(waiter);
    let moved = *mutex;
    assert!(moved.try_lock().is_err());
}

#[test]
fn a_time_out_names_the_holder_or_the_claim() {
    simulation(1).run(async {
        let mutex = shared(Mutex::new(()).with_name("state"));
        presync::task::Builder::new().name("owner").deadline(at(50)).spawn(async {
            let held = mutex.lock().await;
            until(10).await;
            drop(held);
            let _claim = mutex.claim(at(12));
            until(40).await;
        });
        until(1).await;
        let error = mutex.lock_timeout(ms(2)).await.unwrap_err();
        assert_eq!((now_ms(), error.holder().unwrap().name()), (3, Some("owner")));
        assert!(
            error.to_string().contains(r#"Mutex "state""#) && error.to_string().contains(file!()),
            "{error}"
        );
        let error = mutex.lock().hold(ms(5)).timeout(ms(10)).await.unwrap_err();
        assert_eq!((error.holder(), error.claimant().unwrap().name()), (None, Some("owner")));
        drop(mutex.lock_timeout(std::time::Duration::MAX).await.unwrap());
        drop(mutex.lock_timeout(ms(0)).await.unwrap());
    });
}

#[tokio::test]
async fn requests_can_be_joined_in_a_spawned_task() {
    use presync::sync::{RwLock, Semaphore};
    watchdog();
    let locks = std::sync::Arc::new((Mutex::new("a"), Mutex::new("b"), RwLock::new("c")));
    let task = tokio::spawn(async move {
        let ((a, b, c), pool) = (&*locks, Semaphore::new(2));
        let _permits = tokio::try_join!(pool.acquire(), pool.acquire()).unwrap();
        drop(futures::future::join_all([a, b].map(|lock| lock.lock())).await);
        drop(tokio::join!(c.write(), a.lock_timeout(LONG)));
        let (a, b, c) = tokio::join!(a.lock(), b.lock().hold(LONG), c.read());
        format!("{a}{b}{c}")
    });
    assert_eq!(task.await.unwrap(), "abc");
}

#[test]
fn a_request_can_be_named_shortened_and_generic_over_its_guard() {
    use presync::sync::{MutexGuard, Request};
    type Locking<'a> = Request<&'a Mutex<u8>, MutexGuard<'a, u8>>;
    fn shorten<'a>(request: Locking<'static>) -> Locking<'a> {
        request
    }
    fn brief<G>(request: Request<&Mutex<u8>, G>) -> Request<&Mutex<u8>, G> {
        request.hold(LONG)
    }
    let request = brief(shorten(shared(Mutex::new(7)).lock()));
    assert_eq!(hand(None, request).poll().map(|guard| *guard), std::task::Poll::Ready(7));
}

/// Polls a request with a waker that panics.
fn poll_with_bad_waker<F: Future>(request: std::pin::Pin<&mut F>) {
    struct Bad;
    impl std::task::Wake for Bad {
        fn wake(self: Arc<Self>) {
            blow_up();
        }
    }
    let waker = Arc::new(Bad).into();
    assert!(request.poll(&mut std::task::Context::from_waker(&waker)).is_pending());
}

#[test]
fn wakers_that_panic_lose_no_other_wake_and_no_permit() {
    use presync::sync::{RwLock, Semaphore};
    fn check<F: Future>(order: Option<u64>, ask: impl Fn() -> F, release: impl FnOnce()) {
        let mut bad = [(); 2].map(|()| Box::pin(ask()));
        bad.iter_mut().for_each(|request| poll_with_bad_waker(request.as_mut()));
        let mut good = [(); 2].map(|()| tokio_test::task::spawn(ask()));
        good.iter_mut().for_each(|request| assert!(request.poll().is_pending()));
        // A deadline takes the lock to the protocol.
        order.inspect(|&order| assert!(hand(order, ask()).poll().is_pending()));
        assert!(catch_unwind(AssertUnwindSafe(release)).is_err());
        assert!(good.iter_mut().all(|request| request.is_woken() && request.poll().is_ready()));
    }
    for order in [None, Some(1)] {
        let (book, pool) = (RwLock::new(()), Semaphore::new(0));
        let writer = book.try_write().unwrap();
        check(order, || book.read(), || drop(writer));
        let writer = book.try_write().unwrap();
        check(order, || book.read(), || drop(writer.downgrade()));
        assert!(book.try_write().is_ok());
        check(order, || pool.acquire(), || pool.add_permits(4));
        let all = pool.try_acquire_many(4).unwrap();
        check(order, || pool.acquire(), || drop(all));
        assert_eq!(pool.forget_permits(9), 4);
        check(order, || pool.acquire(), || pool.close());
    }
}

#[test]
fn a_waker_that_panics_does_not_keep_a_nest_from_hearing_of_a_release() {
    let (a, b) = (Mutex::new(()), presync::sync::RwLock::new(()));
    let writer = b.try_write().unwrap();
    let (mut bad, mut nest) = (Box::pin(b.read()), hand(None, a.lock().then(&b, ms(0))));
    poll_with_bad_waker(bad.as_mut());
    assert_pending!(nest.poll());
    assert!(catch_unwind(AssertUnwindSafe(|| drop(writer))).is_err());
    assert!(nest.is_woken() && nest.poll().is_ready());
}

#[test]
fn a_wait_behind_an_equal_is_counted() {
    let mut simulation = simulation(2);
    simulation.run(async {
        let mutex = shared(Mutex::new(()));
        ends([(); 2].map(|()| job(50, async { (mutex.lock().await, work(4).await).1 }))).await;
        assert_eq!(mutex.stats().waits, 1);
    });
    assert_eq!(simulation.metrics().total.wait.max().as_millis(), 4);
}

//! Locks that no deadline touches, and their passage to the protocol and back.

use std::pin::Pin;

use presync::sync::{Mutex, RwLock, Semaphore};
use presync::{Deadline, with_deadline};
use tokio_test::task::{Spawn, spawn};

use crate::support::*;

type Request<P> = Spawn<Pin<Box<dyn Future<Output = P>>>>;

/// tokio's semaphore is the model. Ours has more seats than some of these have permits, and fewer
/// than others.
#[test]
fn a_semaphore_does_as_tokios_whenever_it_steps_up_and_down() {
    watchdog();
    for seed in 0..600 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (permits, most_asked) = [(1, 1), (3, 3), (9, 2), (70, 1)][seed as usize % 4];
        let (ours, theirs) =
            (shared(Semaphore::new(permits)), shared(tokio::sync::Semaphore::new(permits)));
        let (mut waiting, mut held) = (Vec::<(Request<_>, Request<_>)>::new(), Vec::new());
        for _ in 0..400 {
            let (count, pick) = (rng.u32(1..=most_asked), rng.usize(..1000));
            let mut polled = None;
            match rng.u8(..40) {
                0..14 => {
                    let request = async move { ours.acquire_many(count).await.unwrap() };
                    let request: Pin<Box<dyn Future<Output = _>>> = match rng.bool() {
                        true => Box::pin(with_deadline(Deadline::NEVER, request)),
                        false => Box::pin(request),
                    };
                    let model = async move { theirs.acquire_many(count).await.unwrap() };
                    waiting.push((spawn(request), spawn(Box::pin(model))));
                    polled = Some(waiting.len() - 1);
                }
                14..22 if !waiting.is_empty() => polled = Some(pick % waiting.len()),
                22..24 if !waiting.is_empty() => drop(waiting.remove(pick % waiting.len())),
                24..34 if !held.is_empty() => drop(held.swap_remove(pick % held.len())),
                34 | 35 => match (ours.try_acquire_many(count), theirs.try_acquire_many(count)) {
                    (Ok(ours), Ok(theirs)) => held.push((ours, theirs)),
                    (ours, theirs) => assert_eq!(ours.err(), theirs.err(), "seed {seed}"),
                },
                36 => {
                    (
                        ours.add_permits(pick % 50 / 49 * 40 + 1),
                        theirs.add_permits(pick % 50 / 49 * 40 + 1),
                    )
                        .0
                }
                37 if !held.is_empty() => {
                    let (ours, theirs) = held.swap_remove(pick % held.len());
                    (ours.forget(), theirs.forget()).0
                }
                // These two are the protocol's.
                38 if seed % 3 > 0 => assert_eq!(ours.forget_permits(1), theirs.forget_permits(1)),
                39 if seed % 3 > 0 && held.len() > 1 => {
                    let (ours, theirs) = held.pop().unwrap();
                    (held[0].0.merge(ours), held[0].1.merge(theirs)).0
                }
                _ => {}
            }
            if let Some(at) = polled {
                match (waiting[at].0.poll(), waiting[at].1.poll()) {
                    (std::task::Poll::Ready(ours), std::task::Poll::Ready(theirs)) => {
                        drop(waiting.remove(at));
                        held.push((ours, theirs));
                    }
                    (ours, theirs) => {
                        assert!(ours.is_pending() && theirs.is_pending(), "seed {seed}")
                    }
                }
            }
            assert!(
                waiting.iter().all(|pair| pair.0.is_woken() == pair.1.is_woken()),
                "seed {seed}"
            );
            assert_eq!(ours.available_permits(), theirs.available_permits(), "seed {seed}");
        }
    }
}

#[test]
fn more_offers_than_can_be_published_are_all_taken() {
    let book = RwLock::new(());
    let writing = book.try_write().unwrap();
    let mut readers: Vec<_> = (0..100).map(|_| spawn(book.read())).collect();
    assert!(readers.iter_mut().all(|reader| reader.poll().is_pending()));
    drop(writing);
    assert!(readers.iter_mut().rev().all(|reader| reader.is_woken() && reader.poll().is_ready()));
    assert!(book.try_write().is_ok());
}

#[test]
fn an_urgent_job_takes_a_plain_offer_but_not_what_has_been_taken() {
    for taken in [false, true] {
        let mutex = Mutex::new(());
        let (held, mut plain) = (mutex.try_lock().unwrap(), spawn(mutex.lock()));
        assert!(plain.poll().is_pending());
        drop(held);
        let _guard = taken.then(|| plain.poll());
        assert_eq!(hand(1, mutex.lock()).poll().is_ready(), !taken);
        assert!(taken || plain.poll().is_ready());
    }
}

/// Seven readers: one in the lock's own seat, four in the core's, and two in the plain queue.
#[test]
fn every_kind_of_plain_holder_inherits_at_once() {
    simulation(1).run(async {
        let (book, seen) = (shared(RwLock::new(())), Log::new());
        for _ in 0..7 {
            job(None, async {
                let _reading = book.read().await;
                until(3).await;
                seen.push(Deadline::current());
            });
        }
        ends([job(50, async { (until(2).await, book.write().await) })]).await;
        assert_eq!(seen.entries(), [Some(at(50).into()); 7]);
    });
}

#[test]
fn a_plain_waiter_that_inherits_passes_it_on_and_goes_first() {
    simulation(1).run(async {
        let (mutex, order) = (shared(Mutex::new(())), Log::new());
        let user = |name: char, until_ms: u64| {
            job(None, async move {
                let _held = mutex.lock().await;
                until(until_ms).await;
                order.push((name, Deadline::current().is_some()));
            })
        };
        let [holder, first, second] = [user('h', 5), user('a', 0), user('b', 0)];
        ends([job(50, async { (until(2).await, second.await) }), holder, first]).await;
        assert_eq!(order.entries(), [('h', true), ('b', true), ('a', false)]);
    });
}

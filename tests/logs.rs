//! The application's own events, under per-layer filters. It has the process's subscriber.

mod support;

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use presync::sync::{Mutex, Semaphore};
use presync::{Preemption, spawn_with_deadline, with_deadline};
use support::*;
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::prelude::*;

struct Counter(&'static AtomicU32);

impl<S: tracing::Subscriber> Layer<S> for Counter {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        self.0.fetch_add((event.metadata().target() == "app").into(), SeqCst);
    }
}

#[test]
fn no_layer_loses_an_event_to_a_lock_or_a_job() {
    let levels = [LevelFilter::ERROR, LevelFilter::INFO, LevelFilter::DEBUG, LevelFilter::TRACE];
    let seen = shared(levels.map(|_| AtomicU32::new(0)));
    let layers = seen.iter().zip(levels).map(|(seen, level)| Counter(seen).with_filter(level));
    tracing_subscriber::registry().with(layers.collect::<Vec<_>>()).init();
    let log = || tracing::error!(target: "app", "mine");
    runtime(2, Preemption::Auto).block_on(async {
        let (pool, mutex) = (Semaphore::new(1), Mutex::new(()));
        for _ in 0..10 {
            drop((pool.acquire().await, log(), mutex.lock().await, log()));
            log();
            with_deadline(LONG, async { log() }).await;
            spawn_with_deadline(LONG, async move { log() }).await.unwrap();
            log();
        }
    });
    assert_eq!(seen.each_ref().map(|seen| seen.load(SeqCst)), [60; 4]);
}

//! The cost of one operation as the queues grow.

use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use fastrand::Rng;
use presync::sync::Mutex;
use presync::sync::topic::{Chain, Subscriber, Topic, fuse};
use presync::{Preemption, with_deadline};

use crate::{markdown, percentile};

const HOUR: Duration = Duration::from_secs(3600);

fn some_time(rng: &mut Rng) -> Duration {
    HOUR + Duration::from_micros(rng.u64(..1_000_000_000))
}

fn runtime() -> presync::Runtime {
    // A background task marks the end of the jobs, and so must not go ahead of any.
    let builder = presync::Builder::new().background_share(0.0);
    builder.worker_threads(1).preemption(Preemption::Off).build().unwrap()
}

/// Polls each once, and then drops them in random order.
fn wait_and_cancel<F: Future>(futures: impl Iterator<Item = F>, rng: &mut Rng) -> Duration {
    let mut futures: Vec<Pin<Box<F>>> = futures.map(Box::pin).collect();
    let began = Instant::now();
    for future in &mut futures {
        assert!(poll(future.as_mut()).is_none());
    }
    rng.shuffle(&mut futures);
    drop(futures);
    began.elapsed()
}

fn poll<F: Future>(future: Pin<&mut F>) -> Option<F::Output> {
    match future.poll(&mut Context::from_waker(Waker::noop())) {
        std::task::Poll::Ready(output) => Some(output),
        std::task::Poll::Pending => None,
    }
}

fn tasks(count: usize, rng: &mut Rng) -> Duration {
    let (runtime, deadlines) = (runtime(), (0..count).map(|_| some_time(rng)).collect::<Vec<_>>());
    // The one worker spawns them all before it can run any.
    let spawner = runtime.spawn(async {
        let began = Instant::now();
        deadlines.into_iter().for_each(|when| drop(presync::spawn_with_deadline(when, async {})));
        presync::yield_now().await;
        began.elapsed()
    });
    runtime.block_on(spawner).unwrap()
}

fn timers(count: usize, rng: &mut Rng) -> Duration {
    let sleeps: Vec<Duration> = (0..count).map(|_| some_time(rng)).collect();
    wait_and_cancel(sleeps.into_iter().map(presync::time::sleep), rng)
}

fn waiters(count: usize, rng: &mut Rng) -> Duration {
    let (mutex, deadlines) =
        (Mutex::new(()), (0..count).map(|_| some_time(rng)).collect::<Vec<_>>());
    let _held = mutex.try_lock().unwrap();
    wait_and_cancel(deadlines.into_iter().map(|when| with_deadline(when, mutex.lock())), rng)
}

/// Each waiter is refused a free lock, and then a short request goes past them all.
fn refused(count: usize, rng: &mut Rng) -> Duration {
    let mutex = Mutex::new(()).with_patience(Duration::MAX);
    let _claim =
        poll(std::pin::pin!(with_deadline(HOUR / 2, async { mutex.claim(HOUR / 4) }))).unwrap();
    let requests: Vec<_> = (0..count).map(|_| (some_time(rng), some_time(rng))).collect();
    let mutex = &mutex;
    let request = |(when, hold)| async move {
        let mut long = std::pin::pin!(with_deadline(when, mutex.lock().hold(hold).tolerance(HOUR)));
        assert!(poll(long.as_mut()).is_none() && mutex.try_lock().is_ok());
        std::future::pending::<()>().await;
    };
    wait_and_cancel(requests.into_iter().map(request), rng)
}

fn subscribers(count: usize, rng: &mut Rng) -> Duration {
    let (topic, began) = (Topic::<()>::new("topic"), Instant::now());
    let mut all: Vec<Subscriber<()>> = (0..count).map(|_| topic.subscribe(1)).collect();
    rng.shuffle(&mut all);
    drop(all);
    began.elapsed()
}

/// The messages come in random order, and the fusion is polled whenever it is woken.
fn fused(count: usize, rng: &mut Rng) -> Duration {
    let mut sources: Vec<(Topic<()>, Chain)> =
        (0..count).map(|_| (Topic::new("topic"), Chain::new("chain", some_time(rng)))).collect();
    let mut inputs: Vec<Subscriber<()>> = sources.iter().map(|it| it.0.subscribe(1)).collect();
    rng.shuffle(&mut sources);
    let began = Instant::now();
    let fusion = async { fuse(&mut inputs[..]).await.is_some() };
    let mut fusion = tokio_test::task::spawn(with_deadline(HOUR, fusion));
    let mut polled = fusion.poll();
    for (topic, chain) in &sources {
        topic.start(chain, began, ()).unwrap();
        polled = if fusion.is_woken() { fusion.poll() } else { polled };
    }
    assert_eq!(polled, std::task::Poll::Ready(true));
    began.elapsed()
}

pub fn table() -> String {
    type Work = (&'static str, fn(usize, &mut Rng) -> Duration, usize);
    let work: [Work; 6] = [
        ("spawn and run a queued task", tasks, 1_000_000),
        ("set and cancel a timer", timers, 1_000_000),
        ("wait for a lock and cancel", waiters, 100_000),
        ("be refused by a claim, passed, and cancel", refused, 100_000),
        ("subscribe to a topic and leave", subscribers, 100_000),
        ("start a chain and be fused", fused, 100_000),
    ];
    let rows = work.map(|(name, run, most)| {
        let cells = [1_000, 10_000, 100_000, 1_000_000].map(|count| {
            let times: Vec<u128> = (0..3)
                .filter(|_| count <= most)
                .map(|seed| run(count, &mut Rng::with_seed(seed)).as_nanos() / count as u128)
                .collect();
            if times.is_empty() { "-".into() } else { percentile(&times, 50).to_string() }
        });
        format!("{name} | {}", cells.join(" | "))
    });
    markdown("ns to, among | 1,000 | 10,000 | 100,000 | 1,000,000", rows)
}

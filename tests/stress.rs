//! Everything at once, on real threads. Seeds fix what is asked for, not how threads interleave.
//!
//! `PRESYNC_STRESS_SECONDS` (default 3) and `PRESYNC_STRESS_WORKERS` (default 4) scale it.

mod support;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use fastrand::Rng;
use presync::sync::{Mutex, RwLock, Semaphore, deadline_channel};
use presync::task::{Builder, MissPolicy};
use presync::time::{sleep, timeout};
use presync::{Deadline, Handle, JoinHandle, Periodic, Preemption, Runtime, with_deadline};
use support::{Bomb, blow_up, eventually, say};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const PERMITS: i64 = 3;
/// What a writer counts as, among readers.
const WRITER: i64 = 1 << 20;

/// Values made and not yet dropped. A second drop would take it below zero.
static LIVE: AtomicI64 = AtomicI64::new(0);
/// Set instead of panicking, which the runtime would catch.
static BROKEN: AtomicBool = AtomicBool::new(false);
/// The runtime has real-time priorities.
static REAL_TIME: AtomicBool = AtomicBool::new(false);

fn check(holds: bool, what: &str) {
    if !holds && !BROKEN.swap(true, SeqCst) {
        say(what);
    }
}

/// Adds to a count for as long as it lives.
struct Inside<'a>(&'a AtomicI64, i64);

impl<'a> Inside<'a> {
    fn new(count: &'a AtomicI64, weight: i64, most: i64) -> Self {
        check(count.fetch_add(weight, SeqCst) + weight <= most, "too many holders");
        Self(count, weight)
    }
}

impl Drop for Inside<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, SeqCst);
    }
}

type Value = Inside<'static>;

fn value() -> Value {
    Inside::new(&LIVE, 1, i64::MAX)
}

struct World {
    /// The last is never claimed, so it keeps its fast paths.
    mutexes: [(Arc<Mutex<Value>>, AtomicI64); 4],
    book: (RwLock<()>, AtomicI64),
    pool: (Semaphore, AtomicI64),
    actor: deadline_channel::Sender<Value>,
    /// Locks that the runtime cannot see, held by polls that it moves or pauses.
    hidden: (std::sync::Mutex<Vec<Value>>, AtomicBool),
}

fn micros(rng: &mut Rng) -> Duration {
    Duration::from_micros(rng.u64(..2000))
}

fn deadline(rng: &mut Rng) -> Deadline {
    rng.bool().then(|| Deadline::from(5 * micros(rng))).into()
}

fn compute(time: Duration) {
    let began = Instant::now();
    support::spin_until(|| began.elapsed() >= time);
}

/// What makes the scheduler move or pause a poll, replace its thread, or poll on an IO thread.
async fn misbehave(world: &World, rng: &mut Rng) {
    let (time, (mutex, spin_lock)) = (micros(rng), &world.hidden);
    match rng.u8(..11) {
        0 => compute(time),
        1 => {
            let mut values = mutex.lock().unwrap();
            values.push(value());
            compute(time / 2);
            values.clear();
        }
        2 => {
            while spin_lock.swap(true, SeqCst) {
                // A real-time thread that spun would keep the holder off its core for good.
                if REAL_TIME.load(SeqCst) {
                    std::thread::sleep(Duration::from_micros(50));
                }
            }
            compute(time / 4);
            spin_lock.store(false, SeqCst);
        }
        3 => std::thread::sleep(3 * time),
        4 => presync::task::block_in_place(|| std::thread::sleep(time)),
        5 => drop(tokio::spawn(async move { compute(time) }).await),
        6 => {
            let phases = move || (compute(4 * time), std::thread::sleep(time), compute(4 * time));
            drop(presync::task::spawn_blocking(phases).await);
        }
        7 => presync::task::block_in_place(|| {
            let _values = mutex.lock().unwrap();
            compute(time);
        }),
        8 => {
            let (runtime, (done, is_done)) = (Handle::current(), tokio::sync::oneshot::channel());
            std::thread::spawn(move || {
                runtime.register_background_thread();
                compute(2 * time);
                drop(done.send(value()));
            });
            drop(is_done.await);
        }
        _ => {
            // As on tokio, shutdown does not keep sockets for a poll that has been in `block_in_place`.
            let Ok((mut near, mut far)) = tokio::net::UnixStream::pair() else { return };
            let echo = async move {
                while let Ok(byte) = far.read_u8().await {
                    drop(far.write_u8(byte).await);
                }
            };
            drop(presync::spawn_with_deadline(deadline(rng), echo));
            for byte in 0..rng.u8(..20) {
                let echoed = (near.write_u8(byte).await, near.read_u8().await).1;
                check(echoed.is_err() || echoed.is_ok_and(|echoed| echoed == byte), "a wrong echo");
            }
        }
    }
}

async fn dawdle(rng: &mut Rng) {
    match rng.u8(..40) {
        0 => sleep(micros(rng) / 8).await,
        1 => std::thread::sleep(micros(rng) / 8),
        2 if rng.u8(..8) == 0 => blow_up(),
        3..12 => presync::yield_now().await,
        _ => presync::checkpoint().await,
    }
}

async fn act(world: &Arc<World>, rng: &mut Rng) {
    let first = rng.usize(..3);
    let [(outer, in_outer), (inner, in_inner), (plain, in_plain)] =
        [first, (first + rng.usize(1..3)) % 3, 3].map(|at| &world.mutexes[at]);
    match rng.u8(..11) {
        0 | 1 => {
            for _ in 0..rng.u8(1..20) {
                let _guard = plain.lock().await;
                let _inside = Inside::new(in_plain, 1, 1);
                dawdle(rng).await;
            }
        }
        2 => {
            let _claim = rng.bool().then(|| outer.claim(micros(rng)));
            let _outer = outer.lock().hold(micros(rng)).then(inner, micros(rng)).await;
            let _inside = Inside::new(in_outer, 1, 1);
            dawdle(rng).await;
            let _inner = inner.lock().await;
            drop(Inside::new(in_inner, 1, 1));
        }
        3 => {
            let guard = Arc::clone(if rng.bool() { plain } else { outer }).lock_owned().await;
            drop(presync::spawn_with_deadline(deadline(rng), async { drop(guard) }));
        }
        4 => {
            let _reading = world.book.0.read().await;
            let _inside = Inside::new(&world.book.1, 1, WRITER - 1);
            dawdle(rng).await;
        }
        5 => {
            let writing = world.book.0.write().await;
            drop(Inside::new(&world.book.1, WRITER, WRITER));
            let _reading = writing.downgrade();
            dawdle(rng).await;
        }
        6 => {
            let count = rng.u32(1..=PERMITS as u32);
            let _claim = rng.bool().then(|| world.pool.0.claim(micros(rng)));
            let _permits = world.pool.0.acquire_many(count).await;
            let _inside = Inside::new(&world.pool.1, count.into(), PERMITS);
            dawdle(rng).await;
        }
        7 => drop(world.actor.send(value()).await),
        8 => {
            let mut parked = Box::pin(plain.lock());
            drop(futures::poll!(&mut parked));
            drop(plain.try_lock().map(|_guard| drop(Inside::new(in_plain, 1, 1))));
            drop(plain.lock().await);
        }
        9 => misbehave(world, rng).await,
        _ => {
            let cycle = Periodic::new(micros(rng) / 4 + Duration::from_nanos(1))
                .budget(Duration::from_micros(20));
            let mut cycle = cycle.claim(outer, micros(rng));
            with_deadline(Deadline::NEVER, async move {
                drop((cycle.next().await, cycle.next().await, outer.lock().await))
            })
            .await;
        }
    }
}

fn spawn(world: Arc<World>, seed: u64, depth: u8) -> JoinHandle<Value> {
    let mut rng = Rng::with_seed(seed);
    let policy =
        [MissPolicy::Continue, MissPolicy::Continue, MissPolicy::Background, MissPolicy::Cancel]
            [rng.usize(..4)];
    let (builder, kept) = (
        Builder::new().deadline(deadline(&mut rng)).on_miss(policy),
        (value(), (rng.u8(..20) == 0).then(|| Bomb)),
    );
    builder.spawn(async move {
        let kept = kept;
        for _ in 0..rng.u8(1..6) {
            let (limit, scope, mut other) = (micros(&mut rng), deadline(&mut rng), rng.fork());
            match rng.u8(..8) {
                0 => drop(timeout(limit, act(&world, &mut rng)).await),
                1 => with_deadline(scope, act(&world, &mut rng)).await,
                2 => drop(tokio::join!(act(&world, &mut rng), act(&world, &mut other))),
                3 if depth < 2 => drop(spawn(Arc::clone(&world), rng.u64(..), depth + 1).await),
                _ => act(&world, &mut rng).await,
            }
        }
        // First, for rustc leaks a return value if a local's destructor panics.
        drop(kept.1);
        kept.0
    })
}

/// Lives through it all, sharing every lock, and must end with no deadline.
async fn witness(world: Arc<World>, stop: Arc<AtomicBool>) {
    while !stop.load(SeqCst) {
        for (mutex, _) in &world.mutexes {
            drop((mutex.lock().await, presync::yield_now().await));
        }
        drop((world.book.0.read().await, sleep(Duration::from_micros(100)).await));
        drop((world.pool.0.acquire().await, presync::yield_now().await));
    }
    check(Deadline::current().is_none(), "inheritance left behind");
}

async fn round(rng: &mut Rng, cut_short: bool) {
    let (actor, mut inbox) = deadline_channel(4);
    let mutexes = [(); 4].map(|()| {
        (Arc::new(Mutex::new(value()).with_patience(Duration::from_millis(2))), AtomicI64::new(0))
    });
    let world = Arc::new(World {
        mutexes,
        book: Default::default(),
        pool: (Semaphore::new(PERMITS as usize), 0.into()),
        actor,
        hidden: Default::default(),
    });
    let stop = Arc::new(AtomicBool::new(false));
    let witness = presync::spawn(witness(Arc::clone(&world), Arc::clone(&stop)));
    let actor = presync::spawn(async move {
        while inbox.recv().await.is_some() {}
        check(Deadline::current().is_none(), "the actor kept a deadline");
    });
    let tasks: Vec<_> = (0..200).map(|_| spawn(Arc::clone(&world), rng.u64(..), 0)).collect();
    sleep(micros(rng)).await;
    tasks.iter().filter(|_| rng.u8(..8) == 0).for_each(JoinHandle::abort);
    if cut_short {
        return;
    }
    for result in futures::future::join_all(tasks).await {
        let panic = result.err().and_then(|error| error.try_into_panic().ok());
        check(
            panic.is_none_or(|panic| panic.downcast_ref() == Some(&"boom")),
            "an unplanned panic",
        );
    }
    // A task that is awaited inherits, but this one has no deadline to lend.
    stop.store(true, SeqCst);
    drop(world);
    futures::future::try_join(witness, actor).await.unwrap();
}

/// A registered thread that computes, allocates and naps, and outlives the runtime.
fn bystander(runtime: &Handle, mut rng: Rng, stop: &AtomicBool) {
    runtime.register_background_thread();
    while !stop.load(SeqCst) {
        let _values = Vec::from_iter((0..rng.usize(..200)).map(|_| value()));
        compute(micros(&mut rng));
        std::thread::sleep(micros(&mut rng));
    }
}

/// The seeds take turns at these, with and without pauses.
const MODES: [(Preemption, bool); 4] = [
    (Preemption::Auto, false),
    (Preemption::Auto, true),
    (Preemption::Off, false),
    (Preemption::RealTime, false),
];

/// `None` if the mode needs a privilege that the process lacks.
fn runtime(seed: u64, workers: usize) -> Option<Runtime> {
    support::watchdog();
    let (preemption, pauses) = MODES[seed as usize % MODES.len()];
    REAL_TIME.store(preemption == Preemption::RealTime, SeqCst);
    let builder = presync::Builder::new().worker_threads(workers);
    match builder.preemption(preemption).pause_by_signal(pauses).build() {
        Err(_) if preemption == Preemption::RealTime => {
            if seed < MODES.len() as u64 {
                say("SKIPPED: no real-time privilege");
            }
            None
        }
        runtime => Some(runtime.unwrap()),
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

fn resident() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    status
        .lines()
        .filter(|line| line.starts_with("VmRSS"))
        .flat_map(str::split_whitespace)
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn exclusion_holds_and_everything_ends_and_is_dropped_once() {
    let (length, workers) = (
        Duration::from_secs(setting("PRESYNC_STRESS_SECONDS", 3)),
        setting("PRESYNC_STRESS_WORKERS", 4),
    );
    let (began, mut seed, mut minutes) = (Instant::now(), 0, 1);
    while began.elapsed() < length || seed < MODES.len() as u64 {
        // A thread for each runtime, so that each has a time-out of its own.
        let life = std::thread::Builder::new().name(format!("seed {seed}")).spawn(move || {
            let Some(runtime) = runtime(seed, workers as usize) else { return };
            let (rng, stop) = (&mut Rng::with_seed(seed), Arc::new(AtomicBool::new(false)));
            let (handle, own, stopped) = (runtime.handle().clone(), rng.fork(), Arc::clone(&stop));
            let bystander = std::thread::spawn(move || bystander(&handle, own, &stopped));
            for cut_short in [false, false, false, true] {
                runtime.block_on(round(rng, cut_short));
            }
            drop(runtime);
            stop.store(true, SeqCst);
            bystander.join().unwrap();
            eventually(|| LIVE.load(SeqCst) <= 0);
        });
        life.unwrap().join().unwrap();
        assert!(LIVE.load(SeqCst) == 0 && !BROKEN.load(SeqCst), "seed {seed}");
        seed += 1;
        if began.elapsed().as_secs() >= 60 * minutes {
            say(&format!("{minutes} min, {seed} runtimes, {}", resident()));
            minutes += 1;
        }
    }
}

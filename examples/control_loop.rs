//! A control loop on tokio and on presync, for ten seconds in all.
//!
//! Every 10 ms the controller must update shared state within 3 ms. A logger keeps that state
//! locked for 6 ms at a time, and telemetry reads it for a client on a loopback socket. The second
//! round adds background tasks that compute for 4 ms without yielding, and gives the controller
//! 2 ms of work in all.
//!
//! With the `timeline` feature, `-- --trace FILE` runs only presync's first round, and records it.

#[path = "support/compute.rs"]
mod compute;

use std::io::{BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::ops::DerefMut;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::{Duration, Instant};

use presync::time::Missed;
use presync::{Distribution, Periodic};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use compute::compute;

const WORKERS: usize = 2;
const PERIODS: u32 = 250;
const PERIOD: Duration = Duration::from_millis(10);
const DEADLINE: Duration = Duration::from_millis(3);
const CONTROL_WORK: Duration = Duration::from_micros(300);
/// The logger formats a record and then waits for a device, all under the lock.
const LOG_WORK: Duration = Duration::from_micros(500);
const LOG_HOLD: Duration = Duration::from_millis(6);
/// The rest of the controller's work in the second round, which needs no lock.
const PLANNING: Duration = Duration::from_micros(1700);
const HEAVY_TASKS: usize = 2;
const HEAVY_POLL: Duration = Duration::from_millis(4);
const COLUMNS: &str =
    "runtime  misses  p50 ms  p99 ms  max ms  logs per period telemetry heavy polls";

#[derive(Default)]
struct Plant {
    position: f64,
    speed: f64,
}

/// All that differs between the two runs.
trait Platform: 'static {
    const NAME: &str;
    type Mutex: Send + Sync;

    fn block_on<T>(main: impl Future<Output = T>) -> T;
    fn new_plant() -> Self::Mutex;
    fn spawn<T: Send + 'static>(
        name: &'static str,
        task: impl Future<Output = T> + Send + 'static,
    ) -> impl Future<Output = T>;
    fn lock(
        plant: &Self::Mutex,
        hold: Duration,
    ) -> impl Future<Output = impl DerefMut<Target = Plant> + Send> + Send;
    fn sleep_until(instant: Instant) -> impl Future<Output = ()> + Send;
    fn yield_now() -> impl Future<Output = ()> + Send;
    /// Spawns the controller, which gives the time from each release to the end of its step.
    fn control(plant: Arc<Self::Mutex>, planning: Duration) -> impl Future<Output = Vec<Duration>>;
}

struct Presync;

impl Platform for Presync {
    const NAME: &str = "presync";
    type Mutex = presync::sync::Mutex<Plant>;

    fn block_on<T>(main: impl Future<Output = T>) -> T {
        presync::Builder::new().worker_threads(WORKERS).build().unwrap().block_on(main)
    }
    fn new_plant() -> Self::Mutex {
        Self::Mutex::default().with_name("plant")
    }
    fn spawn<T: Send + 'static>(
        name: &'static str,
        task: impl Future<Output = T> + Send + 'static,
    ) -> impl Future<Output = T> {
        let task = presync::task::Builder::new().name(name).spawn(task);
        async { task.await.unwrap() }
    }
    fn lock(
        plant: &Self::Mutex,
        hold: Duration,
    ) -> impl Future<Output = impl DerefMut<Target = Plant> + Send> + Send {
        plant.lock().hold(hold)
    }
    fn sleep_until(instant: Instant) -> impl Future<Output = ()> + Send {
        presync::time::sleep_until(instant)
    }
    fn yield_now() -> impl Future<Output = ()> + Send {
        presync::yield_now()
    }
    fn control(plant: Arc<Self::Mutex>, planning: Duration) -> impl Future<Output = Vec<Duration>> {
        let cycle = Periodic::new(PERIOD)
            .deadline(DEADLINE)
            .claim(&plant, Duration::from_millis(1))
            // As tokio's interval does, so that both run every period.
            .missed(Missed::Burst);
        let named = presync::task::Builder::new().name("control");
        let task = named.spawn_periodic(cycle, async move |mut cycle| {
            let mut responses = Vec::new();
            for _ in 0..PERIODS {
                let release = cycle.next().await;
                plant.lock().await.step();
                compute(planning);
                responses.push(release.at.elapsed());
            }
            responses
        });
        async { task.await.unwrap() }
    }
}

struct Tokio;

impl Platform for Tokio {
    const NAME: &str = "tokio";
    type Mutex = tokio::sync::Mutex<Plant>;

    fn block_on<T>(main: impl Future<Output = T>) -> T {
        tokio::runtime::Builder::new_multi_thread()
            .worker_threads(WORKERS)
            .enable_all()
            .build()
            .unwrap()
            .block_on(main)
    }
    fn new_plant() -> Self::Mutex {
        Self::Mutex::default()
    }
    fn spawn<T: Send + 'static>(
        _: &'static str,
        task: impl Future<Output = T> + Send + 'static,
    ) -> impl Future<Output = T> {
        let task = tokio::spawn(task);
        async { task.await.unwrap() }
    }
    fn lock(
        plant: &Self::Mutex,
        _: Duration,
    ) -> impl Future<Output = impl DerefMut<Target = Plant> + Send> + Send {
        plant.lock()
    }
    fn sleep_until(instant: Instant) -> impl Future<Output = ()> + Send {
        // tokio's timers end a millisecond late on average, which would lengthen its logger's hold.
        tokio::time::sleep_until((instant - Duration::from_millis(1)).into())
    }
    fn yield_now() -> impl Future<Output = ()> + Send {
        tokio::task::yield_now()
    }
    fn control(plant: Arc<Self::Mutex>, planning: Duration) -> impl Future<Output = Vec<Duration>> {
        Self::spawn("control", async move {
            let mut cycle = tokio::time::interval(PERIOD);
            let mut responses = Vec::new();
            for _ in 0..PERIODS {
                let release = cycle.tick().await;
                plant.lock().await.step();
                compute(planning);
                responses.push(release.elapsed());
            }
            responses
        })
    }
}

impl Plant {
    fn step(&mut self) {
        self.speed += 0.1 * (1.0 - self.position) - 0.2 * self.speed;
        self.position += self.speed;
        compute(CONTROL_WORK);
    }
}

#[derive(Default)]
struct Done {
    logs: AtomicU32,
    replies: AtomicU32,
    heavy_polls: AtomicU32,
}

async fn log<P: Platform>(plant: Arc<P::Mutex>, done: Arc<Done>) {
    loop {
        // A declared hold needs a margin, for the timer and the wake-up.
        let _plant = P::lock(&plant, LOG_HOLD + Duration::from_millis(1)).await;
        let written = Instant::now() + LOG_HOLD;
        compute(LOG_WORK);
        P::sleep_until(written).await;
        done.logs.fetch_add(1, Relaxed);
    }
}

async fn serve<P: Platform>(listener: TcpListener, plant: Arc<P::Mutex>) -> std::io::Result<()> {
    let (mut socket, _) = listener.accept().await?;
    loop {
        socket.read_u8().await?;
        let position = P::lock(&plant, Duration::from_micros(250)).await.position;
        socket.write_all(format!("{position}\n").as_bytes()).await?;
    }
}

/// Asks for the position until the server goes away.
fn watch(server: SocketAddr, done: &Done) -> std::io::Result<()> {
    let mut socket = BufReader::new(std::net::TcpStream::connect(server)?);
    loop {
        socket.get_mut().write_all(b"?")?;
        if socket.read_line(&mut String::new())? == 0 {
            return Ok(());
        }
        done.replies.fetch_add(1, Relaxed);
        std::thread::sleep(2 * PERIOD);
    }
}

async fn crunch<P: Platform>(done: Arc<Done>) {
    loop {
        compute(HEAVY_POLL);
        done.heavy_polls.fetch_add(1, Relaxed);
        P::yield_now().await;
    }
}

/// Prints one row of the table.
fn run<P: Platform>(heavy_tasks: usize, planning: Duration) {
    let (plant, done) = (Arc::new(P::new_plant()), Arc::new(Done::default()));
    let responses = P::block_on(async {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, watched) = (listener.local_addr().unwrap(), Arc::clone(&done));
        std::thread::spawn(move || watch(address, &watched));
        let control = P::control(Arc::clone(&plant), planning);
        drop(P::spawn("telemetry", serve::<P>(listener, Arc::clone(&plant))));
        drop(P::spawn("logger", log::<P>(plant, Arc::clone(&done))));
        (0..heavy_tasks).for_each(|_| drop(P::spawn("crunch", crunch::<P>(Arc::clone(&done)))));
        control.await
    });
    let mut spread = Distribution::default();
    responses.iter().for_each(|&response| spread.record(response));
    let misses = responses.iter().filter(|&&response| response > DEADLINE).count();
    let [p50, p99, max] =
        [50.0, 99.0, 100.0].map(|percent| spread.percentile(percent).as_secs_f64() * 1e3);
    let [logs, replies, heavy_polls] =
        [&done.logs, &done.replies, &done.heavy_polls].map(|count| count.load(Relaxed));
    println!(
        "{:<8} {misses:>6} {p50:>7.2} {p99:>7.2} {max:>7.2} {logs:>5} {:>10} {replies:>9} {heavy_polls:>11}",
        P::NAME,
        format!("{}%", logs * 100 / PERIODS),
    );
}

#[cfg(feature = "timeline")]
fn record(path: &str) -> std::io::Result<()> {
    let timeline = presync::timeline::init(path)?;
    println!("{COLUMNS}");
    run::<Presync>(0, Duration::ZERO);
    timeline.finish().map(drop)
}

#[cfg(not(feature = "timeline"))]
fn record(_: &str) -> std::io::Result<()> {
    Err(std::io::Error::other("--trace needs `--features timeline`"))
}

fn main() {
    let mut arguments = std::env::args().skip_while(|argument| argument != "--trace");
    if arguments.next().is_some() {
        let path = arguments.next().ok_or_else(|| std::io::Error::other("--trace needs a file"));
        if let Err(error) = path.and_then(|path| record(&path)) {
            eprintln!("{error}");
            std::process::exit(2);
        }
        return;
    }
    println!(
        "{PERIODS} periods of {PERIOD:?}, each due in {DEADLINE:?}, on {WORKERS} workers. One log fits each gap."
    );
    for (title, heavy_tasks, planning) in [
        ("Sharing a lock", 0, Duration::ZERO),
        ("Sharing a lock, with 2 ms of work, beside CPU-heavy polls", HEAVY_TASKS, PLANNING),
    ] {
        println!("\n{title}\n{COLUMNS}");
        run::<Tokio>(heavy_tasks, planning);
        run::<Presync>(heavy_tasks, planning);
    }
}

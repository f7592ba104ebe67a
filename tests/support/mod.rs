//! What the test binaries share. Each helper that starts something also starts the time-out.
#![allow(dead_code, reason = "each binary uses a part")]

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use presync::sim::{self, Simulation};
use presync::{Builder, Deadline, JoinHandle, Preemption, Runtime, with_deadline};

/// Longer than any test takes, so that nothing due by then is ever late.
pub const LONG: Duration = Duration::from_secs(1000);

/// Ends the process if the calling test is still running after two minutes.
pub fn watchdog() {
    thread_local!(static RUNNING: mpsc::Sender<()> = {
        let (running, ended) = mpsc::channel();
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        std::thread::spawn(move || {
            if ended.recv_timeout(Duration::from_secs(120)) == Err(mpsc::RecvTimeoutError::Timeout) {
                say(&format!("{test} timed out"));
                std::process::exit(1);
            }
        });
        running
    });
    RUNNING.with(|_| ());
}

/// Prints past the test harness's capture.
pub fn say(message: &str) {
    std::io::Write::write_all(&mut std::io::stderr(), format!("{message}\n").as_bytes()).unwrap();
}

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn us(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

pub fn simulation(processors: usize) -> Simulation {
    watchdog();
    Simulation::new(processors)
}

/// The instant this many virtual milliseconds after the start.
pub fn at(millis: u64) -> Instant {
    presync::time::now() - sim::elapsed() + ms(millis)
}

pub fn now_ms() -> u64 {
    sim::elapsed().as_millis() as u64
}

pub async fn work(millis: u64) {
    sim::work(ms(millis)).await;
}

pub async fn until(millis: u64) {
    presync::time::sleep_until(at(millis)).await;
}

/// A simulated task, due at `due` ms or else background, that gives the time at which it ends.
#[track_caller]
pub fn job(
    due: impl Into<Option<u64>>,
    body: impl Future<Output: Send> + Send + 'static,
) -> JoinHandle<u64> {
    presync::spawn_with_deadline(due.into().map(|due| Deadline::from(at(due))), async {
        body.await;
        now_ms()
    })
}

/// When each of the jobs ends.
pub async fn ends<const N: usize>(jobs: [JoinHandle<u64>; N]) -> Vec<u64> {
    futures::future::try_join_all(jobs).await.unwrap()
}

/// A value for the tasks of one test to share by copy.
pub fn shared<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// A deadline far off. Lower numbers are more urgent, and equal ones equal.
pub fn due(order: u64) -> Deadline {
    static FIRST: std::sync::LazyLock<Instant> = std::sync::LazyLock::new(|| Instant::now() + LONG);
    Deadline::from(*FIRST + ms(order))
}

/// A future to poll by hand, as a job of its own.
pub fn hand<F: Future>(
    order: impl Into<Option<u64>>,
    future: F,
) -> tokio_test::task::Spawn<presync::WithDeadline<F>> {
    watchdog();
    tokio_test::task::spawn(with_deadline(order.into().map(due), future))
}

/// Tests keep jobs with far deadlines running, and expect background tasks to wait for them.
pub fn strict() -> Builder {
    watchdog();
    Builder::new().background_share(0.0)
}

pub fn runtime(workers: usize, preemption: Preemption) -> Runtime {
    strict().worker_threads(workers).preemption(preemption).build().unwrap()
}

/// The first cores that the tests may use.
#[cfg(target_os = "linux")]
pub fn cores(count: usize) -> Vec<usize> {
    let allowed = rustix::thread::sched_getaffinity(None).unwrap();
    (0..rustix::thread::CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).take(count).collect()
}

/// A runtime with a worker on each of them.
#[cfg(target_os = "linux")]
pub fn on_cores(count: usize) -> Builder {
    strict().pin_to_cpus(cores(count))
}

/// A poll that uses its core until this is dropped.
pub struct Computing {
    stop: Arc<AtomicBool>,
    /// Where `/proc` has its thread.
    folder: std::path::PathBuf,
}

impl Computing {
    /// It makes no call that sleeps, so it does only while it is paused.
    pub fn is_paused(&self) -> bool {
        std::fs::read_to_string(self.folder.join("status")).unwrap().contains("State:\tS")
    }

    /// The core that it is on, or waits for.
    pub fn core(&self) -> usize {
        let stat = std::fs::read_to_string(self.folder.join("stat")).unwrap();
        stat.rsplit_once(") ").unwrap().1.split(' ').nth(36).unwrap().parse().unwrap()
    }
}

impl Drop for Computing {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
    }
}

/// Returns once that poll has begun.
#[track_caller]
pub fn compute(runtime: &Runtime, when: Deadline) -> Computing {
    compute_with(runtime, when, || ())
}

/// As `compute`, keeping what `prepare` returns meanwhile.
#[track_caller]
pub fn compute_with<T: 'static>(
    runtime: &Runtime,
    when: Deadline,
    prepare: impl FnOnce() -> T + Send + 'static,
) -> Computing {
    let (poll, begun) = computation(prepare);
    runtime.spawn_with_deadline(when, async { poll() });
    begun()
}

/// What such a poll does, and what waits for it to begin.
pub fn computation<T>(
    prepare: impl FnOnce() -> T + Send,
) -> (impl FnOnce() + Send, impl FnOnce() -> Computing) {
    let ((began, has_begun), stop) = (mpsc::channel(), Arc::new(AtomicBool::new(false)));
    let stopped = Arc::clone(&stop);
    let poll = move || {
        let _kept = prepare();
        began.send(std::fs::canonicalize("/proc/thread-self").unwrap_or_default()).unwrap();
        spin_until(|| stopped.load(SeqCst));
    };
    (poll, move || Computing { stop, folder: has_begun.recv().unwrap() })
}

/// Waits without sleeping, so that the poll keeps its place.
pub fn spin_until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        std::hint::spin_loop();
    }
}

pub fn spin_for(time: Duration) {
    let began = Instant::now();
    spin_until(|| began.elapsed() >= time);
}

/// Keeps a thread asleep inside a poll until the result is dropped. Returns once that poll has begun.
#[track_caller]
pub fn occupy(runtime: &Runtime, when: Deadline) -> mpsc::Sender<()> {
    let ((began, has_begun), (gate, opened)) = (mpsc::channel(), mpsc::channel());
    runtime.spawn_with_deadline(when, async move {
        began.send(()).unwrap();
        let _ = opened.recv();
    });
    has_begun.recv().unwrap();
    gate
}

/// Waits for something that another thread is about to bring about.
pub fn eventually(mut condition: impl FnMut() -> bool) {
    watchdog();
    while !condition() {
        std::thread::sleep(ms(1));
    }
}

/// What happened, in order.
#[derive(Debug)]
pub struct Log<T>(Mutex<Vec<T>>);

impl<T: Clone> Log<T> {
    pub fn new() -> &'static Self {
        shared(Self(Mutex::default()))
    }

    pub fn push(&self, entry: T) {
        self.0.lock().unwrap().push(entry);
    }

    pub fn entries(&self) -> Vec<T> {
        self.0.lock().unwrap().clone()
    }
}

/// Counts its own drop.
#[derive(Debug)]
pub struct Counted(pub Arc<AtomicUsize>);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_add(1, SeqCst);
    }
}

/// Panics when dropped.
#[derive(Debug)]
pub struct Bomb;

impl Drop for Bomb {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            blow_up();
        }
    }
}

/// Panics without a message from the panic hook.
pub fn blow_up() -> ! {
    std::panic::resume_unwind(Box::new("boom"))
}

/// A folder of the calling test's own.
pub fn scratch(name: &str) -> std::path::PathBuf {
    watchdog();
    let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let _ = std::fs::remove_dir_all(&folder);
    std::fs::create_dir_all(&folder).unwrap();
    folder
}

/// Counts what happens in a test's tasks.
pub fn counter() -> &'static AtomicUsize {
    shared(AtomicUsize::new(0))
}

/// A simulated loop that works for `work` in every 10 ms from `phase` on, and is due in 5. Its row in
/// the metrics is "bystander".
pub fn bystander(phase: Duration, work: Duration) {
    let cycle = presync::Periodic::new(ms(10)).deadline(ms(5)).starting_at(at(0) + phase);
    presync::task::Builder::new().name("bystander").spawn_periodic(
        cycle,
        async move |mut cycle| {
            loop {
                cycle.next().await;
                sim::work(work).await;
            }
        },
    );
}

/// The metrics of the current runtime's tasks of one name.
pub fn row(name: &str) -> presync::TaskMetrics {
    presync::Handle::current().metrics().by_name.remove(name).unwrap_or_default()
}

/// How many of the bystander's jobs were late or left out.
pub fn harm() -> u64 {
    let row = row("bystander");
    assert!(row.jobs > 0);
    row.misses + row.skipped
}

/// Calls `send` with 0, 1, .. `count`, one in each `period`, ahead of all other tasks.
pub fn every(period: Duration, count: u64, mut send: impl FnMut(u64) + Send + 'static) {
    let cycle = presync::Periodic::new(period).deadline(us(1));
    cycle.missed(presync::time::Missed::Burst).spawn(async move |mut cycle| {
        for number in 0..count {
            cycle.next().await;
            send(number);
        }
    });
}

/// Lets this much virtual time pass, however busy the processors are.
pub async fn pass(millis: u64) {
    with_deadline(ms(millis), presync::time::sleep(ms(millis))).await;
}

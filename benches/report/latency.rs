//! A periodic job, short or long, beside four tasks with 5 ms polls.

use std::sync::Arc;
use std::time::{Duration, Instant};

use presync::Periodic;
use presync::time::Missed;
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, timerfd_create, timerfd_settime,
};
use thread_priority::{RealtimeThreadSchedulePolicy, ThreadPriority, ThreadSchedulePolicy};
use tokio::io::unix::AsyncFd;

use crate::setting::{BusyProgram, Mode, on_cores};
use crate::support::runtimes::{Tokio, WORKERS};
use crate::{compute, markdown, percentile, work};

const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_secs(1);
const LONG_POLL: Duration = Duration::from_millis(5);
/// With a shared lock, each long poll begins by holding it for this long.
const SECTION: Duration = Duration::from_micros(200);
const WARM_UP: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
struct Task {
    period: Duration,
    work: Duration,
    deadline: Duration,
}

impl Task {
    fn micros(period: u64, work: u64, deadline: u64) -> Self {
        let [period, work, deadline] = [period, work, deadline].map(Duration::from_micros);
        Self { period, work, deadline }
    }

    fn jobs(self) -> u32 {
        ROUND.div_duration_f64(self.period).round() as u32
    }

    fn releases(self) -> impl Iterator<Item = Instant> {
        let first = Instant::now() + WARM_UP;
        (0..self.jobs()).map(move |job| first + self.period * job)
    }
}

/// How late a job started, and how long after its release it ended.
type Job = (Duration, Duration);
/// No section awaits, so the peers use the standard library's mutex, which is much the better here.
type TokioLock = Option<Arc<std::sync::Mutex<()>>>;

/// Makes the calling thread `SCHED_FIFO`, if that is allowed.
pub fn go_real_time() -> Option<()> {
    let policy = ThreadSchedulePolicy::Realtime(RealtimeThreadSchedulePolicy::Fifo);
    let priority = ThreadPriority::Crossplatform(40.try_into().ok()?);
    thread_priority::set_thread_priority_and_policy(
        thread_priority::thread_native_id(),
        priority,
        policy,
    )
    .ok()
}

fn busy_tokio(lock: &TokioLock) -> tokio::runtime::Runtime {
    let runtime = Tokio::start();
    for lock in std::iter::repeat_n(lock.clone(), 4) {
        runtime.spawn(async move {
            loop {
                if let Some(lock) = &lock {
                    let _held = lock.lock().unwrap();
                    compute(SECTION);
                }
                compute(LONG_POLL);
                tokio::task::yield_now().await;
            }
        });
    }
    runtime
}

/// Waits on a timerfd, since tokio's own timers alone would miss this deadline.
async fn tokio_jobs(task: Task, lock: TokioLock) -> Vec<Job> {
    let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::NONBLOCK).unwrap();
    #[allow(deprecated, reason = "its replacement is unsafe, and an owned descriptor is safe here")]
    let timer = AsyncFd::new(timer).unwrap();
    let mut jobs = Vec::new();
    for release in task.releases() {
        while let Some(left) =
            release.checked_duration_since(Instant::now()).filter(|left| !left.is_zero())
        {
            let once =
                Itimerspec { it_interval: Default::default(), it_value: left.try_into().unwrap() };
            timerfd_settime(&timer, TimerfdTimerFlags::empty(), &once).unwrap();
            timer.readable().await.unwrap().clear_ready();
        }
        let late = release.elapsed();
        let _held = lock.as_ref().map(|lock| lock.lock().unwrap());
        work(task.work);
        jobs.push((late, release.elapsed()));
    }
    jobs
}

fn on_tokio(task: Task, lock: TokioLock) -> Option<Vec<Job>> {
    let runtime = busy_tokio(&lock);
    runtime.block_on(runtime.spawn(tokio_jobs(task, lock))).ok()
}

fn on_second_tokio(task: Task, lock: TokioLock) -> Option<Vec<Job>> {
    let _busy = busy_tokio(&lock);
    Some(
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
            .block_on(tokio_jobs(task, lock)),
    )
}

fn on_bare_thread(task: Task, lock: TokioLock) -> Option<Vec<Job>> {
    let _busy = busy_tokio(&lock);
    let job = move |release: Instant| {
        std::thread::sleep(release.saturating_duration_since(Instant::now()));
        let (late, _held) = (release.elapsed(), lock.as_ref().map(|lock| lock.lock().unwrap()));
        work(task.work);
        (late, release.elapsed())
    };
    std::thread::spawn(move || go_real_time().map(|()| task.releases().map(job).collect()))
        .join()
        .unwrap()
}

type PresyncLock = Option<Arc<presync::sync::Mutex<()>>>;

fn busy_presync(mode: Mode, workers: usize, lock: &PresyncLock) -> Option<presync::Runtime> {
    let runtime = mode.start(workers)?;
    for lock in std::iter::repeat_n(lock.clone(), 4) {
        runtime.spawn(async move {
            loop {
                if let Some(lock) = &lock {
                    let _held = lock.lock().hold(SECTION + SECTION / 4).await;
                    compute(SECTION);
                }
                compute(LONG_POLL);
                presync::yield_now().await;
            }
        });
    }
    Some(runtime)
}

fn cycle(task: Task) -> Periodic {
    Periodic::new(task.period)
        .deadline(task.deadline)
        .missed(Missed::Burst)
        .starting_at(Instant::now() + WARM_UP)
}

async fn presync_job(task: Task, release: Instant, lock: PresyncLock) -> Job {
    let late = release.elapsed();
    let _held = match &lock {
        Some(lock) => Some(lock.lock().await),
        None => None,
    };
    work(task.work);
    (late, release.elapsed())
}

/// Spawns the periodic task on the runtime that has been entered.
fn presync_jobs(task: Task, cycle: Periodic, lock: PresyncLock) -> presync::JoinHandle<Vec<Job>> {
    let cycle = lock.iter().fold(cycle, |cycle, lock| cycle.claim(lock, Duration::ZERO));
    cycle.spawn(async move |mut cycle| {
        let mut jobs = Vec::new();
        for _ in 0..task.jobs() {
            jobs.push(presync_job(task, cycle.next().await.at, lock.clone()).await);
        }
        jobs
    })
}

fn on_presync(task: Task, mode: Mode, workers: usize, lock: PresyncLock) -> Option<Vec<Job>> {
    let runtime = busy_presync(mode, workers, &lock)?;
    let _entered = runtime.enter();
    runtime.block_on(presync_jobs(task, cycle(task), lock)).ok()
}

/// Both are released at the same instants, so they need both cores.
fn two_at_once(task: Task, mode: Mode) -> Option<Vec<Job>> {
    let runtime = busy_presync(mode, WORKERS, &None)?;
    let (_entered, first) = (runtime.enter(), Instant::now() + WARM_UP);
    let both = [(); 2].map(|()| presync_jobs(task, cycle(task).starting_at(first), None));
    Some(runtime.block_on(futures::future::try_join_all(both)).ok()?.concat())
}

/// These tasks have no history but their spawn site's, and no claim.
fn in_new_tasks(task: Task, lock: PresyncLock) -> Option<Vec<Job>> {
    let runtime = busy_presync(Mode::Auto, WORKERS, &lock)?;
    let _entered = runtime.enter();
    let jobs = cycle(task).spawn(async move |mut cycle| {
        let mut jobs = Vec::new();
        for _ in 0..task.jobs() {
            let release = cycle.next().await.at;
            let job = presync_job(task, release, lock.clone());
            jobs.push(presync::spawn_with_deadline(release + task.deadline, job));
        }
        futures::future::try_join_all(jobs).await.unwrap()
    });
    runtime.block_on(jobs).ok()
}

fn on_one_core(task: Task, mode: Mode) -> Option<Vec<Job>> {
    on_cores(1, || on_presync(task, mode, 1, None))
}

fn beside_program<T>(run: impl FnOnce() -> T) -> T {
    let _busy = BusyProgram::start();
    run()
}

/// A row that is measured without a shared lock, and then with one.
type Contender = (&'static str, fn(Task, bool) -> Option<Vec<Job>>);
/// A row that is measured only without.
type Case = (&'static str, fn(Task) -> Option<Vec<Job>>);

const CONTENDERS: [Contender; 8] = [
    ("tokio", |task, shared| on_tokio(task, shared.then(Arc::default))),
    ("tokio, second runtime", |task, shared| on_second_tokio(task, shared.then(Arc::default))),
    ("bare `SCHED_FIFO` thread", |task, shared| on_bare_thread(task, shared.then(Arc::default))),
    ("presync `Off`", |task, shared| {
        on_presync(task, Mode::Off, WORKERS, shared.then(Arc::default))
    }),
    ("presync `Auto`", |task, shared| {
        on_presync(task, Mode::Auto, WORKERS, shared.then(Arc::default))
    }),
    ("the same, a new task for each job", |task, shared| {
        in_new_tasks(task, shared.then(Arc::default))
    }),
    ("presync `Auto` with pauses", |task, shared| {
        on_presync(task, Mode::AutoWithPauses, WORKERS, shared.then(Arc::default))
    }),
    ("presync `RealTime`", |task, shared| {
        on_presync(task, Mode::RealTime, WORKERS, shared.then(Arc::default))
    }),
];

const SHORT_OF_CORES: [Case; 5] = [
    ("beside a busy program: tokio", |task| beside_program(|| on_tokio(task, None))),
    ("beside a busy program: `Auto`", |task| {
        beside_program(|| on_presync(task, Mode::Auto, WORKERS, None))
    }),
    ("beside a busy program: `RealTime`", |task| {
        beside_program(|| on_presync(task, Mode::RealTime, WORKERS, None))
    }),
    ("one core: `Auto`", |task| on_one_core(task, Mode::Auto)),
    ("one core: `Auto` with pauses", |task| on_one_core(task, Mode::AutoWithPauses)),
];

const TWO_AT_ONCE: [Case; 2] = [
    ("two jobs at once: `Auto`", |task| two_at_once(task, Mode::Auto)),
    ("two jobs at once: `Auto` with pauses", |task| two_at_once(task, Mode::AutoWithPauses)),
];

pub fn short_job() -> String {
    on_cores(WORKERS, || table(Task::micros(1000, 100, 500), &SHORT_OF_CORES))
}

pub fn long_job() -> String {
    let cases = [&SHORT_OF_CORES[..], &TWO_AT_ONCE].concat();
    on_cores(WORKERS, || table(Task::micros(10_000, 2000, 3000), &cases))
}

fn table(task: Task, cases: &[Case]) -> String {
    let mut of_contenders = CONTENDERS.map(|_| [Vec::new(), Vec::new()]);
    let mut of_cases = vec![Vec::new(); cases.len()];
    for _ in 0..ROUNDS {
        for ((_, run), results) in CONTENDERS.iter().zip(&mut of_contenders) {
            results
                .iter_mut()
                .zip([false, true])
                .for_each(|(jobs, shared)| jobs.extend(run(task, shared).unwrap_or_default()));
        }
        for ((_, run), jobs) in cases.iter().zip(&mut of_cases) {
            jobs.extend(run(task).unwrap_or_default());
        }
    }
    let cells = |jobs: &Vec<Job>| {
        if jobs.is_empty() {
            return "not permitted | - | -".into();
        }
        let late: Vec<u128> = jobs.iter().map(|job| job.0.as_micros()).collect();
        format!(
            "{} | {} | {}",
            percentile(&late, 50),
            percentile(&late, 99),
            jobs.iter().filter(|job| job.1 > task.deadline).count()
        )
    };
    let contenders = CONTENDERS.iter().zip(&of_contenders).map(|((name, _), [alone, shared])| {
        format!("{name} | {} | {}", cells(alone), cells(shared))
    });
    let cases = cases
        .iter()
        .zip(&of_cases)
        .map(|((name, _), jobs)| format!("{name} | {} | - | - | -", cells(jobs)));
    markdown(
        "Urgent job on | Start p50, us | p99, us | Misses | With a lock: p50, us | p99, us | Misses",
        contenders.chain(cases),
    )
}

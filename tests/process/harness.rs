//! Gives each test a process, and has what several of them do in it.

use std::ffi::c_int;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use presync::{Builder, Deadline, Periodic, PreemptionSupport, Runtime};
use rustix::thread::{CpuSet, sched_getaffinity};

use crate::support::*;

/// Runs `test` in a new process, which `SIGALRM` ends if it hangs.
pub fn alone(test: impl FnOnce()) {
    alone_with(&[], test);
}

/// As `alone`, with these environment variables.
pub fn alone_with(variables: &[(&str, &str)], test: impl FnOnce()) {
    const INSIDE: &str = "PRESYNC_TEST_IS_ALONE";
    static TURN: Mutex<()> = Mutex::new(());
    if std::env::var_os(INSIDE).is_some() {
        // SAFETY: the call takes no pointer.
        unsafe { libc::alarm(100) };
        return test();
    }
    // Most of them keep every core busy.
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let output = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "--nocapture", std::thread::current().name().unwrap()])
        .env(INSIDE, "1")
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    let [report, errors] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success() && report.contains(" 1 passed"), "{}\n{errors}", output.status);
    errors.lines().filter(|line| line.starts_with("SKIPPED")).for_each(say);
}

/// Says that `what` is skipped, unless this is root.
pub fn is_root(what: &str) -> bool {
    let root = rustix::process::geteuid().is_root();
    if !root {
        say(&format!("SKIPPED: {what} needs root"));
    }
    root
}

/// Does nothing for any other user.
pub fn give_up_root() {
    // SAFETY: the call takes no pointer.
    unsafe { libc::setuid(61_234) };
}

/// Those that the calling thread may use.
pub fn all_cores() -> Vec<usize> {
    let all = sched_getaffinity(None).unwrap();
    (0..CpuSet::MAX_CPU).filter(|&core| all.is_set(core)).collect()
}

/// With one core, a poll has nowhere to move to.
pub fn pausing() -> Builder {
    Builder::new().pin_to_cpus([all_cores()[0]]).pause_by_signal(true)
}

pub fn has_pauses(runtime: &Runtime) -> bool {
    use PreemptionSupport::{Pauses, ShortSlicesAndPauses};
    matches!(runtime.preemption(), Pauses | ShortSlicesAndPauses)
}

/// Returns once a job has had a poll paused.
pub fn pause_a_poll(runtime: &Runtime) {
    let busy = compute(runtime, Deadline::NEVER);
    let job = runtime.spawn_with_deadline(LONG, async move { spin_until(|| busy.is_paused()) });
    runtime.block_on(job).unwrap();
    // A thread that has ended its poll has had the signals that were sent to it.
    eventually(|| runtime.metrics().alive == 0);
}

pub fn compute_for(time: std::time::Duration) {
    let began = Instant::now();
    spin_until(|| began.elapsed() >= time);
}

/// Runs this many jobs, one every 5 ms, that each call `first` and compute for 2 ms.
pub fn run_jobs(runtime: &Runtime, count: usize, first: fn()) {
    let _entered = runtime.enter();
    let jobs = Periodic::new(ms(5)).spawn(async move |mut cycle| {
        for _ in 0..count {
            cycle.next().await;
            first();
            compute_for(ms(2));
        }
    });
    runtime.block_on(jobs).unwrap();
}

/// Jobs beside a poll that computes on each worker.
pub fn preempt_for_a_while(runtime: &Runtime) {
    let busy =
        Vec::from_iter((0..runtime.metrics().workers).map(|_| compute(runtime, Deadline::NEVER)));
    run_jobs(runtime, 20, || ());
    drop(busy);
    eventually(|| runtime.metrics().alive == 0);
}

/// Gives the application a new handler for `SIGURG`, and returns the count of its calls.
pub fn count_signals<const WHICH: usize>() -> impl Fn() -> usize + Copy {
    static CALLS: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];
    extern "C" fn count<const WHICH: usize>(_: c_int) {
        CALLS[WHICH].fetch_add(1, SeqCst);
    }
    let handler: extern "C" fn(c_int) = count::<WHICH>;
    // SAFETY: the handler only adds to an atomic.
    unsafe { libc::signal(libc::SIGURG, handler as libc::sighandler_t) };
    || CALLS[WHICH].load(SeqCst)
}

/// Sends the calling thread the application's own `SIGURG`.
pub fn raise() {
    // SAFETY: the call takes no pointer.
    assert_eq!(unsafe { libc::raise(libc::SIGURG) }, 0);
}

/// Blocks or unblocks every signal, for the calling thread.
pub fn mask_signals(how: c_int) {
    // SAFETY: a zeroed set is valid, and the pointers are to it or null.
    unsafe {
        let mut all: libc::sigset_t = std::mem::zeroed();
        libc::sigfillset(&raw mut all);
        libc::pthread_sigmask(how, &raw const all, std::ptr::null_mut());
    }
}

/// The ids of the process's threads.
pub fn threads() -> Vec<i32> {
    let folders = std::fs::read_dir("/proc/self/task").unwrap().flatten();
    folders.map(|thread| thread.file_name().to_str().unwrap().parse().unwrap()).collect()
}

/// The text of each `preemption_weakened` warning from now on.
pub fn weakenings() -> &'static Log<String> {
    struct Collector(&'static Log<String>);
    impl<S: tracing::Subscriber> tracing_subscriber::Layer<S> for Collector {
        fn on_event(&self, event: &tracing::Event, _: tracing_subscriber::layer::Context<S>) {
            let mut text = event.metadata().name().to_owned();
            event.record(&mut |_: &tracing::field::Field, value: &dyn std::fmt::Debug| {
                text += &format!(" {value:?}");
            });
            if text.contains("preemption_weakened") {
                self.0.push(text);
            }
        }
    }
    use tracing_subscriber::prelude::*;
    let (log, level) = (Log::new(), tracing::level_filters::LevelFilter::WARN);
    tracing_subscriber::registry().with(level).with(Collector(log)).init();
    log
}

/// Waits for a warning that mentions `cause`.
pub fn await_warning(warnings: &Log<String>, cause: &str) {
    eventually(|| warnings.entries().iter().any(|warning| warning.contains(cause)));
}

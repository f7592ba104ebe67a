//! What needs a process of its own: forks, limits, signals and filters. One test, so that no other thread is busy.
#![cfg(target_os = "linux")]
#![allow(unsafe_code)]

mod support;

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use presync::sync::Mutex;
use presync::{Builder, Deadline, Periodic, Preemption, PreemptionSupport, Runtime};
use rustix::thread::{CpuSet, Pid, sched_getaffinity, sched_setaffinity};
use support::*;

/// Runs `child` in a forked process and `parent` here, and fails if either does.
fn fork(child: impl FnOnce(), parent: impl FnOnce()) {
    // SAFETY: glibc's allocator survives a fork, and the child leaves by `_exit`.
    unsafe {
        let pid = libc::fork();
        if pid == 0 {
            libc::alarm(60);
            // What the harness captures here would be lost with the process.
            std::panic::set_hook(Box::new(|panic| say(&format!("the child {panic}"))));
            libc::_exit(
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(child)).is_err().into(),
            );
        }
        parent();
        let mut status = -1;
        libc::waitpid(pid, &raw mut status, 0);
        assert_eq!(status, 0, "the child failed");
    }
}

/// Needs the process-wide timer thread.
fn time_out(millis: u64) {
    static STATE: Mutex<()> = Mutex::const_new(());
    let _held = STATE.try_lock().unwrap();
    assert!(futures::executor::block_on(STATE.lock_timeout(ms(millis))).is_err());
}

/// The thread that forked must be known by its new id when a real-time thread waits for its lock.
fn contend(preemption: Preemption) {
    let Ok(runtime) = Builder::new().worker_threads(1).preemption(preemption).build() else {
        return say("SKIPPED: no real-time privilege");
    };
    let lock = shared(presync_sync::__host::Lock::new(()));
    let held = lock.lock();
    let waiter = runtime.spawn_with_deadline(LONG, async { drop(lock.lock()) });
    runtime.block_on(presync::time::sleep(ms(20)));
    drop(held);
    runtime.block_on(waiter).unwrap();
}

fn use_everything() {
    time_out(30);
    contend(Preemption::Auto);
    contend(Preemption::RealTime);
}

fn without_threads_to_spare_build_fails() {
    // SAFETY: these calls take plain values, and a pointer to a live limit.
    unsafe { libc::setuid(61_234) };
    for threads in 0..18 {
        let limit = libc::rlimit { rlim_cur: threads, rlim_max: 100 };
        // SAFETY: as above.
        assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NPROC, &raw const limit) }, 0);
        let error = Builder::new().worker_threads(4).build().unwrap_err();
        assert!(error.to_string().contains("could not start a thread"));
    }
}

/// Jobs of a millisecond beside polls that compute, on two workers.
fn preempt_for_a_while(runtime: &Runtime) {
    let busy = [(); 2].map(|()| compute(runtime, Deadline::NEVER));
    let _entered = runtime.enter();
    let jobs = Periodic::new(ms(3)).spawn(async |mut cycle| {
        for _ in 0..30 {
            let until = cycle.next().await.at + ms(1);
            spin_until(|| Instant::now() > until);
        }
    });
    runtime.block_on(jobs).unwrap();
    drop(busy);
    // A thread that has ended its poll has had the signals that were sent to it.
    eventually(|| runtime.metrics().alive == 0);
}

fn the_applications_handlers_get_its_signals_and_none_of_ours() {
    static CALLS: [AtomicUsize; 2] = [const { AtomicUsize::new(0) }; 2];
    extern "C" fn count<const WHICH: usize>(_: libc::c_int) {
        CALLS[WHICH].fetch_add(1, SeqCst);
    }
    let install = |handler: extern "C" fn(libc::c_int)| {
        // SAFETY: the handler only adds to an atomic.
        unsafe { libc::signal(libc::SIGURG, handler as libc::sighandler_t) };
    };
    install(count::<0>);
    let runtime = runtime(2, Preemption::Auto);
    for expected in [[1, 0], [1, 1]] {
        preempt_for_a_while(&runtime);
        // SAFETY: the call takes no pointer.
        runtime.block_on(runtime.spawn(async { unsafe { libc::raise(libc::SIGURG) } })).unwrap();
        assert_eq!(CALLS.each_ref().map(|calls| calls.load(SeqCst)), expected);
        install(count::<1>);
    }
}

/// As systemd's `SystemCallFilter=~@resources` does.
fn off_makes_no_scheduling_call() {
    let step = |code: u32, jt: u8, k: u32| libc::sock_filter { code: code as u16, jt, jf: 0, k };
    let banned = [
        libc::SYS_sched_setattr,
        libc::SYS_sched_setaffinity,
        libc::SYS_sched_setscheduler,
        libc::SYS_setpriority,
    ];
    let mut steps = vec![step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    steps.extend(
        banned
            .iter()
            .zip((1..=4).rev())
            .map(|(&call, left)| step(libc::BPF_JMP | libc::BPF_JEQ, left, call as u32)),
    );
    steps.extend(
        [libc::SECCOMP_RET_ALLOW, libc::SECCOMP_RET_KILL_PROCESS]
            .map(|verdict| step(libc::BPF_RET, 0, verdict)),
    );
    let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // SAFETY: the kernel copies the live filter.
    unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
        assert_eq!(
            libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const filter),
            0
        );
    }
    let runtime = runtime(2, Preemption::Off);
    let _busy = compute(&runtime, Deadline::NEVER);
    let job = runtime.spawn_with_deadline(LONG, async {
        presync::task::block_in_place(|| std::thread::sleep(ms(5)));
        presync::time::sleep(ms(1)).await;
        tokio::spawn(tokio::time::sleep(ms(1))).await
    });
    runtime.block_on(job).unwrap().unwrap();
}

/// As `taskset -a -p` does it, while threads are being steered.
fn threads_follow_an_outside_change_of_affinity() {
    let (runtime, all) = (runtime(2, Preemption::Auto), sched_getaffinity(None).unwrap());
    let threads = || {
        let ids = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        ids.map(|thread| Pid::from_raw(thread.file_name().to_str().unwrap().parse().unwrap()))
            .collect::<Vec<_>>()
    };
    for core in (0..CpuSet::MAX_CPU).filter(|&core| all.is_set(core)).take(2) {
        let mut one = CpuSet::new();
        one.set(core);
        for cores in [one, all] {
            std::thread::scope(|scope| {
                scope.spawn(|| preempt_for_a_while(&runtime));
                std::thread::sleep(ms(30));
                threads().into_iter().for_each(|thread| _ = sched_setaffinity(thread, &cores));
            });
            eventually(|| {
                threads().into_iter().all(|thread| sched_getaffinity(thread) == Ok(cores))
            });
        }
    }
}

fn a_lost_privilege_is_noticed() {
    let Ok(runtime) = Builder::new().preemption(Preemption::RealTime).build() else { return };
    let none = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: these calls take plain values, and a pointer to a live limit.
    unsafe { (libc::setrlimit(libc::RLIMIT_RTPRIO, &raw const none), libc::setuid(61_234)) };
    runtime.block_on(runtime.spawn_with_deadline(LONG, async {})).unwrap();
    eventually(|| runtime.preemption() == PreemptionSupport::OrdinaryThreads);
    runtime.block_on(runtime.spawn_with_deadline(LONG, presync::time::sleep(ms(1)))).unwrap();
}

fn a_stalled_poll_that_holds_the_log_writer_stops_no_other() {
    static WRITER: std::sync::Mutex<()> = std::sync::Mutex::new(());
    tracing_subscriber::fmt().with_writer(|| (drop(WRITER.lock()), std::io::sink()).1).init();
    let runtime = presync::Builder::new().worker_threads(1).stall_threshold(ms(5)).build().unwrap();
    let _held = WRITER.lock();
    // Each of these blocks, and needs the monitor to give its place to the next.
    let _gates = [(); 5].map(|()| {
        let gate = support::occupy(&runtime, presync::Deadline::NEVER);
        std::thread::sleep(ms(30));
        gate
    });
    assert!(runtime.metrics().stalls > 0);
}

#[test]
fn each_in_a_forked_process() {
    watchdog();
    use_everything();
    fork(use_everything, use_everything);
    // The child's earlier timer must not move the parent's.
    fork(|| (0..20).for_each(|_| time_out(1)), || time_out(100));

    let inherited = std::cell::Cell::new(Some(Runtime::new().unwrap()));
    let parents = || inherited.take().unwrap().block_on(presync::time::sleep(ms(50)));
    fork(|| drop(inherited.take()), parents);

    for alone in [
        without_threads_to_spare_build_fails,
        the_applications_handlers_get_its_signals_and_none_of_ours,
        off_makes_no_scheduling_call,
        threads_follow_an_outside_change_of_affinity,
        a_lost_privilege_is_noticed,
        a_stalled_poll_that_holds_the_log_writer_stops_no_other,
    ] {
        fork(alone, || ());
    }
}

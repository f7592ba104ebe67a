//! A process that lacks something, or loses it. The runtime works, or warns and says what is left.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::time::Instant;

use presync::{Builder, Deadline, Preemption, PreemptionSupport, Runtime};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, Pid, sched_getaffinity, sched_setaffinity};

use crate::harness::*;
use crate::support::*;

fn limit(resource: Resource, current: u64) {
    setrlimit(resource, Rlimit { current: Some(current), ..getrlimit(resource) }).unwrap();
}

/// Gives these calls this verdict, on the calling thread and those that it starts.
fn filter(calls: &[libc::c_long], verdict: u32) {
    let step = |code: u32, jt: u8, k: u32| libc::sock_filter { code: code as u16, jt, jf: 0, k };
    let mut steps = vec![step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    let jumps = calls.iter().zip((1..=calls.len() as u8).rev());
    steps.extend(jumps.map(|(&call, left)| step(libc::BPF_JMP | libc::BPF_JEQ, left, call as u32)));
    steps.extend([libc::SECCOMP_RET_ALLOW, verdict].map(|verdict| step(libc::BPF_RET, 0, verdict)));
    let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // SAFETY: the kernel copies the live filter.
    unsafe {
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
        assert_eq!(
            libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const filter),
            0
        );
    }
}

/// A runtime that cannot tell that a poll is blocked waits for a second, every time.
fn blocked_polls_give_up_their_workers(runtime: &Runtime) {
    let is_prompt = |_| {
        let (began, polls) = (Instant::now(), 0..=runtime.metrics().workers);
        let gates = Vec::from_iter(polls.map(|_| occupy(runtime, Deadline::NEVER)));
        let took = began.elapsed();
        drop(gates);
        eventually(|| runtime.metrics().alive == 0);
        took < ms(900)
    };
    assert!((0..5).any(is_prompt));
}

#[test]
fn without_threads_to_spare_build_fails() {
    alone(|| {
        give_up_root();
        for threads in 0..18 {
            limit(Resource::Nproc, threads);
            let error = Builder::new().worker_threads(4).build().unwrap_err();
            assert!(error.to_string().contains("could not start a thread"));
        }
    });
}

#[test]
fn with_few_descriptors_build_fails_or_the_runtime_tells_what_it_has() {
    alone(|| {
        let (warnings, builder, mut built) = (weakenings(), pausing(), Vec::new());
        let first_free = File::open("/dev/null").unwrap().as_raw_fd() as u64;
        for spare in 0..20 {
            limit(Resource::Nofile, first_free + spare);
            let Ok(runtime) = builder.build() else { continue };
            let has_one_left = File::open("/dev/null").is_ok();
            blocked_polls_give_up_their_workers(&runtime);
            // The monitor may have had the last one just then.
            while has_pauses(&runtime) != File::open("/dev/null").is_ok() {
                preempt_for_a_while(&runtime);
            }
            runtime.block_on(runtime.spawn(async { tokio::time::sleep(ms(1)).await })).unwrap();
            built.push(has_one_left);
        }
        assert!(built.contains(&false) && built.contains(&true), "{built:?}");
        await_warning(warnings, "`/proc` cannot be read");
    });
}

#[test]
fn running_out_of_descriptors_weakens_preemption_until_there_are_some() {
    alone(|| {
        let (warnings, runtime) = (weakenings(), pausing().build().unwrap());
        let (had, plenty) = (runtime.preemption(), getrlimit(Resource::Nofile).current.unwrap());
        limit(Resource::Nofile, 0);
        blocked_polls_give_up_their_workers(&runtime);
        assert_eq!(runtime.preemption(), PreemptionSupport::OrdinaryThreads);
        await_warning(warnings, "`/proc` cannot be read");
        preempt_for_a_while(&runtime);

        limit(Resource::Nofile, plenty);
        // It finds out when it next looks at a thread.
        while runtime.preemption() != had {
            preempt_for_a_while(&runtime);
        }
        pause_a_poll(&runtime);
    });
}

#[test]
fn a_start_hook_that_blocks_signals_costs_only_pauses() {
    alone(|| {
        let (warnings, usual) = (weakenings(), Runtime::new().unwrap().preemption());
        let blocking = |builder: Builder| {
            let runtime =
                builder.on_thread_start(|| mask_signals(libc::SIG_BLOCK)).build().unwrap();
            assert_eq!(runtime.preemption(), usual);
            preempt_for_a_while(&runtime);
            blocked_polls_give_up_their_workers(&runtime);
            assert_eq!(runtime.preemption(), usual);
        };
        blocking(Builder::new());
        assert_eq!(warnings.entries(), [""; 0]);
        blocking(pausing());
        await_warning(warnings, "SIGURG is blocked");
    });
}

/// They make a thread's `status` file longer than a page.
#[test]
fn many_supplementary_groups_change_nothing() {
    alone(|| {
        if !is_root("setting groups") {
            return;
        }
        let groups = Vec::from_iter(60_000..60_800);
        // SAFETY: the pointer is to that many ids.
        assert_eq!(unsafe { libc::setgroups(groups.len(), groups.as_ptr()) }, 0);
        let (warnings, runtime) = (weakenings(), pausing().build().unwrap());
        pause_a_poll(&runtime);
        blocked_polls_give_up_their_workers(&runtime);
        assert!(has_pauses(&runtime) && warnings.entries().is_empty());
    });
}

#[test]
fn a_refusal_to_move_threads_is_noticed() {
    alone(|| {
        if all_cores().len() < 2 {
            return say("SKIPPED: a move needs two cores");
        }
        let warnings = weakenings();
        filter(&[libc::SYS_sched_setaffinity], libc::SECCOMP_RET_ERRNO | libc::EPERM as u32);
        for pauses in [false, true] {
            let builder = Builder::new().worker_threads(all_cores().len()).pause_by_signal(pauses);
            let runtime = builder.build().unwrap();
            while runtime.preemption() != PreemptionSupport::OrdinaryThreads {
                preempt_for_a_while(&runtime);
            }
            preempt_for_a_while(&runtime);
            blocked_polls_give_up_their_workers(&runtime);
            await_warning(warnings, "threads cannot be moved");
        }
    });
}

/// As systemd's `SystemCallFilter=~@resources` does.
#[test]
fn off_makes_no_scheduling_call() {
    alone(|| {
        let banned = [
            libc::SYS_sched_setattr,
            libc::SYS_sched_setaffinity,
            libc::SYS_sched_setscheduler,
            libc::SYS_setpriority,
        ];
        filter(&banned, libc::SECCOMP_RET_KILL_PROCESS);
        let runtime = runtime(2, Preemption::Off);
        runtime.handle().register_background_thread();
        let _busy = compute(&runtime, Deadline::NEVER);
        let job = runtime.spawn_with_deadline(LONG, async {
            presync::task::block_in_place(|| std::thread::sleep(ms(5)));
            presync::time::sleep(ms(1)).await;
            presync::task::spawn_blocking(|| compute_for(ms(5))).await.unwrap();
            tokio::spawn(tokio::time::sleep(ms(1))).await
        });
        runtime.block_on(job).unwrap().unwrap();
    });
}

/// As `taskset -a -p` does it, while threads are being steered.
#[test]
fn threads_follow_an_outside_change_of_affinity() {
    alone(|| {
        let (runtime, all) = (runtime(2, Preemption::Auto), sched_getaffinity(None).unwrap());
        let threads = || threads().into_iter().map(Pid::from_raw);
        for core in all_cores().into_iter().take(2) {
            let mut one = CpuSet::new();
            one.set(core);
            for cores in [one, all] {
                std::thread::scope(|scope| {
                    scope.spawn(|| preempt_for_a_while(&runtime));
                    std::thread::sleep(ms(30));
                    threads().for_each(|thread| _ = sched_setaffinity(thread, &cores));
                });
                eventually(|| threads().all(|thread| sched_getaffinity(thread) == Ok(cores)));
            }
        }
    });
}

#[test]
fn a_lost_privilege_is_noticed() {
    alone(|| {
        let Ok(runtime) = Builder::new().preemption(Preemption::RealTime).build() else {
            return say("SKIPPED: no real-time privilege");
        };
        limit(Resource::Rtprio, 0);
        give_up_root();
        runtime.block_on(runtime.spawn_with_deadline(LONG, async {})).unwrap();
        eventually(|| runtime.preemption() == PreemptionSupport::OrdinaryThreads);
        runtime.block_on(runtime.spawn_with_deadline(LONG, presync::time::sleep(ms(1)))).unwrap();
    });
}

#[test]
fn a_stalled_poll_that_holds_the_log_writer_stops_no_other() {
    alone(|| {
        static WRITER: std::sync::Mutex<()> = std::sync::Mutex::new(());
        tracing_subscriber::fmt().with_writer(|| (drop(WRITER.lock()), std::io::sink()).1).init();
        let runtime = Builder::new().worker_threads(1).stall_threshold(ms(5)).build().unwrap();
        let _held = WRITER.lock();
        // Each of these blocks, and needs the monitor to give its place to the next.
        let _gates = [(); 5].map(|()| {
            let gate = occupy(&runtime, Deadline::NEVER);
            std::thread::sleep(ms(30));
            gate
        });
        eventually(|| runtime.metrics().stalls > 0);
    });
}

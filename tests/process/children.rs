//! Threads and processes that tasks start get the program's scheduling, as they do on tokio.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Instant;

use presync::{Builder, Deadline, Preemption, Runtime};
use rustix::process::{getpriority_process, setpriority_process};
use rustix::thread::{CpuSet, Pid, current_timer_slack, sched_getaffinity};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::harness::*;
use crate::support::*;

#[derive(Debug, PartialEq)]
struct Scheduling {
    nice: i32,
    timer_slack: u64,
    policy_flags_and_slice: (u32, u64, u64),
    affinity: CpuSet,
}

impl Scheduling {
    /// Of a process, or else the calling thread. Only its owner can read a timer slack.
    fn of(pid: Option<Pid>, timer_slack: u64) -> Self {
        // SAFETY: a zeroed `sched_attr` is valid, and the kernel writes at most its size.
        let attributes = unsafe {
            let mut attributes: libc::sched_attr = std::mem::zeroed();
            let (call, size) = (libc::SYS_sched_getattr, size_of_val(&attributes));
            assert_eq!(libc::syscall(call, Pid::as_raw(pid), &raw mut attributes, size, 0), 0);
            attributes
        };
        let libc::sched_attr { sched_policy, sched_flags, sched_runtime, .. } = attributes;
        Self {
            nice: getpriority_process(pid).unwrap(),
            timer_slack,
            policy_flags_and_slice: (sched_policy, sched_flags, sched_runtime),
            affinity: sched_getaffinity(pid).unwrap(),
        }
    }
}

#[derive(Debug, PartialEq)]
struct Children {
    thread: Scheduling,
    process: Scheduling,
    /// What `pthread_setschedparam` to `SCHED_OTHER` returns, in the new thread and in its parent.
    errors: [i32; 2],
}

fn become_ordinary() -> i32 {
    // SAFETY: a zeroed `sched_param` is valid, and the thread is the caller.
    unsafe {
        let parameters: libc::sched_param = std::mem::zeroed();
        libc::pthread_setschedparam(libc::pthread_self(), libc::SCHED_OTHER, &raw const parameters)
    }
}

fn thread_name() -> String {
    std::thread::current().name().unwrap().to_owned()
}

/// Also gives the name of the thread that started them.
fn start_children() -> (String, Children) {
    let thread = std::thread::spawn(|| {
        (Scheduling::of(None, current_timer_slack().unwrap()), become_ordinary())
    });
    let mut cat = Command::new("/bin/cat");
    cat.args(["/proc/self/timerslack_ns", "-"]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let (mut cat, mut slack) = (cat.spawn().unwrap(), String::new());
    BufReader::new(cat.stdout.as_mut().unwrap()).read_line(&mut slack).unwrap();
    let process = Scheduling::of(Some(Pid::from_child(&cat)), slack.trim().parse().unwrap());
    cat.wait().unwrap();
    let (thread, error) = thread.join().unwrap();
    (thread_name(), Children { thread, process, errors: [error, become_ordinary()] })
}

/// Each poll keeps its thread, so they use the worker, the standby thread, and two extra ones.
fn on_each_own_thread(runtime: &Runtime) -> Vec<(String, Children)> {
    let started = [(); 4].map(|()| {
        let ((report, reported), (gate, opened)) = (mpsc::channel(), mpsc::channel::<()>());
        runtime.spawn(async move {
            report.send(start_children()).unwrap();
            let _ = opened.recv();
        });
        (reported.recv().unwrap(), gate)
    });
    started.into_iter().map(|(children, _gate)| children).collect()
}

/// An IO thread polls a task that a socket wakes, once the task is known to be brief.
fn on_an_io_thread(runtime: &Runtime) -> Option<(String, Children)> {
    let (mut near, far) = std::os::unix::net::UnixStream::pair().unwrap();
    far.set_nonblocking(true).unwrap();
    let echo = runtime.spawn_with_deadline(LONG, async {
        let mut far = tokio::net::UnixStream::from_std(far).unwrap();
        while let Ok(byte) = far.read_u8().await {
            if thread_name() == "presync-io" {
                return Some(start_children());
            }
            far.write_u8(byte).await.unwrap();
        }
        None
    });
    let began = Instant::now();
    while began.elapsed() < ms(3000) {
        if near.write_all(&[0]).and_then(|()| near.read_exact(&mut [0])).is_err() {
            break;
        }
    }
    drop(near);
    runtime.block_on(echo).unwrap()
}

fn children_are_as_the_programs_own(builder: Builder) {
    if is_root("nice -10") {
        setpriority_process(None, -10).unwrap();
        give_up_root();
    }
    let (_, expected) = start_children();
    assert_eq!(expected.errors, [0, 0]);
    let runtime = builder.worker_threads(1).standby_threads(1).build().unwrap();
    // By now its threads have been steered, moved and given short slices.
    let preempts = runtime.preemption() != presync::PreemptionSupport::Cooperative;
    if preempts {
        preempt_for_a_while(&runtime);
    }

    let mut seen = on_each_own_thread(&runtime);
    assert!(seen.iter().any(|(parent, _)| parent == "presync-w0"));
    eventually(|| runtime.metrics().alive == 0);
    for busy in [false, preempts] {
        let _busy = busy.then(|| compute(&runtime, Deadline::NEVER));
        let job = runtime.spawn_with_deadline(LONG, async {
            let at_first = start_children();
            presync::time::sleep(ms(5)).await;
            [at_first, start_children(), presync::task::block_in_place(start_children)]
        });
        seen.extend(runtime.block_on(job).unwrap());
    }
    eventually(|| runtime.metrics().alive == 0);
    match on_an_io_thread(&runtime) {
        Some(children) => seen.push(children),
        None => say("SKIPPED: no poll is brief enough here for an IO thread"),
    }
    let others = runtime.spawn_with_deadline(LONG, async {
        let library = tokio::spawn(async {
            tokio::time::sleep(ms(5)).await;
            start_children()
        });
        [library.await.unwrap(), presync::task::spawn_blocking(start_children).await.unwrap()]
    });
    seen.extend(runtime.block_on(others).unwrap());
    for (at, (parent, children)) in seen.iter().enumerate() {
        assert_eq!(children, &expected, "case {at}, on {parent}");
    }
}

#[test]
fn by_default() {
    alone(|| children_are_as_the_programs_own(Builder::new()));
}

#[test]
fn with_pauses() {
    alone(|| children_are_as_the_programs_own(Builder::new().pause_by_signal(true)));
}

#[test]
fn without_preemption() {
    alone(|| children_are_as_the_programs_own(Builder::new().preemption(Preemption::Off)));
}

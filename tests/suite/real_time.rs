//! `Preemption::RealTime`. Without the privilege these tests say that they are skipped.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use presync::sync::Mutex;
use presync::{Builder, Deadline, Preemption, PreemptionSupport, Runtime};
use presync_sync::__host::Lock;
use rustix::thread::{CpuSet, gettid, sched_getaffinity, sched_setaffinity};
use thread_priority::{
    RealtimeThreadSchedulePolicy::Fifo, ThreadPriority, ThreadSchedulePolicy::Realtime,
};

use crate::support::*;

fn real_time(builder: Builder) -> Option<Runtime> {
    watchdog();
    let runtime = builder.preemption(Preemption::RealTime).build();
    runtime.inspect_err(|error| say(&format!("SKIPPED: {error}"))).ok()
}

/// A thread's real-time priority, or 0.
fn priority(thread: i32) -> u8 {
    let stat = std::fs::read_to_string(format!("/proc/self/task/{thread}/stat")).unwrap();
    stat.rsplit_once(") ").unwrap().1.split(' ').nth(37).unwrap().parse().unwrap()
}

fn first_cpu() -> usize {
    (0..CpuSet::MAX_CPU).find(|&cpu| sched_getaffinity(None).unwrap().is_set(cpu)).unwrap()
}

#[test]
fn priorities_follow_effective_deadlines() {
    let Some(runtime) = real_time(Builder::new().worker_threads(1)) else { return };
    assert_eq!(runtime.preemption(), PreemptionSupport::RealTime);
    let mutex = shared(Mutex::new(()));
    let start = |when: Deadline| {
        let ((began, thread), (gate, opened)) = (mpsc::channel(), mpsc::channel::<()>());
        runtime.spawn_with_deadline(when, async move {
            let _held = mutex.try_lock();
            began.send(gettid().as_raw_nonzero().get()).unwrap();
            let _ = opened.recv();
        });
        (thread.recv().unwrap(), gate)
    };
    let [holder, medium, urgent] = [Deadline::NEVER, due(30), due(20)].map(start);
    let priorities = || [holder.0, medium.0, urgent.0].map(priority);
    assert_eq!(priorities(), [0, 1, 2]);
    let mut waiter = hand(10, mutex.lock());
    assert!(waiter.poll().is_pending());
    assert_eq!(priorities(), [3, 1, 2]);
    drop(waiter);
    assert_eq!(priorities(), [0, 1, 2]);
}

#[test]
fn workers_are_pinned_and_the_threads_they_start_are_ordinary() {
    let Some(runtime) = real_time(Builder::new().pin_to_cpus([first_cpu()])) else { return };
    let task = runtime.spawn_with_deadline(LONG, async {
        let child = tokio::task::spawn_blocking(|| priority(gettid().as_raw_nonzero().get()));
        (sched_getaffinity(None).unwrap().count(), child.await.unwrap())
    });
    assert_eq!(runtime.block_on(task).unwrap(), (1, 0));
}

/// The lock is the one around the run queue, and every other internal structure.
#[test]
fn a_spinning_medium_thread_cannot_keep_high_from_an_internal_lock() {
    if real_time(Builder::new().worker_threads(1)).is_none() {
        return;
    }
    let fifo = |level: u8, body: Box<dyn FnOnce() -> bool + Send>| {
        std::thread::spawn(move || {
            let level = ThreadPriority::Crossplatform(level.try_into().unwrap());
            thread_priority::set_thread_priority_and_policy(
                thread_priority::thread_native_id(),
                level,
                Realtime(Fifo),
            )
            .unwrap();
            let mut one = CpuSet::new();
            one.set(first_cpu());
            sched_setaffinity(None, &one).unwrap();
            body()
        })
    };
    // Stops by itself, and well before the kernel's throttling would rescue the low thread.
    let spin_until = |flag: &AtomicBool| {
        let began = Instant::now();
        while !flag.load(SeqCst) && began.elapsed() < Duration::from_millis(700) {}
        flag.load(SeqCst)
    };
    let (lock, [locked, spinning, done]) =
        (shared(Lock::new(())), shared([(); 3].map(|()| AtomicBool::new(false))));
    let (wake_low, low_woken) = mpsc::channel();
    let high = fifo(
        70,
        Box::new(move || {
            eventually(|| spinning.load(SeqCst));
            wake_low.send(()).unwrap();
            drop(lock.lock());
            !done.swap(true, SeqCst)
        }),
    );
    let low = fifo(
        50,
        Box::new(move || {
            let _held = lock.lock();
            locked.store(true, SeqCst);
            low_woken.recv().is_ok()
        }),
    );
    let medium = fifo(
        60,
        Box::new(move || {
            eventually(|| locked.load(SeqCst));
            spinning.store(true, SeqCst);
            spin_until(done)
        }),
    );
    assert_eq!([low, medium, high].map(|thread| thread.join().unwrap()), [true; 3]);
}

#[test]
fn without_the_privilege_the_error_says_how_to_get_it() {
    watchdog();
    let unprivileged = std::thread::spawn(|| {
        // Capabilities belong to a thread, and pass to those that it starts.
        let mut sets = rustix::thread::capabilities(None).unwrap();
        sets.effective.remove(rustix::thread::CapabilitySet::SYS_NICE);
        rustix::thread::set_capabilities(None, sets).unwrap();
        assert!(Builder::new().build().is_ok());
        Builder::new().preemption(Preemption::RealTime).build()
    });
    match unprivileged.join().unwrap() {
        Ok(_) => say("SKIPPED: RLIMIT_RTPRIO allows real-time priorities without a capability"),
        Err(error) => assert!(error.to_string().contains("setcap cap_sys_nice"), "{error}"),
    }
}

fn own_priority() -> u8 {
    priority(gettid().as_raw_nonzero().get())
}

#[test]
fn background_polls_are_demoted_under_a_nice_value_that_cannot_be_lowered() {
    let niced = std::thread::spawn(|| {
        rustix::process::setpriority_process(Some(gettid()), 5).unwrap();
        let runtime = real_time(Builder::new().worker_threads(1))?;
        let look = async { (own_priority(), rustix::process::getpriority_process(Some(gettid()))) };
        runtime.block_on(runtime.spawn(look)).ok()
    });
    assert!(niced.join().unwrap().is_none_or(|seen| seen == (0, Ok(5))));
}

#[test]
fn libraries_run_below_jobs_and_the_io_role_stays_with_whoever_waits() {
    let Some(runtime) = real_time(Builder::new().worker_threads(1).thread_name("role")) else {
        return;
    };
    let io_priorities = || {
        let threads = std::fs::read_dir("/proc/self/task").unwrap().flatten();
        let io = threads.filter(|thread| {
            std::fs::read_to_string(thread.path().join("comm"))
                .is_ok_and(|name| name == "role-io\n")
        });
        io.map(|thread| priority(thread.file_name().to_str().unwrap().parse().unwrap()))
            .collect::<Vec<_>>()
    };
    eventually(|| io_priorities() == [49; 2]);
    runtime.block_on(async {
        let blocks = async {
            let later = || (std::thread::sleep(ms(200)), own_priority()).1;
            own_priority().max(tokio::task::block_in_place(later))
        };
        assert_eq!(tokio::spawn(blocks).await.unwrap(), 0);
        eventually(|| io_priorities().iter().filter(|&&priority| priority == 49).count() == 2);
        assert_eq!(tokio::task::spawn_blocking(own_priority).await.unwrap(), 0);
    });
}

#[test]
fn a_priority_is_passed_on_through_a_second_internal_lock() {
    let Some(runtime) = real_time(Builder::new().worker_threads(1)) else { return };
    let (outer, inner) = (shared(Lock::new(())), shared(Lock::new(())));
    let held = inner.lock();
    let middle = std::thread::spawn(|| drop((outer.lock(), inner.lock())));
    eventually(|| outer.is_locked());
    std::thread::sleep(ms(20));
    runtime.spawn_with_deadline(LONG, async { drop(outer.lock()) });
    // The 18th field is the priority in effect, which is negative for a real-time one.
    eventually(|| {
        let stat = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
        stat.rsplit_once(") ").unwrap().1.split(' ').nth(15).unwrap().starts_with('-')
    });
    drop(held);
    middle.join().unwrap();
}

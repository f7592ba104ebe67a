//! Signals: none by default, and with pauses, none that harms the program.

use std::hint::black_box;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use presync::{Builder, Deadline, Runtime};

use crate::harness::*;
use crate::support::*;

fn has_handler() -> bool {
    // SAFETY: a zeroed `sigaction` is valid, and the pointers are to it or null.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGURG, std::ptr::null(), &raw mut action);
        action.sa_sigaction != libc::SIG_DFL
    }
}

/// Has background polls make a blocking call over and over, beside long jobs.
fn failures(runtime: &Runtime, fails: fn(&mut UnixStream, &[u8]) -> bool) -> usize {
    let (stop, calls) = (shared(AtomicBool::new(false)), shared(AtomicUsize::new(0)));
    let callers = Vec::from_iter((0..runtime.metrics().workers).map(|_| {
        let (mut stream, mut peer) = UnixStream::pair().unwrap();
        std::thread::spawn(move || while let Ok(1..) = peer.read(&mut [0; 1 << 16]) {});
        runtime.spawn(async move {
            let (bytes, mut failures) = (vec![0; 2 << 20], 0);
            while !stop.load(SeqCst) {
                for _ in 0..4 {
                    compute_for(us(200));
                    failures += usize::from(fails(&mut stream, &bytes));
                    calls.fetch_add(1, SeqCst);
                }
                presync::yield_now().await;
            }
            failures
        })
    }));
    let began = Instant::now();
    while began.elapsed() < ms(1000) || calls.load(SeqCst) == 0 {
        run_jobs(runtime, 10, || ());
    }
    stop.store(true, SeqCst);
    callers.into_iter().map(|caller| runtime.block_on(caller).unwrap()).sum()
}

#[test]
fn by_default_no_call_is_interrupted_and_no_handler_installed() {
    alone(|| {
        let poll_fails = |stream: &mut UnixStream, _: &[u8]| {
            let mut wait =
                libc::pollfd { fd: stream.as_raw_fd(), events: libc::POLLIN, revents: 0 };
            // SAFETY: the pointer is to one live `pollfd`.
            unsafe { libc::poll(&raw mut wait, 1, 1) < 0 }
        };
        let write_is_short =
            |stream: &mut UnixStream, bytes: &[u8]| stream.write(bytes).ok() != Some(bytes.len());
        for builder in [Builder::new(), Builder::new().pin_to_cpus([all_cores()[0]])] {
            let runtime = builder.build().unwrap();
            assert_eq!(
                [failures(&runtime, poll_fails), failures(&runtime, write_is_short)],
                [0, 0]
            );
            assert!(!has_handler() && !has_pauses(&runtime));
        }
        let _runtime = pausing().build().unwrap();
        assert!(has_handler());
    });
}

#[test]
fn a_call_that_is_paused_inside_the_only_arena_stops_nobody() {
    alone_with(&[("MALLOC_ARENA_MAX", "1")], || {
        // Too large for the thread's cache, so it takes the arena's lock.
        let allocate = || drop(black_box(Vec::<u8>::with_capacity(40_000)));
        for builder in [pausing(), Builder::new().pause_by_signal(true)] {
            let runtime = builder.build().unwrap();
            let (stop, begun) = (shared(AtomicBool::new(false)), shared(AtomicUsize::new(0)));
            let calls = [true, false, false, false, false, false].map(|allocates| {
                runtime.spawn_blocking(move || {
                    begun.fetch_add(1, SeqCst);
                    while !stop.load(SeqCst) {
                        allocates.then(allocate);
                    }
                })
            });
            eventually(|| begun.load(SeqCst) == calls.len());
            run_jobs(&runtime, 100, || ());
            run_jobs(&runtime, 100, allocate);
            stop.store(true, SeqCst);
            runtime.block_on(futures::future::try_join_all(calls)).unwrap();
            assert!(has_pauses(&runtime));
        }
    });
}

#[test]
fn a_job_that_spins_on_a_paused_polls_lock_ends() {
    alone(|| {
        struct Held(&'static AtomicBool);
        impl Drop for Held {
            fn drop(&mut self) {
                self.0.store(false, SeqCst);
            }
        }
        let (runtime, locked) = (pausing().build().unwrap(), shared(AtomicBool::new(true)));
        let holder = compute_with(&runtime, Deadline::NEVER, || Held(locked));
        let job = runtime.spawn_with_deadline(LONG, async move {
            spin_until(|| holder.is_paused());
            // It lets go as soon as it runs again.
            drop(holder);
            spin_until(|| !locked.load(SeqCst));
        });
        runtime.block_on(job).unwrap();
    });
}

#[test]
fn an_earlier_handler_gets_its_signals_and_none_of_ours() {
    alone(|| {
        let (calls, runtime) = (count_signals::<0>(), pausing().build().unwrap());
        pause_a_poll(&runtime);
        assert_eq!(calls(), 0);
        runtime.block_on(runtime.spawn(async { raise() })).unwrap();
        raise();
        pause_a_poll(&runtime);
        assert_eq!(calls(), 2);
    });
}

#[test]
fn a_later_handler_turns_pauses_off_with_a_warning() {
    alone(|| {
        let (warnings, earlier) = (weakenings(), count_signals::<0>());
        let runtime = pausing().build().unwrap();
        pause_a_poll(&runtime);
        assert!(has_pauses(&runtime) && warnings.entries().is_empty());
        let later = count_signals::<1>();
        while has_pauses(&runtime) {
            preempt_for_a_while(&runtime);
        }
        await_warning(warnings, "another handler for SIGURG");
        let second = pausing().build().unwrap();
        assert!(!has_pauses(&second));
        for runtime in [runtime, second] {
            preempt_for_a_while(&runtime);
            runtime.block_on(runtime.spawn(async { raise() })).unwrap();
        }
        assert_eq!([earlier(), later()], [0, 2]);
    });
}

#[test]
fn a_storm_of_signals_as_blocking_calls_begin_and_end_is_harmless() {
    alone(|| {
        let (calls, stop) = (count_signals::<0>(), shared(AtomicBool::new(false)));
        // A borrowed runtime's threads join and leave at each call, and the embedded one's as they
        // start and end.
        let tokio = tokio::runtime::Runtime::new().unwrap();
        let storm = std::thread::spawn(|| {
            let mut sent = 0;
            while !stop.load(SeqCst) {
                let began = Instant::now();
                for thread in threads().repeat(8) {
                    // SAFETY: the calls take no pointer, and reach only this process.
                    unsafe {
                        libc::syscall(libc::SYS_tgkill, libc::getpid(), thread, libc::SIGURG)
                    };
                    sent += 1;
                }
                // Or slow cores would do nothing but handle signals.
                std::thread::sleep(began.elapsed());
            }
            sent
        });
        let builders =
            [pausing().thread_keep_alive(us(100)), pausing().tokio_handle(tokio.handle().clone())];
        for builder in builders {
            let runtime = builder.build().unwrap();
            std::thread::scope(|scope| {
                let began = Instant::now();
                let runtime = &runtime;
                let jobs = scope.spawn(move || {
                    while began.elapsed() < ms(1000) {
                        run_jobs(runtime, 5, || ());
                    }
                });
                while !jobs.is_finished() {
                    let batch = [0, 1, 2, 3].map(|number| runtime.spawn_blocking(move || number));
                    let results = runtime.block_on(futures::future::try_join_all(batch));
                    assert_eq!(results.unwrap(), [0, 1, 2, 3]);
                }
            });
            pause_a_poll(&runtime);
        }
        stop.store(true, SeqCst);
        let sent = storm.join().unwrap();
        assert!((1..=sent).contains(&calls()));
    });
}

/// The kernel keeps one pending `SIGURG` for a thread, and drops any more.
#[test]
fn ours_merged_into_the_applications_pauses_the_poll_and_is_passed_on() {
    fn sleeps() -> libc::c_long {
        // SAFETY: a zeroed `rusage` is valid, and the pointer is to it.
        unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_THREAD, &raw mut usage);
            usage.ru_nvcsw
        }
    }
    alone(|| {
        let (calls, runtime) = (count_signals::<0>(), pausing().build().unwrap());
        // Nothing shows when ours has been sent, so each try waits longer.
        for tries in 1..=30 {
            let [pending, unblock, ended] = [(); 3].map(|()| shared(AtomicBool::new(false)));
            let poll = runtime.spawn(async {
                mask_signals(libc::SIG_BLOCK);
                raise();
                pending.store(true, SeqCst);
                spin_until(|| unblock.load(SeqCst));
                let before = sleeps();
                mask_signals(libc::SIG_UNBLOCK);
                let paused = sleeps() > before;
                ended.store(true, SeqCst);
                paused
            });
            eventually(|| pending.load(SeqCst));
            let job = runtime.spawn_with_deadline(LONG, async move {
                compute_for(ms(20 * tries));
                unblock.store(true, SeqCst);
                spin_until(|| ended.load(SeqCst));
            });
            let (paused, ()) = runtime.block_on(futures::future::try_join(poll, job)).unwrap();
            assert_eq!(calls() as u64, tries);
            if paused {
                return;
            }
        }
        panic!("the poll was never paused");
    });
}

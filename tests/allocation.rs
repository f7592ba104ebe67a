//! Counts the allocations of all threads, so it has a process of its own and one test.
#![allow(unsafe_code)]

mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};

use presync::sync::topic::{Chain, Topic, fuse};
use presync::sync::{Mutex, RwLock};
use presync::task::{Builder, MissPolicy};
use presync::time::sleep;
use presync::{Periodic, Preemption};
use support::*;

struct Counting;

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

thread_local!(static OWN_ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

static BYTES: AtomicUsize = AtomicUsize::new(0);

// SAFETY: it is the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(1, SeqCst);
        OWN_ALLOCATIONS.set(OWN_ALLOCATIONS.get() + 1);
        BYTES.fetch_add(layout.size(), SeqCst);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, at: *mut u8, layout: Layout) {
        BYTES.fetch_sub(layout.size(), SeqCst);
        // SAFETY: as above.
        unsafe { System.dealloc(at, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Looks for 25 steps in a row with no allocation. A busy machine can put that off, by causing a
/// new longest time, but only a step that allocates prevents it.
#[derive(Default)]
struct Steps {
    taken: u32,
    clean: u32,
    allocations: u64,
}

impl Steps {
    fn still_allocate(&mut self) -> bool {
        let before = std::mem::replace(&mut self.allocations, ALLOCATIONS.load(SeqCst));
        (self.taken, self.clean) =
            (self.taken + 1, if before == self.allocations { self.clean + 1 } else { 0 });
        assert!(self.taken < 2000, "the steps go on allocating");
        self.clean < 25
    }
}

fn the_uncontended_path_allocates_nothing() {
    let (mutex, book, mut steps) = (Mutex::new(0), RwLock::new(0), Steps::default());
    runtime(1, Preemption::Off).block_on(async {
        while steps.still_allocate() {
            *mutex.lock().await += *book.read().await;
            *book.write().await += *mutex.try_lock().unwrap();
        }
    });
}

/// With urgent waiters a lock steps up to the protocol, whose state it then passes on.
fn a_lock_that_has_been_contended_keeps_little() {
    for urgency in [None, Some(1)] {
        let books = Vec::from_iter((0..1100).map(|_| RwLock::new(())));
        let contend = |book: &RwLock<()>| {
            let writing = book.try_write().unwrap();
            let mut readers = Vec::from_iter((0..20).map(|_| hand(urgency, book.read())));
            assert!(readers.iter_mut().all(|reader| reader.poll().is_pending()));
            drop(writing);
            assert!(readers.iter_mut().all(|reader| reader.poll().is_ready()));
        };
        books[..100].iter().for_each(contend);
        let before = BYTES.load(SeqCst);
        books[100..].iter().for_each(contend);
        let each = (BYTES.load(SeqCst) - before) / 1000;
        assert!(each <= 256, "{each} bytes");
    }
}

fn jobs_that_contend_without_claims_allocate_nothing() {
    let (mutex, mut steps) = (shared(Mutex::new(())), Steps::default());
    let mut job = hand(1, async {
        loop {
            drop(mutex.lock().await);
            presync::yield_now().await;
        }
    });
    while steps.still_allocate() {
        let held = mutex.try_lock().unwrap();
        assert!(job.poll().is_pending() && !job.is_woken());
        drop(held);
        assert!(job.is_woken() && job.poll().is_pending());
    }
}

/// The controller waits for the lock in most periods, among many timers.
fn a_period_allocates_nothing() {
    let (runtime, state) = (runtime(2, Preemption::Auto), shared(Mutex::new(0)));
    let _entered = runtime.enter();
    presync::spawn(async move {
        loop {
            drop((state.lock().hold(ms(500)).await, sleep(ms(1)).await));
        }
    });
    for period in 1..40 {
        presync::spawn(async move {
            loop {
                sleep(ms(period)).await;
            }
        });
    }
    let cycle = Periodic::new(ms(4)).deadline(LONG).budget(ms(1)).claim(state, LONG / 2);
    let control = Builder::new().name("control").on_miss(MissPolicy::Background);
    let control = control.spawn_periodic(cycle, async move |mut cycle| {
        let mut steps = Steps::default();
        while steps.still_allocate() {
            cycle.next().await;
            cycle.set_period(ms(4));
            *state.lock().await += 1;
        }
    });
    runtime.block_on(control).unwrap();
    assert!(state.stats().waits > 20);
}

/// Each sleep is an event, and the task waits for the lock in most of its jobs.
fn an_event_allocates_nothing() {
    let (runtime, state) = (runtime(2, Preemption::Auto), shared(Mutex::new(0)));
    let _entered = runtime.enter();
    presync::spawn(async move {
        loop {
            drop((state.lock().hold(ms(500)).await, sleep(ms(1)).await));
        }
    });
    let reader = Builder::new().name("reader").respond_within(LONG).least_gap(ms(4)).budget(ms(1));
    let reader = reader.claim(state, LONG / 2).on_miss(MissPolicy::Background).spawn(async move {
        let mut steps = Steps::default();
        while steps.still_allocate() {
            sleep(ms(4)).await;
            *state.lock().await += 1;
        }
    });
    runtime.block_on(reader).unwrap();
}

/// Runs a job whose `period` says whether it counts, until those that count have stopped allocating.
#[cfg(target_os = "linux")]
fn periods_allocate_nothing(
    runtime: &presync::Runtime,
    mut period: impl FnMut() -> bool + Send + 'static,
) {
    let _entered = runtime.enter();
    let job = Periodic::new(ms(4)).deadline(LONG).spawn(async move |mut cycle| {
        let mut steps = Steps::default();
        loop {
            cycle.next().await;
            if period() && !steps.still_allocate() {
                break;
            }
        }
    });
    runtime.block_on(job).unwrap();
}

/// There are more polls than cores, and each job lasts until none of them is on its own.
#[cfg(target_os = "linux")]
fn a_period_with_moves_allocates_nothing() {
    use rustix::thread::{sched_getaffinity, sched_getcpu};
    let cores = sched_getaffinity(None).unwrap().count() as usize;
    if cores < 2 {
        return say("SKIPPED: a move needs two cores");
    }
    let runtime = runtime(cores + 1, Preemption::Auto);
    let stop = shared(std::sync::atomic::AtomicBool::new(false));
    let places = shared(Vec::from_iter((0..=cores).map(|_| AtomicUsize::new(usize::MAX))));
    for place in places {
        runtime.spawn(async {
            while !stop.load(SeqCst) {
                place.store(sched_getcpu(), SeqCst);
            }
        });
    }
    let has_company = || places.iter().any(|place| place.load(SeqCst) == sched_getcpu());
    // A failure must not leave the runtime waiting for those polls.
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        periods_allocate_nothing(&runtime, move || {
            let had_company = has_company();
            spin_until(|| !has_company());
            had_company
        });
    }));
    stop.store(true, SeqCst);
    outcome.unwrap();
}

/// There is one core, and each job lasts until the poll there is paused.
#[cfg(target_os = "linux")]
fn a_period_with_pauses_allocates_nothing() {
    use std::os::unix::fs::FileExt;
    let builder = presync::Builder::new().pin_to_cpus([rustix::thread::sched_getcpu()]);
    let runtime = builder.pause_by_signal(true).build().unwrap();
    let (opened, stat) = std::sync::mpsc::channel();
    let _busy = compute_with(&runtime, presync::Deadline::NEVER, move || {
        opened.send(std::fs::File::open("/proc/thread-self/stat").unwrap())
    });
    let (stat, mut text) = (stat.recv().unwrap(), [0; 64]);
    periods_allocate_nothing(&runtime, move || {
        spin_until(|| {
            stat.read_exact_at(&mut text, 0).unwrap();
            text.windows(3).any(|state| state == b") S")
        });
        true
    });
}

/// From a feed through a fork and a fusion, with a subscriber that loses every message.
fn a_pipeline_allocates_nothing() {
    let (runtime, mut steps) = (runtime(2, Preemption::Auto), Steps::default());
    let _entered = runtime.enter();
    let (chain, other) = (Chain::new("chain", LONG), Chain::new("other", 2 * LONG));
    let (source, fused) = (Topic::new("source"), Topic::new("fused"));
    let (mut left, mut right) = (source.subscribe(1), source.subscribe(1).branch(&other));
    let (mut end, _deaf, mut feed) =
        (fused.subscribe(1), fused.subscribe(3), source.feed(&chain, 1));
    presync::spawn(async move {
        while let Some(both) = fuse((&mut left, &mut right)).await {
            fused.publish(both.0).unwrap();
        }
    });
    let ended = shared(AtomicU64::new(0));
    presync::spawn(async move {
        while let Some(number) = end.recv().await {
            ended.store(*number, SeqCst);
        }
    });
    // The thread is new to presync, and even its first message is free.
    let callback = std::thread::spawn(move || {
        for number in (1..).take_while(|_| steps.still_allocate()) {
            let before = OWN_ALLOCATIONS.get();
            feed.publish(std::time::Instant::now(), number).unwrap();
            assert_eq!(OWN_ALLOCATIONS.get(), before);
            while ended.load(SeqCst) < number {
                std::thread::sleep(ms(1));
            }
        }
    });
    callback.join().unwrap();
}

#[test]
fn warm_paths_allocate_nothing() {
    a_lock_that_has_been_contended_keeps_little();
    jobs_that_contend_without_claims_allocate_nothing();
    the_uncontended_path_allocates_nothing();
    a_period_allocates_nothing();
    #[cfg(target_os = "linux")]
    {
        a_period_with_moves_allocates_nothing();
        a_period_with_pauses_allocates_nothing();
    }
    an_event_allocates_nothing();
    a_pipeline_allocates_nothing();
    // A subscriber of warnings makes each job keep an account of its time.
    tracing_subscriber::fmt()
        .with_max_level(tracing::Level::WARN)
        .with_writer(std::io::sink)
        .init();
    a_period_allocates_nothing();
}

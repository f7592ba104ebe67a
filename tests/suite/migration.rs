//! What a tokio program expects after `tokio::` has become `presync::`.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;

use presync::runtime::{Builder, Handle, Runtime};
use presync::task::{self, JoinSet};
use presync::time::{self, Duration, Instant, MissedTickBehavior, error::Elapsed};

use crate::support::*;

#[presync::test]
async fn the_rest_of_tokio_is_there_under_our_name() {
    use presync::io::{AsyncReadExt, AsyncWriteExt};
    watchdog();
    let (mut near, mut far) = presync::io::duplex(1);
    let (sent, received) = presync::join!(near.write_u8(7), far.read_u8());
    assert_eq!((sent.unwrap(), received.unwrap()), ((), 7));
    let late: Result<u8, Elapsed> = presync::select! {
        late = time::timeout_at(Instant::now(), std::future::pending()) => late,
        () = time::sleep(Duration::MAX) => unreachable!(),
    };
    assert!(late.is_err());
    assert_eq!(time::timeout(LONG, async { 1 }).into_inner().await, 1);
    let local = std::rc::Rc::new(2);
    let set = task::LocalSet::new();
    assert_eq!(
        set.run_until(async { task::spawn_local(async move { *local }).await }).await.unwrap(),
        2
    );
}

#[test]
fn a_large_future_overflows_no_stack() {
    async fn large() -> u8 {
        let bytes = black_box([1; 256 << 10]);
        task::yield_now().await;
        bytes[black_box(7)]
    }
    let runtime = runtime(1, presync::Preemption::Off);
    let spawner = runtime.spawn(async {
        fn spawn_in_set(set: &mut JoinSet<u8>) {
            set.spawn(large());
        }
        let mut set = JoinSet::new();
        #[expect(clippy::redundant_closure_call, reason = "a stack frame for each large future")]
        set.insert((|| presync::spawn(large()))());
        #[expect(clippy::redundant_closure_call, reason = "likewise")]
        set.insert((|| Handle::current().spawn_with_deadline(LONG, large()))());
        spawn_in_set(&mut set);
        set.join_all().await
    });
    assert_eq!(runtime.block_on(spawner).unwrap(), [1; 3]);
    assert_eq!(runtime.block_on(large()), 1);
}

#[test]
fn thread_settings_reach_every_thread() {
    fn recurse(levels: usize) -> u8 {
        let frame = black_box([0; 32 << 10]);
        if levels == 0 { frame[0] } else { recurse(levels - 1) + black_box(&frame)[1] }
    }
    thread_local!(static STARTED: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
    watchdog();
    let alive = shared(AtomicUsize::new(0));
    let mut builder = Builder::new_multi_thread();
    builder.thread_stack_size(32 << 20).thread_name("mine").max_blocking_threads(1).enable_all();
    builder.on_thread_start(|| _ = (STARTED.set(true), alive.fetch_add(1, SeqCst)));
    builder.on_thread_stop(|| _ = alive.fetch_sub(1, SeqCst));
    let runtime = builder.build().unwrap();
    let look = || (recurse(128), thread::current().name() == Some("mine"), STARTED.get());
    runtime.block_on(async {
        assert_eq!(presync::spawn(async move { look() }).await.unwrap(), (0, true, true));
        assert_eq!(tokio::spawn(async move { look() }).await.unwrap(), (0, true, true));
        assert_eq!(task::spawn_blocking(look).await.unwrap(), (0, true, true));

        let (gate, opened) = mpsc::channel::<()>();
        let (first, second) =
            (task::spawn_blocking(move || opened.recv()), task::spawn_blocking(|| ()));
        time::sleep(ms(20)).await;
        second.abort();
        drop(gate);
        assert!(first.await.is_ok() && second.await.unwrap_err().is_cancelled());
    });
    drop(runtime);
    assert_eq!(alive.load(SeqCst), 0);
}

#[test]
fn spawn_works_on_the_threads_of_a_borrowed_tokio_runtime() {
    watchdog();
    let tokio = tokio::runtime::Runtime::new().unwrap();
    let guest = || presync::Builder::new().tokio_handle(tokio.handle().clone()).build().unwrap();
    let spawns = || tokio.block_on(tokio.spawn_blocking(|| presync::spawn(async { 7 })));
    let first = guest();
    assert_eq!(first.block_on(spawns().unwrap()).unwrap(), 7);
    let second = guest();
    assert!(spawns().unwrap_err().to_string().contains("`enter` it"), "it could mean either");
    drop(first);
    assert_eq!(second.block_on(spawns().unwrap()).unwrap(), 7);
}

#[test]
fn a_handle_enters_and_blocks_on_from_any_thread() {
    let runtime = runtime(1, presync::Preemption::Auto);
    let task = {
        let _entered = runtime.enter();
        presync::spawn(tokio::time::sleep(ms(1)))
    };
    assert!(Handle::try_current().is_none());
    let blocking = runtime.spawn_blocking(|| Handle::current().block_on(task));
    runtime.handle().block_on(blocking).unwrap().unwrap();
    let nested = async { task::block_in_place(|| Handle::current().block_on(async { 7 })) };
    assert_eq!(runtime.block_on(runtime.spawn(nested)).unwrap(), 7);
}

#[test]
fn a_runtime_dropped_in_blocking_code_waits_and_one_in_the_background_does_not() {
    let (outer, ended) = (runtime(1, presync::Preemption::Off), shared(AtomicBool::new(false)));
    let dropper = outer.spawn_blocking(move || {
        let (inner, (began, has_begun)) = (Runtime::new().unwrap(), mpsc::channel());
        inner.spawn_blocking(move || {
            (began.send(()), thread::sleep(ms(1300)), ended.store(true, SeqCst))
        });
        has_begun.recv().unwrap();
        drop(inner);
        ended.load(SeqCst)
    });
    assert!(outer.block_on(dropper).unwrap());
    let _stuck = occupy(&outer, presync::Deadline::NEVER);
    outer.shutdown_background();
}

#[presync::test]
async fn a_panicking_tasks_future_is_dropped_while_it_unwinds() {
    struct Witness(Arc<AtomicBool>);
    impl Drop for Witness {
        fn drop(&mut self) {
            self.0.store(thread::panicking(), SeqCst);
        }
    }
    watchdog();
    let witness = Witness(Arc::default());
    let seen = Arc::clone(&witness.0);
    let task = presync::spawn(std::future::poll_fn(move |_| -> std::task::Poll<()> {
        let _kept = &witness;
        blow_up()
    }));
    assert!(task.await.unwrap_err().is_panic() && seen.load(SeqCst));
}

#[presync::test]
async fn a_task_knows_its_id_to_the_end() {
    struct Last(mpsc::Sender<task::Id>);
    impl Drop for Last {
        fn drop(&mut self) {
            self.0.send(task::id()).unwrap();
        }
    }
    watchdog();
    let (ids, reported) = mpsc::channel();
    let last = Last(ids);
    let aborted = presync::spawn(async move { (time::sleep(LONG).await, drop(last)) });
    let (id, blocking) = (aborted.id(), task::spawn_blocking(task::id));
    aborted.abort();
    assert_eq!((aborted.await.unwrap_err().id(), reported.recv()), (id, Ok(id)));
    assert_eq!(blocking.id(), blocking.await.unwrap());
    assert_ne!(tokio::spawn(async { task::id() }).await.unwrap(), id);
    assert_eq!(task::try_id(), None);
}

#[test]
fn an_interval_can_be_reset() {
    simulation(1).run(async {
        let mut ticks = time::interval(ms(10));
        ticks.set_missed_tick_behavior(MissedTickBehavior::Burst);
        until(3).await;
        ticks.reset();
        assert_eq!((ticks.tick().await, ticks.tick().await), (at(13), at(23)));
        ticks.reset_immediately();
        assert_eq!(ticks.tick().await, at(23));
        ticks.reset_after(ms(2));
        assert_eq!(ticks.tick().await, at(25));
        ticks.reset_at(at(5));
        assert_eq!((ticks.tick().await, ticks.tick().await, now_ms()), (at(5), at(15), 25));
    });
}

#[presync::test]
async fn methods_of_extension_traits_are_reached_through_the_trait() {
    watchdog();
    let state = presync::sync::Mutex::new(7);
    assert_eq!(futures::FutureExt::then(state.lock(), async |guard| *guard).await, 7);
}

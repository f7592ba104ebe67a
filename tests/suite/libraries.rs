//! tokio's threads: libraries' own tasks, and the polls that they make for sockets.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use presync::Preemption::{Auto, Off};
use presync::Runtime;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

/// A server that calls `answer` with each byte, and sends back what that gives. Over TCP, its polls
/// would hardly be brief in a debug build.
fn serve(runtime: &Runtime, mut answer: impl FnMut(u8) -> u8 + Send + 'static) -> UnixStream {
    let (client, socket) = UnixStream::pair().unwrap();
    socket.set_nonblocking(true).unwrap();
    runtime.spawn_with_deadline(LONG, async move {
        let mut socket = tokio::net::UnixStream::from_std(socket).unwrap();
        while let Ok(byte) = socket.read_u8().await {
            socket.write_u8(answer(byte)).await.unwrap();
        }
    });
    client
}

fn ask(client: &mut UnixStream, byte: u8) -> u8 {
    let mut answer = [0];
    client.write_all(&[byte]).unwrap();
    client.read_exact(&mut answer).unwrap();
    answer[0]
}

fn on_io_thread() -> bool {
    std::thread::current().name() == Some("presync-io")
}

#[test]
fn libraries_get_a_thread_for_each_worker_and_sockets_go_on() {
    for preemption in [Auto, Off] {
        let (runtime, all) = (runtime(3, preemption), shared(Barrier::new(3)));
        let mut client = serve(&runtime, |byte| byte);
        let computations = [(); 3].map(|()| {
            let (poll, begun) = computation(|| all.wait());
            // A timer wakes each on the thread that waits for sockets.
            let library = async { (tokio::time::sleep(ms(1)).await, poll()) };
            runtime.block_on(async {
                drop((tokio::spawn(library), presync::time::sleep(ms(20)).await))
            });
            begun
        });
        let _computing = computations.map(|begun| begun());
        assert_eq!(ask(&mut client, 7), 7);
    }
}

#[test]
fn a_long_poll_on_the_io_thread_holds_up_no_socket_job_or_library() {
    for preemption in [Auto, Off] {
        let (runtime, answered) = (runtime(2, preemption), Log::new());
        let mut other = serve(&runtime, move |byte| (answered.push(byte), byte).1);
        let mut client = serve(&runtime, move |byte| {
            if byte == 1 && on_io_thread() {
                let (job, library) =
                    (presync::spawn_with_deadline(LONG, async {}), tokio::spawn(async {}));
                spin_until(|| job.is_finished() && library.is_finished());
                other.write_all(&[9]).unwrap();
                spin_until(|| answered.entries() == [9]);
            }
            on_io_thread().into()
        });
        // Brief polls earn it that place.
        eventually(|| {
            (0..20).map(|_| ask(&mut client, 0)).last() == Some(1) && ask(&mut client, 1) == 1
        });
    }
}

#[test]
fn a_job_that_yields_to_tokio_on_the_io_thread_is_not_trapped_by_a_later_poll() {
    let (runtime, resumed) = (runtime(2, Auto), shared(AtomicUsize::new(0)));
    let (mut client, socket) = UnixStream::pair().unwrap();
    socket.set_nonblocking(true).unwrap();
    let (ask_waiter, mut waiter_asked) = tokio::sync::mpsc::unbounded_channel();
    let (report, on_io) = std::sync::mpsc::channel();
    runtime.spawn_with_deadline(LONG, async move {
        let mut socket = tokio::net::UnixStream::from_std(socket).unwrap();
        while let Ok(waits) = socket.read_u8().await {
            ask_waiter.send((waits, resumed.load(SeqCst))).unwrap();
            tokio::task::yield_now().await;
            resumed.fetch_add(1, SeqCst);
        }
    });
    runtime.spawn_with_deadline(LONG, async move {
        while let Some((waits, before)) = waiter_asked.recv().await {
            spin_until(|| waits == 0 || resumed.load(SeqCst) > before);
            report.send(on_io_thread()).unwrap();
        }
    });
    let mut round = |waits| (client.write_all(&[waits]).unwrap(), on_io.recv().unwrap()).1;
    eventually(|| (0..20).map(|_| round(0)).last() == Some(true) && round(1));
}

#[test]
fn the_io_thread_itself_preempts_for_a_sockets_job() {
    let runtime = runtime(1, Auto);
    let mut client = serve(&runtime, |_| on_io_thread().into());
    let _surplus = compute(&runtime, presync::Deadline::NEVER);
    eventually(|| ask(&mut client, 0) == 1);
}

#[test]
fn tasks_that_outlast_the_io_threads_spell_go_on_without_another_event() {
    let (runtime, (report, on_io)) = (runtime(1, Off), std::sync::mpsc::channel());
    let (wake, mut woken) = tokio::sync::mpsc::unbounded_channel();
    runtime.spawn(async move {
        while woken.recv().await.is_some() {
            let began_there = on_io_thread();
            for _ in 0..2000 {
                presync::yield_now().await;
            }
            report.send((began_there, on_io_thread())).unwrap();
        }
    });
    let mut client = serve(&runtime, move |byte| (wake.send(()).unwrap(), byte).1);
    // With no more events, it leaves its place to a thread of our own.
    eventually(|| (ask(&mut client, 0), on_io.recv().unwrap()).1 == (true, false));
}

/// Whichever IO thread has tokio's driver as its long poll begins, another must take over.
#[test]
fn sockets_go_on_while_libraries_yield_and_then_compute() {
    let runtime = runtime(2, Auto);
    let (mut client, _entered) = (serve(&runtime, |byte| byte), runtime.enter());
    for yields in 0..40 {
        let (poll, begun) = computation(|| ());
        tokio::spawn(async move {
            for _ in 0..yields {
                tokio::spawn(async {});
                tokio::task::yield_now().await;
            }
            poll();
        });
        let _computing = begun();
        assert_eq!(ask(&mut client, yields), yields);
    }
}

/// Stalls are told from progress by counts that tokio does not promise to publish so often.
#[test]
fn a_library_that_is_busy_with_brief_polls_is_no_stall() {
    watchdog();
    let builder = presync::Builder::new().worker_threads(1).stall_threshold(ms(700));
    let runtime = builder.build().unwrap();
    let until = std::time::Instant::now() + ms(1500);
    let busy = async move {
        while std::time::Instant::now() < until {
            // Unlike tokio's, this yield keeps the thread from sleeping.
            presync::yield_now().await;
        }
    };
    runtime.block_on(async { tokio::spawn(busy).await }).unwrap();
    assert_eq!(runtime.metrics().stalls, 0);
}

//! Shutdown keeps tokio's order and promises.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};

use presync::Preemption::{Auto, Off};
use presync::task::block_in_place;
use presync::{Builder, Handle, Runtime};

use crate::support::*;

/// Runs a closure as it is dropped.
struct OnDrop<F: FnOnce()>(Option<F>);

impl<F: FnOnce()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0.take().unwrap()();
    }
}

/// Returns once a task is waiting, that will call `last` as it is dropped.
fn idle_task(runtime: &Runtime, last: impl FnOnce() + Send + 'static) {
    let (began, has_begun) = tokio::sync::oneshot::channel();
    runtime.spawn(async move {
        let _last = OnDrop(Some(last));
        began.send(()).unwrap();
        std::future::pending::<()>().await;
    });
    runtime.block_on(has_begun).unwrap();
}

type Wait = fn() -> futures::future::BoxFuture<'static, ()>;

#[test]
fn blocking_code_that_awaits_the_runtime_does_not_hold_up_its_drop() {
    let waits: [Wait; 5] = [
        || {
            Box::pin(async {
                drop(tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap().accept().await)
            })
        },
        || Box::pin(async { drop(tokio::spawn(std::future::pending::<()>()).await) }),
        || Box::pin(async { drop(presync::spawn(std::future::pending::<()>()).await) }),
        || Box::pin(tokio::time::sleep(LONG)),
        || {
            Box::pin(async {
                loop {
                    presync::time::sleep(ms(10)).await
                }
            })
        },
    ];
    std::thread::scope(|scope| {
        for (wait, way) in waits.into_iter().flat_map(|wait| [0, 1, 2, 3].map(|way| (wait, way))) {
            scope.spawn(move || {
                let builder = if way == 3 { Builder::new_current_thread() } else { strict() };
                let (runtime, (began, has_begun)) = (builder.build().unwrap(), mpsc::channel());
                watchdog();
                let block = move || {
                    Handle::current().block_on(async {
                        let mut wait = wait();
                        assert!(futures::poll!(&mut wait).is_pending());
                        began.send(()).unwrap();
                        wait.await;
                    })
                };
                match way {
                    0 => drop(runtime.spawn(async { block_in_place(block) })),
                    1 => drop(runtime.spawn(async { tokio::task::block_in_place(block) })),
                    _ => drop(runtime.spawn_blocking(block)),
                }
                has_begun.recv().unwrap();
                drop(runtime);
            });
        }
    });
}

#[test]
fn a_poll_in_progress_keeps_its_sockets_and_timers_until_it_ends() {
    let (runtime, (began, has_begun)) = (runtime(2, Auto), mpsc::channel());
    let (dropped, was_dropped) = mpsc::channel();
    idle_task(&runtime, move || dropped.send(()).unwrap());
    let poll = runtime.spawn(async move {
        began.send(()).unwrap();
        was_dropped.recv().unwrap();
        futures::executor::block_on(tokio::time::sleep(ms(20)));
    });
    has_begun.recv().unwrap();
    drop(runtime);
    futures::executor::block_on(poll).unwrap();
}

#[test]
fn a_destructor_that_blocks_holds_up_neither_the_caller_nor_other_destructors() {
    for timeout in [ms(0), ms(20)] {
        let (runtime, (open, gate), (ended, has_ended)) =
            (runtime(2, Off), mpsc::channel::<()>(), mpsc::channel());
        let (other, other_dropped) = mpsc::channel::<()>();
        idle_task(&runtime, move || {
            let _ = (gate.recv(), other_dropped.recv());
            ended.send(()).unwrap();
        });
        idle_task(&runtime, move || drop(other));
        runtime.shutdown_timeout(timeout);
        drop(open);
        has_ended.recv().unwrap();
    }
}

#[test]
fn libraries_tasks_end_with_a_shutdown_that_leaves_a_poll_behind() {
    let (runtime, (alive, ended)) = (runtime(1, Auto), mpsc::channel::<()>());
    let library = async move { (std::future::pending::<()>().await, alive) };
    runtime.block_on(async { drop(tokio::spawn(library)) });
    let _gate = occupy(&runtime, presync::Deadline::NEVER);
    runtime.shutdown_background();
    assert!(ended.recv().is_err());
}

#[test]
fn a_shutdown_that_ends_in_time_has_run_every_threads_hooks_and_destructors() {
    struct Buffer(Arc<AtomicUsize>);
    impl Drop for Buffer {
        fn drop(&mut self) {
            std::thread::sleep(ms(20));
            self.0.fetch_sub(1, SeqCst);
        }
    }
    thread_local!(static BUFFER: Cell<Option<Buffer>> = const { Cell::new(None) });
    watchdog();
    for builder in [Builder::new().worker_threads(1), Builder::new_current_thread()] {
        let unflushed = Arc::new(AtomicUsize::new(0));
        let counter = Arc::clone(&unflushed);
        let builder = builder.on_thread_start(move || {
            drop((Handle::current(), tokio::runtime::Handle::current()));
            counter.fetch_add(1, SeqCst);
            BUFFER.set(Some(Buffer(Arc::clone(&counter))));
        });
        let runtime = builder.build().unwrap();
        runtime.block_on(runtime.spawn_blocking(|| ())).unwrap();
        if runtime.handle().runtime_flavor() == tokio::runtime::RuntimeFlavor::MultiThread {
            // So many blocked polls take extra threads.
            drop([(); 6].map(|()| occupy(&runtime, presync::Deadline::NEVER)));
        }
        runtime.shutdown_timeout(LONG);
        assert_eq!(unflushed.load(SeqCst), 0);
    }
}

#[test]
fn a_current_thread_runtime_drops_its_tasks_on_the_callers_thread() {
    watchdog();
    let (runtime, dropped_on) = (Builder::new_current_thread().build().unwrap(), Log::new());
    let note = move || dropped_on.push(std::thread::current().id());
    let library = OnDrop(Some(note));
    runtime.block_on(async {
        drop(tokio::spawn(async { (std::future::pending::<()>().await, library) }))
    });
    idle_task(&runtime, note);
    runtime.shutdown_background();
    assert_eq!(dropped_on.entries(), [std::thread::current().id(); 2]);
}

//! Spawning, joining, shutdown, and tokio inside our tasks.

use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use futures::task::SpawnExt;
use presync::Preemption::{Auto, Off};
use presync::{Builder, Deadline, Metrics, Runtime, task};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[presync::test(worker_threads = 1)]
async fn tokios_facilities_need_no_set_up() -> Result<(), Box<dyn std::error::Error>> {
    let file = scratch("facilities").join("file");
    let task = presync::spawn_with_deadline(LONG, async move {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
        let mut client = tokio::net::TcpStream::connect(listener.local_addr()?).await?;
        let (mut server, _) = listener.accept().await?;
        presync::spawn(async move {
            while let Ok(byte) = server.read_u8().await {
                server.write_u8(byte).await.unwrap();
            }
        });
        // Enough round trips for the IO thread to poll the tasks itself.
        for byte in (0..=255).cycle().take(2000) {
            client.write_u8(byte).await?;
            assert_eq!(client.read_u8().await?, byte);
        }
        tokio::time::sleep(ms(1)).await;
        tokio::fs::write(&file, "saved").await?;
        assert_eq!(tokio::task::spawn_blocking(|| presync::spawn(async { 7 })).await?.await?, 7);
        tokio::fs::read_to_string(file).await
    });
    assert_eq!(task.await??, "saved");
    Ok(())
}

#[test]
fn an_existing_tokio_runtime_can_be_used() {
    watchdog();
    let tokio = tokio::runtime::Builder::new_multi_thread()
        .thread_name("theirs")
        .enable_all()
        .build()
        .unwrap();
    let runtime = Builder::new().tokio_handle(tokio.handle().clone()).build().unwrap();
    let name = runtime.spawn(async {
        tokio::spawn(async { std::thread::current().name().map(String::from) }).await
    });
    assert_eq!(runtime.block_on(name).unwrap().unwrap().unwrap(), "theirs");
    drop(runtime);
    tokio.block_on(async { tokio::time::sleep(ms(1)).await });
}

#[test]
fn a_panic_ends_only_its_own_task() {
    let runtime = runtime(1, Off);
    let in_poll = runtime
        .block_on(task::Builder::new().name("x").spawn_on(async { blow_up() }, runtime.handle()))
        .unwrap_err();
    assert!(
        in_poll.to_string().contains(r#""x""#) && in_poll.to_string().contains("boom"),
        "{in_poll}"
    );
    assert_eq!(in_poll.into_panic().downcast_ref(), Some(&"boom"));
    let bomb = Bomb;
    let in_drop = runtime.spawn(async move { (pending::<()>().await, bomb) });
    in_drop.abort();
    assert!(runtime.block_on(in_drop).unwrap_err().is_panic());
    let gate = occupy(&runtime, Deadline::NEVER);
    drop((runtime.spawn(async { Bomb }), gate));
    assert_eq!(runtime.block_on(runtime.spawn(async { 1 })).unwrap(), 1);
}

#[test]
fn handles_detach_and_abort() {
    let (runtime, (ran, has_run)) = (runtime(1, Off), mpsc::channel());
    drop(runtime.spawn(async move { (presync::time::sleep(ms(1)).await, ran.send(())) }));
    has_run.recv().unwrap();
    let waiting = runtime.spawn(pending::<()>());
    let spinning = runtime.spawn(async {
        loop {
            presync::checkpoint().await
        }
    });
    eventually(|| runtime.metrics().queue_depth == 0);
    for task in [spinning, waiting] {
        let abort = task.abort_handle();
        assert!(!task.is_finished() && !abort.is_finished());
        abort.abort();
        let error = runtime.block_on(task).unwrap_err();
        assert!(error.is_cancelled() && !error.is_shutdown() && abort.is_finished());
    }
    let done = runtime.spawn(async { 5 });
    eventually(|| done.is_finished());
    done.abort();
    assert_eq!(runtime.block_on(done).unwrap(), 5);
}

#[test]
fn shutdown_drops_every_task_once_past_stuck_work() {
    let (runtime, drops) = (runtime(2, Auto), Arc::new(AtomicUsize::new(0)));
    let (handle, (gate, opened)) = (runtime.handle().clone(), mpsc::channel::<()>());
    runtime.block_on(async { drop(tokio::task::spawn_blocking(move || opened.recv())) });
    let stuck_poll = occupy(&runtime, Deadline::NEVER);
    let sleep = |counted: Counted| handle.spawn(async move { (pending::<()>().await, counted).0 });
    let sleepers: Vec<_> = (0..100).map(|_| sleep(Counted(Arc::clone(&drops)))).collect();
    futures::executor::block_on(handle.spawn(async {})).unwrap();
    runtime.shutdown_timeout(ms(100));
    eventually(|| drops.load(SeqCst) == 100);
    for task in sleepers.into_iter().chain([sleep(Counted(Arc::clone(&drops)))]) {
        assert!(futures::executor::block_on(task).unwrap_err().is_shutdown());
    }
    assert!(SpawnExt::spawn(&handle, async {}).unwrap_err().is_shutdown());
    drop((gate, stuck_poll));
    assert_eq!(drops.load(SeqCst), 101);
}

#[test]
fn a_runtime_can_be_dropped_anywhere() {
    let drops = Arc::new(AtomicUsize::new(0));
    let busy = || {
        let (runtime, counted) = (runtime(2, Auto), Counted(Arc::clone(&drops)));
        runtime.spawn(async move {
            let _counted = counted;
            loop {
                presync::checkpoint().await;
            }
        });
        runtime
    };
    drop(busy());
    assert_eq!(drops.load(SeqCst), 1);
    tokio::runtime::Runtime::new().unwrap().block_on(async { drop(busy()) });
    let own = busy();
    futures::executor::block_on(own.handle().clone().spawn(async move { drop(own) })).unwrap();
    let kept = busy();
    std::thread::spawn(move || {
        thread_local!(static KEPT: std::cell::OnceCell<Runtime> = const { std::cell::OnceCell::new() });
        KEPT.with(|cell| cell.get_or_init(|| kept).block_on(async {}));
    })
    .join()
    .unwrap();
    eventually(|| drops.load(SeqCst) == 4);
}

#[test]
fn misuse_fails_at_once_with_its_cause() {
    let message = |misuse: &dyn Fn()| {
        *catch_unwind(AssertUnwindSafe(misuse)).unwrap_err().downcast::<String>().unwrap()
    };
    assert!(message(&|| drop(presync::spawn(async {}))).contains("no presync runtime"));
    let (ours, theirs) = (runtime(1, Off), tokio::runtime::Runtime::new().unwrap());
    assert!(
        catch_unwind(AssertUnwindSafe(|| theirs.block_on(async { ours.block_on(async {}) })))
            .is_err()
    );
    assert_eq!(ours.block_on(async { 1 }), 1);
    for (builder, cause) in [
        (Builder::new().worker_threads(0), "worker_threads"),
        (Builder::new().worker_threads(usize::MAX), "at most"),
        (Builder::new().background_share(f64::NAN), "background_share"),
        (Builder::new().real_time_priority(100), "real_time_priority"),
        (Builder::new().pin_to_cpus([100_000]), "pin"),
    ] {
        assert!(builder.build().unwrap_err().to_string().contains(cause), "{cause}");
    }
}

#[test]
fn metrics_count_jobs_by_name_in_bounded_memory() {
    let mut simulation = simulation(1);
    simulation.run(async {
        let named = |name: &str, due: u64| task::Builder::new().name(name).deadline(at(due));
        let tasks = [
            named("a", 3).spawn(work(2)),
            named("a", 3).spawn(work(2)),
            named("b", 1).shed_unless_fits(ms(2)).spawn(work(2)),
        ];
        futures::future::join_all(tasks).await;
        until(8).await;
        for index in 0..1000 {
            named(&format!("n{index}"), 99).spawn(async {}).await.unwrap();
        }
    });
    let metrics = simulation.metrics();
    let (a, millis) = (&metrics.by_name["a"], |time: Duration| time.as_millis());
    assert_eq!((a.jobs, a.misses, metrics.by_name["b"].sheds, metrics.total.jobs), (2, 1, 1, 1003));
    assert_eq!([a.response.max(), a.jitter.max(), a.tardiness.max()].map(millis), [4, 2, 1]);
    assert_eq!((metrics.by_name.len(), metrics.by_name[Metrics::OTHER].jobs), (65, 938));
    assert_eq!((metrics.spawned, metrics.alive, metrics.utilisation), (1004, 0, 0.5));
    assert!(
        metrics.to_string().lines().any(|line| line.split_whitespace().take(3).eq(["a", "2", "1"]))
    );
    #[cfg(feature = "serde")]
    assert_eq!(serde_json::to_value(&metrics).unwrap()["by_name"]["a"]["response"]["count"], 2);
}

#[cfg(target_os = "linux")]
#[test]
fn an_idle_runtime_stops_waking_up() {
    let runtime = Builder::new().worker_threads(2).thread_name("idle").build().unwrap();
    runtime.block_on(runtime.spawn_with_deadline(LONG, presync::time::sleep(ms(1)))).unwrap();
    runtime.spawn(presync::time::sleep(LONG));
    let activity = || {
        let threads =
            std::fs::read_dir("/proc/self/task").unwrap().flatten().map(|thread| thread.path());
        let read = |path: std::path::PathBuf| std::fs::read_to_string(path.join("status")).ok();
        let ours: Vec<String> =
            threads.filter_map(read).filter(|status| status.starts_with("Name:\tidle")).collect();
        assert_eq!(ours.len(), 11);
        ours.iter()
            .flat_map(|status| status.lines())
            .filter(|line| line.contains("ctxt") || line.starts_with("State"))
            .collect::<String>()
    };
    eventually(|| {
        let before = activity();
        std::thread::sleep(ms(300));
        before == activity() && !before.contains("running")
    });
}

#[test]
fn shutdown_drops_a_task_that_a_worker_has_taken_and_not_yet_polled() {
    // No gate fits between the two steps, so this repeats the race.
    for _ in 0..300 {
        let (runtime, alive) = (runtime(1, Off), std::sync::Arc::new(AtomicUsize::new(0)));
        let bells = shared([tokio::sync::Notify::new(), tokio::sync::Notify::new()]);
        for side in [0, 1] {
            let polls = alive.clone();
            runtime.spawn(async move {
                loop {
                    bells[1 - side].notify_one();
                    bells[side].notified().await;
                    polls.fetch_add(1, SeqCst);
                }
            });
        }
        eventually(|| alive.load(SeqCst) > 10);
        drop(runtime);
        assert_eq!(std::sync::Arc::strong_count(&alive), 1);
    }
}

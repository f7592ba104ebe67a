//! The events and spans of `docs/tracing.md`, as a stock JSON subscriber writes them.

mod support;

use std::io::Write;
use std::sync::{Arc, Once, mpsc};

use futures::stream::FuturesUnordered;
use futures::{StreamExt, poll};
use presync::sync::Mutex;
use presync::sync::topic::{Chain, Topic, fuse};
use presync::task::Builder;
use presync::{Deadline, Preemption, with_deadline};
use serde_json::{Value, json};
use support::*;
use tracing::Instrument;

static EVENTS: std::sync::Mutex<Vec<Value>> = std::sync::Mutex::new(Vec::new());

struct Capture;

impl Write for Capture {
    fn write(&mut self, line: &[u8]) -> std::io::Result<usize> {
        let event: Value = serde_json::from_slice(line)?;
        if event["task.name"] == "explosive" {
            blow_up();
        }
        EVENTS.lock().unwrap().push(event);
        Ok(line.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

fn subscribe() {
    static ONCE: Once = Once::new();
    let format = tracing_subscriber::fmt().json().flatten_event(true).with_thread_names(true);
    ONCE.call_once(|| format.with_env_filter("info,presync=trace").with_writer(|| Capture).init());
}

fn events(keep: impl Fn(&Value) -> bool) -> Vec<Value> {
    EVENTS.lock().unwrap().iter().filter(|event| keep(event)).cloned().collect()
}

/// The events of one kind that the calling test's simulation has caused.
fn own(kind: &str) -> Vec<Value> {
    events(|event| {
        event["event"] == kind && event["threadName"].as_str() == std::thread::current().name()
    })
}

fn simulate(processors: usize, main: impl Future<Output = ()> + Send + 'static) {
    subscribe();
    simulation(processors).run(main);
}

#[track_caller]
fn named(
    name: &str,
    due: impl Into<Option<u64>>,
    body: impl Future<Output: Send> + Send + 'static,
) -> presync::JoinHandle<()> {
    Builder::new()
        .name(name)
        .deadline(due.into().map(|due| at(due).into()))
        .spawn(async { drop(body.await) })
}

fn fields<const N: usize>(event: &Value, names: [&str; N]) -> Value {
    names.iter().map(|&name| event[name].clone()).collect()
}

const MS: u64 = 1_000_000;

#[test]
fn a_miss_splits_its_response_time_and_names_the_holder() {
    simulate(1, async {
        let map = shared(Mutex::new(()).with_name("map"));
        named("saver", None, async { (map.lock().await, until(12).await) });
        until(1).await;
        named("urgent", 5, async { (work(1).await, until(3).await, work(2).await) });
        let late = named("late", 10, async {
            (work(3).await, map.lock().await, until(16).await, work(1).await)
        });
        late.await.unwrap();
    });
    let [miss] = &own("miss")[..] else { panic!("{:?}", own("miss")) };
    let parts = fields(
        miss,
        ["response_ns", "running_ns", "queued_ns", "lock_ns", "other_ns", "tardiness_ns"],
    );
    assert_eq!(parts, json!([16, 4, 3, 5, 4, 7].map(|millis| millis * MS)));
    let cause = fields(miss, ["level", "target", "task.name", "lock.name", "rule", "blocker.name"]);
    assert_eq!(cause, json!(["WARN", "presync::deadline", "late", "map", "held", "saver"]));
    assert_eq!(miss["span"]["name"], "task");
}

#[test]
fn a_chains_miss_names_its_longest_step() {
    // When the scan is published, when the map is, and how long the filter takes.
    for (times, expected) in [
        ([1, 1, 9], json!(["stage", "filter", "scans", 0, 9 * MS])),
        ([8, 1, 2], json!(["source", null, null, 8 * MS, 0])),
        ([1, 10, 2], json!(["fusion", "locate", "maps", 7 * MS, 0])),
    ] {
        simulate(1, async move {
            let [scans, points, maps] = ["scans", "points", "maps"].map(Topic::new);
            let [mut scan, mut point, mut map] =
                [&scans, &points, &maps].map(|topic| topic.subscribe(1));
            named("filter", None, async move {
                (scan.recv().await, work(times[2]).await, points.publish(()))
            });
            named("mapper", 1, async move { (until(times[1]).await, maps.publish(())) });
            let last = named("locate", None, async move {
                (fuse((&mut point, &mut map)).await, work(1).await)
            });
            until(times[0]).await;
            scans.start(&Chain::new("pose", ms(10)), at(0), ()).unwrap();
            until(20).await;
            last.await.unwrap();
        });
        let miss = own("chain_miss").pop().unwrap();
        assert_eq!(
            fields(&miss, ["cause", "stage.name", "stage.topic", "queued_ns", "handled_ns"]),
            expected
        );
        assert_eq!(
            fields(&miss, ["level", "chain", "task.name", "latency_ns", "tardiness_ns"]),
            json!(["WARN", "pose", "locate", 11 * MS, MS])
        );
    }
}

#[test]
fn a_chain_that_is_late_at_its_source_is_warned_of_even_if_it_is_only_sampled() {
    simulate(1, async {
        let topic = Topic::new("topic");
        let mut display = topic.subscribe(1);
        assert!(display.latest().is_none());
        until(8).await;
        topic.start(&Chain::new("sampled", ms(5)), at(0), ()).unwrap();
    });
    let [miss] = &own("chain_miss")[..] else { panic!("{:?}", own("chain_miss")) };
    assert_eq!(fields(miss, ["level", "cause", "tardiness_ns"]), json!(["WARN", "source", 3 * MS]));
}

#[test]
fn a_silent_input_of_a_fusion_is_warned_of() {
    simulate(1, async {
        let [scans, fixes] = ["scans", "fixes"].map(Topic::new);
        let (mut scan, mut fix) = (scans.subscribe(1), fixes.subscribe(1));
        named("locate", None, async move { while fuse((&mut scan, &mut fix)).await.is_some() {} });
        for tick in 0..1000 {
            until(10 * tick).await;
            scans.publish(()).unwrap();
            (tick < 10).then(|| fixes.publish(()));
        }
    });
    let [silent] = &own("silent")[..] else { panic!("{:?}", own("silent")) };
    assert_eq!(fields(silent, ["level", "topic"]), json!(["WARN", "fixes"]));
}

#[test]
fn a_chain_that_a_stage_breaks_by_mistake_is_warned_of_once() {
    for mistake in ["none", "split", "no adopt"] {
        simulate(1, async move {
            let (chain, [first, second]) = (Chain::new(mistake, ms(5)), ["a", "b"].map(Topic::new));
            let (mut input, _output) = (first.subscribe(3), second.subscribe(1));
            (0..3).for_each(|_| first.start(&chain, at(0), ()).unwrap());
            while let Ok(message) = input.try_recv() {
                let second = second.clone();
                match mistake {
                    "split" => {
                        let (value, _) = message.split();
                        second.publish(value).unwrap();
                    }
                    "no adopt" => {
                        let task = named("helper", None, async move {
                            second.publish(()).unwrap();
                            drop(message);
                        });
                        task.await.unwrap();
                    }
                    _ => drop(message),
                }
            }
            second.publish(()).unwrap();
        });
    }
    let chains = Vec::from_iter(own("chain_broken").iter().map(|event| event["chain"].clone()));
    assert_eq!(chains, ["split", "no adopt"]);
}

#[test]
fn an_event_driven_tasks_jobs_are_traced_like_any_others() {
    simulate(1, async {
        let reader = Builder::new().name("reader").respond_within(ms(2));
        reader.spawn(async { (until(10).await, work(3).await) }).await.unwrap();
    });
    let releases = own("release").into_iter().map(|it| fields(&it, ["release_ns", "deadline_ns"]));
    assert_eq!(Vec::from_iter(releases), [json!([0, 2 * MS]), json!([10 * MS, 12 * MS])]);
    let miss = fields(&own("miss")[0], ["task.name", "running_ns", "tardiness_ns"]);
    assert_eq!((miss, own("finish").len()), (json!(["reader", 3 * MS, MS]), 2));
}

#[test]
fn a_job_that_stays_late_is_reported_once_while_it_runs() {
    simulate(2, async {
        named("nearly", 50, until(120));
        named("endless", 60, std::future::pending::<()>());
        until(250).await;
        assert_eq!(own("late").len(), 1);
        until(5000).await;
    });
    let [late] = &own("late")[..] else { panic!("{:?}", own("late")) };
    assert_eq!(
        fields(late, ["level", "task.name", "deadline_ns"]),
        json!(["WARN", "endless", 60 * MS])
    );
}

#[test]
fn a_lock_tells_its_story() {
    simulate(2, async {
        let map = shared(Mutex::new(()).with_name("map").with_patience(ms(2)));
        named("control", 50, async {
            (map.claim(at(3)), until(20).await, map.lock().tolerance(ms(1)).await)
        });
        named("logger", None, async {
            (until(1).await, map.lock().hold(ms(9)).await, work(20).await)
        })
        .await
        .unwrap();
        until(30).await;
    });
    assert_eq!(
        fields(&own("refusal")[0], ["task.name", "rule", "blocker.name", "horizon_ns"]),
        json!(["logger", "claim", "control", 3 * MS])
    );
    assert_eq!(
        fields(&own("patience")[0], ["level", "hold_ns", "claimant.name"]),
        json!(["WARN", 9 * MS, "control"])
    );
    assert_eq!(
        fields(&own("inherit")[0], ["task.name", "inherited", "deadline_ns"]),
        json!(["logger", true, 50 * MS])
    );
    assert_eq!(fields(&own("broken_hold")[0], ["hold_ns", "held_ns"]), json!([9 * MS, 20 * MS]));
    assert_eq!(
        fields(&own("broken_claim")[0], ["late_ns", "claimant.name"]),
        json!([22 * MS, "control"])
    );
    assert_eq!(
        fields(&own("broken_tolerance")[0], ["wait_ns", "tolerance_ns"]),
        json!([5 * MS, MS])
    );
    assert_eq!(
        ["request", "grant", "unlock", "release", "finish"].map(|kind| own(kind).len()),
        [2, 2, 2, 1, 1]
    );
    assert!(own("grant")[0]["location"].as_str().unwrap().contains(file!()));
    assert!(!own("wake").is_empty() && own("poll").len() == own("polled").len());
}

#[test]
fn a_series_of_jobs_states_its_terms() {
    simulate(1, async {
        let map = shared(Mutex::new(()).with_name("map"));
        let cycle = presync::Periodic::new(ms(10)).deadline(ms(4)).claim(map, ms(1));
        let control = Builder::new().name("control").spawn_periodic(cycle, async |mut cycle| {
            drop((cycle.next().await, map.lock().hold(ms(2)).tolerance(ms(3)).await));
        });
        control.await.unwrap();
        Builder::new().respond_within(ms(2)).least_gap(ms(5)).spawn(async {}).await.unwrap();
    });
    let terms =
        own("release").into_iter().map(|it| fields(&it, ["recurs", "period_ns", "least_gap_ns"]));
    assert_eq!(
        Vec::from_iter(terms),
        [json!(["periodic", 10 * MS, null]), json!(["event_driven", null, 5 * MS])]
    );
    assert_eq!(
        fields(&own("claim")[0], ["task.name", "lock.name", "horizon_ns", "deadline_ns"]),
        json!(["control", "map", MS, 4 * MS])
    );
    assert_eq!(
        [&own("unlock")[0]["declared_ns"], &own("grant")[0]["tolerance_ns"]],
        [2 * MS, 3 * MS]
    );
    assert_eq!(own("join")[0]["joined.name"], "control");
}

#[test]
fn repeated_warnings_are_limited_and_counted() {
    simulate(1, async {
        for start in [0; 25].into_iter().chain([2000]) {
            until(start).await;
            with_deadline(ms(0), work(1)).await;
        }
    });
    let warnings: Vec<Value> =
        own("miss").into_iter().filter(|miss| miss["level"] == "WARN").collect();
    assert_eq!(
        (own("miss").len(), warnings.len(), &warnings[10]["suppressed"]),
        (26, 11, &json!(15))
    );
}

#[test]
fn a_deadlock_is_reported_once_with_tasks_locks_and_sites() {
    simulate(2, async {
        let [a, b] = ["a", "b"].map(|name| shared(Mutex::new(()).with_name(name)));
        named("ab", 5000, async { (a.lock().await, until(1).await, b.lock().await) });
        named("ba", None, async { (b.lock().await, until(1).await, a.lock().await) });
        until(900).await;
        assert_eq!(own("deadlock").len(), 1);
        until(100_000).await;
    });
    let [report] = &own("deadlock")[..] else { panic!("{:?}", own("deadlock")) };
    let message = report["message"].as_str().unwrap();
    assert!(
        [r#""ab""#, r#""ba""#, r#"Mutex "a""#, r#"Mutex "b""#, file!()]
            .iter()
            .all(|part| message.contains(part)),
        "{message}"
    );
    assert_eq!(fields(report, ["tasks", "proved"]), json!([2, true]));
}

#[test]
fn a_cycle_through_a_join_is_reported_if_it_lasts() {
    simulate(1, async {
        let lock = shared(Mutex::new(()));
        named("parent", None, async {
            (lock.lock().await, named("child", None, lock.lock()).await)
        });
        until(10_000).await;
    });
    assert_eq!(
        own("deadlock")
            .iter()
            .map(|report| fields(report, ["tasks", "proved"]))
            .collect::<Vec<_>>(),
        [json!([2, false])]
    );
}

#[test]
fn a_task_that_waits_for_itself_is_reported_and_a_join_is_not() {
    simulate(1, async {
        let lock = shared(Mutex::new(()));
        let user = async || drop((lock.lock().await, presync::time::sleep(ms(5000)).await));
        tokio::join!(user(), user());
        assert!(own("deadlock").is_empty() && own("futurelock").is_empty());
        named("stuck", None, async move {
            let mut set: FuturesUnordered<_> = [user()].into_iter().collect();
            assert!(poll!(set.next()).is_pending());
            drop(lock.lock().await);
        });
        until(11_000).await;
    });
    assert!(
        own("deadlock")[0]["message"]
            .as_str()
            .unwrap()
            .starts_with("deadlock, a task waits for itself")
    );
}

#[test]
fn a_futurelock_warning_names_the_call_site() {
    simulate(1, async {
        let lock = Mutex::new(());
        let held = lock.lock().await;
        let (mut parked, line) = (Box::pin(lock.lock()), line!());
        assert!(poll!(&mut parked).is_pending());
        drop(held);
        drop(lock.lock().await);
        assert!(
            own("futurelock")[0]["location"]
                .as_str()
                .unwrap()
                .contains(&format!("{}:{line}", file!()))
        );
    });
}

#[test]
fn a_stall_is_named_while_it_lasts_and_timers_go_on() {
    subscribe();
    let (runtime, (gate, opened)) = (runtime(2, Preemption::Off), mpsc::channel::<()>());
    let spinner = async move { (presync::time::sleep(ms(1)).await, opened.recv()).0 };
    Builder::new().name("spinner").spawn_on(spinner, runtime.handle());
    let stalls = || events(|event| event["event"] == "stall" && event["task.name"] == "spinner");
    eventually(|| !stalls().is_empty());
    runtime
        .block_on(runtime.spawn(async {
            (presync::time::sleep(ms(250)).await, tokio::time::sleep(ms(1)).await)
        }))
        .unwrap();
    assert!(stalls().len() == 1 && stalls()[0]["location"].as_str().unwrap().contains(file!()));
    drop(gate);
}

#[test]
fn a_task_has_a_span_of_its_own_that_follows_from_its_spawner() {
    use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
    struct Follows(&'static Log<[&'static str; 2]>);
    impl Layer<tracing_subscriber::Registry> for Follows {
        fn on_follows_from(
            &self,
            span: &tracing::Id,
            cause: &tracing::Id,
            cx: Context<'_, tracing_subscriber::Registry>,
        ) {
            self.0.push([span, cause].map(|id| cx.span(id).unwrap().name()));
        }
    }
    let spawn =
        || async { presync::spawn(async { tracing::info!(event = "hello") }).await.unwrap() };
    let parent = move || async move { spawn().instrument(tracing::info_span!("request")).await };
    simulate(1, parent());
    assert_eq!(own("hello")[0]["spans"].as_array().unwrap().len(), 1);
    let follows = Log::new();
    tracing::subscriber::with_default(
        tracing_subscriber::registry().with(Follows(follows)),
        || simulation(1).run(parent()),
    );
    assert_eq!(follows.entries(), [["task", "request"]]);
}

#[test]
fn a_panicking_subscriber_ends_only_the_task() {
    subscribe();
    let (runtime, lock) = (runtime(1, Preemption::Auto), Arc::new(Mutex::new(())));
    let task =
        Builder::new().name("explosive").spawn_on(Arc::clone(&lock).lock_owned(), runtime.handle());
    assert!(runtime.block_on(task).unwrap_err().is_panic());
    drop(
        runtime.block_on(runtime.spawn_with_deadline(Deadline::NEVER, lock.lock_owned())).unwrap(),
    );
}

#[test]
fn a_librarys_stall_is_reported() {
    subscribe();
    watchdog();
    let runtime =
        presync::Builder::new().worker_threads(1).stall_threshold(ms(40)).build().unwrap();
    let (poll, begun) = computation(|| ());
    runtime.block_on(async { drop(tokio::spawn(async { poll() })) });
    let _computing = begun();
    let is_librarys = |event: &Value| {
        event["event"] == "stall" && event["message"].as_str().unwrap().starts_with("a tokio task")
    };
    eventually(|| runtime.metrics().stalls > 0 && !events(is_librarys).is_empty());
}

#[cfg(target_os = "linux")]
#[test]
fn a_job_that_missed_on_a_shared_core_says_so_and_one_that_slept_does_not() {
    subscribe();
    let runtime = on_cores(1).build().unwrap();
    let _busy = compute(&runtime, Deadline::NEVER);
    let miss = |name: &'static str, body: fn()| {
        let job = Builder::new().name(name).deadline(ms(1));
        runtime.block_on(job.spawn_on(async move { body() }, runtime.handle())).unwrap();
        let miss = events(|event| event["event"] == "miss" && event["task.name"] == name).remove(0);
        (miss["shared_ns"].as_u64().unwrap(), miss["message"].as_str().unwrap().to_owned())
    };
    let (lost, message) = miss("sharer", || spin_for(ms(200)));
    assert!(lost > 50 * MS && message.contains("shared its core"), "{message}");
    assert!(message.contains("pause_by_signal(true)") && message.contains("RealTime"));
    let (lost, message) = miss("sleeper", || std::thread::sleep(ms(20)));
    assert!(lost < 20 * MS && !message.contains("shared"), "{message}");
}

#[test]
fn a_task_that_jobs_starve_is_named_once() {
    simulate(1, async {
        // The first job has time to spare, and the second needs all of its time.
        ends([job(60_000, work(3000)), job(None, work(10))]).await;
        let starved = named("starved", None, async {});
        job(0, work(5000)).await.unwrap();
        starved.await.unwrap();
    });
    let [warning] = &own("starving")[..] else { panic!("{:?}", own("starving")) };
    assert_eq!(warning["task.name"], "starved");
    assert_eq!((&warning["level"], &warning["waited_ns"]), (&json!("WARN"), &json!(1_000_000_000)));
}

#[test]
fn a_starving_task_is_named_on_real_threads_too() {
    subscribe();
    let local = presync::Builder::new_current_thread().build().unwrap();
    for (runtime, name) in [(runtime(1, Preemption::Auto), "on a pool"), (local, "on one thread")] {
        let warned =
            move || !events(|it| it["event"] == "starving" && it["task.name"] == name).is_empty();
        let late = runtime.spawn_with_deadline(ms(0), async move {
            let mut starving = Builder::new().name(name).spawn(async {});
            while !warned() {
                // Looking can block this poll, which lets that task run.
                if starving.is_finished() {
                    starving = Builder::new().name(name).spawn(async {});
                }
                spin_for(ms(20));
                presync::checkpoint().await;
            }
        });
        runtime.block_on(late).unwrap();
    }
}

#[cfg(feature = "tower")]
#[test]
fn a_late_request_is_named_in_its_span_with_the_line_that_set_its_deadline() {
    use presync::tower::DeadlineLayer;
    use tower::{Layer, ServiceExt};
    let (layer, line) = (DeadlineLayer::new(LONG).route("/users/{id}", ms(5)), line!());
    simulate(1, async move {
        let handler = tower::service_fn(async |_| {
            work(500).await;
            Ok::<_, ()>(axum::http::Response::new(()))
        });
        let request = axum::http::Request::get("/users/7?token=secret").body(()).unwrap();
        let response = layer.layer(handler).oneshot(request);
        response.instrument(tracing::info_span!("http", id = 9)).await.unwrap();
    });
    for kind in ["late", "miss"] {
        let [warning] = &own(kind)[..] else { panic!("{:?}", own(kind)) };
        assert_eq!(
            (&warning["request"], &warning["span"]["id"]),
            (&json!("GET /users/7"), &json!(9))
        );
        let text = warning["message"].as_str().unwrap();
        assert!(text.contains(&format!("\"/users/{{id}}\" (tests/tracing.rs:{line}:")), "{text}");
        assert!(text.contains(", serving GET /users/7, "), "{text}");
    }
}

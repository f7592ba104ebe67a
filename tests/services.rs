//! The tower layers and hyper's runtime traits, with real clients on loopback.

#[path = "../examples/axum_service/app.rs"]
mod app;
#[path = "../examples/axum_service/database.rs"]
mod database;
mod support;

use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::http::{Request, Response, StatusCode};
use axum::routing::get;
use hyper::rt::Executor as _;
use presync::hyper::{Executor, Timer};
use presync::task::MissPolicy;
use presync::tower::{DeadlineLayer, ForwardDeadlineLayer};
use presync::{Deadline, Handle, Preemption, with_deadline};
use support::*;
use tokio::net::TcpListener;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tower::{Layer, ServiceExt};

const SECOND: Duration = Duration::from_secs(1);

async fn with_axum(routes: Router) -> SocketAddr {
    watchdog();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async { axum::serve(listener, routes).await });
    address
}

/// Serves with connections and streams as presync tasks.
async fn with_hyper(routes: Router) -> SocketAddr {
    watchdog();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, executor) =
        (listener.local_addr().unwrap(), Executor::new(Handle::current()).ahead_of_jobs());
    executor.clone().execute(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let mut server = hyper_util::server::conn::auto::Builder::new(executor.clone());
            server.http1().timer(Timer::new()).header_read_timeout(SECOND);
            let service = hyper_util::service::TowerToHyperService::new(routes.clone());
            executor.execute(async move {
                server.serve_connection(hyper_util::rt::TokioIo::new(socket), service).await
            });
        }
    });
    address
}

fn clients() -> [reqwest::Client; 2] {
    let plain = || reqwest::Client::builder().no_proxy();
    [plain().http1_only(), plain().http2_prior_knowledge()].map(|client| client.build().unwrap())
}

/// The handler's time left, to the nearest 100 s.
async fn time_left() -> String {
    Deadline::current().map_or("none".into(), |deadline| {
        ((deadline.remaining().as_secs() + 50) / 100 * 100).to_string()
    })
}

fn layer() -> DeadlineLayer {
    DeadlineLayer::new(900 * SECOND)
        .route("/fast", 100 * SECOND)
        .route("/fast/bulk", Duration::MAX)
        .header("x-timeout".try_into().unwrap())
        .floor(200 * SECOND)
}

#[presync::test(worker_threads = 2)]
async fn a_requests_deadline_comes_from_its_headers_or_its_route() {
    let routes = || Router::new().fallback(time_left).layer(layer());
    for (server, client) in [with_axum(routes()).await, with_hyper(routes()).await]
        .into_iter()
        .flat_map(|server| clients().map(|client| (server, client)))
    {
        for (path, header, value, expected) in [
            ("faster", "x-other", "1", "200 900"),
            ("fast/one", "x-other", "1", "200 100"),
            ("fast/bulk", "x-other", "1", "200 none"),
            ("", "grpc-timeout", "5M", "200 300"),
            ("", "x-timeout", "400000", "200 400"),
            ("fast", "grpc-timeout", "1n", "200 200"),
            ("fast", "grpc-timeout", "soon", "200 100"),
            ("", "x-timeout", "-1", "200 900"),
            ("", "x-timeout", "0", "504 "),
        ] {
            let response = client
                .get(format!("http://{server}/{path}"))
                .header(header, value)
                .send()
                .await
                .unwrap();
            assert_eq!(
                format!("{} {}", response.status().as_u16(), response.text().await.unwrap()),
                expected,
                "{path} {value}"
            );
        }
    }
}

#[test]
fn the_example_answers_quotes_while_its_workers_are_busy() {
    let runtime = runtime(2, Preemption::Auto);
    let _gates = [(); 2].map(|()| occupy(&runtime, Deadline::NEVER));
    runtime.block_on(async {
        let server = with_axum(app::routes().layer(app::deadlines())).await;
        for (client, price) in clients().into_iter().zip(1..) {
            let get = async |path: &str| {
                client
                    .get(format!("http://{server}/{path}"))
                    .header("x-timeout", "100s")
                    .send()
                    .await?
                    .text()
                    .await
            };
            assert_eq!(get("quote").await.unwrap(), format!("price {price}\n"));
            assert_eq!(get("report").await.unwrap(), format!("report {price} at price {price}\n"));
        }
    });
    assert_eq!(runtime.metrics().by_name["/quote"].jobs, 2);
}

#[presync::test]
async fn grpc_calls_are_served_or_refused_as_too_late() {
    let health =
        tonic::service::Routes::new(tonic_health::server::health_reporter().1).into_axum_router();
    let server = with_hyper(health.layer(layer())).await;
    let channel = tonic::transport::Endpoint::from_shared(format!("http://{server}"))
        .unwrap()
        .connect()
        .await
        .unwrap();
    let mut request = tonic::Request::new(HealthCheckRequest::default());
    request.set_timeout(LONG);
    assert_eq!(
        HealthClient::new(channel.clone()).check(request).await.unwrap().get_ref().status,
        1
    );
    // tonic's client would itself fail a `grpc-timeout` of zero.
    let mut late = tonic::Request::new(HealthCheckRequest::default());
    late.metadata_mut().insert("x-timeout", 0.into());
    assert_eq!(
        HealthClient::new(channel).check(late).await.unwrap_err().code(),
        tonic::Code::DeadlineExceeded
    );
}

#[presync::test]
async fn a_dropped_connection_cancels_its_job_and_a_silent_one_times_out() {
    let (started, dropped) = (shared(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let counter = Arc::clone(&dropped);
    let handler = async move || {
        (Counted(counter), started.fetch_add(1, SeqCst), presync::time::sleep(LONG).await).2
    };
    let server = with_hyper(Router::new().route("/", get(handler)).layer(layer())).await;
    let mut socket = std::net::TcpStream::connect(server).unwrap();
    socket.write_all(b"GET / HTTP/1.1\r\nhost: x\r\n\r\n").unwrap();
    eventually(|| started.load(SeqCst) == 1);
    drop(socket);
    eventually(|| dropped.load(SeqCst) == 1);

    let mut silent = std::net::TcpStream::connect(server).unwrap();
    silent.write_all(b"GET / HTTP/1.1\r\n").unwrap();
    assert!(std::io::read_to_string(silent).is_ok());
}

#[test]
fn a_request_that_waited_too_long_never_reaches_its_handler() {
    simulation(1).run(async {
        let handled = shared(AtomicUsize::new(0));
        let handler = async || (handled.fetch_add(1, SeqCst), work(10).await).1;
        let call = async |layer: DeadlineLayer| {
            Router::new()
                .fallback(handler)
                .layer(layer)
                .oneshot(Request::new(Body::empty()))
                .await
                .unwrap()
                .status()
        };
        let (late, _) = tokio::join!(call(DeadlineLayer::new(ms(5))), job(1, work(6)));
        assert_eq!((late, handled.load(SeqCst)), (StatusCode::GATEWAY_TIMEOUT, 0));
        assert_eq!(call(DeadlineLayer::new(ms(5))).await, StatusCode::OK);
        assert_eq!(
            (call(DeadlineLayer::new(ms(5)).on_miss(MissPolicy::Cancel)).await, now_ms()),
            (StatusCode::GATEWAY_TIMEOUT, 21)
        );
    });
}

#[tokio::test]
async fn the_time_left_crosses_to_the_next_service_also_on_plain_tokio() {
    let server = with_axum(Router::new().fallback(time_left).layer(layer())).await;
    let send = tower::service_fn(async |request: Request<&'static str>| {
        let [client, _] = clients();
        Ok::<_, reqwest::Error>(Response::new(
            client.execute(request.try_into()?).await?.text().await?,
        ))
    });
    let client = ForwardDeadlineLayer::new().layer(send);
    for (deadline, own, expected) in
        [(500 * SECOND, "9H", "500"), (500 * SECOND, "300S", "300"), (Duration::MAX, "", "900")]
    {
        let request =
            Request::get(format!("http://{server}/")).header("grpc-timeout", own).body("").unwrap();
        assert_eq!(
            with_deadline(deadline, client.clone().oneshot(request)).await.unwrap().body(),
            expected
        );
    }
}

/// The `grpc-timeout` that a call made here would carry.
async fn forwarded() -> Option<String> {
    let echo = tower::service_fn(async |request: Request<()>| {
        Ok::<_, ()>(request.headers().get("grpc-timeout").map(|left| left.to_str().unwrap().into()))
    });
    ForwardDeadlineLayer::new().layer(echo).oneshot(Request::new(())).await.unwrap()
}

#[test]
fn only_a_jobs_own_deadline_is_forwarded() {
    simulation(1).run(async {
        let (state, sent) = (shared(presync::sync::Mutex::new(())), Log::new());
        for (start, due) in [(0, Some(30_000)), (100, None)] {
            let holder = job(due, async move {
                let _held = state.lock().await;
                until(start + 50).await;
                assert_eq!(Deadline::current(), Some(at(start + 20).into()));
                sent.push(forwarded().await);
                sent.push(with_deadline(100 * SECOND, forwarded()).await);
            });
            until(start + 1).await;
            ends([job(start + 20, state.lock()), holder]).await;
            until(100).await;
        }
        Executor::new(Handle::current()).ahead_of_jobs().execute(async move {
            assert!(Deadline::current().is_some());
            sent.push(forwarded().await);
        });
        job(1, async move { sent.push(forwarded().await) }).await.unwrap();
        until(200).await;
        let own = Some("29950000u");
        let expected = [own, own, None, Some("100000m"), Some("1n"), None];
        assert_eq!(sent.entries(), expected.map(|left| left.map(String::from)));
    });
}

#[test]
fn a_layer_that_has_outlived_its_runtime_uses_the_live_one() {
    let build = || runtime(1, Preemption::Off);
    let routes = build().block_on(async { Router::new().fallback(time_left).layer(layer()) });
    let live = build();
    let response = live.block_on(routes.oneshot(Request::new(Body::empty()))).unwrap();
    assert_eq!((response.status(), live.metrics().total.jobs), (StatusCode::OK, 1));
}

#[test]
fn the_handler_is_in_the_span_of_the_middleware_around_it() {
    use tower::Service;
    use tracing::Instrument;
    let _subscriber = tracing::subscriber::set_default(tracing_subscriber::registry());
    let span = simulation(1).run(async {
        let handler = tower::service_fn(async |_: Request<()>| {
            Ok::<_, ()>(Response::new(tracing::Span::current().metadata().map(|span| span.name())))
        });
        let response = layer().layer(handler).call(Request::new(()));
        response.instrument(tracing::info_span!("middleware")).await.unwrap().into_body()
    });
    assert_eq!(span, Some("middleware"));
}

#[test]
fn the_most_exact_route_applies_in_whatever_order_they_were_given() {
    let routes = [
        ("/u/{id}", 200),
        ("/u/me", 300),
        ("/u/{id}/quote", 400),
        ("/u/{*rest}", 500),
        ("/{any}/a/b", 600),
        ("/u/me/", 700),
    ];
    for order in [routes.to_vec(), routes.into_iter().rev().collect()] {
        simulation(1).run(async move {
            let add = |layer: DeadlineLayer, (path, secs)| layer.route(path, secs * SECOND);
            let layer = order.into_iter().fold(DeadlineLayer::new(100 * SECOND), add);
            let app = Router::new().fallback(time_left).layer(layer);
            for (path, left) in [
                ("/u", "100"),
                ("/u/7", "200"),
                ("/u/me", "300"),
                ("/u/7/quote?x=1", "400"),
                ("/u/me/quote", "400"),
                ("/u//7", "500"),
                ("/u/me/", "700"),
                ("/u/a/b", "500"),
                ("/v/a/b/below", "600"),
            ] {
                let request = Request::get(path).body(Body::empty()).unwrap();
                let body = app.clone().oneshot(request).await.unwrap().into_body();
                assert_eq!(axum::body::to_bytes(body, 99).await.unwrap(), left, "{path}");
            }
        });
    }
}

/// The body of the answer to one request on an HTTP/1 connection.
fn fetch(connection: &mut std::net::TcpStream, path: &str) -> String {
    connection.write_all(format!("GET {path} HTTP/1.1\r\nhost: x\r\n\r\n").as_bytes()).unwrap();
    let mut answer = [0; 512];
    let length = std::io::Read::read(connection, &mut answer).unwrap();
    String::from_utf8_lossy(&answer[..length]).split_once("\r\n\r\n").unwrap().1.into()
}

/// Says where its first poll runs. If asked, it first computes until `release` is set.
fn server_that_tells_its_thread(
    runtime: &presync::Runtime,
    stuck: &'static AtomicUsize,
    release: &'static AtomicUsize,
    layer: DeadlineLayer,
) -> impl Fn() -> std::net::TcpStream + use<> {
    // In a debug build, one of axum's handlers would hardly be quick.
    let handler = tower::service_fn(async move |request: Request<Body>| {
        let in_place = std::thread::current().name() == Some("presync-io");
        if request.uri().query().is_some() {
            stuck.fetch_add(1, SeqCst);
            spin_until(|| release.load(SeqCst) > 0);
        }
        let answer = Response::new(Body::from(if in_place { "in place" } else { "on a worker" }));
        Ok::<_, std::convert::Infallible>(answer)
    });
    let routes = Router::new().fallback_service(layer.layer(handler));
    let server = runtime.block_on(with_axum(routes));
    move || std::net::TcpStream::connect(server).unwrap()
}

#[test]
fn a_quick_handler_runs_in_place_and_one_that_turns_slow_holds_up_nobody() {
    let (runtime, stuck, release) =
        (runtime(1, Preemption::Auto), shared(0.into()), shared(0.into()));
    let connect = server_that_tells_its_thread(&runtime, stuck, release, layer());
    let (mut first, mut second, mut urgent) = (connect(), connect(), connect());
    assert_eq!(fetch(&mut first, "/user/1"), "on a worker", "nothing is known of it yet");
    // They follow one another closely, since a handler that is not in the cache is not quick here.
    eventually(|| {
        let places = Vec::from_iter((0..300).map(|id| fetch(&mut first, &format!("/user/{id}"))));
        places[250..].iter().all(|place| place == "in place")
    });
    assert_eq!(fetch(&mut urgent, "/fast"), "on a worker", "it is another kind");

    // The second would take the last IO thread.
    std::thread::scope(|scope| {
        let slow = [&mut first, &mut second].map(|connection| {
            let before = stuck.load(SeqCst);
            let slow = scope.spawn(|| fetch(connection, "/user/7?slowly"));
            eventually(|| stuck.load(SeqCst) > before);
            slow
        });
        assert_eq!(fetch(&mut urgent, "/fast"), "on a worker");
        std::thread::sleep(ms(2));
        release.store(1, SeqCst);
        assert_eq!(slow.map(|slow| slow.join().unwrap()), ["in place", "on a worker"]);
    });
    assert!((0..100).all(|_| fetch(&mut first, "/user/1") == "on a worker"), "it has been slow");
    let metrics = runtime.metrics().by_name;
    assert!(metrics["request"].jobs > 200 && metrics["/fast"].jobs == 2);
}

#[test]
fn a_layer_can_keep_every_handler_on_the_workers() {
    let (runtime, unused) = (runtime(1, Preemption::Auto), shared(0.into()));
    let connect =
        server_that_tells_its_thread(&runtime, unused, unused, layer().always_on_workers());
    let mut connection = connect();
    assert!((0..200).all(|_| fetch(&mut connection, "/") == "on a worker"));
}

#[presync::test]
async fn an_urgent_query_takes_the_next_connection_or_the_one_in_reserve() {
    use database::{Database, PRICE, Query};
    watchdog();
    for reserved in [0, 1] {
        let (database, order) = (Database::open(2, reserved).await.unwrap(), Log::new());
        let (gate, gates) = std::sync::mpsc::channel::<()>();
        let gates = shared(std::sync::Mutex::new(gates));
        let mut slow = [(); 6].map(|()| {
            let database = database.clone();
            let work = move |_: &_| {
                order.push("slow");
                let _ = gates.lock().unwrap().recv();
                Ok(())
            };
            Box::pin(with_deadline(due(9), async move { database.run(Query::Slow, work).await }))
        });
        for query in &mut slow {
            assert!(futures::poll!(query).is_pending());
        }
        let slow = slow.map(presync::spawn);
        eventually(|| order.entries().len() == 2 - reserved);

        let urgent = database.clone();
        let mut quick =
            Box::pin(with_deadline(
                due(1),
                async move { urgent.ask(Query::Quick, PRICE, 1).await },
            ));
        assert!(futures::poll!(&mut quick).is_pending());
        if reserved == 0 {
            // One connection comes free. A slow query that took it would keep it.
            gate.send(()).unwrap();
        }
        assert_eq!(quick.await.unwrap(), 42);
        drop(gate);
        assert!(futures::future::try_join_all(slow).await.unwrap().iter().all(Result::is_ok));

        let app = database::routes(database).layer(layer());
        for (path, status) in [("/users/1/quote", 200), ("/users/2/quote", 404), ("/audit", 200)] {
            let request = Request::get(path).body(Body::empty()).unwrap();
            assert_eq!(app.clone().oneshot(request).await.unwrap().status(), status);
        }
    }
}

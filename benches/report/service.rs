//! The axum example under open-loop load: requests go out on a schedule, answered or not.

#[path = "../../examples/axum_service/app.rs"]
mod app;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use app::{Book, REPORT_WORK, write_report};
use axum::Router;
use axum::extract::State;
use axum::routing::get;
use presync::Preemption;
use tokio::sync::RwLock;

use crate::latency::go_real_time;
use crate::support::runtimes::{Tokio, WORKERS, start_presync};
use crate::{markdown, percentile};

const LENGTH: Duration = Duration::from_secs(5);
const QUOTES_PER_SECOND: f64 = 200.0;

/// The same service with tokio's lock. With `offload`, reports go to the blocking pool.
fn tokio_routes(offload: bool) -> Router {
    let quote = async |State(book): State<Arc<RwLock<Book>>>| {
        let mut book = book.write().await;
        book.price += 1;
        format!("price {}\n", book.price)
    };
    let report = async move |State(book): State<Arc<RwLock<Book>>>| {
        let copy = book.read().await.clone();
        let text = if offload {
            tokio::task::spawn_blocking(move || write_report(&copy)).await.unwrap()
        } else {
            write_report(&copy)
        };
        book.write().await.reports += 1;
        text
    };
    Router::new()
        .route("/quote", get(quote))
        .route("/report", get(report))
        .with_state(Arc::default())
}

async fn serve(routes: Router) -> SocketAddr {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(async { axum::serve(listener, routes).await });
    address
}

/// Poisson arrivals, the same for every server. Returns the cells of one row.
async fn drive(server: SocketAddr, load: f64) -> String {
    let client = reqwest::Client::builder().no_proxy().timeout(4 * LENGTH).build().unwrap();
    let reports_per_second = load * WORKERS as f64 / REPORT_WORK.as_secs_f64();
    let (rate, mut rng) = (QUOTES_PER_SECOND + reports_per_second, fastrand::Rng::with_seed(1));
    let (start, mut at, mut requests) = (Instant::now(), Duration::ZERO, Vec::new());
    while at < LENGTH {
        tokio::time::sleep_until((start + at).into()).await;
        let urgent = rng.f64() < QUOTES_PER_SECOND / rate;
        let (request, sent) = (
            client.get(format!("http://{server}/{}", if urgent { "quote" } else { "report" })),
            Instant::now(),
        );
        requests.push(tokio::spawn(async move {
            let answered =
                request.send().await.and_then(reqwest::Response::error_for_status).is_ok();
            (urgent, sent.elapsed(), answered && start.elapsed() <= LENGTH)
        }));
        at += Duration::from_secs_f64(-(1.0 - rng.f64()).ln() / rate);
    }
    let results = futures::future::try_join_all(requests).await.unwrap();
    let quotes: Vec<f64> = results
        .iter()
        .filter(|result| result.0)
        .map(|result| result.1.as_secs_f64() * 1e3)
        .collect();
    let served = |urgent: bool| {
        results.iter().filter(|result| result.0 == urgent && result.2).count() as f64
            / LENGTH.as_secs_f64()
    };
    format!(
        "{:.2} | {:.2} | {:.0} | {:.0}",
        percentile(&quotes, 50),
        percentile(&quotes, 99),
        served(true) + served(false),
        served(false)
    )
}

fn measure(server: SocketAddr, load: f64) -> String {
    let client = move || {
        // The client shares the cores, and its own waits for one must not count against the server.
        go_real_time();
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
            .block_on(drive(server, load))
    };
    std::thread::spawn(client).join().unwrap()
}

pub fn table() -> String {
    let mut rows = Vec::new();
    for load in [0.8, 1.2] {
        for (name, offload) in [("tokio", false), ("tokio, `spawn_blocking`", true)] {
            let runtime = Tokio::start();
            rows.push(format!(
                "{load} | {name} | {}",
                measure(runtime.block_on(serve(tokio_routes(offload))), load)
            ));
        }
        let runtime = start_presync(Preemption::Auto);
        let server = runtime.block_on(async { serve(app::routes().layer(app::deadlines())).await });
        rows.push(format!("{load} | presync | {}", measure(server, load)));
    }
    markdown(
        "Load | Server | Quote p50, ms | p99, ms | Answers per second | Of those, reports",
        rows,
    )
}

//! A service with urgent small requests and slow CPU-heavy ones, on shared state.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use presync::sync::RwLock;
use presync::tower::DeadlineLayer;

pub const REPORT_WORK: Duration = Duration::from_millis(20);

/// The shared state.
#[derive(Clone, Default)]
pub struct Book {
    pub price: u64,
    pub reports: u64,
}

pub fn routes() -> Router {
    Router::new()
        .route("/quote", get(quote))
        .route("/report", get(report))
        .with_state(Arc::default())
}

pub fn deadlines() -> DeadlineLayer {
    DeadlineLayer::new(Duration::from_secs(10))
        .route("/quote", Duration::from_millis(20))
        .route("/users/{id}/quote", Duration::from_millis(20))
        .header("x-timeout".try_into().expect("a valid name"))
        .floor(Duration::from_millis(5))
}

async fn quote(State(book): State<Arc<RwLock<Book>>>) -> String {
    let mut book = book.write().await;
    book.price += 1;
    format!("price {}\n", book.price)
}

async fn report(State(book): State<Arc<RwLock<Book>>>) -> String {
    let copy = book.read().await.clone();
    let text = write_report(&copy);
    book.write().await.reports += 1;
    text
}

/// Computes for [`REPORT_WORK`] of real processor time, without yielding.
pub fn write_report(book: &Book) -> String {
    let (mut done, mut last) = (Duration::ZERO, Instant::now());
    while done < REPORT_WORK {
        let now = Instant::now();
        // A longer gap means that the thread was not running.
        done += (now - std::mem::replace(&mut last, now)).min(Duration::from_micros(10));
    }
    format!("report {} at price {}\n", book.reports + 1, book.price)
}

//! presync's `Mutex` in a plain tokio program: the import is the only change.
//!
//! `with_deadline` is the optional second step. It lets the alarm go ahead of the reports.

use std::sync::Arc;
use std::time::Duration;

use presync::sync::Mutex; // was: use tokio::sync::Mutex;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let served = Arc::new(Mutex::new(Vec::new()));
    let busy = served.lock().await;

    let request = |name: &'static str| {
        let served = Arc::clone(&served);
        async move { served.lock().await.push(name) }
    };
    let tasks = [
        tokio::spawn(request("first report")),
        tokio::spawn(request("second report")),
        tokio::spawn(presync::with_deadline(Duration::from_millis(50), request("alarm"))),
    ];
    tokio::task::yield_now().await;
    drop(busy);

    for task in tasks {
        task.await.unwrap();
    }
    println!("served: {:?}", served.lock().await);
}

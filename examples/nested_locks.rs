//! Two tasks take the same two locks in opposite order, a thousand times, and never deadlock.
//!
//! Each says on its first request which lock comes next. Without the `then`, this hangs.

use std::sync::Arc;
use std::time::Duration;

use presync::sync::Mutex;

async fn transfer(from: Arc<Mutex<i64>>, to: Arc<Mutex<i64>>, amount: i64) {
    for _ in 0..1000 {
        let mut source = from.lock().then(&to, Duration::ZERO).await;
        presync::yield_now().await;
        *to.lock().await += amount;
        *source -= amount;
    }
}

#[presync::main]
async fn main() {
    let (checking, savings) = (Arc::new(Mutex::new(5000)), Arc::new(Mutex::new(5000)));
    let saving = presync::spawn(transfer(Arc::clone(&checking), Arc::clone(&savings), 3));
    let spending = presync::spawn(transfer(Arc::clone(&savings), Arc::clone(&checking), 2));
    saving.await.unwrap();
    spending.await.unwrap();
    println!("checking {}, savings {}", checking.lock().await, savings.lock().await);
}

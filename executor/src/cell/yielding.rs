//! Letting other tasks run.

use std::future::poll_fn;
use std::task::Poll;

use presync_sync::__host::Job;

use crate::host::{Control, Shared};

/// Goes behind the ready tasks that have the same deadline. Less urgent ones still do not run, so
/// do not use it to wait for them.
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Yields only if a more urgent job is waiting, and keeps its turn among its equals. It is also
/// where an abort or a shutdown takes effect.
///
/// Otherwise it costs a few nanoseconds, so it can stand in a long computation's inner loop. It
/// does nothing on other executors.
///
/// ```
/// # async fn sum(rows: &[Vec<f64>]) -> f64 {
/// let mut total = 0.0;
/// for row in rows {
///     total += row.iter().sum::<f64>();
///     presync_executor::checkpoint().await;
/// }
/// # total }
/// ```
#[inline]
pub async fn checkpoint() {
    if Shared::is_outranked()
        || Job::with_current(|job| job.is_some_and(|job| Control::of(job.root()).is_cut_off()))
    {
        yield_now().await;
    }
}

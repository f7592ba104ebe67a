//! Containing a panic that has nowhere to go.

use std::panic::{AssertUnwindSafe, catch_unwind};

/// Runs user code, and discards its panic. The panic hook has reported it.
#[inline]
pub(crate) fn quietly(work: impl FnOnce()) {
    let Err(panic) = catch_unwind(AssertUnwindSafe(work)) else { return };
    if let Err(second) = catch_unwind(AssertUnwindSafe(|| drop(panic))) {
        std::mem::forget(second);
    }
}

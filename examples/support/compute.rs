//! Work for the examples to do.

use std::time::{Duration, Instant};

/// Uses this much processor time. A jump of the clock was some other thread's.
pub fn compute(mut length: Duration) {
    let mut last = Instant::now();
    while !length.is_zero() {
        let step = last.elapsed();
        last += step;
        length = length.saturating_sub(step.min(Duration::from_micros(10)));
    }
}

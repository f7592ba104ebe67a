//! Puts moments back in order. A slice is written when it ends, after all that happened inside it.

use std::collections::BTreeMap;

use super::moment::{Moment, What};

/// How many moments a slice may span, and still have its beginning put in place.
const WINDOW: usize = 1 << 17;

/// A place in time, and a rank among the moments that share it.
pub type Place = (i64, u8);

#[derive(Default)]
pub struct Order {
    waiting: BTreeMap<(Place, u64), Box<Moment>>,
    added: u64,
    /// The latest place that has been given out.
    passed: Option<Place>,
}

impl Order {
    /// Returns the earliest moment, once the window is full.
    pub fn add(&mut self, place: Place, mut moment: Moment) -> Option<Moment> {
        if let What::Grant { late, .. } = &mut moment.what {
            *late |= Some(place) < self.passed;
        }
        self.added += 1;
        self.waiting.insert((place, self.added), Box::new(moment));
        if self.waiting.len() > WINDOW { self.take() } else { None }
    }

    pub fn take(&mut self) -> Option<Moment> {
        let ((place, _), moment) = self.waiting.pop_first()?;
        self.passed = self.passed.max(Some(place));
        Some(*moment)
    }
}

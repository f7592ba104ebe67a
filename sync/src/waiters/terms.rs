//! What a request asks for, and why it may get nothing.

use std::time::Duration;

use super::Claimable;
use crate::sys::Site;
use crate::time::Time;

/// The semaphore has been closed.
#[derive(Debug)]
pub struct Closed;

/// Why a request that would not wait got nothing.
#[derive(Debug)]
pub(crate) enum Denied {
    Closed,
    Busy,
}

/// What a request asks for and declares.
#[derive(Debug)]
pub(crate) struct Terms {
    pub site: Site,
    pub permits: u32,
    /// The guard will not borrow the lock.
    pub owned: bool,
    // Not `Option`s, to keep lock futures small: `UNDECLARED`, or a time from zero.
    hold: Time,
    tolerance: Time,
    #[expect(clippy::box_collection, reason = "one word in every lock future, not three")]
    nest: Option<Box<Vec<(Claimable, Duration)>>>,
}

const UNDECLARED: Time = Time::DAWN;
const ZERO: Time = Time::from_nanos(0);

impl Terms {
    #[inline]
    pub(crate) fn new(site: Site, permits: u32, owned: bool) -> Self {
        Self { site, permits, owned, hold: UNDECLARED, tolerance: UNDECLARED, nest: None }
    }

    pub(crate) fn set_hold(&mut self, hold: Duration) {
        self.hold = ZERO + hold;
    }

    pub(crate) fn set_tolerance(&mut self, tolerance: Duration) {
        self.tolerance = ZERO + tolerance;
    }

    pub(crate) fn add_to_nest(&mut self, lock: Claimable, after: Duration) {
        self.nest.get_or_insert_default().push((lock, after));
    }

    #[inline]
    pub(crate) fn is_plain(&self) -> bool {
        self.hold == UNDECLARED && self.tolerance == UNDECLARED && self.nest.is_none()
    }

    #[inline]
    pub(crate) fn hold(&self) -> Option<Duration> {
        (self.hold != UNDECLARED).then(|| self.hold.since(ZERO))
    }

    #[inline]
    pub(crate) fn tolerance(&self) -> Option<Duration> {
        (self.tolerance != UNDECLARED).then(|| self.tolerance.since(ZERO))
    }

    pub(crate) fn nest(&self) -> &[(Claimable, Duration)] {
        self.nest.as_deref().map_or(&[], Vec::as_slice)
    }
}

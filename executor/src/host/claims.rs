//! The locks that each job of a periodic or event-driven task claims.

use std::panic::Location;
use std::time::Duration;

use presync_sync::__host::{Claimable, Site, Time};
use presync_sync::Claim;

/// Its methods claim for the current job.
#[derive(Default)]
pub(crate) struct JobClaims {
    locks: Vec<Claimed>,
    /// For the job that is running or being waited for.
    present: Vec<Claim>,
    /// For the job after it, so that no long hold can begin between this one's unlock and its end.
    next: Vec<Claim>,
}

#[derive(Clone)]
struct Claimed {
    lock: Claimable,
    within: Duration,
    site: Site,
    /// The most that one job has made of it without a claim of their own.
    requests: u32,
}

impl JobClaims {
    #[track_caller]
    pub(crate) fn add(&mut self, lock: Claimable, within: Duration) {
        self.locks.push(Claimed { lock, within, site: Location::caller(), requests: 1 });
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.locks.is_empty()
    }

    pub(crate) fn claim_job(&mut self, release: Time, deadline: Time) {
        self.learn();
        let claim = |Claimed { lock, within, site, requests }: &Claimed| {
            lock.claim_for_job(release + *within, deadline, *requests, site)
        };
        replace(&mut self.present, self.locks.iter().map(claim));
    }

    pub(crate) fn claim_next_job(&mut self, release: Time, deadline: Time) {
        let claim = |Claimed { lock, within, site, .. }: &Claimed| {
            lock.claim_for_next_job(release + *within, deadline, site)
        };
        replace(&mut self.next, self.locks.iter().map(claim));
    }

    /// For a job that may be released at any instant from `earliest` on.
    pub(crate) fn claim_next_event(&mut self, earliest: Time, response: Duration) {
        let claim = |Claimed { lock, within, site, .. }: &Claimed| {
            lock.claim_for_next_event(earliest, *within, response, site)
        };
        replace(&mut self.next, self.locks.iter().map(claim));
    }

    pub(crate) fn drop_job(&mut self) {
        self.learn();
        self.present.clear();
    }

    pub(crate) fn drop_next(&mut self) {
        self.next.clear();
    }

    fn learn(&mut self) {
        for (claimed, last) in self.locks.iter_mut().zip(&self.present) {
            claimed.requests = claimed.requests.max(last.grants());
        }
    }
}

/// The copy has made no claim yet.
impl Clone for JobClaims {
    fn clone(&self) -> Self {
        Self { locks: self.locks.clone(), ..Self::default() }
    }
}

/// The new claims are placed before the old ones go, so the locks are never unclaimed.
fn replace(claims: &mut Vec<Claim>, new: impl Iterator<Item = Claim>) {
    let old = claims.len();
    claims.extend(new);
    claims.drain(..old);
}

//! For how long one job's claims can keep a request from a lock.
//!
//! A task set claims one request at a time. A program places all of a job's claims before its
//! release, and one may stand for several grants. These terms cover both.

use super::flat::{Flat, Request, User};

#[derive(Default)]
pub(super) struct Claims {
    /// How long before the job's release they can begin to refuse.
    pub lead: i128,
    /// From then until its first request.
    pub own: i128,
    /// From its first grant until its last claim is answered, waits aside. It is under a lock for part
    /// of that, so even a later job's claims can have an earlier deadline.
    pub lent: i128,
    /// Less urgent holds that fit its first claim go ahead of the refused request...
    pub passing_first: i128,
    /// ...and so do those that fit its others.
    pub passing_rest: i128,
    /// Its waits for less urgent holders of other locks, while a claim stands.
    pub elsewhere: i128,
}

impl Claims {
    /// Of the claims on the locks in `reach`. For each lock, `refused` is the longest hold that is
    /// kept waiting, and `longest` the longest of all.
    pub(super) fn new(
        flat: &Flat,
        user: &User,
        reach: &[bool],
        refused: &[i128],
        longest: &[i128],
    ) -> Self {
        let requests: &[Request] = user.claimed(reach);
        let (Some(first), Some(last)) = (requests.first(), requests.last()) else {
            return Self::default();
        };
        // From here on it asks only for the lock of its last claim.
        let settled: usize =
            requests.iter().rposition(|it| it.lock != last.lock).map_or(0, |at| at + 1);
        let (mut claims, mut horizon): (Self, i128) = (Self::default(), user.tolerance);
        for (at, &Request { lock, lead_up, .. }) in requests.iter().enumerate() {
            horizon += (lead_up - flat.overrun).max(0);
            claims.lent += if at > 0 { lead_up } else { 0 };
            claims.elsewhere += if at < settled { longest[lock] } else { 0 };
            if !reach[lock] {
                continue;
            }
            claims.lead = claims.lead.max(refused[lock] - horizon);
            // Such a hold is a third task's. It is shorter than the refused one, and ends by the horizon.
            let passing = |time: i128| match flat.sharing[lock].users > 2 {
                true => time.min(refused[lock]) + flat.overrun,
                false => 0,
            };
            match at {
                0 => claims.passing_first = passing(user.tolerance),
                _ => claims.passing_rest += passing(user.tolerance + first.lead_up),
            }
        }
        Self { own: claims.lead + first.lead_up, ..claims }
    }
}

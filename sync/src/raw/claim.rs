//! Claims: entries that want no grant yet, but keep less urgent holds out of the way of one.

use std::sync::{Arc, Weak};

use super::RawLock;
use super::core::{Core, Operation};
use super::nest::Nest;
use super::waiter::{Detail, Party, Requester};
use crate::effects::Effects;
use crate::job::{Job, TaskId};
use crate::protocol::{Ask, Key, Standing};
use crate::sys::Site;
use crate::time::Time;

/// "I need this lock free by then." Made by [`Mutex::claim`](crate::Mutex::claim) and its kin.
///
/// While it stands, a less urgent request is granted only if its hold ends by that instant, and
/// whoever holds the lock inherits the claimant's deadline. It ends when its job is granted the
/// lock, when that job's deadline passes, or when it is dropped.
#[derive(Debug)]
#[must_use = "a claim ends when it is dropped"]
pub struct Claim(Option<(Arc<Core>, Key)>);

impl Drop for Claim {
    fn drop(&mut self) {
        if let Some((core, key)) = &self.0 {
            core.operate(|lock| lock.cancel(*key));
        }
    }
}

/// Why an entry claims a lock.
#[derive(Debug)]
pub(super) enum Purpose {
    /// Announces its job's next request.
    Announced,
    /// Announces a request of its task's next job, so a grant to this one does not answer it.
    NextJob,
    /// Part of a nest that has begun.
    RestOfNest(Weak<Nest>),
    /// Part of the nest of a request that waits on this other lock.
    Shadow(Arc<Core>),
}

/// A lock, and the permits that claims on it are for. It does not borrow the lock.
#[derive(Clone, Debug)]
pub struct Claimable {
    pub(super) core: Arc<Core>,
    permits: u32,
}

impl RawLock {
    /// Prepares for claims on `permits` permits.
    pub(crate) fn claimable(&self, permits: u32) -> Claimable {
        Claimable { core: Arc::clone(self.measured_core()), permits }
    }
}

impl Claimable {
    /// Claims for the current job.
    pub(crate) fn claim(&self, horizon: Time, site: Site) -> Claim {
        let who = Job::with_current(|job| Requester::new(job, site));
        let lapse = who.due();
        Effects::after(|effects| self.stake(who, horizon, lapse, Purpose::Announced, effects))
    }

    /// Claims for the current task's job that is due at `deadline`.
    pub fn claim_for_job(&self, horizon: Time, deadline: Time, site: Site) -> Claim {
        let who = Job::with_current(|job| Requester::new(job, site));
        Effects::after(|effects| self.stake(who, horizon, deadline, Purpose::Announced, effects))
    }

    /// Claims for the job after the current one, which is due at `deadline`.
    pub fn claim_for_next_job(&self, horizon: Time, deadline: Time, site: Site) -> Claim {
        let who = Job::with_current(|job| Requester::new(job, site));
        Effects::after(|effects| self.stake(who, horizon, deadline, Purpose::NextJob, effects))
    }

    pub(super) fn stake(
        &self,
        who: Requester,
        horizon: Time,
        lapse: Time,
        purpose: Purpose,
        effects: &mut Effects,
    ) -> Claim {
        if who.job.as_ref().is_some_and(|job| job.rules().ignore_claims) {
            effects.drop_later((who, purpose));
            return Claim(None);
        }
        let key = self.core.operate_in(effects, |lock| {
            let follows_job = !matches!(purpose, Purpose::NextJob);
            let rank = if follows_job { who.rank() } else { crate::protocol::Rank::BACKGROUND };
            let ask = Ask { rank, permits: self.permits, hold: Default::default(), horizon };
            let is_shadow = matches!(purpose, Purpose::Shadow(_));
            let party = Party::new(who, Some(Detail::Claim(purpose)));
            let key = match is_shadow {
                true => lock.state.arbiter.shadow(ask, lock.now.get(), party),
                false => lock.state.arbiter.claim(ask, lapse, party),
            };
            lock.list_claim(key);
            if follows_job {
                lock.tie_to_job(key);
            }
            key
        });
        Claim(Some((Arc::clone(&self.core), key)))
    }
}

/// What a requester's own claims on a lock say about its request.
pub(super) struct OwnClaims {
    /// The nest that this request is an inner part of.
    pub nest: Option<Arc<Nest>>,
    pub urgency: Time,
}

impl Core {
    pub(super) fn own_claims(&self, who: &Requester) -> OwnClaims {
        let mut nests = smallvec::SmallVec::<[Weak<Nest>; 2]>::new();
        let mut urgency = Time::NEVER;
        self.peek(|state| {
            for key in state.claims_answered_by(who) {
                urgency = urgency.min(state.arbiter.rank(key).urgency);
                if let Some(Detail::Claim(Purpose::RestOfNest(nest))) =
                    state.arbiter.party(key).detail.as_ref()
                {
                    nests.push(Weak::clone(nest));
                }
            }
        });
        OwnClaims { nest: nests.iter().find_map(Weak::upgrade), urgency }
    }
}

impl super::core::State {
    /// The claims of the requester's job and those around it, and of its task's ended scopes.
    fn claims_answered_by(&self, who: &Requester) -> impl Iterator<Item = Key> {
        let of_task = self.open_claims.range((who.task, Key::FIRST)..=(who.task, Key::LAST));
        of_task.map(|&(_, key)| key).filter(|&key| {
            let (Some(claimant), Some(job)) = (self.arbiter.party(key).job(), &who.job) else {
                return true;
            };
            claimant.own().is_never() || job.lineage().any(|job| std::ptr::eq(job, &**claimant))
        })
    }
}

impl Operation<'_> {
    fn list_claim(&mut self, key: Key) {
        let party = self.state.arbiter.party(key);
        match party.detail.as_ref() {
            Some(Detail::Claim(Purpose::Announced | Purpose::RestOfNest(_))) => {
                self.state.open_claims.insert((party.who.task, key));
            }
            Some(Detail::Claim(Purpose::Shadow(main))) => {
                let neighbours = &mut self.state.neighbours;
                match neighbours.iter_mut().find(|known| Arc::ptr_eq(&known.0, main)) {
                    Some((_, count)) => *count += 1,
                    None => neighbours.push((Arc::clone(main), 1)),
                }
            }
            _ => {}
        }
    }

    pub(super) fn unlist_claim(&mut self, key: Key, task: TaskId, purpose: &Purpose) {
        self.state.open_claims.remove(&(task, key));
        if let Purpose::Shadow(main) = purpose {
            self.state.neighbours.retain_mut(|(neighbour, count)| {
                *count -= usize::from(Arc::ptr_eq(neighbour, main));
                *count > 0
            });
        }
    }

    /// A grant ends the claims that it answers. Says whether one of them still stood.
    #[inline]
    pub(super) fn answer_claims(&mut self, who: &Requester) -> bool {
        !self.state.open_claims.is_empty() && self.end_claims_of(who)
    }

    fn end_claims_of(&mut self, who: &Requester) -> bool {
        let answered: smallvec::SmallVec<[Key; 2]> = self.state.claims_answered_by(who).collect();
        let mut stood = false;
        for key in answered {
            stood |= self.state.arbiter.standing(key) == Some(Standing::Claim);
            self.cancel(key);
        }
        stood
    }
}

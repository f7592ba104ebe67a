//! Claims: entries that want no grant yet, but keep less urgent holds out of the way of one.

use std::sync::{Arc, Weak};
use std::time::Duration;

use smallvec::SmallVec;

use super::nest::{Branch, Nest};
use super::party::{Detail, Party, claim_precedence};
use super::{Core, Operation, Requester, State};
use crate::job::{Effects, Job, TaskId, events};
use crate::protocol::{Ask, Key, Rank, Sporadic, Standing};
use crate::sys::Site;
use crate::time::Time;

/// "I need this lock free by then." Made by [`Mutex::claim`](crate::Mutex::claim) and its kin.
///
/// While it stands, a less urgent request is granted only if its hold ends by that instant, and
/// holders that are in its way inherit the claimant's deadline. It ends when its job is granted the
/// lock, when that job's deadline passes, or when it is dropped. Of a job's claims on one lock, each
/// grant ends the earliest.
#[derive(Debug)]
#[must_use = "a claim ends when it is dropped"]
pub struct Claim(Option<(Arc<Core>, Key)>);

impl Claim {
    /// How many requests a job's claim has served, or could have.
    #[doc(hidden)]
    pub fn grants(&self) -> u32 {
        let grants =
            |state: &State, key: Key| match state.arbiter.standing(key).map(|_| state.purpose(key))
            {
                Some(&Purpose::Job { grants, .. }) => grants,
                _ => 0,
            };
        self.0.as_ref().and_then(|(core, key)| core.peek(|state| grants(state, *key))).unwrap_or(0)
    }
}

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
    /// Announces this many requests of a periodic job. It stays to count those that come after.
    Job { requests: u32, grants: u32 },
    /// Announces a request of its task's next job, so a grant to this one does not answer it.
    NextJob,
    /// Stands for an event that may come at any time. It is not listed, so no grant answers it.
    NextEvent,
    /// Part of a nest that has begun.
    RestOfNest(Weak<Nest>, Branch),
    /// Part of the nest of a request that waits on this other lock.
    Shadow(Arc<Core>),
}

/// A lock, and the permits that claims on it are for. It does not borrow the lock.
#[derive(Clone, Debug)]
pub struct Claimable {
    pub(super) core: Arc<Core>,
    permits: u32,
}

impl Claimable {
    /// The lock must be measured.
    pub(crate) fn new(core: &Arc<Core>, permits: u32) -> Self {
        Self { core: Arc::clone(core), permits }
    }

    /// For a reader.
    pub fn for_one_permit(self) -> Self {
        Self { permits: 1, ..self }
    }

    /// Has the lock take declared holds as all there is to know, as a task set's are.
    pub fn trust_declarations(&self) {
        self.core.operate(|lock| lock.state.trusts_declarations = true);
    }
    /// Claims for the current job.
    pub(crate) fn claim(&self, horizon: Time, site: Site) -> Claim {
        self.report(horizon, None);
        let who = Job::with_current(|job| Requester::new(job, site));
        let lapse = who.job.as_ref().map_or(Time::NEVER, |job| job.claim_due(horizon));
        Effects::after(|effects| self.stake(who, horizon, lapse, Purpose::Announced, effects))
    }

    /// Claims for so many requests of the current task's job that is due at `deadline`.
    pub fn claim_for_job(&self, horizon: Time, deadline: Time, requests: u32, site: Site) -> Claim {
        self.report(horizon, Some(deadline));
        let (who, purpose) = (
            Job::with_current(|job| Requester::new(job, site)),
            Purpose::Job { requests, grants: 0 },
        );
        Effects::after(|effects| self.stake(who, horizon, deadline, purpose, effects))
    }

    /// Claims for the job after the current one, which is due at `deadline`.
    pub fn claim_for_next_job(&self, horizon: Time, deadline: Time, site: Site) -> Claim {
        let who = Job::with_current(|job| Requester::new(job, site));
        Effects::after(|effects| self.stake(who, horizon, deadline, Purpose::NextJob, effects))
    }

    /// Claims for the current task's next event, which may come at any instant from `earliest` on.
    /// The lock must be free `within` after it, and its job is due `respond` after it.
    ///
    /// The claim stands until it is dropped, lends nothing, and neither refuses nor hurries its own
    /// task. To renew it, make the new one before dropping the old.
    pub fn claim_for_next_event(
        &self,
        earliest: Time,
        within: Duration,
        respond: Duration,
        site: Site,
    ) -> Claim {
        let who = Job::with_current(|job| Requester::new(job, site));
        if who.job.as_ref().is_some_and(|job| job.rules().ignore_claims) {
            return Claim(None);
        }
        let party = Party::new(who, Some(Detail::Claim(Purpose::NextEvent)));
        let terms = Sporadic { earliest, within, respond };
        // Made inside, so that it is dropped should a waker panic.
        self.core.operate(|lock| {
            let key = lock.state.arbiter.claim_event(self.permits, terms, party);
            Claim(Some((Arc::clone(&self.core), key)))
        })
    }

    #[inline]
    fn report(&self, horizon: Time, due: Option<Time>) {
        events::claim(|| self.core.peek(|state| state.info(&self.core)), horizon, due);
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
        let key = self.core.operate_in(None, effects, |lock| {
            let follows_job = !matches!(purpose, Purpose::NextJob);
            let precedence = who.job.as_ref().map_or(Rank::BACKGROUND.into(), |job| {
                claim_precedence(job, if follows_job { job.effective() } else { Time::NEVER })
            });
            let ask = Ask { precedence, due: lapse, horizon, ..Ask::background(self.permits) };
            let is_shadow = matches!(purpose, Purpose::Shadow(_));
            let party = Party::new(who, Some(Detail::Claim(purpose)));
            let key = match is_shadow {
                true => lock.state.arbiter.shadow(ask, lock.now.get(), party),
                false => lock.state.arbiter.claim(ask, party),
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
    /// The nests that this request may be an inner part of.
    pub nests: SmallVec<[Arc<Nest>; 2]>,
    /// They are of the requester's own branch.
    pub of_branch: bool,
    pub urgency: Time,
}

impl Core {
    pub(super) fn own_claims(&self, who: &Requester, branch: Branch) -> OwnClaims {
        let (mut nests, mut urgency) = (SmallVec::<[(Weak<Nest>, bool); 2]>::new(), Time::NEVER);
        self.peek(|state| {
            for key in state.claims_of(who) {
                // A job's request follows what the job inherits by itself.
                let arbiter = &state.arbiter;
                urgency = urgency.min(if who.job.is_some() {
                    arbiter.due(key)
                } else {
                    arbiter.rank(key).urgency
                });
                if let Purpose::RestOfNest(nest, by) = state.purpose(key) {
                    nests.push((Weak::clone(nest), by.may_be(branch)));
                }
            }
        });
        let of_branch = nests.iter().any(|nest| nest.1 && nest.0.strong_count() > 0);
        let nests =
            nests.iter().filter(|nest| nest.1 == of_branch).filter_map(|nest| nest.0.upgrade());
        OwnClaims { nests: nests.collect(), of_branch, urgency }
    }
}

impl State {
    /// The claims of the requester's job and those around it, and of its task's ended scopes.
    fn claims_of(&self, who: &Requester) -> impl Iterator<Item = Key> {
        let of_task = self.claims.range((who.task, Key::FIRST)..=(who.task, Key::LAST));
        of_task.map(|&(_, key)| key).filter(|&key| {
            let (Some(claimant), Some(job)) = (self.arbiter.party(key).job(), &who.job) else {
                return true;
            };
            claimant.own().is_never() || job.lineage().any(|job| std::ptr::eq(job, &**claimant))
        })
    }

    fn purpose(&self, key: Key) -> &Purpose {
        match &self.arbiter.party(key).detail {
            Some(Detail::Claim(purpose)) => purpose,
            _ => unreachable!("it is a claim"),
        }
    }
}

impl Operation<'_> {
    fn list_claim(&mut self, key: Key) {
        let party = self.state.arbiter.party(key);
        match party.detail.as_ref() {
            Some(Detail::Claim(Purpose::Shadow(main))) => {
                let neighbours = &mut self.state.neighbours;
                match neighbours.iter_mut().find(|known| Arc::ptr_eq(&known.0, main)) {
                    Some((_, count)) => *count += 1,
                    None => neighbours.push((Arc::clone(main), 1)),
                }
            }
            _ => _ = self.state.claims.insert((party.who.task, key)),
        }
    }

    pub(super) fn unlist_claim(&mut self, key: Key, task: TaskId, purpose: &Purpose) {
        self.state.claims.remove(&(task, key));
        if let Purpose::Shadow(main) = purpose {
            self.state.neighbours.retain_mut(|(neighbour, count)| {
                *count -= usize::from(Arc::ptr_eq(neighbour, main));
                *count > 0
            });
        }
    }

    /// A grant answers its nest's claim, and the earliest other one. Says whether either still stood.
    #[inline]
    pub(super) fn answer_claims(&mut self, who: &Requester, branch: Branch) -> bool {
        !self.state.claims.is_empty() && self.answer_claims_of(who, branch)
    }

    fn answer_claims_of(&mut self, who: &Requester, branch: Branch) -> bool {
        let state = &*self.state;
        let stands = |key: &Key| state.arbiter.standing(*key) == Some(Standing::Claim);
        let (mut answered, announced): (SmallVec<[Key; 4]>, SmallVec<[Key; 4]>) = state
            .claims_of(who)
            .filter(|&key| match state.purpose(key) {
                Purpose::RestOfNest(_, by) => by.may_be(branch),
                purpose => !matches!(purpose, Purpose::NextJob),
            })
            .partition(|&key| matches!(state.purpose(key), Purpose::RestOfNest(..)));
        let horizon = |key: &Key| state.arbiter.horizon(*key);
        let earliest = announced.iter().copied().filter(stands).min_by_key(horizon);
        answered.extend(earliest.or_else(|| announced.iter().copied().max_by_key(horizon)));
        let stood = answered.iter().any(stands);
        answered.into_iter().for_each(|key| self.answer_claim(key));
        stood
    }

    fn answer_claim(&mut self, key: Key) {
        let arbiter = &mut self.state.arbiter;
        let Some(Detail::Claim(Purpose::Job { requests, grants })) =
            &mut arbiter.party_mut(key).detail
        else {
            return self.cancel(key);
        };
        *grants = grants.saturating_add(1);
        if grants >= requests && arbiter.standing(key) == Some(Standing::Claim) {
            self.weakened |= arbiter.rank(key).urgency == self.state.lent;
            arbiter.end_claim(key);
            self.untie(key);
        }
    }
}

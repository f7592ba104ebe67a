//! Counts and traces what happens to requests, and says what stands in one's way.

use std::sync::Arc;
use std::time::Duration;

use super::{Diagnostics, events};
use crate::job::{Effect, Flag, Kind, LockInfo, LockWait, Obstacle};
use crate::protocol::{Key, Refusal, Standing};
use crate::time::Time;
use crate::waiters::{Core, Holding, Operation, Requester, State};

/// An obstacle, or the other lock of a nest that must be looked at to name it.
enum Found {
    Here(Obstacle),
    Elsewhere(Arc<Core>),
}

impl Found {
    /// Call with no lock's state locked.
    fn resolve(self) -> Obstacle {
        let held = |core: &Core, state: &State| Obstacle::NestHeld {
            lock: state.info(core),
            by: holder(state).map(Requester::info),
        };
        match self {
            Self::Here(obstacle) => obstacle,
            Self::Elsewhere(core) => {
                core.peek(|state| held(&core, state)).unwrap_or(Obstacle::Unknown)
            }
        }
    }
}

fn holder(state: &State) -> Option<&Requester> {
    state.holdings.iter().next().map(|(_, holding)| &holding.who)
}

fn claim(state: &State, key: Key, now: Time) -> Obstacle {
    let who = &state.arbiter.party(key).who;
    Obstacle::Claimed {
        by: who.info(),
        site: who.site,
        horizon: state.arbiter.horizon_at(key, now),
    }
}

fn find_obstacle(lock: &mut Operation<'_>, key: Key) -> Found {
    let state = &*lock.state;
    Found::Here(match state.arbiter.refusal(key, &mut lock.now) {
        Refusal::Held => holder(state)
            .map_or(Obstacle::Unknown, |who| Obstacle::Held { by: who.info(), site: who.site }),
        Refusal::NestBusy => {
            match state.arbiter.party(key).plan().and_then(|plan| plan.busy_lock()) {
                Some(busy) => return Found::Elsewhere(Arc::clone(busy)),
                None => Obstacle::Unknown,
            }
        }
        Refusal::Claimed(key) => claim(state, key, lock.now.get()),
        Refusal::Behind(ahead) => {
            let who = &state.arbiter.party(ahead).who;
            Obstacle::Behind { by: who.info(), site: who.site }
        }
    })
}

/// What a request waits for. Call what this returns with no lock's state locked.
pub(crate) fn obstacle(
    lock: &mut Operation<'_>,
    key: Option<Key>,
) -> impl FnOnce() -> (LockInfo, Obstacle) + use<> {
    let (info, found) = (lock.info(), key.map(|key| find_obstacle(lock, key)));
    move || (info, found.map_or(Obstacle::Unknown, Found::resolve))
}

/// Whether rule 1 or 2 keeps a request from permits that are free.
fn is_yielding(lock: &mut Operation<'_>, key: Key) -> bool {
    let arbiter = &lock.state.arbiter;
    arbiter.has_claims()
        && matches!(arbiter.refusal(key, &mut lock.now), Refusal::NestBusy | Refusal::Claimed(_))
}

pub(super) fn request(lock: &mut Operation<'_>, who: &Requester, permits: u32, hold: Duration) {
    let (info, task, site) = (lock.info(), who.info(), who.site);
    lock.effects.call(move || events::request(&info, &task, site, permits, hold));
}

pub(super) fn withdrawal(lock: &mut Operation<'_>, key: Key) {
    if lock.effects.watching.locks {
        let who = &lock.state.arbiter.party(key).who;
        let (info, task, site) = (lock.info(), who.info(), who.site);
        lock.effects.call(move || events::withdraw(&info, &task, site));
    }
}

impl Diagnostics {
    /// A request goes on waiting.
    pub(super) fn report_refusal(&mut self, lock: &mut Operation<'_>, key: Key) {
        self.stats.refusals += u64::from(is_yielding(lock, key));
        let (who, traced) = (&lock.state.arbiter.party(key).who, lock.effects.watching.refusals);
        let timed = who.job.as_ref().is_some_and(|job| job.root().has(Flag::Timed));
        if !timed && !traced {
            return;
        }
        let (who, info, now) = (who.clone(), lock.info(), lock.now.get());
        match find_obstacle(lock, key) {
            // With no subscriber to call and no other lock to look at, nothing need be put off.
            Found::Here(obstacle) if !traced => {
                who.job.inspect(|job| job.root().note_wait(LockWait { lock: info, obstacle }, now));
            }
            found => lock.effects.call(move || {
                let obstacle = found.resolve();
                events::refusal(&info, &who.info(), who.site, &obstacle);
                if let Some(job) = who.job.filter(|_| timed) {
                    job.root().note_wait(LockWait { lock: info, obstacle }, now);
                }
            }),
        }
    }

    /// After a release: the request that would have been next, had rules 1 and 2 allowed it.
    pub(super) fn report_passed_over(&mut self, lock: &mut Operation<'_>) {
        if let Some(key) = lock.state.arbiter.first_waiting().filter(|&key| is_yielding(lock, key))
        {
            self.report_refusal(lock, key);
        }
    }

    pub(super) fn report_forced(
        &mut self,
        lock: &mut Operation<'_>,
        who: &Requester,
        urgency: Time,
        hold: Duration,
    ) {
        let (arbiter, now) = (&lock.state.arbiter, lock.now.get());
        let Some(key) = arbiter.claim_passed_by(who.task.0, urgency, hold, now) else { return };
        self.stats.forced += 1;
        let (room, claim) = (arbiter.horizon_at(key, now).since(now), claim(lock.state, key, now));
        let (info, task, site) = (lock.info(), who.info(), who.site);
        lock.effects.warn(move || events::forced(&info, &task, site, hold, room, &claim));
    }

    #[inline]
    pub(super) fn report_grant(
        &mut self,
        lock: &mut Operation<'_>,
        who: &Requester,
        wait: Option<Duration>,
        tolerance: Option<Duration>,
    ) {
        let (wait, site) = (wait.unwrap_or_default(), who.site);
        if !wait.is_zero() {
            if self.keeps_histograms {
                self.stats.wait.record(wait);
            }
            who.job
                .as_ref()
                .inspect(|job| lock.effects.push(Effect::Waited(Arc::clone(job), wait)));
        }
        if let Some(tolerance) = tolerance.filter(|&tolerance| wait > tolerance) {
            self.stats.broken_tolerances += 1;
            let (info, task) = (lock.info(), who.info());
            lock.effects
                .warn(move || events::broken_tolerance(&info, &task, site, wait, tolerance));
        }
        if lock.effects.watching.locks {
            let (info, task) = (lock.info(), who.info());
            lock.effects.call(move || events::grant(&info, &task, site, wait, tolerance));
        }
    }

    pub(super) fn report_release(
        &mut self,
        lock: &mut Operation<'_>,
        holding: &Holding,
        held: Duration,
    ) {
        let (who, site) = (&holding.who, holding.who.site);
        if self.keeps_histograms {
            self.stats.hold.record(held);
        }
        who.job.as_ref().inspect(|job| lock.effects.push(Effect::Held(Arc::clone(job), held)));
        if let Some(declared) = holding.declared.filter(|&declared| held > declared) {
            self.stats.broken_holds += 1;
            let (info, task) = (lock.info(), who.info());
            lock.effects.warn(move || events::broken_hold(&info, &task, site, held, declared));
        }
        // A semaphore's other permits may have served the claim.
        if lock.state.arbiter.has_claims() && lock.core.kind != Kind::Semaphore {
            self.report_broken_claim(lock, who);
        }
        if lock.effects.watching.locks {
            let (info, task, declared) = (lock.info(), who.info(), holding.declared);
            lock.effects.call(move || events::unlock(&info, &task, site, held, declared));
        }
    }

    /// A holding has ended, perhaps after the horizon of a more urgent job's claim.
    fn report_broken_claim(&mut self, lock: &mut Operation<'_>, who: &Requester) {
        let (arbiter, now) = (&lock.state.arbiter, lock.now.get());
        let own = who.job.as_ref().map_or(Time::NEVER, |job| job.own());
        let broken = arbiter.claim_passed_by(who.task.0, own, Duration::ZERO, now).filter(|&key| {
            arbiter.standing(key) == Some(Standing::Claim)
                && arbiter.party(key).who.task != who.task
        });
        let Some(key) = broken else { return };
        self.stats.broken_claims += 1;
        let (late, claim) = (now.since(arbiter.horizon(key)), claim(lock.state, key, now));
        let (info, task, site) = (lock.info(), who.info(), who.site);
        lock.effects.warn(move || events::broken_claim(&info, &task, site, late, &claim));
    }
}

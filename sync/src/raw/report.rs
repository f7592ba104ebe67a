//! Describes locks and what stands in a request's way, for errors, statistics and events.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::core::{Core, Operation, State};
use super::grant::Holding;
use super::waiter::Requester;
use super::{Kind, Terms};
use crate::job::{Flag, LockWait, TaskInfo};
use crate::protocol::{Key, Refusal, Standing};
use crate::sys::Site;
use crate::time::Time;
use crate::trace;

#[derive(Clone, Debug)]
pub(crate) struct LockInfo {
    pub id: u64,
    pub kind: Kind,
    pub name: Option<Arc<str>>,
    pub created: Site,
}

impl fmt::Display for LockInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "{:?} {name:?} ({})", self.kind, self.created),
            None => write!(f, "{:?} {} ({})", self.kind, self.id, self.created),
        }
    }
}

/// What keeps a request waiting.
#[derive(Clone, Debug)]
pub(crate) enum Obstacle {
    Held {
        by: TaskInfo,
        site: Site,
    },
    /// Rule 1.
    NestHeld {
        lock: LockInfo,
        by: Option<TaskInfo>,
    },
    /// Rule 1, before the other lock has been looked at: that needs its state locked.
    NestBusy(Arc<Core>),
    /// Rule 2.
    Claimed {
        by: TaskInfo,
        site: Site,
        horizon: Time,
    },
    /// Rule 5.
    Behind {
        by: TaskInfo,
        site: Site,
    },
    /// A semaphore without permits, or a request that has just been offered some.
    Unknown,
}

impl Obstacle {
    /// Call with no lock's state locked.
    pub(super) fn resolved(self) -> Self {
        let Self::NestBusy(core) = &self else { return self };
        core.peek(|state| Self::NestHeld {
            lock: state.info.clone(),
            by: state.holder().map(Holding::info),
        })
    }

    /// The task in the way.
    pub(crate) fn task(&self) -> Option<&TaskInfo> {
        match self {
            Self::Held { by, .. } | Self::Claimed { by, .. } | Self::Behind { by, .. } => Some(by),
            Self::NestHeld { by, .. } => by.as_ref(),
            Self::NestBusy(_) | Self::Unknown => None,
        }
    }

    /// The rule's name in events.
    pub(crate) fn rule(&self) -> &'static str {
        match self {
            Self::Held { .. } | Self::Unknown => "held",
            Self::NestHeld { .. } | Self::NestBusy(_) => "nest",
            Self::Claimed { .. } => "claim",
            Self::Behind { .. } => "order",
        }
    }
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Held { by, site } => write!(f, "held by {by}, which took it at {site}"),
            Self::NestHeld { lock, by: Some(by) } => {
                write!(f, "its nest needs {lock}, held by {by}")
            }
            Self::NestHeld { .. } | Self::NestBusy(_) => f.write_str("a lock of its nest is held"),
            Self::Claimed { by, site, .. } => {
                write!(f, "the hold does not fit the claim that {by} made at {site}")
            }
            Self::Behind { by, site } => write!(f, "{by} goes first, having asked at {site}"),
            Self::Unknown => f.write_str("not available"),
        }
    }
}

impl State {
    fn holder(&self) -> Option<&Holding> {
        self.holdings.iter().next().map(|(_, holding)| holding)
    }

    fn view(&self) -> trace::LockView {
        const LISTED: usize = 4;
        let requests = self.arbiter.keys().filter(|&key| self.arbiter.party(key).waker.is_some());
        trace::LockView {
            name: self.info.name.clone(),
            holders: self.holdings.iter().take(LISTED).map(|(_, holding)| holding.info()).collect(),
            waiters: self.requests,
            waiting: requests.take(LISTED).map(|key| self.arbiter.party(key).who.info()).collect(),
        }
    }

    fn claim(&self, key: Key) -> Obstacle {
        let who = &self.arbiter.party(key).who;
        Obstacle::Claimed { by: who.info(), site: who.site, horizon: self.arbiter.horizon(key) }
    }
}

impl Core {
    /// Updates can overtake each other, so this repeats until what it showed is still true.
    pub(super) fn show_in_console(&self) {
        let Some(resource) = &self.console else { return };
        let mut shown = None;
        loop {
            let view = self.peek(State::view);
            if shown.as_ref() == Some(&view) {
                return;
            }
            resource.show(shown.insert(view));
        }
    }
}

impl Operation<'_> {
    pub(super) fn obstacle(&mut self, key: Key) -> Obstacle {
        let state = &*self.state;
        match state.arbiter.refusal(key, &mut self.now) {
            Refusal::Held => state.holder().map_or(Obstacle::Unknown, |held| Obstacle::Held {
                by: held.info(),
                site: held.site,
            }),
            Refusal::NestBusy => {
                let busy = state.arbiter.party(key).plan().and_then(|plan| plan.busy_lock());
                busy.cloned().map_or(Obstacle::Unknown, Obstacle::NestBusy)
            }
            Refusal::Claimed(claim) => state.claim(claim),
            Refusal::Behind(ahead) => {
                let who = &state.arbiter.party(ahead).who;
                Obstacle::Behind { by: who.info(), site: who.site }
            }
        }
    }

    pub(super) fn report_request(&mut self, who: &Requester, terms: &Terms, hold: Duration) {
        let (lock, task, site, permits) =
            (self.state.info.clone(), who.info(), who.site, terms.permits);
        self.effects.call(move || trace::request(&lock, &task, site, permits, hold));
    }

    pub(super) fn report_cancel(&mut self, key: Key) {
        if self.effects.watching.locks {
            let who = &self.state.arbiter.party(key).who;
            let (lock, task, site) = (self.state.info.clone(), who.info(), who.site);
            self.effects.call(move || trace::withdraw(&lock, &task, site));
        }
    }

    /// A request goes on waiting.
    pub(super) fn report_refusal(&mut self, key: Key) {
        let arbiter = &self.state.arbiter;
        if arbiter.has_claims()
            && matches!(
                arbiter.refusal(key, &mut self.now),
                Refusal::NestBusy | Refusal::Claimed(_)
            )
        {
            self.state.stats.refusals += 1;
        }
        let who = &arbiter.party(key).who;
        let timed = who.job.as_ref().is_some_and(|job| job.root().has(Flag::Timed));
        if !timed && !self.effects.watching.refusals {
            return;
        }
        let (who, lock, now) = (who.clone(), self.state.info.clone(), self.now.get());
        let obstacle = self.obstacle(key);
        if !self.effects.watching.refusals && !matches!(obstacle, Obstacle::NestBusy(_)) {
            // With no subscriber to call and no other lock to look at, nothing need be put off.
            who.job.inspect(|job| job.root().note_wait(LockWait { lock, obstacle }, now));
            return;
        }
        self.effects.call(move || {
            let obstacle = obstacle.resolved();
            trace::refusal(&lock, &who.info(), who.site, &obstacle);
            if let Some(job) = who.job.filter(|_| timed) {
                job.root().note_wait(LockWait { lock, obstacle }, now);
            }
        });
    }

    /// After a release: the request that would have been next, had rules 1 and 2 allowed it.
    pub(super) fn report_passed_over(&mut self) {
        let arbiter = &self.state.arbiter;
        let Some(key) = arbiter.first_waiting() else { return };
        if matches!(arbiter.refusal(key, &mut self.now), Refusal::NestBusy | Refusal::Claimed(_)) {
            self.report_refusal(key);
        }
    }

    /// Patience has let a request through.
    pub(super) fn report_forced(&mut self, who: &Requester, urgency: Time, hold: Duration) {
        let Some(claim) = self.state.arbiter.claim_passed_by(urgency, hold, self.now.get()) else {
            return;
        };
        self.state.stats.forced += 1;
        let room = self.state.arbiter.horizon(claim).since(self.now.get());
        let (lock, task, site, claim) =
            (self.state.info.clone(), who.info(), who.site, self.state.claim(claim));
        self.effects.warn(move || trace::forced(&lock, &task, site, hold, room, &claim));
    }

    /// A holding has ended, perhaps after the horizon of a more urgent job's claim.
    pub(super) fn report_broken_claim(&mut self, holding: &Holding, now: Time) {
        let arbiter = &self.state.arbiter;
        let own = holding.job.as_ref().map_or(Time::NEVER, |job| job.own());
        let broken = arbiter.claim_passed_by(own, Duration::ZERO, now).filter(|&key| {
            arbiter.standing(key) == Some(Standing::Claim)
                && arbiter.party(key).who.task != holding.task
        });
        // A semaphore's other permits may have served the claim.
        let Some(key) = broken.filter(|_| self.state.info.kind != Kind::Semaphore) else { return };
        let late = now.since(arbiter.horizon(key));
        self.state.stats.broken_claims += 1;
        let (lock, task, site, claim) =
            (self.state.info.clone(), holding.info(), holding.site, self.state.claim(key));
        self.effects.warn(move || trace::broken_claim(&lock, &task, site, late, &claim));
    }
}

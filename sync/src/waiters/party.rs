//! Who stands behind an entry, and how the entry follows that job's deadline.

use std::sync::Arc;
use std::task::Waker;

use super::claim::Purpose;
use super::seat::Holder;
use super::{Claim, Core, Operation, Plan};
use crate::job::{Effect, Effects, Job, TaskId, TaskInfo};
use crate::protocol::{Caller, Entrant, Key, Precedence, Promotion, Rank, Standing};
use crate::sys::Site;
use crate::time::Time;

/// A job's edges are numbered from zero. Beyond this many, its entries on one lock share one.
const FEW_EDGES: usize = 4;

/// The code that makes a request or claim.
#[derive(Clone, Debug)]
pub(crate) struct Requester {
    pub job: Option<Arc<Job>>,
    pub task: TaskId,
    pub site: Site,
}

impl Requester {
    #[inline]
    pub(crate) fn new(job: Option<&Arc<Job>>, site: Site) -> Self {
        Self { job: job.cloned(), task: job.map_or_else(TaskId::foreign, |job| job.id()), site }
    }

    #[inline]
    pub(super) fn is(&self, job: Option<&Arc<Job>>) -> bool {
        self.job.as_ref().map(Arc::as_ptr) == job.map(Arc::as_ptr)
    }

    pub(super) fn caller(&self) -> Caller {
        Caller { site: self.site, kind: self.job.as_ref().map(|job| job.root().site()) }
    }

    pub(crate) fn info(&self) -> TaskInfo {
        self.job.as_ref().map_or_else(|| TaskInfo::foreign(self.task), |job| job.info())
    }

    /// The deadline at which its claims lapse.
    pub(super) fn due(&self) -> Time {
        self.job.as_ref().map_or(Time::NEVER, |job| job.due())
    }
}

impl From<Holder> for Requester {
    fn from(Holder { job, site, .. }: Holder) -> Self {
        Self { task: job.as_ref().map_or(TaskId::UNKNOWN, |job| job.id()), job, site }
    }
}

#[derive(Debug)]
pub(crate) struct Party {
    pub who: Requester,
    /// Its edge in the job's links, unless it is in a group.
    edge: Option<usize>,
    /// What patience has lent that job.
    promoted: Time,
    pub waker: Option<Waker>,
    /// From a request's wake until its next poll: how much its task has neglected it.
    pub woken: Option<u8>,
    pub(super) has_waited: bool,
    pub(super) detail: Option<Detail>,
}

/// What most requests do without.
#[derive(Debug)]
pub(super) enum Detail {
    /// A request with a nest, and its claims on the nest's other locks.
    Nested(Box<(Arc<Plan>, Vec<Claim>)>),
    Claim(Purpose),
}

impl Party {
    #[inline]
    pub(super) fn new(who: Requester, detail: Option<Detail>) -> Self {
        let promoted = Time::NEVER;
        Self { who, edge: None, promoted, waker: None, woken: None, has_waited: false, detail }
    }

    #[inline]
    pub(crate) fn job(&self) -> Option<&Arc<Job>> {
        self.who.job.as_ref()
    }

    #[inline]
    pub(crate) fn is_request(&self) -> bool {
        !matches!(self.detail, Some(Detail::Claim(_)))
    }

    #[inline]
    pub(crate) fn plan(&self) -> Option<&Arc<Plan>> {
        match self.detail.as_ref() {
            Some(Detail::Nested(nested)) => Some(&nested.0),
            _ => None,
        }
    }

    pub(crate) fn shadows(&mut self) -> Option<&mut Vec<Claim>> {
        match self.detail.as_mut() {
            Some(Detail::Nested(nested)) => Some(&mut nested.1),
            _ => None,
        }
    }

    /// Wakes a request that has an offer, unless it is still woken from an earlier one.
    #[inline]
    pub(super) fn wake_once(&mut self, core: &Arc<Core>, key: Key, effects: &mut Effects) {
        if self.woken.is_none() {
            self.woken = Some(0);
            self.wake(core, key, effects);
        }
    }

    /// Its task's next poll is then reviewed, for whether it polled this request.
    pub(crate) fn wake(&self, core: &Arc<Core>, key: Key, effects: &mut Effects) {
        let Some(waker) = &self.waker else { return };
        self.job().inspect(|job| job.root().note_woken(Arc::clone(core) as _, key));
        effects.push(Effect::Wake(waker.clone()));
    }
}

impl Entrant for Party {
    type Lock = Arc<Core>;

    #[inline]
    fn task(&self) -> u64 {
        self.who.task.0
    }

    #[inline]
    fn is_request(&self) -> bool {
        self.is_request()
    }

    #[inline]
    fn has_nest(&self) -> bool {
        self.plan().is_some()
    }

    fn busy_lock(&self) -> Option<&Arc<Core>> {
        self.plan()?.busy_lock()
    }

    fn harmless(&self) -> [usize; 2] {
        self.plan().map_or([0; 2], |plan| plan.harmless())
    }

    /// The permits that a task's next job will need may be the ones that its present job has.
    #[inline]
    fn lends(&self) -> bool {
        !matches!(self.detail, Some(Detail::Claim(Purpose::NextJob | Purpose::NextEvent)))
    }
}

/// Of equally urgent jobs, that of the task spawned first has its claims respected.
fn spawn_order(job: &Job) -> Time {
    Time::from_nanos(job.number() as i64)
}

/// The precedence of a claim by `job`, were it to lend `deadline`.
pub(super) fn claim_precedence(job: &Job, deadline: Time) -> Precedence {
    match job.rules() {
        rules if rules.ignore_deadlines => Rank::BACKGROUND,
        rules if rules.ties_by_own_deadline => Rank { urgency: deadline, tie: job.own() },
        _ => Rank { urgency: deadline, tie: spawn_order(job) },
    }
    .into()
}

impl Operation<'_> {
    /// The precedence of a request by `job`, were it to lend `deadline`.
    #[inline]
    pub(super) fn request_precedence(&self, job: &Arc<Job>, mut deadline: Time) -> Precedence {
        let rules = job.rules();
        if rules.ignore_deadlines || rules.ties_by_own_deadline {
            return claim_precedence(job, deadline);
        }
        // What it inherits as a holder of this lock is for giving that back, not for getting more.
        if deadline == self.state.lent && deadline < job.own() {
            let held = self.state.holdings.iter().filter(|(_, holding)| holding.who.is(Some(job)));
            if let count @ 1.. = held.count() {
                deadline = job.lends_without(deadline, count);
            }
        }
        // A job that is in an equal's way must not yield to it.
        let yields =
            self.core.is_measured() && deadline == job.own() && job.has_unshared_deadline();
        let yields_below = if yields { spawn_order(job) } else { Time::DAWN };
        Precedence { rank: Rank::at(deadline), yields_below }
    }

    /// Follows a change in what `job` lends, in those of these entries that are still its own.
    pub(super) fn follow(&mut self, job: &Arc<Job>, keys: &[Key], deadline: Time) {
        let [request, claim] =
            [self.request_precedence(job, deadline), claim_precedence(job, deadline)];
        let (arbiter, lent, owner) =
            (&mut self.state.arbiter, self.state.lent, Arc::as_ptr(job).addr());
        for &key in keys {
            if arbiter.names_group(owner, key) {
                self.weakened |= arbiter.rerank_group(owner, [request, claim], lent);
            } else if arbiter.standing(key).is_some() && arbiter.party(key).who.is(Some(job)) {
                let precedence = if arbiter.party(key).is_request() { request } else { claim };
                self.weakened |= arbiter.follow(key, precedence, lent);
            }
        }
    }

    /// Makes an entry follow its job's deadline from now on.
    #[inline]
    pub(super) fn tie_to_job(&mut self, key: Key) {
        let arbiter = &self.state.arbiter;
        let party = arbiter.party(key);
        let untied = party.edge.is_none() && !arbiter.is_grouped(key);
        let Some(job) = party.job().filter(|_| untied) else { return };
        let owner = Arc::as_ptr(job).addr();
        let (edge, deadline) = if arbiter.has_group(owner) {
            (None, job.lends_now())
        } else {
            let (edge, deadline) = job.add_entry(Arc::clone(self.core) as _, key);
            (Some(edge), deadline)
        };
        let precedence = match party.is_request() {
            true => self.request_precedence(job, deadline),
            false => claim_precedence(job, deadline),
        };
        let arbiter = &mut self.state.arbiter;
        if edge.is_some_and(|edge| edge < FEW_EDGES) {
            arbiter.party_mut(key).edge = edge;
            return arbiter.rerank(key, precedence);
        }
        if let Some(edge) = edge {
            arbiter.found_group(owner, key, edge);
        }
        arbiter.join_group(key, owner, precedence);
    }

    /// Undoes that, and any promotion.
    #[inline]
    pub(super) fn untie(&mut self, key: Key) {
        let of_group = self.state.arbiter.leave_group(key);
        let party = self.state.arbiter.party_mut(key);
        let Some(job) = &party.who.job else { return };
        if let Some(edge) = party.edge.take().or(of_group) {
            job.remove_entry(edge, self.core, key);
        }
        if !party.promoted.is_never() {
            job.borrow(
                std::mem::replace(&mut party.promoted, Time::NEVER),
                Time::NEVER,
                self.effects,
            );
        }
    }

    /// The job is lent the deadline too, or others would wait for a request that is never polled.
    #[cold]
    pub(super) fn promote(&mut self, Promotion { key, urgency }: Promotion) {
        let arbiter = &mut self.state.arbiter;
        if arbiter.standing(key) != Some(Standing::Waiting) {
            return;
        }
        arbiter.hasten(key, urgency);
        let party = arbiter.party_mut(key);
        if let Some(job) = party.who.job.as_ref().filter(|_| urgency < party.promoted) {
            job.borrow(std::mem::replace(&mut party.promoted, urgency), urgency, self.effects);
        }
        // Its next poll claims the rest of its nest afresh.
        if let Some(shadows) = party.shadows().map(std::mem::take) {
            self.effects.drop_later(shadows);
            party.wake_once(self.core, key, self.effects);
        }
    }
}

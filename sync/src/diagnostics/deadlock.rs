//! Finds and reports tasks that wait for each other, or for themselves.
//!
//! A cycle of waits proves nothing in async code: in a `join!`, one branch may hold a lock that
//! another waits for. So a lock whose holders have not changed for a while looks for a cycle, and
//! has each task in it polled once with a probe for a waker. If the request on the cycle is all
//! that kept the probe, nothing else can wake the task. A cycle of such tasks is a deadlock, and
//! is reported at once. Any other cycle is reported only if it lasts.

use std::sync::Arc;
use std::time::Duration;

use super::{Diagnostics, events};
use crate::job::{Edge, Job, Kind, LockInfo, TaskInfo, Tie};
use crate::protocol::{Key, Standing};
use crate::sys::Site;
use crate::time::{Time, now};
use crate::waiters::{Core, Holding, Operation, STUCK_AFTER as FIRST_LOOK, State};
/// Looks come at doubling intervals, and stop here unless another request arrives.
const LAST_LOOK: Duration = Duration::from_secs(60);
/// How long an unproved cycle must last: of several tasks, and of one.
const LASTING: Duration = Duration::from_secs(2);
const LASTING_ALONE: Duration = Duration::from_secs(10);
/// Edges and holders visited in one search, which runs on the timer thread.
const SEARCH_LIMIT: usize = 128;

/// When a lock next looks for a cycle.
#[derive(Debug, Default)]
pub(super) struct Watch {
    due: Option<Time>,
    /// The wait before `due`.
    interval: Duration,
    progressed: bool,
    suspected_since: Option<Time>,
    reported: bool,
}

impl Watch {
    #[inline]
    pub(super) fn due(&self) -> Time {
        self.due.unwrap_or(Time::NEVER)
    }

    #[inline]
    pub(super) fn note_progress(&mut self) {
        (self.progressed, self.suspected_since, self.reported) = (true, None, false);
    }

    fn look_in(&mut self, interval: Duration, now: Time) {
        (self.due, self.interval) = ((interval < LAST_LOOK).then(|| now + interval), interval);
    }

    /// A request has begun to wait. A semaphore's permits can come from anywhere, so it has no cycles.
    #[inline]
    pub(super) fn note_waiter(&mut self, lock: &mut Operation<'_>, key: Key) {
        let looks_soon = self.due.is_some() && self.interval == FIRST_LOOK;
        if !looks_soon
            && lock.core.kind != Kind::Semaphore
            && lock.state.arbiter.party(key).job().is_some()
            && !cfg!(presync_loom)
        {
            self.progressed = false;
            self.look_in(FIRST_LOOK, lock.now.get());
        }
    }

    /// The lock's alarm has rung.
    pub(super) fn check(&mut self, lock: &mut Operation<'_>) {
        let now = lock.now.get();
        if self.due() > now {
            return;
        }
        if lock.state.requests == 0 || self.reported {
            self.due = None;
        } else if std::mem::take(&mut self.progressed) {
            self.look_in(FIRST_LOOK, now);
        } else {
            self.look(lock);
        }
    }

    pub(super) fn look(&mut self, lock: &mut Operation<'_>) {
        self.progressed = false;
        self.look_in(self.interval.max(FIRST_LOOK) * 2, lock.now.get());
        let core = Arc::clone(lock.core);
        lock.effects.call(move || investigate(&core));
    }
}

/// One task's part in a cycle.
#[derive(Debug)]
pub(super) struct Link {
    pub task: TaskInfo,
    /// The lock that it holds, and where it took it. `None` if the task before it joins it.
    pub holds: Option<(LockInfo, Site)>,
    /// The lock that it waits for, and where it asked. `None` if it joins the next task.
    pub awaits: Option<(LockInfo, Site)>,
}

#[derive(Debug)]
pub(super) struct Cycle {
    pub links: Vec<Link>,
    /// Nothing outside the cycle can wake any of its tasks.
    pub proved: bool,
}

/// A task reached by the search, and the way in and out.
struct Visit {
    task: Arc<Job>,
    held: Option<Held>,
    request: Option<(Arc<Core>, Key)>,
}

struct Held {
    core: Arc<Core>,
    site: Site,
    owned: bool,
}

struct Search<'a> {
    origin: &'a Arc<Core>,
    path: Vec<Visit>,
    steps_left: usize,
}

impl Search<'_> {
    fn through_holders(&mut self, core: &Arc<Core>) -> bool {
        let visit = |(_, holding): (usize, &Holding)| {
            let held =
                Held { core: Arc::clone(core), site: holding.who.site, owned: holding.owned };
            Some(Visit {
                task: holding.who.job.as_ref()?.shared_root(),
                held: Some(held),
                request: None,
            })
        };
        let steps = if core.kind == Kind::Semaphore { 0 } else { self.steps_left };
        let holders: Option<Vec<Visit>> =
            core.peek(|state| state.holdings.iter().take(steps).filter_map(visit).collect());
        holders.into_iter().flatten().any(|visit| self.through_task(visit))
    }

    fn through_task(&mut self, visit: Visit) -> bool {
        if self.path.iter().any(|earlier| Arc::ptr_eq(&earlier.task, &visit.task)) {
            return false;
        }
        let task = Arc::clone(&visit.task);
        self.path.push(visit);
        let found = self.through_edges(&task);
        if !found {
            self.path.pop();
        }
        found
    }

    fn through_edges(&mut self, job: &Job) -> bool {
        let edges: Vec<Edge> = job.links(|links| {
            links
                .inheritance
                .edges
                .iter()
                .take(self.steps_left)
                .map(|(_, edge)| edge.clone())
                .collect()
        });
        self.steps_left = self.steps_left.saturating_sub(edges.len().max(1));
        let here = self.path.len() - 1;
        edges.into_iter().any(|edge| match edge {
            Edge::Job { to, tie: Tie::Encloses, .. } => self.through_edges(&to),
            Edge::Job { to, tie: Tie::Joins, .. } => {
                self.path[here].request = None;
                self.through_task(Visit { task: to, held: None, request: None })
            }
            Edge::Job { tie: Tie::Bequeaths | Tie::Gathers, .. } => false,
            Edge::Entry { of, key } => {
                let Some(core) = Core::from_edge(of) else { return false };
                let owner = std::ptr::from_ref(job).addr();
                let group = core.peek(|State { arbiter, .. }| {
                    let requests =
                        || arbiter.requests_in_group(owner).take(self.steps_left.max(1)).collect();
                    arbiter.names_group(owner, key).then(requests)
                });
                let keys: Vec<Key> = group.flatten().unwrap_or_else(|| vec![key]);
                self.steps_left = self.steps_left.saturating_sub(keys.len().saturating_sub(1));
                keys.into_iter().any(|key| self.through_request(here, &core, key))
            }
        })
    }

    fn through_request(&mut self, here: usize, core: &Arc<Core>, key: Key) -> bool {
        self.path[here].request = Some((Arc::clone(core), key));
        wanted_by(core, key)
            .iter()
            .any(|core| Arc::ptr_eq(core, self.origin) || self.through_holders(core))
    }
}

/// The locks whose holders keep a request waiting.
fn wanted_by(core: &Arc<Core>, key: Key) -> Vec<Arc<Core>> {
    let wanted = core.peek(|state| {
        state.arbiter.standing(key).filter(|&standing| standing == Standing::Waiting)?;
        let plan = state.arbiter.party(key).plan();
        Some(plan.and_then(|plan| plan.busy_lock()).into_iter().chain([core]).cloned().collect())
    });
    wanted.flatten().unwrap_or_default()
}

fn investigate(core: &Arc<Core>) {
    let mut search = Search { origin: core, path: Vec::new(), steps_left: SEARCH_LIMIT };
    if !search.through_holders(core) {
        return core.operate(|lock| Diagnostics::of(lock).watch.suspected_since = None);
    }
    let (path, now) = (search.path, now());
    let lasted = core.operate(|lock| {
        let watch = &mut Diagnostics::of(lock).watch;
        let lasted = now.since(*watch.suspected_since.get_or_insert(now));
        watch.look_in(lasted.clamp(FIRST_LOOK, LASTING / 2), now);
        lasted
    });
    // Not `all`: every task is probed in this round.
    let proved = path.iter().filter(|visit| visit.is_stuck()).count() == path.len();
    if !proved && lasted < if path.len() == 1 { LASTING_ALONE } else { LASTING } {
        return;
    }
    // Every lock of the cycle finds it. The one that marks the first of them reports.
    let mut locks: Vec<&Arc<Core>> =
        path.iter().flat_map(|visit| &visit.held).map(|held| &held.core).collect();
    locks.sort_unstable_by_key(|core| Arc::as_ptr(core));
    let mark = |core: &Arc<Core>| {
        core.operate(|lock| std::mem::replace(&mut Diagnostics::of(lock).watch.reported, true))
    };
    let already: Vec<bool> = locks.into_iter().map(mark).collect();
    if already.first() == Some(&false) {
        events::deadlock(&Cycle { links: path.iter().map(Visit::describe).collect(), proved });
    }
}

impl Visit {
    /// Whether a probe has shown that only this request can wake the task. If not, sends one.
    fn is_stuck(&self) -> bool {
        let Some((core, key)) = &self.request else { return false };
        let waker = core.peek(|state| {
            state.arbiter.standing(*key).and_then(|_| state.arbiter.party(*key).waker.clone())
        });
        // An owned guard may be in other hands than the lock believes.
        let owned = self.held.as_ref().is_some_and(|held| held.owned);
        waker.flatten().is_some_and(|waker| !owned && self.task.is_woken_only_by(&waker))
    }

    fn describe(&self) -> Link {
        let holds = self
            .held
            .as_ref()
            .and_then(|Held { core, site, .. }| core.peek(|state| (state.info(core), *site)));
        let awaits = self.request.as_ref().and_then(|(core, key)| {
            core.peek(|state| {
                state.arbiter.standing(*key)?;
                Some((state.info(core), state.arbiter.party(*key).who.site))
            })?
        });
        Link { task: self.task.info(), holds, awaits }
    }
}

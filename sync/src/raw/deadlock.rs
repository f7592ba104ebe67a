//! Finds and reports tasks that wait for each other, or for themselves.
//!
//! A cycle of waits proves nothing in async code: in a `join!`, one branch may hold a lock that
//! another waits for. So a lock whose holders have not changed for a while looks for a cycle, and
//! has each task in it polled once with a probe for a waker. If the request on the cycle is all
//! that kept the probe, nothing else can wake the task. A cycle of such tasks is a deadlock, and
//! is reported at once. Any other cycle is reported only if it lasts.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Duration;

use super::core::{Core, Operation};
use super::{Kind, LockInfo};
use crate::job::{Edge, Flag, Job, TaskInfo, Tie};
use crate::protocol::{Key, Standing};
use crate::sys::Site;
use crate::time::{Time, now};
use crate::trace;

const FIRST_LOOK: Duration = Duration::from_millis(100);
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
}

impl Operation<'_> {
    /// A request has begun to wait. A semaphore's permits can come from anywhere, so it has no cycles.
    #[inline]
    pub(super) fn watch_waiter(&mut self, key: Key) {
        let state = &mut *self.state;
        let looks_soon = state.watch.due.is_some() && state.watch.interval == FIRST_LOOK;
        if !looks_soon
            && state.info.kind != Kind::Semaphore
            && state.arbiter.party(key).job().is_some()
            && !cfg!(presync_loom)
        {
            state.watch.progressed = false;
            state.watch.look_in(FIRST_LOOK, self.now.get());
        }
    }

    /// The lock's alarm has rung.
    pub(super) fn check_watch(&mut self) {
        let (now, watch) = (self.now.get(), &mut self.state.watch);
        if watch.due() > now {
            return;
        }
        if self.state.requests == 0 || watch.reported {
            watch.due = None;
        } else if std::mem::take(&mut watch.progressed) {
            watch.look_in(FIRST_LOOK, now);
        } else {
            watch.look_in(watch.interval * 2, now);
            let core = Arc::clone(self.core);
            self.effects.call(move || investigate(&core));
        }
    }
}

/// One task's part in a cycle.
#[derive(Debug)]
pub(crate) struct Link {
    pub task: TaskInfo,
    /// The lock that it holds, and where it took it. `None` if the task before it joins it.
    pub holds: Option<(LockInfo, Site)>,
    /// The lock that it waits for, and where it asked. `None` if it joins the next task.
    pub awaits: Option<(LockInfo, Site)>,
}

#[derive(Debug)]
pub(crate) struct Cycle {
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
        let holders: Vec<Visit> = core.peek(|state| {
            let holdings = state.holdings.iter().take(self.steps_left);
            let visit = |(_, holding): (usize, &super::grant::Holding)| {
                let held =
                    Held { core: Arc::clone(core), site: holding.site, owned: holding.owned };
                Some(Visit {
                    task: holding.job.as_ref()?.shared_root(),
                    held: Some(held),
                    request: None,
                })
            };
            holdings.filter(|_| state.info.kind != Kind::Semaphore).filter_map(visit).collect()
        });
        holders.into_iter().any(|visit| self.through_task(visit))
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
            Edge::Entry { core, key } => {
                let wanted = core.wanted_by(key);
                self.path[here].request = Some((core, key));
                wanted
                    .iter()
                    .any(|core| Arc::ptr_eq(core, self.origin) || self.through_holders(core))
            }
        })
    }
}

impl Core {
    /// The locks whose holders keep a request waiting.
    fn wanted_by(self: &Arc<Self>, key: Key) -> Vec<Arc<Core>> {
        self.peek(|state| {
            if state.arbiter.standing(key) != Some(Standing::Waiting) {
                return Vec::new();
            }
            let plan = state.arbiter.party(key).plan();
            plan.and_then(|plan| plan.busy_lock()).into_iter().chain([self]).cloned().collect()
        })
    }
}

fn investigate(core: &Arc<Core>) {
    let mut search = Search { origin: core, path: Vec::new(), steps_left: SEARCH_LIMIT };
    if !search.through_holders(core) {
        return core.operate(|lock| lock.state.watch.suspected_since = None);
    }
    let (path, now) = (search.path, now());
    let lasted = core.operate(|lock| {
        let watch = &mut lock.state.watch;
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
        core.operate(|lock| std::mem::replace(&mut lock.state.watch.reported, true))
    };
    let already: Vec<bool> = locks.into_iter().map(mark).collect();
    if already.first() == Some(&false) {
        trace::deadlock(&Cycle { links: path.iter().map(Visit::describe).collect(), proved });
    }
}

impl Visit {
    /// Whether a probe has shown that only this request can wake the task. If not, sends one.
    fn is_stuck(&self) -> bool {
        let Some((core, key)) = &self.request else { return false };
        let waker = core.peek(|state| {
            state.arbiter.standing(*key).and_then(|_| state.arbiter.party(*key).waker.clone())
        });
        let Some(waker) = waker else { return false };
        // An owned guard may be in other hands than the lock believes.
        if self.held.as_ref().is_some_and(|held| held.owned) {
            return false;
        }
        let sent = self.task.links(|links| match &links.probe {
            Probe::Sent(probe) => Some(Weak::clone(probe)),
            _ => {
                links.probe = Probe::Wanted;
                self.task.raise(Flag::Probed);
                None
            }
        });
        if sent.is_none() {
            waker.wake_by_ref();
        }
        sent.is_some_and(|probe| is_kept_only_by(&probe, &waker))
    }

    fn describe(&self) -> Link {
        let holds =
            self.held.as_ref().map(|held| (held.core.peek(|state| state.info.clone()), held.site));
        let awaits = self.request.as_ref().and_then(|(core, key)| {
            core.peek(|state| {
                state.arbiter.standing(*key)?;
                Some((state.info.clone(), state.arbiter.party(*key).who.site))
            })
        });
        Link { task: self.task.info(), holds, awaits }
    }
}

/// Where the probing of one task stands.
#[derive(Default)]
pub(crate) enum Probe {
    #[default]
    None,
    Wanted,
    /// The task's latest poll was made with this waker.
    Sent(Weak<ProbeWaker>),
}

pub(crate) struct ProbeWaker {
    task: Waker,
    woken: AtomicBool,
}

impl Probe {
    /// As a poll of a flagged task begins: the waker to poll with, if it is to be probed.
    #[cold]
    pub(crate) fn begin(task: &Job, waker: &Waker) -> Option<Waker> {
        let probe = Arc::new(ProbeWaker { task: waker.clone(), woken: AtomicBool::new(false) });
        let old = task.links(|links| {
            let next = if matches!(links.probe, Self::Wanted) {
                Self::Sent(Arc::downgrade(&probe))
            } else {
                task.lower(Flag::Probed);
                Self::None
            };
            std::mem::replace(&mut links.probe, next)
        });
        matches!(old, Self::Wanted).then(|| Waker::from(probe))
    }
}

impl Wake for ProbeWaker {
    fn wake(self: Arc<Self>) {
        self.woken.store(true, Ordering::Release);
        self.task.wake_by_ref();
    }
}

/// Whether the request whose waker was cloned into `waker` is all that kept the probe.
fn is_kept_only_by(probe: &Weak<ProbeWaker>, waker: &Waker) -> bool {
    // The request, its clone and this upgrade. A poll in progress would make a fourth.
    probe.upgrade().is_some_and(|probe| {
        std::ptr::eq(waker.data(), Arc::as_ptr(&probe).cast())
            && Arc::strong_count(&probe) == 3
            && !probe.woken.load(Ordering::Acquire)
    })
}

//! Events about locks.

use std::fmt;
use std::time::Duration;

use super::deadlock::Cycle;
use crate::job::{LockInfo, Obstacle, TaskInfo};
use crate::sys::Site;
use crate::trace::nanos;
use crate::{__wanted as wanted, __warning as warning};

/// An event with the fields that name a lock, a task and a call site.
macro_rules! lock_event {
    (WARN, $event:literal, $lock:ident, $task:ident, $site:ident, $($rest:tt)*) => {
        lock_event!(@ warning ("presync::lock", $event, ($site, $lock.created),), $lock, $task, $site, $($rest)*)
    };
    ($level:ident, $event:literal, $lock:ident, $task:ident, $site:ident, $($rest:tt)*) => {
        if wanted!("presync::lock", $level) {
            use tracing::event;
            lock_event!(@ event (target: "presync::lock", tracing::Level::$level, event = $event,), $lock, $task, $site, $($rest)*)
        }
    };
    (@ $emit:ident ($($head:tt)*), $lock:ident, $task:ident, $site:ident, $($rest:tt)*) => {
        $emit!(
            $($head)*
            lock.id = $lock.id,
            lock.name = $lock.name.as_deref(),
            lock.location = %$lock.created,
            task.id = $task.id(),
            task.name = $task.name(),
            location = %$site,
            $($rest)*
        )
    };
}

pub(super) fn request(lock: &LockInfo, task: &TaskInfo, site: Site, permits: u32, hold: Duration) {
    lock_event!(TRACE, "request", lock, task, site, permits, hold_ns = nanos(hold));
}

pub(super) fn withdraw(lock: &LockInfo, task: &TaskInfo, site: Site) {
    lock_event!(TRACE, "withdraw", lock, task, site,);
}

pub(super) fn grant(
    lock: &LockInfo,
    task: &TaskInfo,
    site: Site,
    wait: Duration,
    tolerance: Option<Duration>,
) {
    lock_event!(
        TRACE,
        "grant",
        lock,
        task,
        site,
        wait_ns = nanos(wait),
        tolerance_ns = tolerance.map(nanos)
    );
}

pub(super) fn unlock(
    lock: &LockInfo,
    task: &TaskInfo,
    site: Site,
    held: Duration,
    declared: Option<Duration>,
) {
    lock_event!(
        TRACE,
        "unlock",
        lock,
        task,
        site,
        held_ns = nanos(held),
        declared_ns = declared.map(nanos)
    );
}

pub(super) fn refusal(lock: &LockInfo, task: &TaskInfo, site: Site, obstacle: &Obstacle) {
    let horizon = match obstacle {
        Obstacle::Claimed { horizon, .. } => Some(horizon.nanos()),
        _ => None,
    };
    lock_event!(
        DEBUG,
        "refusal",
        lock,
        task,
        site,
        rule = obstacle.rule(),
        blocker.id = obstacle.task().map(TaskInfo::id),
        blocker.name = obstacle.task().and_then(TaskInfo::name),
        horizon_ns = horizon,
        "{task} is refused {lock}: {obstacle}"
    );
}

pub(super) fn broken_hold(
    lock: &LockInfo,
    task: &TaskInfo,
    site: Site,
    held: Duration,
    hold: Duration,
) {
    lock_event!(
        WARN,
        "broken_hold",
        lock,
        task,
        site,
        held_ns = nanos(held),
        hold_ns = nanos(hold),
        "{task} held {lock} for {held:.1?}, but declared {hold:.1?} at {site}"
    );
}

pub(super) fn broken_tolerance(
    lock: &LockInfo,
    task: &TaskInfo,
    site: Site,
    wait: Duration,
    tolerance: Duration,
) {
    lock_event!(
        WARN,
        "broken_tolerance",
        lock,
        task,
        site,
        wait_ns = nanos(wait),
        tolerance_ns = nanos(tolerance),
        "{task} waited {wait:.1?} for {lock}, but tolerates {tolerance:.1?} at {site}"
    );
}

pub(super) fn broken_claim(
    lock: &LockInfo,
    task: &TaskInfo,
    site: Site,
    late: Duration,
    claim: &Obstacle,
) {
    let Some(claimant) = claim.task() else { return };
    lock_event!(
        WARN,
        "broken_claim",
        lock,
        task,
        site,
        late_ns = nanos(late),
        claimant.id = claimant.id(),
        claimant.name = claimant.name(),
        "{task} took {lock} at {site} and kept it {late:.1?} past the claim of {claimant}"
    );
}

pub(super) fn forced(
    lock: &LockInfo,
    task: &TaskInfo,
    site: Site,
    hold: Duration,
    room: Duration,
    claim: &Obstacle,
) {
    lock_event!(
        WARN,
        "patience",
        lock,
        task,
        site,
        hold_ns = nanos(hold),
        room_ns = nanos(room),
        claimant.id = claim.task().map(TaskInfo::id),
        claimant.name = claim.task().and_then(TaskInfo::name),
        "{task} ran out of patience and takes {lock} at {site} for {hold:.1?} with {room:.1?} \
         of room: {claim}"
    );
}

pub(super) fn futurelock(lock: &LockInfo, task: &TaskInfo, site: Site) {
    lock_event!(
        WARN,
        "futurelock",
        lock,
        task,
        site,
        "{task} was offered {lock} but no longer polls the request made at {site}; \
         others go first until it does"
    );
}

impl fmt::Display for Cycle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (at, link) in self.links.iter().enumerate() {
            write!(f, "{}{}", if at == 0 { "" } else { "; " }, link.task)?;
            if let Some((lock, site)) = &link.holds {
                write!(f, " holds {lock}, taken at {site}, and")?;
            }
            match &link.awaits {
                Some((lock, site)) => write!(f, " waits for {lock} at {site}")?,
                None => write!(f, " awaits {}", self.links[(at + 1) % self.links.len()].task)?,
            }
        }
        Ok(())
    }
}

pub(super) fn deadlock(cycle: &Cycle) {
    let what = match (cycle.links.len(), cycle.proved) {
        (1, true) => "deadlock, a task waits for itself",
        (1, false) => "possible deadlock, a task has long waited for itself",
        (_, true) => "deadlock",
        (_, false) => "possible deadlock, tasks have long waited for each other",
    };
    let first = &cycle.links[0];
    warning!(
        "presync::lock",
        "deadlock",
        (first.task.location(), first.holds.as_ref().map(|(_, site)| *site)),
        tasks = cycle.links.len(),
        proved = cycle.proved,
        "{what}: {cycle}"
    );
}

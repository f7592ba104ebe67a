//! Events about messages and chains.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::message::End;
use super::stamp::{Hop, Stage, Stamp, Step, Trail, Visit};
use crate::job::{Job, TaskId, TaskInfo};
use crate::time::Time;
use crate::trace::{deadline_nanos, nanos};
use crate::{__wanted as wanted, __warning as warning};

fn caller() -> TaskInfo {
    Job::with_current(|job| {
        job.map_or_else(|| TaskInfo::foreign(TaskId::foreign()), |job| job.info())
    })
}

/// Returns the message's number in later events.
pub(super) fn publish(topic: &str, stamp: &Stamp) -> u64 {
    static ISSUED: AtomicU64 = AtomicU64::new(1);
    if !wanted!("presync::topic", TRACE) {
        return 0;
    }
    let (id, task) = (ISSUED.fetch_add(1, Ordering::Relaxed), caller());
    tracing::trace!(
        target: "presync::topic",
        event = "publish",
        task.id = task.id(),
        task.name = task.name(),
        topic,
        hop = id,
        chain = stamp.trails.iter().min_by_key(|trail| trail.deadline()).map(|trail| trail.chain.name()),
        origin_ns = stamp.origin.nanos(),
        deadline_ns = deadline_nanos(stamp.deadline),
    );
    id
}

pub(super) fn receive(visit: &Visit, now: Time) {
    let stage = &visit.stage;
    for hop in visit.hop_ids() {
        tracing::trace!(
            target: "presync::topic",
            event = "receive",
            task.id = stage.task.id(),
            task.name = stage.task.name(),
            topic = &*stage.topic,
            hop,
            deadline_ns = deadline_nanos(visit.hop.stamp.deadline),
            queued_ns = nanos(now.since(visit.hop.published)),
        );
    }
}

pub(super) fn sample(topic: &str, hop: &Hop, now: Time) {
    if hop.id != 0 {
        let task = caller();
        tracing::trace!(
            target: "presync::topic",
            event = "sample",
            task.id = task.id(),
            task.name = task.name(),
            topic,
            hop = hop.id,
            queued_ns = nanos(now.since(hop.published)),
        );
    }
}

pub(super) fn handled(visit: &Visit) {
    let task = &visit.stage.task;
    for hop in visit.hop_ids() {
        tracing::trace!(
            target: "presync::topic",
            event = "handled",
            task.id = task.id(),
            task.name = task.name(),
            hop,
        );
    }
}

#[cold]
pub(super) fn miss(trail: &Trail, last: &Stage, end: End, latency: Duration, late: Duration) {
    let (chain, longest) = (trail.chain.name(), &trail.longest);
    let (cause, stage, handled) = match longest {
        Step::Source(_) => ("source", None, Duration::ZERO),
        Step::Stage { stage, handled, .. } => ("stage", Some(stage), *handled),
        Step::Fusion { stage, .. } => ("fusion", Some(stage), Duration::ZERO),
    };
    let (outcome, ended) = match end {
        End::Handled => ("finished", "ended"),
        End::Stale => ("stale", "was dropped as stale"),
        End::Cut => ("cancelled", "was cut off"),
    };
    warning!(
        "presync::deadline",
        "chain_miss",
        chain,
        task.id = last.task.id(),
        task.name = last.task.name(),
        chain,
        outcome,
        deadline_ns = trail.deadline().nanos(),
        latency_ns = nanos(latency),
        tardiness_ns = nanos(late),
        cause,
        stage.id = stage.map(|stage| stage.task.id()),
        stage.name = stage.and_then(|stage| stage.task.name()),
        stage.topic = stage.map(|stage| &*stage.topic),
        queued_ns = nanos(longest.length() - handled),
        handled_ns = nanos(handled),
        "chain {chain:?} missed its deadline by {late:.1?}, and {ended} in {} after {latency:.1?}: {longest}",
        last.task,
    );
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "its longest step took {:.1?}, ", self.length())?;
        match self {
            Self::Source(_) => f.write_str("from its origin until it was published"),
            Self::Stage { stage, waited, handled } => write!(
                f,
                "in {}, where it was queued on {:?} for {waited:.1?} and handled for {handled:.1?}",
                stage.task, stage.topic
            ),
            Self::Fusion { stage, .. } => {
                write!(f, "in {}, waiting to be fused with {:?}", stage.task, stage.topic)
            }
        }
    }
}

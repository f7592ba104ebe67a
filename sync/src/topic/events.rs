//! Events about messages and chains.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::chain::{Chain, End};
use super::stage::Visit;
use super::stamp::{Hop, Stamp};
use super::trail::{Label, Step, Trail};
use crate::job::{Job, TaskId, TaskInfo};
use crate::stats::Loss;
use crate::time::now;
use crate::trace::{deadline_nanos, nanos};
use crate::{__wanted as wanted, __warning as warning};

pub(super) fn caller() -> TaskInfo {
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

#[inline]
pub(super) fn receive(hop: &Hop, stage: &Label) {
    if hop.id != 0 {
        receive_as(hop.id, hop, stage);
    }
}

pub(super) fn adopt(visit: &Visit) {
    visit.hop_ids().for_each(|id| receive_as(id, &visit.hop, &visit.stage.label));
}

fn receive_as(id: u64, hop: &Hop, stage: &Label) {
    let chain = || hop.stamp.trails.iter().min_by_key(|it| it.deadline()).map(|it| &it.chain);
    tracing::trace!(
        target: "presync::topic",
        event = "receive",
        task.id = stage.task.id(),
        task.name = stage.task.name(),
        topic = &*stage.topic,
        hop = id,
        chain = chain().map(Chain::name),
        chain_deadline_ns = chain().map(|chain| nanos(chain.deadline())),
        deadline_ns = deadline_nanos(hop.stamp.deadline),
        queued_ns = nanos(now().since(hop.published)),
    );
}

pub(super) fn sample(topic: &str, hop: &Hop) {
    if hop.id != 0 {
        let (task, now) = (caller(), now());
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

#[inline]
pub(super) fn handled(visit: &Visit) {
    let task = &visit.stage.label.task;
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
pub(super) fn miss(trail: &Trail, last: &Label, end: End, latency: Duration, late: Duration) {
    let (chain, longest) = (trail.chain.name(), &trail.longest);
    let (cause, stage, handled) = match longest {
        Step::Source(_) => ("source", None, Duration::ZERO),
        Step::Stage { stage, handled, .. } => ("stage", Some(stage), *handled),
        Step::Fusion { stage, .. } => ("fusion", Some(stage), Duration::ZERO),
    };
    let (outcome, ended) = match end {
        End::Handled => ("finished", "ended"),
        End::PassedOn => ("finished", "was let go of"),
        End::Lost(Loss::Stale) => ("stale", "was dropped as stale"),
        End::Lost(Loss::Cancelled) => ("cancelled", "was cut off"),
        End::Lost(Loss::Shed) => ("shed", "was shed"),
        End::Lost(Loss::Refused) => ("refused", "found no subscriber"),
        End::Lost(Loss::Unpaired) => ("unpaired", "found no partner"),
        End::Lost(Loss::PushedOut) => ("pushed_out", "was pushed out of the queue"),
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

/// A task has published just after it let go of the chain's message, or without adopting it.
#[cold]
pub(super) fn broken(chain: &Chain) {
    if !wanted!("presync::deadline", WARN)
        || chain.with_state(|state| std::mem::replace(&mut state.broken, true))
    {
        return;
    }
    let (task, chain) = (caller(), chain.name());
    tracing::warn!(
        target: "presync::deadline",
        event = "chain_broken",
        task.id = task.id(),
        task.name = task.name(),
        chain,
        "chain {chain:?} ends in {task}, which published without holding its message. To carry the \
         chain on, keep the `Message` until after `publish`, and `adopt` one that another task received",
    );
}

pub(super) fn silent(topic: &str, silence: Duration) {
    warning!(
        "presync::deadline",
        "silent",
        topic,
        topic,
        waited_ns = nanos(silence),
        "nothing has been published on {topic:?} for {silence:.1?}, and a subscriber depends on it",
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

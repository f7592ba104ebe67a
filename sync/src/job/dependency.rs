//! Inheritance that does not pass through a lock.

use std::sync::Arc;

use super::{Edge, Effects, Job, Tie, events};
use crate::time::Time;

/// While it lives, one job inherits from another.
#[derive(Debug)]
pub struct Dependency {
    from: Arc<Job>,
    edge: usize,
    ended: bool,
}

impl Dependency {
    /// Keeps `slot` lending the current job's deadline to `joined`.
    pub fn join(slot: &mut Option<Self>, joined: &Arc<Job>) {
        Job::with_current(|joiner| match joiner {
            Some(joiner) if slot.as_ref().is_some_and(|old| Arc::ptr_eq(&old.from, joiner)) => {}
            Some(joiner) if !joiner.rules().ignore_deadlines => {
                *slot = Some(Self::new(joiner, joined, Tie::Joins));
                events::join(joiner, joined);
            }
            _ => *slot = None,
        });
    }

    /// Passes on to `member` whatever is lent to `set`.
    pub fn gather(set: &Arc<Job>, member: &Arc<Job>) -> Self {
        Self::new(set, member, Tie::Gathers)
    }

    pub(super) fn new(from: &Arc<Job>, to: &Arc<Job>, tie: Tie) -> Self {
        Self { from: Arc::clone(from), edge: from.lend_to(to, tie), ended: false }
    }

    /// Drops it once the borrower has ended, whose deadline then need not be kept up.
    pub fn finish(mut self) {
        self.ended = true;
    }
}

impl Job {
    /// Makes the job as urgent as `deadline` for good, without making it due then.
    pub fn inherit(self: &Arc<Self>, deadline: Time) {
        Effects::after(|effects| self.borrow_from_job(Time::NEVER, deadline, effects));
    }

    /// Adds an edge that lasts until it is removed, or this job is dropped.
    pub(super) fn lend_to(self: &Arc<Self>, to: &Arc<Job>, tie: Tie) -> usize {
        let (edge, deadline) = self.links(|links| {
            let lent = self.lends(&links.inheritance);
            (links.inheritance.edges.insert(Edge::Job { to: Arc::clone(to), lent, tie }), lent)
        });
        if !deadline.is_never() {
            to.inherit(deadline);
        }
        edge
    }
}

impl Drop for Dependency {
    fn drop(&mut self) {
        let edge = self.from.links(|links| links.inheritance.remove_edge(self.edge));
        let Edge::Job { to, lent, .. } = edge else { return };
        let matters = || !self.ended || to.links(|links| links.lends_on());
        if !lent.is_never() && matters() {
            Effects::after(|effects| to.borrow(lent, Time::NEVER, effects));
        }
    }
}

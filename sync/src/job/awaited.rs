//! What a job knows of the locks and channels that it waits in.
//!
//! A task's one plain request needs no edge. The task only names that lock, which is told
//! if the task's deadline changes, or ends a poll without having polled the request.
//!
//! | `Job::plain_state` | Meaning | Left by |
//! |---|---|---|
//! | `IDLE` | It has no plain request. | the task, with that lock's state locked |
//! | `POLLED` and a node | The request has been polled in the task's present poll. | that poll's end, or the request's |
//! | `UNPOLLED` and a node | It has not. | a poll of the request, or its end |
//!
//! The name stays after the request has gone, so the next on that lock costs nothing. A request reads
//! its task's deadline with the lock's state locked and the name in place; inheritance writes the
//! deadline, takes the name and locks that state. So one of them sees the other.

use std::any::Any;
use std::sync::Arc;

use smallvec::SmallVec;

use super::state::Links;
use super::{Effects, Flag, Job};
use crate::protocol::Key;
use crate::sys::atomic::Ordering::Relaxed;
use crate::time::Time;

/// A lock or channel, as those who wait in it see it.
pub(crate) trait Awaited: Send + Sync {
    /// These entries of `job` have a new deadline, if they are still there. The caller has the
    /// graph lock, so `self` is to be dropped by `effects`.
    fn follow(self: Arc<Self>, job: &Arc<Job>, keys: &[Key], deadline: Time, effects: &mut Effects);

    /// As `follow`, for the plain request that `job` may have.
    fn follow_plain(self: Arc<Self>, _job: &Job, _effects: &mut Effects) {}

    /// A poll of `task` has ended, and left this request out.
    fn review(self: Arc<Self>, _task: &Job, _request: Unpolled) {}

    /// Something elsewhere has changed what it can grant.
    fn settle(self: Arc<Self>) {}

    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync>;
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Unpolled {
    Plain,
    /// It had been woken.
    Woken(Key),
}

/// A task's requests that were woken, and may not have been polled since.
pub(super) type Woken = SmallVec<[(Arc<dyn Awaited>, Key); 1]>;

const IDLE: u32 = 0;
const POLLED: u32 = 1;
const UNPOLLED: u32 = 2;
const NODE_SHIFT: u32 = 2;

impl Job {
    /// Whether it is a task that keeps no account of its waits, and has no plain request yet.
    #[inline]
    pub(crate) fn can_wait_plainly(&self) -> bool {
        self.parent().is_none() && !self.has(Flag::Timed) && self.plain_state.load(Relaxed) == IDLE
    }

    /// Makes `node` of `lock` its plain request, if it can and `deadline` is both its own and its
    /// effective one. The lock that it named before is left in `old`, to be dropped later.
    #[inline]
    pub(crate) fn wait_plainly<L: Awaited + 'static>(
        &self,
        lock: &Arc<L>,
        node: u32,
        deadline: Time,
        old: &mut Option<Arc<dyn Awaited>>,
    ) -> bool {
        if !self.can_wait_plainly() || self.effective() != deadline {
            return false;
        }
        if self.plain_lock.load(Relaxed) != Arc::as_ptr(lock).addr() {
            self.links(|links| {
                self.plain_lock.store(Arc::as_ptr(lock).addr(), Relaxed);
                *old = links.plain.replace(Arc::clone(lock) as _);
            });
        }
        let unchanged = self.effective() == deadline && self.own() == deadline;
        if unchanged {
            self.polled_plainly(node);
        }
        unchanged
    }

    #[inline]
    pub(crate) fn polled_plainly(&self, node: u32) {
        self.plain_state.store(node << NODE_SHIFT | POLLED, Relaxed);
    }

    #[inline]
    pub(crate) fn end_plain_wait(&self) {
        self.plain_state.store(IDLE, Relaxed);
    }

    /// Where its plain request is. The caller has that lock's state locked, and checks the node.
    pub(crate) fn plain_node(&self) -> u32 {
        self.plain_state.load(Relaxed) >> NODE_SHIFT
    }

    pub(super) fn take_plain_lock(&self, links: &mut Links) -> Option<Arc<dyn Awaited>> {
        self.plain_lock.store(0, Relaxed);
        links.plain.take()
    }

    /// For a task whose request has been woken.
    pub(crate) fn note_woken(&self, lock: Arc<dyn Awaited>, key: Key) {
        self.links(|links| {
            links.woken.push((lock, key));
            self.raise(Flag::Woken);
        });
    }

    /// Removes an entry's edge. If it was the one woken request, as is usual, no review follows.
    #[inline]
    pub(crate) fn remove_entry<L>(&self, edge: usize, lock: &Arc<L>, key: Key) {
        // These counts of the lock are not the last, since the caller has another.
        self.links(|links| {
            links.inheritance.remove_edge(edge);
            let is_it = |listed: &Arc<dyn Awaited>| std::ptr::addr_eq(&**listed, &**lock);
            if matches!(&links.woken[..], [(listed, only)] if *only == key && is_it(listed)) {
                links.woken.clear();
                self.lower(Flag::Woken);
            }
        });
    }

    /// Called as a poll ends.
    #[inline]
    pub(super) fn review_requests(&self) {
        if self.plain_state.load(Relaxed) != IDLE {
            self.review_plain_request();
        }
        if self.has(Flag::Woken) {
            self.review_woken_requests();
        }
    }

    fn review_plain_request(&self) {
        let pass = |state: u32| (state & POLLED != 0).then_some(state ^ POLLED ^ UNPOLLED);
        if self.plain_state.fetch_update(Relaxed, Relaxed, pass).is_err_and(|state| state != IDLE) {
            if let Some(lock) = self.links(|links| links.plain.clone()) {
                lock.review(self, Unpolled::Plain);
            }
        }
    }

    #[cold]
    fn review_woken_requests(&self) {
        let mut woken = self.links(|links| {
            self.lower(Flag::Woken);
            std::mem::take(&mut links.woken)
        });
        // A request that was polled and woken again is listed twice.
        let name = |(lock, key): &(Arc<dyn Awaited>, Key)| (*key, Arc::as_ptr(lock).addr());
        woken.sort_unstable_by_key(name);
        woken.dedup_by_key(|request| name(request));
        woken.into_iter().for_each(|(lock, key)| lock.review(self, Unpolled::Woken(key)));
    }
}

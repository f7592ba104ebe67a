//! Threads that the pool does not run, and keeps off jobs' cores: tokio's, and any that asks.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use presync_sync::__host::Job;

use super::member::Member;
use crate::scheduler::Pool;
use crate::scheduler::policy::{Caller, Event, Kind};

thread_local!(static MEMBERSHIPS: RefCell<Vec<Rc<Member>>> = const { RefCell::new(Vec::new()) });

fn membership(pool: &Arc<Pool>) -> Option<Rc<Member>> {
    let is_of_pool = |member: &&Rc<Member>| Arc::ptr_eq(&member.pool, pool);
    MEMBERSHIPS.try_with(|all| all.borrow().iter().find(is_of_pool).cloned()).ok().flatten()
}

/// Makes the calling thread a member until it ends, unless it is one.
pub(super) fn join(pool: &Arc<Pool>) -> Rc<Member> {
    membership(pool).unwrap_or_else(|| {
        let member = Rc::new(Member::join(pool, Kind::Guest, None));
        let _ = MEMBERSHIPS.try_with(|all| {
            let mut kept = all.take();
            kept.retain(|member| !member.pool.is_stopping());
            kept.push(Rc::clone(&member));
            all.replace(kept);
        });
        member
    })
}

/// Has the calling thread treated as background work from now on.
pub(crate) fn register(pool: &Arc<Pool>) {
    if pool.config().moves() {
        join(pool);
    }
}

pub(super) fn leave() {
    drop(MEMBERSHIPS.take());
}

/// Runs a blocking call under `job`'s deadline.
pub(crate) fn call(pool: &Arc<Pool>, job: &Job, run: impl FnOnce()) {
    if !pool.config().moves() {
        return run();
    }
    // A thread of a borrowed tokio runtime is a member only during our calls.
    let member = membership(pool).unwrap_or_else(|| Rc::new(Member::join(pool, Kind::Guest, None)));
    let mut calls = pool.blocking_calls.lock();
    let key = calls.attach(&member.slot, None);
    calls.begin_call(key, job, pool.dispatcher.now());
    drop(calls);
    member.report(Event::CallBegan, Caller::default());
    run();
    pool.blocking_calls.lock().detach(key);
    member.report(Event::CallEnded, Caller::default());
}

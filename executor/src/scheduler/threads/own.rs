//! The life of one of the pool's own threads: wait for a call, and poll until the worker is lost.

use std::rc::Rc;
use std::sync::Arc;

use presync_sync::__host::Time;

use super::member::Member;
use super::poller::Poller;
use super::wakes;
use crate::os;
use crate::scheduler::Pool;
use crate::scheduler::constants::STUCK_AFTER;
use crate::scheduler::policy::{Call, Caller, Event, Kind};
use crate::scheduler::queues::Runnable;
use crate::scheduler::slot::thread;

/// Runs tasks until shutdown, or until an extra thread is no longer needed. A thread that the pool
/// always has brings its `number`. At shutdown it calls `last`, and still counts as active meanwhile.
pub(crate) fn run(
    pool: &Arc<Pool>,
    number: Option<usize>,
    tokio: &tokio::runtime::Handle,
    last: impl FnOnce(),
) {
    let kind = if number.is_some() { Kind::Permanent } else { Kind::Extra };
    let poller = Poller::new(Rc::new(Member::join(pool, kind, number)));
    tokio.block_on(async {
        while let Some(first) = await_task(&poller, kind) {
            poller.poll(first);
            while let Some(task) = poller.next(|_| true) {
                poller.poll(task);
            }
            check_in(&poller);
        }
    });
    if pool.is_stopping() {
        last();
    }
}

/// Gives up the worker. The thread may be called again at once.
pub(in crate::scheduler) fn check_in(poller: &Poller) {
    poller.finish();
    poller.member.report(Event::Idle, Caller::volunteer(poller.member.id));
}

#[inline(never)]
pub(in crate::scheduler) fn await_task(poller: &Poller, kind: Kind) -> Option<Runnable> {
    loop {
        match poller.answer(await_call(&poller.member, kind)?, |_| true) {
            Some(task) => return Some(task),
            None => check_in(poller),
        }
    }
}

/// `None` if the thread is to end.
fn await_call(member: &Member, kind: Kind) -> Option<Call> {
    let (pool, slot) = (&member.pool, &member.slot);
    let (dispatcher, since) = (&pool.dispatcher, pool.dispatcher.now());
    let mut end = if kind == Kind::Extra { since + pool.config().keep_alive } else { Time::NEVER };
    let call = loop {
        let (wanted, now) = (slot.wanted(), dispatcher.now());
        if pool.is_stopping() || (now >= end && member.leave_if_spare()) {
            break None;
        } else if wanted.call.is_some() {
            break wanted.call;
        } else if wanted.spin && now.since(since) < pool.config().spin {
            // With a short slice, it would keep the timer thread from its core.
            slot.slice.woken(&slot.os);
            std::hint::spin_loop();
            continue;
        }
        if now >= end {
            end = now + STUCK_AFTER;
        }
        slot.slice.going_to_sleep();
        dispatcher.means.hasten(slot);
        let timer = if wanted.timers { dispatcher.clock.deputize() } else { Time::NEVER };
        slot.affinity.asleep(dispatcher.means.model(), || match timer.min(end) {
            Time::NEVER => thread::park(),
            until => os::punctually(|| std::thread::park_timeout(until.since(dispatcher.now()))),
        });
        if !timer.is_never() {
            slot.locate(dispatcher.now());
            wakes::fire_as_deputy(pool, member.id);
        }
    };
    slot.slice.woken(&slot.os);
    call
}

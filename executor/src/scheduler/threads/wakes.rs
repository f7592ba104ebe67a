//! Where a wake-up comes from, which decides how soon the policy hears of it and what it may do.

use std::cell::Cell;

use presync_sync::__host::Job;

use super::poller::Poller;
use crate::os::Slice;
use crate::scheduler::Pool;
use crate::scheduler::policy::{Caller, Event, News, ThreadId, Waker};
use crate::scheduler::queues::{Runnable, history};

/// What a thread that is not polling does for a pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Source {
    /// It fires timers. An idle thread that does so gives its number.
    Timer(Option<ThreadId>),
    /// It fires several that are due together. All queue their tasks before a thread is called,
    /// since that thread might take this one's core.
    Timers(Option<ThreadId>),
    /// It runs a handler for a timer.
    Handler,
    /// It is an IO thread, and waits for sockets.
    Sockets,
}

thread_local!(static SOURCE: Cell<Option<(*const Pool, Source)>> = const { Cell::new(None) });

pub(super) fn set_source(pool: &Pool, source: Option<Source>) {
    SOURCE.set(source.map(|source| (std::ptr::from_ref(pool), source)));
}

fn source(pool: &Pool) -> Option<Source> {
    SOURCE.get().filter(|source| std::ptr::eq(source.0, pool)).map(|source| source.1)
}

/// Makes a task ready, from a thread that is not polling for `pool`.
pub(crate) fn push(pool: &Pool, task: Runnable) {
    let (queue, brief) = (pool.queue_for(task.metadata()), history(task.metadata()).is_brief());
    let now = pool.dispatcher.now();
    let news = pool.push(task, queue.lock(), Waker::Other, now);
    match source(pool) {
        Some(Source::Sockets) if brief => super::io::offer(news),
        source => announce(pool, news, source),
    }
}

/// Follows a change of a task's deadline.
pub(crate) fn reprioritize(pool: &Pool, task: &Job, poller: Option<&Poller>) {
    let news = pool.reprioritize(task, poller.map_or(Waker::Other, Poller::waker));
    announce(pool, news, source(pool));
}

fn announce(pool: &Pool, news: News, source: Option<Source>) {
    match source {
        Some(Source::Timers(_)) => {}
        Some(Source::Timer(volunteer)) => {
            pool.announce(news, Caller { volunteer, urgent: true, dense: false })
        }
        Some(Source::Handler) => pool.announce(news, Caller { urgent: true, ..Caller::default() }),
        _ => pool.announce(news, Caller::default()),
    }
}

/// Makes the calling thread the pool's timer thread. Call it before any other thread of the pool starts.
pub(crate) fn attend(pool: &Pool) {
    pool.dispatcher.means.probe();
}

/// Fires timers on the calling thread until the clock closes.
pub(crate) fn drive_timers(pool: &Pool) {
    set_source(pool, Some(Source::Timer(None)));
    let drive = || pool.dispatcher.clock.drive(|wake| gather(pool, None, wake));
    pool.dispatcher.means.with_slice(Slice::Short, Slice::Default, drive);
    set_source(pool, None);
}

/// For an idle thread that has waited for the next timer.
pub(super) fn fire_as_deputy(pool: &Pool, id: ThreadId) {
    set_source(pool, Some(Source::Timer(Some(id))));
    pool.dispatcher.clock.fire_as_deputy(|wake| gather(pool, Some(id), wake));
    set_source(pool, None);
}

fn gather(pool: &Pool, volunteer: Option<ThreadId>, wake: &mut dyn FnMut()) {
    set_source(pool, Some(Source::Timers(volunteer)));
    wake();
    set_source(pool, Some(Source::Timer(volunteer)));
    announce(pool, News::Change, source(pool));
}

/// Runs the program's code for a timer. The tasks that other timers have woken do not wait for it.
pub(crate) fn run_handler(pool: &Pool, handler: impl FnOnce()) {
    let Some(firing @ (Source::Timer(deputy) | Source::Timers(deputy))) = source(pool) else {
        return handler();
    };
    let (dispatcher, urgent) = (&pool.dispatcher, Caller { urgent: true, ..Caller::default() });
    set_source(pool, Some(Source::Handler));
    dispatcher.tell(deputy.map(Event::Foreign), urgent);
    dispatcher.means.with_slice(Slice::Default, Slice::Short, handler);
    if let Some(id) = deputy {
        dispatcher.tell(Some(Event::Idle(id)), urgent);
    }
    set_source(pool, Some(firing));
}

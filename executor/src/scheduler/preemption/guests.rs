//! Calls of `spawn_blocking`, whose threads are not the pool's but can be in a job's way.
//!
//! Most such calls sleep, there may be hundreds, and a signal could fail their system calls. So
//! a guest is only listed at first. The monitor puts it on the roster once it has gone a while
//! without sleeping, and takes it off once it is found to have slept.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicI64, AtomicUsize};
use std::time::Duration;

use presync_sync::__host::{Job, Lock, Time};
use slab::Slab;

use crate::os::signal::{Interruptible, Listener};
use crate::os::{self, Cores};
use crate::scheduler::policy::{Entry, Probation, SOONEST_LOOK, Standing};
use crate::scheduler::threads::{Kind, Native, io};
use crate::scheduler::{Origin, Pool, now};

const SHORT_CALL: Duration = Duration::from_micros(100);
/// Guests are looked at for this long after a job's poll, or up to twice as long.
const WATCH_FOR: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Guests {
    /// Locked before the pool.
    list: Lock<Slab<Listed>>,
    watched_until: AtomicI64,
}

/// What its signal handler needs.
struct Guest {
    pool: Arc<Pool>,
    native: Arc<Native>,
    /// Its slot while it is on the roster, or else [`Pool::INBOX`]. Written with the list locked.
    thread: AtomicUsize,
}

struct Listed {
    guest: Arc<Guest>,
    job: Arc<Job>,
    probation: Probation,
}

impl Guest {
    fn thread(&self) -> Option<usize> {
        Some(self.thread.load(Relaxed)).filter(|&thread| thread != Pool::INBOX)
    }

    /// From here on it has its job's deadline, which is that of whoever awaits it.
    fn join_roster(&self, job: &Job, sleeps: u64, now: Time) -> bool {
        let Some(thread) = self.pool.enrol(&self.native, None) else { return false };
        let (mut state, slot) = (self.pool.lock(), self.pool.slot(thread));
        let mut queue = slot.lock();
        let deadline = queue.adopt(thread, job);
        queue.set_running(Some(job), deadline);
        drop(queue);
        slot.set_brief(false);
        slot.set_core(None);
        slot.set_stamp(now);
        slot.expect_end(now);
        self.thread.store(thread, Relaxed);
        self.native.gate.sleeps.store(sleeps, SeqCst);
        self.native.gate.listens.store(true, SeqCst);
        state.roster.stand(thread, Some(Standing::Aside));
        self.pool.unlock(state, Origin::Elsewhere);
        true
    }

    fn leave_roster(&self) {
        let Some(thread) = self.thread() else { return };
        self.thread.store(Pool::INBOX, Relaxed);
        self.native.gate.listens.store(false, SeqCst);
        self.pool.slot(thread).lock().set_running(None, Time::NEVER);
        self.pool.discharge(thread);
    }

    /// Called by its own thread, which the kernel may have woken on a more urgent job's core.
    fn keep_out_of_the_way(&self, job: &Job) {
        let mut state = self.pool.lock();
        self.pool.refresh(&mut state.roster);
        let ahead =
            |entry: &&Entry| entry.contends() && !entry.brief && entry.deadline < job.urgency();
        let taken: Cores =
            state.roster.entries.iter().filter(ahead).filter_map(|entry| entry.core).collect();
        drop(state);
        if os::current_core().is_some_and(|core| taken.contains(core)) {
            self.native.gate.move_off(&self.native.os, &taken);
        }
    }
}

impl Interruptible for Guest {
    fn interrupted(&self) {
        // Its sleeps in here do not count against it.
        let (allowed, sleeps) = (&self.native.gate.sleeps, || os::own_sleeps().unwrap_or_default());
        let (was_allowed, before) = (allowed.swap(u64::MAX, SeqCst), sleeps());
        self.native.interrupted();
        allowed.store(was_allowed.saturating_add(sleeps().saturating_sub(before)), SeqCst);
        self.thread().inspect(|&thread| self.pool.slot(thread).set_core(os::current_core()));
    }
}

impl Guests {
    fn watched_until(&self) -> Time {
        Time::from_nanos(self.watched_until.load(Relaxed))
    }
}

impl Pool {
    /// Runs `work`, which is `job`'s, on the calling thread, so that it can be paused if it computes.
    pub(crate) fn as_guest(self: &Arc<Self>, job: Arc<Job>, work: impl FnOnce()) {
        struct Stay<'a>(&'a Pool, usize);
        impl Drop for Stay<'_> {
            fn drop(&mut self) {
                let mut list = self.0.guests.list.lock();
                let listed = list.remove(self.1);
                listed.guest.leave_roster();
                drop(list);
            }
        }
        thread_local! {
            static THREAD: os::Thread = os::Thread::current();
            static LAST_WAS_SHORT: Cell<bool> = const { Cell::new(false) };
        }

        if !self.may_pause() {
            return work();
        }
        io::leave();
        let native = Native::new(Kind::Guest, THREAD.with(os::Thread::clone), self.gate());
        let guest = Arc::new(Guest { pool: Arc::clone(self), native, thread: Self::INBOX.into() });
        let Some(_listener) = Listener::new(Arc::clone(&guest) as _) else { return work() };
        let began = now();
        // A run of short calls is spared the precautions, which would slow it by a third.
        let probation = if LAST_WAS_SHORT.get() {
            Probation::begin(began, Duration::ZERO, None)
        } else {
            guest.keep_out_of_the_way(&job);
            Probation::begin(began, guest.native.os.clock.read(), os::own_sleeps())
        };
        let _stay = Stay(self, self.guests.list.lock().insert(Listed { guest, job, probation }));
        // `note_job` writes this and then locks the list, so one of the two asks for the look.
        if began < self.guests.watched_until() {
            self.monitor.look_at_guests_by(probation.due);
        }
        work();
        LAST_WAS_SHORT.set(now().since(began) < SHORT_CALL);
    }

    /// A job is in a poll that may be long. Without any, guests cost the monitor nothing.
    #[inline]
    pub(in crate::scheduler) fn note_job(&self, now: Time) {
        if now + WATCH_FOR > self.guests.watched_until() {
            self.guests.watched_until.store((now + 2 * WATCH_FOR).nanos(), Relaxed);
            if !self.guests.list.lock().is_empty() {
                self.monitor.look_at_guests_by(now);
            }
        }
    }

    /// For the monitor: moves guests on to the roster and off it.
    pub(super) fn review_guests(&self, now: Time) {
        let (watched, mut next) = (now < self.guests.watched_until(), Time::NEVER);
        for (_, Listed { guest, job, probation }) in self.guests.list.lock().iter_mut() {
            let os = &guest.native.os;
            if let Some(thread) = guest.thread() {
                let listens = guest.native.gate.listens.load(SeqCst);
                let stays = |entry: &mut Entry| entry.paused || (listens && entry.wants_core);
                if self.lock().roster.get(thread).is_some_and(stays) {
                    continue;
                }
                guest.leave_roster();
                *probation = Probation::begin(now, os.clock.read(), None);
            } else if watched
                && probation.due <= now
                && probation
                    .look(now, os.clock.read(), || os.sleeps())
                    .is_some_and(|sleeps| guest.join_roster(job, sleeps, now))
            {
                continue;
            }
            next = next.min(probation.due);
        }
        if watched && !next.is_never() {
            // Many guests share a look.
            self.monitor.look_at_guests_by(next.max(now + SOONEST_LOOK));
        }
    }
}

//! Loom models of the seats, the plain queue, the step up, the lease, cancellation and inheritance.
//!
//! Loom's threads share the real thread's locals, so each request is told its job.

use std::future::poll_fn;
use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use loom::cell::Cell;
use loom::thread;

use super::acquire::Acquire;
use super::raw::RawLock;
use crate::job::{Host, Job, Kind, Rules, Sample, Watched};
use crate::time::{Clock, Time, now};
use crate::waiters::{Terms, Ticket};

struct Shared {
    raw: RawLock,
    /// Loom fails any two accesses that the lock has not ordered.
    count: Cell<u32>,
}

struct Idle(Arc<Clock>);

impl Host for Idle {
    fn as_any(&self) -> &dyn std::any::Any {
        self
    }

    fn into_any(self: std::sync::Arc<Self>) -> std::sync::Arc<dyn std::any::Any + Send + Sync> {
        self
    }
    fn clock(&self) -> &Arc<Clock> {
        &self.0
    }
    fn reprioritize(&self, _: &Job) {}
    fn record(&self, _: &Job, _: Sample) {}
    fn record_chain(&self, _: &Arc<str>, _: crate::stats::ChainSample) {}
    fn steps_aside(&self) -> bool {
        false
    }
    fn time_off_core(&self, _: &Job) -> std::time::Duration {
        std::time::Duration::ZERO
    }
    fn watch(&self, _: &Arc<Job>, _: Time) -> Watched {
        unreachable!("no job is started")
    }
    fn unwatch(&self, _: &Job, _: Watched) -> bool {
        unreachable!("no job is started")
    }
}

fn model(check: impl Fn(Arc<Shared>) + Send + Sync + 'static) {
    model_of(Kind::Mutex, 1, check);
}

fn model_of(kind: Kind, permits: usize, check: impl Fn(Arc<Shared>) + Send + Sync + 'static) {
    let mut model = loom::model::Builder::new();
    (model.preemption_bound, model.max_branches, model.max_duration) =
        (Some(2), 10_000, Some(Duration::from_secs(100)));
    #[expect(clippy::arc_with_non_send_sync, reason = "loom's threads are one real thread")]
    model.check(move || {
        check(Arc::new(Shared {
            raw: RawLock::new(kind, permits, Location::caller()),
            count: Cell::new(0),
        }))
    });
}

/// A task due in this many hours, or a background one.
fn job(hours: Option<u64>) -> Arc<Job> {
    let deadline = hours.map_or(Time::NEVER, |hours| now() + Duration::from_secs(3600 * hours));
    Job::task(
        Arc::new(Idle(Arc::new(Clock::real()))),
        deadline,
        Location::caller(),
        Rules::default(),
    )
}

fn request() -> Acquire {
    Acquire::new(Terms::new(Location::caller(), 1, false))
}

impl Shared {
    fn lock(&self, mut request: Acquire, job: Option<&Arc<Job>>) -> Ticket {
        loom::future::block_on(poll_fn(|cx| request.poll_as(job, &self.raw, cx))).unwrap()
    }

    fn enqueue(&self, job: Option<&Arc<Job>>) -> Acquire {
        let mut request = request();
        assert!(
            request.poll_as(job, &self.raw, &mut Context::from_waker(Waker::noop())).is_pending()
        );
        request
    }

    fn increment(&self, request: Acquire, job: Option<&Arc<Job>>) {
        let ticket = self.lock(request, job);
        self.count.set(self.count.get() + 1);
        self.raw.release(ticket);
    }
}

fn beside(shared: &Arc<Shared>, run: impl FnOnce(&Shared) + 'static) -> thread::JoinHandle<()> {
    let shared = Arc::clone(shared);
    thread::spawn(move || run(&shared))
}

#[test]
fn the_seat_passes_to_the_core_and_back() {
    model(|shared| {
        let (holder, other) =
            (job(None), beside(&shared, |shared| shared.increment(request(), None)));
        shared.increment(request(), Some(&holder));
        shared.increment(request(), Some(&holder));
        other.join().unwrap();
        assert_eq!((shared.count.get(), Arc::strong_count(&holder)), (3, 1));
    });
}

#[test]
fn a_cancellation_that_races_with_the_release_loses_no_wake_up() {
    model(|shared| {
        let held = shared.lock(request(), None);
        let mut first = shared.enqueue(None);
        let canceller = beside(&shared, move |shared| first.cancel(&shared.raw));
        let second = beside(&shared, |shared| shared.increment(request(), None));
        shared.raw.release(held);
        [canceller, second].into_iter().for_each(|thread| thread.join().unwrap());
        assert_eq!(shared.count.get(), 1);
    });
}

#[test]
fn a_lease_keeps_out_the_waiter_that_ends_it() {
    model(|shared| {
        let (urgent, held) = (job(Some(1)), shared.lock(request(), None));
        let waiting = shared.enqueue(None);
        shared.raw.release(held);
        let waiter = beside(&shared, |shared| shared.increment(waiting, None));
        shared.increment(request(), Some(&urgent));
        shared.increment(request(), Some(&urgent));
        waiter.join().unwrap();
        assert_eq!(shared.count.get(), 3);
    });
}

#[test]
fn a_deadline_gained_while_joining_the_queue_reaches_the_holder() {
    model(|shared| {
        let (holder, waiter, deadline) = (job(None), job(None), job(Some(1)).own());
        let held = shared.lock(request(), Some(&holder));
        let raised = Arc::clone(&waiter);
        let raiser = thread::spawn(move || raised.set_deadline(deadline));
        let mut waiting = shared.enqueue(Some(&waiter));
        raiser.join().unwrap();
        assert_eq!(holder.effective(), deadline);
        waiting.cancel(&shared.raw);
        assert_eq!(holder.effective(), Time::NEVER);
        shared.raw.release(held);
    });
}

#[test]
fn a_writer_closes_the_seats_of_readers_that_come_and_go() {
    model_of(Kind::RwLock, 3, |shared| {
        let read = |shared: &Shared| {
            let ticket = shared.lock(request(), None);
            shared.count.get();
            shared.raw.release(ticket);
        };
        // The second reader opens a seat.
        let both = [(); 2].map(|()| shared.lock(request(), None));
        both.into_iter().for_each(|ticket| shared.raw.release(ticket));
        let reader = beside(&shared, move |shared| (read(shared), read(shared)).0);
        shared.increment(Acquire::new(Terms::new(Location::caller(), 3, false)), None);
        reader.join().unwrap();
        assert_eq!((shared.count.get(), shared.raw.available()), (1, 3));
    });
}

#[test]
fn an_offer_is_taken_or_moves_to_the_protocol_but_not_both() {
    model(|shared| {
        let (urgent, held) = (job(Some(1)), shared.lock(request(), None));
        let waiting = shared.enqueue(None);
        let waiter = beside(&shared, |shared| shared.increment(waiting, None));
        shared.count.set(1);
        shared.raw.release(held);
        shared.increment(request(), Some(&urgent));
        waiter.join().unwrap();
        assert_eq!((shared.count.get(), shared.raw.available()), (3, 1));
    });
}

#[test]
fn a_deadline_gained_while_waiting_again_for_the_same_lock_reaches_the_holder() {
    model(|shared| {
        let (holder, waiter, deadline) = (job(None), job(None), job(Some(1)).own());
        let held = shared.lock(request(), Some(&holder));
        shared.enqueue(Some(&waiter)).cancel(&shared.raw);
        let raised = Arc::clone(&waiter);
        let raiser = thread::spawn(move || raised.set_deadline(deadline));
        let mut waiting = shared.enqueue(Some(&waiter));
        raiser.join().unwrap();
        assert_eq!(holder.effective(), deadline);
        waiting.cancel(&shared.raw);
        shared.raw.release(held);
    });
}

fn equal_of(other: &Job) -> Arc<Job> {
    let equal = job(None);
    equal.set_deadline(other.own());
    equal
}

#[test]
fn a_deadline_that_changes_while_joining_equals_reaches_the_holder() {
    model(|shared| {
        let (holder, deadline) = (job(Some(2)), job(Some(1)).own());
        let (waiter, held) = (equal_of(&holder), shared.lock(request(), Some(&holder)));
        let raised = Arc::clone(&waiter);
        let raiser = thread::spawn(move || raised.set_deadline(deadline));
        let mut waiting = shared.enqueue(Some(&waiter));
        raiser.join().unwrap();
        assert_eq!(holder.effective(), deadline);
        waiting.cancel(&shared.raw);
        holder.set_deadline(Time::NEVER);
        assert_eq!(holder.effective(), Time::NEVER);
        shared.raw.release(held);
    });
}

#[test]
fn equals_exclude_each_other_and_leave_no_loan_behind() {
    model(|shared| {
        let first = job(Some(1));
        let second = equal_of(&first);
        let rival = Arc::clone(&second);
        let other = beside(&shared, move |shared| shared.increment(request(), Some(&rival)));
        shared.increment(request(), Some(&first));
        shared.increment(request(), Some(&first));
        other.join().unwrap();
        for job in [first, second] {
            job.set_deadline(Time::NEVER);
            assert_eq!((shared.count.get(), job.effective()), (3, Time::NEVER));
        }
    });
}

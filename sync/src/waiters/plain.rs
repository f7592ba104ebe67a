//! The plain hand-off: first come, first served, while no waiter declares anything, and none has a
//! deadline or all are [equals](super::equals).
//!
//! A request joins the [`Line`]. A release that leaves enough permits for the first makes it an
//! [offer](super::offers) and wakes it. Its next poll takes the offer, and its guard frees its node.
//!
//! While any request waits, every seat is closed. Each function here gives `None` if the protocol
//! must do its work instead, and the lock then [steps up](super::step_up).

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use super::equals::{Equals, Transfer};
use super::line::{Line, Stage};
use super::offers::Offers;
use super::seat::Holder;
use super::ticket::Whereabouts;
use super::{Core, Front, Manner, Requester, Seat, Step, Terms, Ticket};
use crate::job::{Awaited, Effects, Job, Kind};
use crate::time::{Alarm, Time, now};

/// A task that has waited this long while no holder changed may be in a deadlock.
pub(crate) const STUCK_AFTER: Duration = Duration::from_millis(100);

/// Names a plain request.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Node {
    /// Its turn above its index.
    name: u64,
    /// The address of the job that made it, or zero.
    job: usize,
}

pub(super) struct Plain {
    /// Permits that are not held, offered or in a seat.
    pub free: usize,
    pub line: Line,
    /// How many of the core's seats are open. Not a bit for each: rustc 1.95 miscompiles testing
    /// and clearing such a bit, and then adding the outcome to `free`.
    pub open_seats: u8,
    /// The node that was last given permits: on a mutex, the one that has them.
    pub latest: u32,
    pub extra: Option<Box<Extra>>,
    /// Since the watch was set.
    progressed: bool,
    pub waits: u64,
}

/// What a queue needs only once a task waits in it.
#[derive(Default)]
pub(super) struct Extra {
    /// When to look for progress.
    watch: Option<Alarm>,
    pub equals: Equals,
}

/// What must not be woken or dropped with the lock's state locked.
#[derive(Default)]
struct Later {
    wake: Option<Waker>,
    more_wakes: Vec<Waker>,
    job: Option<Arc<Job>>,
    waker: Option<Waker>,
    lock: Option<Arc<dyn Awaited>>,
    transfer: Option<Transfer>,
}

impl Core {
    /// Runs `change`, and then offers the permits that are free.
    #[inline(always)]
    fn plainly<R>(
        &self,
        front: Front<'_>,
        change: impl FnOnce(&mut Plain, &mut Later) -> Option<R>,
    ) -> Option<R> {
        if self.is_stepped_up() {
            return None;
        }
        let mut later = Later::default();
        let mut inner = self.inner.lock();
        if self.is_stepped_up() {
            return None;
        }
        let plain = &mut inner.plain;
        if plain.line.is_idle() && !front.seat.is_closed() {
            plain.adopt(front.seat, front.permits);
        }
        let result = change(plain, &mut later);
        if plain.free > 0 {
            plain.offer(&self.offers, &mut later);
        }
        later.transfer = plain.transfer();
        if plain.line.is_idle() {
            plain.rest(Some(front));
        }
        drop(inner);
        later.run();
        result
    }

    /// A request's first step. If it must wait, `named` is told its name, and whether it has a deadline.
    #[inline]
    pub(crate) fn ask_plainly(
        self: &Arc<Self>,
        front: Front<'_>,
        job: Option<&Arc<Job>>,
        terms: &Terms,
        manner: Manner<'_>,
        named: impl FnOnce(Node, bool),
    ) -> Option<Step<()>> {
        let permits = terms.permits as usize;
        let urgent = job.filter(|job| !job.effective().is_never());
        let may_be_equal = urgent.filter(|job| self.kind == Kind::Mutex && job.can_wait_plainly());
        let urgent = urgent.is_some();
        if urgent
            && front.seat.available(front.permits).is_some_and(|free| free < permits)
            && !may_be_equal.is_some_and(|job| self.unseat_equal(front, job))
        {
            return None;
        }
        self.plainly(
            front,
            #[inline(always)]
            |plain, later| {
                if plain.open_seats > 0 && plain.free < permits {
                    self.seats().iter().for_each(|seat| plain.close_seat(seat));
                }
                if permits == 0 || (plain.line.first().is_none() && plain.free >= permits) {
                    // One that must now yield would keep a seat from those who need it for a moment.
                    let seat = self
                        .find_seat(terms, Seat::can_open)
                        .filter(|_| !matches!(manner, Manner::Queue(_)));
                    return Some(Step::Granted(plain.grant(self, seat, job, terms)));
                }
                // An urgent job may pass those who wait, or take an offer.
                let Some(waker) = manner.waker() else { return (!urgent).then_some(Step::Refused) };
                let deadline =
                    if urgent { plain.deadline_for(may_be_equal?)? } else { Time::NEVER };
                if plain.line.first().is_some() && plain.deadline() != deadline {
                    return None;
                }
                let index = plain.line.next_node()?;
                // A clone may panic, so it comes before any change.
                later.waker = Some(waker.clone());
                if job.is_some_and(|job| !job.wait_plainly(self, index, deadline, &mut later.lock))
                {
                    return None;
                }
                let turn = plain.line.join(job, terms, later.waker.take()?);
                plain.waits += 1;
                if !deadline.is_never() {
                    plain.set_deadline(deadline);
                }
                // A semaphore's permits can come from anywhere, so it has no deadlocks to find.
                if job.is_some()
                    && self.kind != Kind::Semaphore
                    && plain.extra.as_ref().is_none_or(|extra| extra.watch.is_none())
                {
                    self.set_watch(plain);
                }
                named(
                    Node { name: u64::from(turn) << 32 | u64::from(index), job: address(job) },
                    urgent,
                );
                Some(Step::Waiting(()))
            },
        )
    }

    /// A later poll.
    #[inline]
    pub(crate) fn resume_plainly(
        &self,
        front: Front<'_>,
        node: Node,
        job: Option<&Arc<Job>>,
        manner: Manner<'_>,
    ) -> Option<Step<()>> {
        let waker = manner.waker().filter(|_| node.job == address(job))?;
        // A job without a yield budget would only give the permits back.
        let may_take = job.is_none() || matches!(manner, Manner::Wait(_));
        if may_take && self.offers.take(node.turn()) {
            return Some(Step::Granted(node.granted(job)));
        }
        self.resume_locked(front, node, job, waker, may_take)
    }

    /// For a request without an offer, or with one that found no room to be published.
    #[inline(never)]
    fn resume_locked(
        &self,
        front: Front<'_>,
        node: Node,
        job: Option<&Arc<Job>>,
        waker: &Waker,
        may_take: bool,
    ) -> Option<Step<()>> {
        self.plainly(front, |plain, later| {
            let entry = &mut plain.line.nodes[node.index()];
            if entry.stage != Stage::Waiting && may_take {
                self.offers.take(node.turn());
                entry.stage = Stage::Held;
                return Some(Step::Granted(node.granted(job)));
            }
            job.inspect(|job| job.polled_plainly(node.index() as u32));
            if entry.waker.as_ref().is_none_or(|old| !old.will_wake(waker)) {
                later.waker = entry.waker.replace(waker.clone());
            }
            if entry.stage != Stage::Waiting {
                later.wake(waker.clone());
            }
            Some(Step::Waiting(()))
        })
    }

    pub(crate) fn cancel_plainly(&self, front: Front<'_>, node: Node) -> Option<()> {
        self.plainly(front, |plain, later| {
            let entry = &plain.line.nodes[node.index()];
            entry.who.job.as_deref().inspect(|job| job.end_plain_wait());
            if entry.stage == Stage::Waiting {
                plain.line.leave(node.index());
            } else {
                self.offers.take(node.turn());
                plain.free += entry.permits as usize;
            }
            plain.vacate(node.index(), later);
            Some(())
        })
    }

    /// Ends a holding. Its permits are free again unless they are to be forgotten.
    #[inline(always)]
    pub(crate) fn release_plainly(
        &self,
        front: Front<'_>,
        ticket: Ticket,
        forget: bool,
    ) -> Option<()> {
        self.plainly(
            front,
            #[inline(always)]
            |plain, later| {
                let ticket = match ticket.place() {
                    Whereabouts::Front => front.seat.take_forward(),
                    Whereabouts::Seat(seat) => {
                        plain.close_seat(&self.seats()[seat]);
                        self.seats()[seat].take_forward()
                    }
                    _ => ticket,
                };
                let Whereabouts::Plain(node) = ticket.place() else {
                    unreachable!("a lock with a holding of the protocol's is stepped up")
                };
                let permits = plain.vacate(node, later);
                (plain.free, plain.progressed) =
                    (plain.free + if forget { 0 } else { permits }, true);
                Some(())
            },
        )
    }

    /// Adds permits, unless that might make more than `most`.
    pub(crate) fn add_plainly(&self, front: Front<'_>, permits: usize, most: usize) -> Option<()> {
        self.plainly(front, |plain, _| {
            let room = most.saturating_sub(plain.free + usize::from(plain.open_seats));
            (permits <= room).then(|| plain.free += permits)
        })
    }

    /// If `task` has a request that is yet to be granted, whether that has an offer.
    pub(super) fn plain_request_of(&self, task: &Job) -> Option<bool> {
        let inner = self.inner.lock();
        let entry = inner.plain.line.nodes.get(task.plain_node() as usize)?;
        entry.who.job.as_deref().filter(|&job| std::ptr::eq(job, task))?;
        entry.is_request(self.offers.peek()).then_some(entry.stage != Stage::Waiting)
    }

    #[inline(never)]
    fn set_watch(self: &Arc<Self>, plain: &mut Plain) {
        let alarm = || Alarm::new(now() + STUCK_AFTER, Arc::clone(self).into());
        plain.extra.get_or_insert_default().watch = (!cfg!(presync_loom)).then(alarm);
        plain.progressed = false;
    }

    /// An alarm has rung. Looks again later, if requests wait and some have had their turn.
    pub(super) fn is_plainly_stuck(self: &Arc<Self>) -> bool {
        let plain = &mut self.inner.lock().plain;
        let watch = plain.extra.as_mut().and_then(|extra| extra.watch.take());
        let waiting = watch.is_some() && plain.line.first().is_some();
        let stuck = waiting && !plain.progressed;
        if waiting && !stuck {
            self.set_watch(plain);
        }
        stuck
    }
}

impl Plain {
    pub(super) fn new(free: usize) -> Self {
        Self {
            free,
            line: Line::EMPTY,
            open_seats: 0,
            latest: 0,
            extra: None,
            progressed: false,
            waits: 0,
        }
    }

    /// A request that is collecting permits has all that are free.
    pub(super) fn available(&self) -> usize {
        if self.line.first().is_none() { self.free } else { 0 }
    }

    #[inline(always)]
    fn offer(&mut self, offers: &Offers, later: &mut Later) {
        while let Some(node) = self.line.first().filter(|_| self.free > 0) {
            let entry = &mut self.line.nodes[node];
            let Some(left) = self.free.checked_sub(entry.permits as usize) else { break };

            // A task's request may go unpolled, and is then woken again.
            let waker =
                if entry.who.job.is_some() { entry.waker.clone() } else { entry.waker.take() };
            later.wake(waker.expect("a waiting request has one"));
            (self.free, self.latest) = (left, node as u32);
            entry.stage =
                if offers.publish(entry.turn) { Stage::Published } else { Stage::Offered };
            self.line.leave(node);
        }
    }

    #[inline(never)]
    fn grant(
        &mut self,
        core: &Core,
        seat: Option<usize>,
        job: Option<&Arc<Job>>,
        terms: &Terms,
    ) -> Ticket {
        self.free -= terms.permits as usize;
        Ticket::to(match seat {
            Some(seat) => {
                self.open_seats += 1;
                core.seats()[seat].open_for(job, terms);
                Whereabouts::Seat(seat)
            }
            None => self.add_holder(Requester::new(job, terms.site), terms.permits, terms.owned),
        })
    }

    fn add_holder(&mut self, who: Requester, permits: u32, owned: bool) -> Whereabouts {
        let node = self.line.add(who, permits, owned);
        self.latest = node as u32;
        Whereabouts::Plain(node)
    }

    /// Returns the node's permits.
    #[inline(always)]
    fn vacate(&mut self, node: usize, later: &mut Later) -> usize {
        let entry = self.line.vacate(node);
        (later.job, later.waker) = (entry.who.job.take(), entry.waker.take());
        entry.permits as usize
    }

    /// Closes a seat, and makes its holder a node.
    #[inline(never)]
    fn adopt(&mut self, seat: &Seat, permits: usize) {
        if let Some(holder) = seat.close() {
            self.admit(seat, holder, permits);
        }
    }

    /// For the holder of a seat that has just been closed.
    pub(super) fn admit(&mut self, seat: &Seat, holder: Holder, permits: usize) {
        let (permits, owned) = (holder.permits(permits), holder.owned);
        // Mutual exclusion rests on this, so it is checked in release builds too.
        self.free = self.free.checked_sub(permits as usize).expect("the permits are free");
        seat.forward(Ticket::to(self.add_holder(holder.into(), permits, owned)));
    }

    /// For one of the core's own.
    fn close_seat(&mut self, seat: &Seat) {
        if !seat.is_closed() {
            (self.open_seats, self.free) = (self.open_seats - 1, self.free + 1);
            self.adopt(seat, 1);
        }
    }

    /// Forgets every node, and stops the watch.
    pub(super) fn clear(&mut self) {
        // The alarm's count of the core is not the last, since the caller has another.
        self.extra = self.extra.take().filter(|extra| extra.equals.seen);
        self.extra.iter_mut().for_each(|extra| extra.watch = None);
        self.line.clear(self.extra.is_some());
    }

    /// With no node in use: frees their memory, and opens the front seat if it can have every permit.
    #[inline(never)]
    pub(super) fn rest(&mut self, front: Option<Front<'_>>) {
        self.clear();
        if let Some(front) =
            front.filter(|front| self.free == front.permits && self.open_seats == 0)
        {
            front.seat.open();
        }
    }
}

impl Later {
    #[inline(always)]
    fn wake(&mut self, waker: Waker) {
        match self.wake {
            None => self.wake = Some(waker),
            Some(_) => {
                self.more_wakes.reserve(if self.more_wakes.is_empty() { 16 } else { 1 });
                self.more_wakes.push(waker);
            }
        }
    }

    #[inline(always)]
    fn run(self) {
        let Self { wake, more_wakes, job: _job, waker: _waker, lock: _lock, transfer } = self;
        if let Some(transfer) = transfer {
            // Only a mutex lends, and it wakes one at most.
            transfer.run(wake);
        } else if !more_wakes.is_empty() {
            Effects::wake_all(wake.into_iter().chain(more_wakes));
        } else if let Some(waker) = wake {
            Effects::wake_all([waker]);
        }
    }
}

impl Node {
    #[inline]
    pub(super) fn index(self) -> usize {
        self.name as u32 as usize
    }

    #[inline]
    fn granted(self, job: Option<&Arc<Job>>) -> Ticket {
        job.inspect(|job| job.end_plain_wait());
        Ticket::to(Whereabouts::Plain(self.index()))
    }

    #[inline]
    fn turn(self) -> u32 {
        (self.name >> 32) as u32
    }
}

#[inline]
fn address(job: Option<&Arc<Job>>) -> usize {
    job.map_or(0, |job| Arc::as_ptr(job).addr())
}

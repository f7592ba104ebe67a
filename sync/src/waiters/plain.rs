//! The plain hand-off: first come, first served, while no waiter has a deadline or declares anything.
//!
//! A request is a node, and stays that node as a holder.
//!
//! | Stage | Meaning | Left by |
//! |---|---|---|
//! | `Waiting` | It is in the line. | a release that leaves enough permits, which wakes it |
//! | `Offered` | It is in the line, and has its permits. | its next poll |
//! | `Held` | A guard has them. | that guard |
//! | `Moved..` | The lock has [stepped up](super::step_up) to the protocol. | its next poll, or its guard |
//!
//! While any request waits, every seat is closed. Each function here gives `None` if the protocol
//! must do its work instead.

use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use slab::Slab;
use smallvec::SmallVec;

use super::ticket::Whereabouts;
use super::{Core, Front, Requester, Seat, Step, Terms, Ticket};
use crate::job::{Awaited, Job, Kind};
use crate::protocol::Key;

use crate::time::{Alarm, now};

/// A task that has waited this long while no holder changed may be in a deadlock.
pub(crate) const STUCK_AFTER: Duration = Duration::from_millis(100);

/// Names a plain request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Node(pub(super) u32);

const NIL: u32 = u32::MAX;

pub(super) struct Plain {
    /// Permits that are not held, offered or in a seat.
    pub free: usize,
    pub nodes: Slab<Entry>,
    /// The line's ends, and its first request that has no offer.
    first: u32,
    last: u32,
    next: u32,
    /// How many of the core's seats are open. Not a bit for each: rustc 1.95 miscompiles testing
    /// and clearing such a bit, and then adding the outcome to `free`.
    pub open_seats: u8,
    /// An alarm is set to look for progress, and whether there has been any.
    watched: bool,
    progressed: bool,
    pub waits: u64,
}

pub(super) struct Entry {
    pub who: Requester,
    pub permits: u32,
    pub owned: bool,
    pub stage: Stage,
    pub waker: Option<Waker>,
    before: u32,
    after: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Waiting,
    Offered,
    Held,
    MovedRequest(Key),
    MovedHolding(Ticket),
}

/// What must not be woken or dropped with the lock's state locked.
#[derive(Default)]
struct Later {
    wakers: SmallVec<[Waker; 16]>,
    job: Option<Arc<Job>>,
    waker: Option<Waker>,
    lock: Option<Arc<dyn Awaited>>,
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
        let (mut later, mut inner) = (Later::default(), self.inner.lock());
        if self.is_stepped_up() {
            return None;
        }
        let plain = &mut inner.plain;
        if !front.seat.is_closed() {
            plain.adopt(front.seat, front.permits);
        }
        let result = change(plain, &mut later);
        plain.offer(&mut later);
        if plain.nodes.is_empty() {
            plain.rest(Some(front));
        }
        drop(inner);
        later.wakers.drain(..).for_each(Waker::wake);
        result
    }

    /// A request's first poll, or without a waker its only one.
    #[inline]
    pub(crate) fn ask_plainly(
        self: &Arc<Self>,
        front: Front<'_>,
        job: Option<&Arc<Job>>,
        terms: &Terms,
        waker: Option<&Waker>,
    ) -> Option<Step<Node>> {
        let (permits, mut watch) = (terms.permits, false);
        let step = self.plainly(front, |plain, later| {
            if plain.open_seats != 0 && plain.free < permits as usize {
                self.seats().iter().for_each(|seat| plain.close_seat(seat));
            }
            if permits == 0 || (plain.next == NIL && plain.free >= permits as usize) {
                return Some(Step::Granted(plain.grant(self, job, terms)));
            }
            let Some(waker) = waker else {
                let may_pass =
                    plain.first != NIL && job.is_some_and(|job| !job.effective().is_never());
                return (!may_pass).then_some(Step::Refused);
            };
            let node = plain.nodes.vacant_key() as u32;
            if job.is_some_and(|job| !job.wait_plainly(self, node, &mut later.lock)) {
                return None;
            }
            plain.enter_line(Requester::new(job, terms.site), terms, waker.clone());
            // A semaphore's permits can come from anywhere, so it has no deadlocks to find.
            watch = job.is_some() && self.kind != Kind::Semaphore && plain.begin_watch();
            Some(Step::Waiting(Node(node)))
        });
        if watch {
            self.set_watch();
        }
        step
    }

    /// A later poll. With `may_take` false, an offer is left for the next.
    #[inline]
    pub(crate) fn resume_plainly(
        &self,
        front: Front<'_>,
        node: Node,
        job: Option<&Arc<Job>>,
        waker: &Waker,
        may_take: bool,
    ) -> Option<Step<Node>> {
        self.plainly(front, |plain, later| {
            let entry = &mut plain.nodes[node.0 as usize];
            if !entry.who.is(job) {
                return None;
            }
            if entry.stage == Stage::Offered && may_take {
                (entry.stage, later.waker) = (Stage::Held, entry.waker.take());
                plain.leave_line(node.0);
                plain.progressed = true;
                return Some(Step::Granted(Ticket::to(Whereabouts::Plain(node.0 as usize))));
            }
            job.inspect(|job| job.polled_plainly(node.0));
            if entry.waker.as_ref().is_none_or(|old| !old.will_wake(waker)) {
                later.waker = entry.waker.replace(waker.clone());
            }
            if entry.stage == Stage::Offered {
                later.wakers.push(waker.clone());
            }
            Some(Step::Waiting(node))
        })
    }

    pub(crate) fn cancel_plainly(&self, front: Front<'_>, node: Node) -> Option<()> {
        self.plainly(front, |plain, later| {
            plain.leave_line(node.0);
            let entry = plain.nodes.remove(node.0 as usize);
            plain.free += if entry.stage == Stage::Offered { entry.permits as usize } else { 0 };
            (later.job, later.waker) = (entry.who.job, entry.waker);
            Some(())
        })
    }

    /// Ends a holding. Its permits are free again unless they are to be forgotten.
    #[inline]
    pub(crate) fn release_plainly(
        &self,
        front: Front<'_>,
        ticket: Ticket,
        forget: bool,
    ) -> Option<()> {
        self.plainly(front, |plain, later| {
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
            let entry = plain.nodes.remove(node);
            plain.free += if forget { 0 } else { entry.permits as usize };
            (plain.progressed, later.job) = (true, entry.who.job);
            Some(())
        })
    }

    /// Adds permits, unless that might make more than `most`.
    pub(crate) fn add_plainly(&self, front: Front<'_>, permits: usize, most: usize) -> Option<()> {
        self.plainly(front, |plain, _| {
            let seated = usize::from(plain.open_seats);
            (permits <= most.saturating_sub(plain.free + seated)).then(|| plain.free += permits)
        })
    }

    /// If `task` has a request in the line, whether that has an offer.
    pub(super) fn plain_request_of(&self, task: &Job) -> Option<bool> {
        let inner = self.inner.lock();
        let entry = inner.plain.nodes.get(task.plain_node() as usize)?;
        let its_own = entry.who.job.as_deref().is_some_and(|job| std::ptr::eq(job, task));
        (its_own && matches!(entry.stage, Stage::Waiting | Stage::Offered))
            .then_some(entry.stage == Stage::Offered)
    }

    fn set_watch(self: &Arc<Self>) {
        Alarm::new(now() + STUCK_AFTER, Arc::clone(self).into()).detach();
    }

    /// An alarm has rung. Looks again later, if requests wait and some have had their turn.
    pub(super) fn is_plainly_stuck(self: &Arc<Self>) -> bool {
        let mut inner = self.inner.lock();
        let plain = &mut inner.plain;
        let waiting = std::mem::take(&mut plain.watched) && plain.first != NIL;
        let stuck = waiting && !plain.progressed;
        if waiting && !stuck && plain.begin_watch() {
            drop(inner);
            self.set_watch();
        }
        stuck
    }
}

impl Plain {
    pub(super) fn new(free: usize) -> Self {
        Self {
            free,
            nodes: Slab::new(),
            first: NIL,
            last: NIL,
            next: NIL,
            open_seats: 0,
            watched: false,
            progressed: false,
            waits: 0,
        }
    }

    /// A request that is collecting permits has all that are free.
    pub(super) fn available(&self) -> usize {
        if self.next == NIL { self.free } else { 0 }
    }

    #[inline]
    fn offer(&mut self, later: &mut Later) {
        while let Some(entry) = self.nodes.get_mut(self.next as usize) {
            let Some(left) = self.free.checked_sub(entry.permits as usize) else { break };
            (self.free, self.next, entry.stage) = (left, entry.after, Stage::Offered);
            // A task's request may go unpolled, and is then woken again.
            let waker =
                if entry.who.job.is_some() { entry.waker.clone() } else { entry.waker.take() };
            later.wakers.push(waker.expect("a waiting request has one"));
        }
    }

    fn grant(&mut self, core: &Core, job: Option<&Arc<Job>>, terms: &Terms) -> Ticket {
        self.free -= terms.permits as usize;
        match core.seats().iter().position(Seat::can_open).filter(|_| terms.permits == 1) {
            Some(seat) => {
                self.open_seats += 1;
                core.seats()[seat].open_for(job, terms);
                Ticket::to(Whereabouts::Seat(seat))
            }
            None => self.hold(Requester::new(job, terms.site), terms.permits, terms.owned),
        }
    }

    fn hold(&mut self, who: Requester, permits: u32, owned: bool) -> Ticket {
        let entry =
            Entry { who, permits, owned, stage: Stage::Held, waker: None, before: NIL, after: NIL };
        Ticket::to(Whereabouts::Plain(self.nodes.insert(entry)))
    }

    #[inline]
    fn enter_line(&mut self, who: Requester, terms: &Terms, waker: Waker) {
        let (permits, owned, waker, before) = (terms.permits, terms.owned, Some(waker), self.last);
        let entry = Entry { who, permits, owned, stage: Stage::Waiting, waker, before, after: NIL };
        let node = self.nodes.insert(entry) as u32;
        *self.nodes.get_mut(before as usize).map_or(&mut self.first, |last| &mut last.after) = node;
        (self.last, self.waits) = (node, self.waits + 1);
        if self.next == NIL {
            self.next = node;
        }
    }

    #[inline]
    fn leave_line(&mut self, node: u32) {
        let Entry { before, after, ref who, .. } = self.nodes[node as usize];
        who.job.as_deref().inspect(|job| job.end_plain_wait());
        *self.nodes.get_mut(before as usize).map_or(&mut self.first, |entry| &mut entry.after) =
            after;
        *self.nodes.get_mut(after as usize).map_or(&mut self.last, |entry| &mut entry.before) =
            before;
        if self.next == node {
            self.next = after;
        }
    }

    /// Takes the first request out of the line, and leaves its node.
    pub(super) fn pop_line(&mut self) -> Option<usize> {
        let node = Some(self.first).filter(|&node| node != NIL)?;
        self.leave_line(node);
        Some(node as usize)
    }

    /// Says whether the caller must set the alarm.
    #[inline]
    fn begin_watch(&mut self) -> bool {
        let begins = !self.watched && !cfg!(presync_loom);
        if begins {
            (self.watched, self.progressed) = (true, false);
        }
        begins
    }

    /// Closes a seat, and makes its holder a node.
    fn adopt(&mut self, seat: &Seat, permits: usize) {
        if let Some(holder) = seat.close() {
            let (permits, owned) = (holder.permits(permits), holder.owned);
            // Mutual exclusion rests on this, so it is checked in release builds too.
            self.free = self.free.checked_sub(permits as usize).expect("the permits are free");
            seat.forward(self.hold(holder.into(), permits, owned));
        }
    }

    /// For one of the core's own.
    fn close_seat(&mut self, seat: &Seat) {
        if !seat.is_closed() {
            (self.open_seats, self.free) = (self.open_seats - 1, self.free + 1);
            self.adopt(seat, 1);
        }
    }

    /// With no node left: frees their memory, and opens the front seat if it can have every permit.
    pub(super) fn rest(&mut self, front: Option<Front<'_>>) {
        self.nodes = Slab::new();
        if let Some(front) =
            front.filter(|front| self.free == front.permits && self.open_seats == 0)
        {
            front.seat.open();
        }
    }
}

//! The passage from the plain queue to the protocol, and back once the lock is idle.

use std::sync::Arc;

use smallvec::SmallVec;

use super::core::Inner;
use super::line::{Entry, Stage};
use super::party::Party;
use super::ticket::Whereabouts;
use super::{Core, Event, Front, Holding, Node, Operation, Seat, State, Ticket};
use crate::job::{Effect, Effects};
use crate::protocol::{Ask, Key};
use crate::sys::atomic::Ordering::Relaxed;

/// What a node of the plain queue has become.
#[derive(Clone, Copy)]
pub(super) enum Moved {
    Nothing,
    Request(Key),
    Holding(Ticket),
}

impl Core {
    /// For an operation that grants nothing new, and so need not close the front seat.
    pub(crate) fn operate<R>(self: &Arc<Self>, run: impl FnOnce(&mut Operation<'_>) -> R) -> R {
        Effects::after(|effects| self.operate_in(None, effects, run))
    }

    /// Runs an operation of the protocol, which has the truth meanwhile.
    #[inline]
    pub(crate) fn operate_in<R>(
        self: &Arc<Self>,
        front: Option<Front<'_>>,
        effects: &mut Effects,
        run: impl FnOnce(&mut Operation<'_>) -> R,
    ) -> R {
        self.operate_locked(&mut self.inner.lock(), front, effects, run)
    }

    #[inline]
    pub(super) fn operate_locked<R>(
        self: &Arc<Self>,
        Inner { plain, protocol }: &mut Inner,
        front: Option<Front<'_>>,
        effects: &mut Effects,
        run: impl FnOnce(&mut Operation<'_>) -> R,
    ) -> R {
        let state = protocol.get_or_insert_with(|| spare::take(self));
        let mut lock = Operation::new(self, state, plain, front, effects);
        if !self.is_stepped_up() {
            lock.step_up();
        }
        if let Some(front) = front.filter(|front| !front.seat.is_closed()) {
            lock.adopt(front.seat, front.permits);
        }
        if lock.state.leased_to.is_some() {
            lock.end_lease();
        }
        let result = run(&mut lock);
        lock.conclude();
        if lock.is_idle() && lock.step_down() {
            spare::give(self, protocol.take().expect("it was in use"));
        }
        result
    }
}

impl Operation<'_> {
    #[cold]
    fn step_up(&mut self) {
        let core = self.core;
        core.stepped_up.store(true, Relaxed);
        let seated = usize::from(std::mem::take(&mut self.plain.open_seats));
        self.state.arbiter.add_permits(std::mem::take(&mut self.plain.free) + seated);
        core.seats().iter().filter(|seat| !seat.is_closed()).for_each(|seat| self.adopt(seat, 1));
        let untaken = core.offers.withdraw_all();
        let mut nodes: SmallVec<[(usize, Entry); 4]> =
            self.plain.line.nodes.drain(..).enumerate().collect();
        self.plain.clear();
        self.state.moved.resize(nodes.len(), Moved::Nothing);
        nodes.retain(|(_, entry)| entry.stage != Stage::Vacant);
        nodes.sort_unstable_by_key(|(_, entry)| (entry.is_request(untaken), entry.turn));
        for (node, entry) in nodes {
            self.state.moved[node] = match entry.is_request(untaken) {
                true => Moved::Request(self.move_request(entry)),
                false => Moved::Holding(self.move_holding(entry)),
            };
        }
        self.make_offers(None);
        self.take_over_loan();
    }

    /// Nothing is lent yet, so it need not inherit.
    fn move_holding(&mut self, Entry { who, waker, permits, owned, .. }: Entry) -> Ticket {
        waker.into_iter().for_each(|waker| self.effects.push(Effect::DropWaker(waker)));
        Ticket::to(Whereabouts::Protocol(
            self.state.holdings.insert(Holding::new(who, permits, owned)),
        ))
    }

    fn move_request(&mut self, Entry { who, waker, permits, stage, .. }: Entry) -> Key {
        self.state.arbiter.add_permits(if stage == Stage::Waiting { 0 } else { permits as usize });
        who.job.as_deref().inspect(|job| job.end_plain_wait());
        let mut party = Party::new(who, None);
        (party.waker, party.has_waited) = (waker, true);
        let ask = Ask::background(permits);
        let key = self.state.arbiter.request(ask, None, &mut self.now, party);
        self.state.requests += 1;
        self.tie_to_job(key);
        self.tell(Event::Joined(key));
        key
    }

    /// Closes a seat, and makes its holder a holding.
    fn adopt(&mut self, seat: &Seat, permits: usize) {
        if let Some(holder) = seat.close() {
            seat.forward(self.adopt_holder(holder, permits));
        }
    }

    /// What a plain request has become.
    pub(crate) fn moved_request(&self, node: Node) -> Key {
        match self.state.moved[node.index()] {
            Moved::Request(key) => key,
            _ => unreachable!("the lock has stepped up"),
        }
    }

    /// Follows a guard's ticket to its holding, and brings the ticket up to date.
    pub(super) fn holding_of(&mut self, ticket: &mut Ticket) -> usize {
        loop {
            *ticket = match ticket.place() {
                Whereabouts::Protocol(index) => return index,
                Whereabouts::Front => self.front.expect("a guard has its lock").seat.take_forward(),
                Whereabouts::Seat(seat) => self.core.seats()[seat].take_forward(),
                Whereabouts::Lease => std::mem::replace(&mut self.state.ended_lease, Ticket::NONE),
                Whereabouts::Plain(node) => match self.state.moved[node] {
                    Moved::Holding(ticket) => ticket,
                    _ => unreachable!("the lock has stepped up"),
                },
                Whereabouts::Nowhere => unreachable!("a guard has a holding"),
            };
        }
    }

    #[inline]
    fn is_idle(&self) -> bool {
        let state = &*self.state;
        state.holdings.is_empty()
            && state.arbiter.is_empty()
            && !self.core.is_measured()
            && !state.closed
    }

    /// Says whether the state has nothing that this lock must remember.
    fn step_down(&mut self) -> bool {
        /// A state keeps room for this many entries and holdings.
        const MOST_KEPT: usize = 64;
        self.disarm();
        self.core.stepped_up.store(false, Relaxed);
        self.plain.free = self.state.arbiter.reset(MOST_KEPT);
        self.plain.rest(self.front);
        self.state.moved.clear();
        self.state.moved.shrink_to(4);
        self.state.holdings.clear();
        if self.state.holdings.capacity() > MOST_KEPT {
            self.state.holdings.shrink_to_fit();
        }
        let blank = self.state.observer.as_mut().is_some_and(|observer| observer.rest());
        let spare = blank && !self.state.has_settings;
        if spare {
            self.state.callers.clear();
        }
        spare
    }
}

/// The states of idle locks, kept so that a warm program allocates none.
#[cfg(not(presync_loom))]
mod spare {
    use super::{Core, State};
    use crate::sys::{Lock, PerProcess};

    /// A lock always uses the same shelf, and so finds there what it left.
    const SHELVES: usize = 8;
    const ON_A_SHELF: usize = 4;

    type Shelf = Lock<[Option<Box<State>>; ON_A_SHELF]>;
    static SPARE: PerProcess<[Shelf; SHELVES]> = PerProcess::new(Default::default);

    pub(super) fn take(core: &Core) -> Box<State> {
        let spare = SPARE[core.id as usize % SHELVES].lock().iter_mut().find_map(Option::take);
        spare.unwrap_or_else(|| State::new((core.observer)()))
    }

    pub(super) fn give(core: &Core, state: Box<State>) {
        let mut shelf = SPARE[core.id as usize % SHELVES].lock();
        if let Some(room) = shelf.iter_mut().find(|room| room.is_none()) {
            *room = Some(state);
        }
    }
}

#[cfg(presync_loom)]
mod spare {
    use super::{Core, State};

    pub(super) fn take(core: &Core) -> Box<State> {
        State::new((core.observer)())
    }

    pub(super) fn give(_: &Core, _: Box<State>) {}
}

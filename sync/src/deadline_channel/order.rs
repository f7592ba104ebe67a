//! The order of a channel's messages, and the deadline that they lend to its receiver.
//!
//! A message is at least as urgent as when it was sent, and follows whatever its sender is lent
//! until it has been handled. That never changes the order of one sender's messages, so only each
//! sender's first is ranked against the others.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::job::{Awaited, Due, Effect, Effects, Job, Loan, Loans, Waits};
use crate::protocol::Key;
use crate::sys::Lock;
use crate::time::{Time, now};

pub(super) struct Order(Lock<State>);

/// A job's address, or zero for all code outside any job.
type SenderId = usize;

/// Names a message. One sender's sort in the order in which they come out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Message {
    sender: SenderId,
    sent: Time,
    number: u64,
}

/// Whose deadline one is.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lender {
    Message(u64),
    Sender(SenderId),
}

impl Lender {
    /// A sender's deadline only repeats or hurries those of its messages.
    fn waits(self) -> Waits {
        if matches!(self, Self::Message(_)) { Waits::ForJob } else { Waits::ForOthers }
    }
}

struct State {
    /// The messages that can be received, and where the channel keeps each.
    queued: BTreeMap<Message, usize>,
    firsts: BTreeSet<First>,
    /// Those with a message that is queued, being handled, or waiting for room.
    senders: BTreeMap<SenderId, Sender>,
    deadlines: BTreeMap<(Lender, Time), (Due, Option<Loan>)>,
    handling: Option<Message>,
    issued: u64,
    receiver: Option<Arc<Loans>>,
}

/// By urgency, and then as they would be without inheritance.
type First = (Time, Time, u64, SenderId);

struct Sender {
    /// With the edge in its links.
    job: Option<(Arc<Job>, usize)>,
    deadline: Time,
    messages: usize,
    first: Option<First>,
}

impl Order {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self(Lock::new(State {
            queued: BTreeMap::new(),
            firsts: BTreeSet::new(),
            senders: BTreeMap::new(),
            deadlines: BTreeMap::new(),
            handling: None,
            issued: 0,
            receiver: None,
        })))
    }

    fn change<R>(
        &self,
        effects: &mut Effects,
        change: impl FnOnce(&mut State, &mut Effects) -> R,
    ) -> R {
        change(&mut self.0.lock(), effects)
    }

    /// Adds a message of the current job's. Without a slot, it still waits for room.
    pub(super) fn add(
        self: &Arc<Self>,
        sent: Time,
        slot: Option<usize>,
        effects: &mut Effects,
    ) -> Message {
        self.change(effects, |state, effects| {
            let sender = Job::with_current(|job| state.count_sender(self, job, effects));
            state.issued += 1;
            let message = Message { sender, sent, number: state.issued };
            state.lend(sent, Lender::Message(message.number), effects);
            if let Some(slot) = slot {
                state.queued.insert(message, slot);
                state.rank_first_of(sender);
            }
            message
        })
    }

    /// For a message that no longer waits for room.
    pub(super) fn remove(self: &Arc<Self>, message: Message, effects: &mut Effects) {
        self.change(effects, |state, effects| state.remove(self, Some(message), effects));
    }

    /// Ends the handling of the last message, and has the current job begin that of the next.
    pub(super) fn next(self: &Arc<Self>, effects: &mut Effects) -> Option<usize> {
        self.change(effects, |state, effects| {
            Job::with_current(|job| state.set_receiver(job, effects));
            state.handle_next(self, effects)
        })
    }

    pub(super) fn done(self: &Arc<Self>, effects: &mut Effects) {
        self.change(effects, |state, effects| {
            let last = state.handling.take();
            state.remove(self, last, effects);
        });
    }

    /// The receiver has gone.
    pub(super) fn clear(self: &Arc<Self>, effects: &mut Effects) {
        self.change(effects, |state, effects| {
            state.set_receiver(None, effects);
            while state.handle_next(self, effects).is_some() {}
        });
    }
}

impl State {
    fn set_receiver(&mut self, job: Option<&Arc<Job>>, effects: &mut Effects) {
        if self.receiver.as_ref().zip(job).is_some_and(|(loans, job)| loans.are_to(job))
            || (self.receiver.is_none() && job.is_none())
        {
            return;
        }
        self.receiver = job.map(Job::loans);
        for ((lender, _), (due, loan)) in &mut self.deadlines {
            loan.iter_mut().for_each(|loan| loan.end(effects));
            *loan = self
                .receiver
                .as_ref()
                .map(|loans| loans.add([*due], lender.waits(), now(), effects));
        }
    }

    fn lend(&mut self, deadline: Time, lender: Lender, effects: &mut Effects) {
        if !deadline.is_never() {
            let now = now();
            let due = Due { deadline, length: deadline.since(now), lasts: false };
            let loan =
                self.receiver.as_ref().map(|loans| loans.add([due], lender.waits(), now, effects));
            self.deadlines.insert((lender, deadline), (due, loan));
        }
    }

    fn stop_lending(&mut self, deadline: Time, lender: Lender, effects: &mut Effects) {
        if let Some((_, Some(mut loan))) = self.deadlines.remove(&(lender, deadline)) {
            loan.end(effects);
        }
    }

    fn count_sender(
        &mut self,
        order: &Arc<Order>,
        job: Option<&Arc<Job>>,
        effects: &mut Effects,
    ) -> SenderId {
        let id = job.map_or(0, |job| Arc::as_ptr(job).addr());
        if let Some(sender) = self.senders.get_mut(&id) {
            sender.messages += 1;
            return id;
        }
        let tied = job.map(|job| (job, job.add_entry(Arc::clone(order) as _, Key::FIRST)));
        let deadline = tied.map_or(Time::NEVER, |(_, (_, deadline))| deadline);
        let job = tied.map(|(job, (edge, _))| (Arc::clone(job), edge));
        self.senders.insert(id, Sender { job, deadline, messages: 1, first: None });
        self.lend(deadline, Lender::Sender(id), effects);
        id
    }

    fn rank_first_of(&mut self, id: SenderId) {
        let sender = self.senders.get_mut(&id).expect("it has a message");
        let from = Message { sender: id, sent: Time::DAWN, number: 0 };
        let first = self
            .queued
            .range(from..)
            .next()
            .map(|(first, _)| first)
            .filter(|first| first.sender == id);
        let first =
            first.map(|first| (first.sent.min(sender.deadline), first.sent, first.number, id));
        if first != sender.first {
            std::mem::replace(&mut sender.first, first).inspect(|old| _ = self.firsts.remove(old));
            self.firsts.extend(first);
        }
    }

    fn handle_next(&mut self, order: &Arc<Order>, effects: &mut Effects) -> Option<usize> {
        let next =
            self.firsts.first().map(|&(_, sent, number, sender)| Message { sender, sent, number });
        let last = std::mem::replace(&mut self.handling, next);
        self.remove(order, last, effects);
        let next = next?;
        if let Some((_, Some(loan))) =
            self.deadlines.get(&(Lender::Message(next.number), next.sent))
        {
            loan.begin(effects);
        }
        let slot = self.queued.remove(&next);
        self.rank_first_of(next.sender);
        slot
    }

    /// For a message that is not queued.
    fn remove(&mut self, order: &Arc<Order>, message: Option<Message>, effects: &mut Effects) {
        let Some(Message { sender: id, sent, number }) = message else { return };
        self.stop_lending(sent, Lender::Message(number), effects);
        let sender = self.senders.get_mut(&id).expect("it has a message");
        sender.messages -= 1;
        if sender.messages == 0 {
            let Sender { job, deadline, .. } = self.senders.remove(&id).expect("found above");
            self.stop_lending(deadline, Lender::Sender(id), effects);
            if let Some((job, edge)) = job {
                job.remove_entry(edge, order, Key::FIRST);
                effects.push(Effect::DropJob(job));
            }
        }
    }
}

impl Awaited for Order {
    fn follow(self: Arc<Self>, job: &Arc<Job>, _: &[Key], deadline: Time, effects: &mut Effects) {
        self.change(effects, |state, effects| {
            let id = Arc::as_ptr(job).addr();
            if let Some(sender) =
                state.senders.get_mut(&id).filter(|sender| sender.deadline != deadline)
            {
                let old = std::mem::replace(&mut sender.deadline, deadline);
                state.lend(deadline, Lender::Sender(id), effects);
                state.stop_lending(old, Lender::Sender(id), effects);
                state.rank_first_of(id);
            }
        });
        effects.push(Effect::DropLock(self));
    }

    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync> {
        self
    }
}

//! The deadlines that messages lend to the job that is to handle them.
//!
//! A message lends its deadline until that passes. A passed deadline would outrank every job that
//! is on time, and unlike a lock's waiter, a message does not go away when its sender gives up.
//!
//! A job that cannot keep up has a message that is about to be late nearly all the time, and so
//! would still be the most urgent. So one that is **behind** is lent each deadline plus the time that
//! the message was given. Every job with a tighter deadline then goes first, and it still gets ahead
//! of looser ones, so that it can catch up.
//!
//! | `Pace` | Is lent | Left when |
//! |---|---|---|
//! | `OnTime` | each deadline | a message goes late |
//! | `Behind` | the later ones | it ends a message on time and has no other, or for a trial |
//! | `OnTrial` | each deadline | either of those happens |
//!
//! A message that was given longer than the late one counts only if none has been late for that long.
//!
//! It may be the later deadlines alone that keep it behind. So now and then, a message that finds it
//! idle is a trial.

use std::sync::{Arc, Weak};
use std::task::Wake;
use std::time::Duration;

use slab::Slab;
use smallvec::SmallVec;

use super::{Effect, Effects, Job};
use crate::sys::Lock;
use crate::time::{Agenda, Among, Reminder, Ticket, Time, now};

/// A trial can make a tighter job late, so they get rarer: after this many messages that have found
/// the job idle, and then after each as many again as the last.
const TRIALS: [u32; 4] = [4, 16, 64, 256];

/// One deadline of a message.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Due {
    pub deadline: Time,
    /// How long the message was given.
    pub length: Duration,
    /// The program has asked for it to be lent even after it has passed.
    pub lasts: bool,
}

/// What a loan is waiting for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Waits {
    /// The job, which is at fault if it goes late.
    ForJob,
    /// Maybe something else, as a fusion's input does for its partners.
    ForOthers,
    /// Nothing: the job has taken the message.
    No,
}

/// All that one job is lent by messages. Its lock comes after a channel's, and before the job's.
pub(crate) struct Loans {
    job: Weak<Job>,
    state: Lock<State>,
}

struct State {
    loans: Slab<Terms>,
    /// How many of them do not wait for others.
    own: usize,
    /// By [`Due::lasts`].
    deadlines: [Agenda<Entry>; 2],
    /// The later deadline of each entry that does not last.
    later: Agenda<()>,
    lent: Time,
    pace: Pace,
    /// When a message last went late, and its length.
    failed: (Time, Duration),
    /// How many messages have found it idle since it fell behind.
    fresh_starts: u32,
    /// The latest [`Due::length`].
    length: Duration,
    reminder: Reminder,
}

struct Terms {
    waits: Waits,
    /// The longest [`Due::length`].
    length: Duration,
    places: SmallVec<[Place; 4]>,
}

/// Whether an entry lasts, and its ticket.
type Place = (bool, Ticket);

struct Entry {
    loan: usize,
    later: Option<Ticket>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pace {
    OnTime,
    Behind,
    OnTrial,
}

/// What one message lends. Under an internal lock, [`end`](Loan::end) it instead of dropping it.
pub(crate) struct Loan(Option<Arc<Loans>>, usize);

impl Job {
    pub(crate) fn loans(self: &Arc<Self>) -> Arc<Loans> {
        if let Some(loans) = self.links(|links| links.loans.clone()) {
            return loans;
        }
        let loans = self.links(|links| Arc::clone(links.loans.insert(Loans::new(self))));
        self.root().links(|links| {
            if links.all_loans.len() == links.all_loans.capacity() {
                links.all_loans.retain(|loans| loans.strong_count() > 0);
                links.all_loans.reserve(links.all_loans.len());
            }
            links.all_loans.push(Arc::downgrade(&loans));
        });
        loans
    }

    /// Has messages lend nothing to the job or its scopes, or lend again.
    pub fn refuse_loans(&self, refuses: bool) {
        if self.set_refuses_loans(refuses) != refuses {
            let all: SmallVec<[Arc<Loans>; 4]> = self
                .root()
                .links(|links| links.all_loans.iter().filter_map(Weak::upgrade).collect());
            Effects::after(|effects| all.iter().for_each(|loans| loans.change(effects, |_| ())));
        }
    }

    /// How urgent a claim is that it makes now, and when that lapses. A task that is driven by
    /// messages or other events may claim for one that has not come.
    pub(crate) fn claim_due(&self, horizon: Time) -> Time {
        let due = self.due();
        if let Some(response) = self.response().filter(|_| due.is_never() || due < horizon) {
            return horizon + response;
        }
        let loans = self.lineage().find_map(|job| job.links(|links| links.loans.clone()));
        loans.filter(|_| due.is_never()).map_or(due, |loans| horizon + loans.state.lock().length)
    }
}

impl Loans {
    fn new(job: &Arc<Job>) -> Arc<Self> {
        Arc::new_cyclic(|loans| Self {
            job: Arc::downgrade(job),
            state: Lock::new(State {
                loans: Slab::new(),
                own: 0,
                deadlines: Default::default(),
                later: Agenda::default(),
                lent: Time::NEVER,
                pace: Pace::OnTime,
                failed: (Time::DAWN, Duration::MAX),
                fresh_starts: 0,
                length: Duration::ZERO,
                reminder: Reminder::new(loans),
            }),
        })
    }

    pub(crate) fn are_to(&self, job: &Arc<Job>) -> bool {
        std::ptr::eq(self.job.as_ptr(), &**job)
    }

    /// Lends the earliest of `dues` that has not passed, from now until the result ends.
    pub(crate) fn add(
        self: &Arc<Self>,
        dues: impl IntoIterator<Item = Due>,
        waits: Waits,
        now: Time,
        effects: &mut Effects,
    ) -> Loan {
        let loan = self.change(effects, |state| {
            let (length, places) = (Duration::ZERO, SmallVec::new());
            let loan = state.loans.insert(Terms { waits: Waits::ForOthers, length, places });
            for Due { deadline, length, lasts } in dues {
                if !deadline.is_never() && (now < deadline || lasts) {
                    state.length = length;
                    state.loans[loan].length = length.max(state.loans[loan].length);
                    let later =
                        (!lasts).then(|| state.later.insert(deadline + length, Among::Last, ()));
                    state.enter(lasts, deadline, Entry { loan, later });
                }
            }
            state.set_waits(loan, waits);
            loan
        });
        Loan(Some(Arc::clone(self)), loan)
    }

    /// Makes a change, and brings what the job inherits up to date.
    fn change<R>(&self, effects: &mut Effects, change: impl FnOnce(&mut State) -> R) -> R {
        let state = &mut *self.state.lock();
        let first = state.first();
        let result = change(state);
        let Some(job) = self.job.upgrade() else { return result };
        let new = if job.lineage().any(Job::refuses_loans) { Time::NEVER } else { state.lends() };
        let old = std::mem::replace(&mut state.lent, new);
        // An equal deadline may be only the lost one, come back round a cycle of channels.
        let doubtful = !old.is_never() && first.is_some_and(|first| !state.has(first));
        if old != new || doubtful {
            job.borrow(old, new, effects);
        }
        state.reminder.ring_by(state.deadlines[0].earliest(), job.host().map(|host| host.clock()));
        effects.push(Effect::DropJob(job));
        result
    }
}

impl State {
    fn first(&self) -> Option<Place> {
        let first = |lasts: bool| Some((lasts, self.deadlines[usize::from(lasts)].first()?));
        first(false).into_iter().chain(first(true)).min_by_key(|first| first.1.time)
    }

    fn has(&self, (lasts, ticket): Place) -> bool {
        self.deadlines[usize::from(lasts)].in_slot(ticket.slot).is_some_and(|it| it.0 == ticket)
    }

    fn enter(&mut self, lasts: bool, deadline: Time, entry: Entry) {
        let places = &mut self.loans[entry.loan].places;
        places
            .push((lasts, self.deadlines[usize::from(lasts)].insert(deadline, Among::Last, entry)));
    }

    /// Returns the loan that it was part of.
    fn remove(&mut self, (lasts, ticket): Place) -> Option<usize> {
        let Entry { loan, later } = self.deadlines[usize::from(lasts)].remove(ticket)?;
        later.inspect(|&later| _ = self.later.remove(later));
        Some(loan)
    }

    fn lends(&self) -> Time {
        let [expiring, lasting] = &self.deadlines;
        let first =
            if self.pace == Pace::Behind { self.later.earliest() } else { expiring.earliest() };
        first.min(lasting.earliest())
    }

    /// Whether all of a loan's deadlines have passed.
    fn is_late(&self, loan: usize) -> bool {
        !self.loans[loan].places.iter().rev().any(|&place| self.has(place))
    }

    fn set_waits(&mut self, loan: usize, waits: Waits) {
        let old = std::mem::replace(&mut self.loans[loan].waits, waits);
        if old != Waits::ForOthers {
            self.own -= usize::from(waits == Waits::ForOthers);
        } else if waits != Waits::ForOthers {
            self.own += 1;
            if self.own == 1 && self.pace == Pace::Behind && !self.is_late(loan) {
                self.fresh_starts = self.fresh_starts.wrapping_add(1);
                let (starts, [.., rarest]) = (self.fresh_starts, TRIALS);
                if TRIALS.contains(&starts) || starts % rarest == 0 {
                    self.pace = Pace::OnTrial;
                }
            }
        }
    }
}

/// Ends the deadlines that have passed.
impl Wake for Loans {
    fn wake(self: Arc<Self>) {
        let now = now();
        Effects::after(|effects| {
            self.change(effects, |state| {
                state.reminder.has_rung();
                while let Some(first) = state.deadlines[0].first().filter(|first| first.time <= now)
                {
                    let loan = state.remove((false, first)).expect("it is there");
                    if state.loans[loan].waits != Waits::ForOthers && state.is_late(loan) {
                        state.pace = Pace::Behind;
                        state.failed = (now, state.loans[loan].length);
                    }
                }
            });
        });
    }
}

impl Loan {
    /// The job takes the message.
    pub(crate) fn begin(&self, effects: &mut Effects) {
        self.0
            .as_ref()
            .inspect(|it| it.change(effects, |state| state.set_waits(self.1, Waits::No)));
    }

    /// Takes over another loan to the same job.
    pub(crate) fn merge(&mut self, mut other: Self) {
        let same =
            |theirs: &mut Arc<Loans>| self.0.as_ref().is_some_and(|it| Arc::ptr_eq(it, theirs));
        let Some(loans) = other.0.take_if(same) else { return };
        let state = &mut *loans.state.lock();
        state.set_waits(other.1, Waits::ForOthers);
        let Terms { length, places, .. } = state.loans.remove(other.1);
        state.loans[self.1].length = length.max(state.loans[self.1].length);
        for (lasts, ticket) in places {
            if let Some(entry) = state.deadlines[usize::from(lasts)].remove(ticket) {
                state.enter(lasts, ticket.time, Entry { loan: self.1, ..entry });
            }
        }
    }

    pub(crate) fn end(&mut self, effects: &mut Effects) {
        let Some(loans) = self.0.take() else { return };
        loans.change(effects, |state| {
            let Terms { waits, length, .. } = state.loans[self.1];
            let has_caught_up = waits == Waits::No && state.own == 1 && !state.is_late(self.1);
            let (at, failed) = state.failed;
            if has_caught_up && (length <= failed || at + length <= now()) {
                (state.pace, state.fresh_starts, state.failed.1) = (Pace::OnTime, 0, Duration::MAX);
            }
            state.set_waits(self.1, Waits::ForOthers);
            state.loans.remove(self.1).places.into_iter().for_each(|place| _ = state.remove(place));
        });
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        if self.0.is_some() {
            Effects::after(|effects| self.end(effects));
        }
    }
}

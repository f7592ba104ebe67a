//! The deadlines that messages lend to the job that is to handle them.
//!
//! A message lends its deadline until that passes. A passed deadline would outrank every job that
//! is on time, and unlike a lock's waiter, a message does not go away when its sender gives up.
//!
//! | `Pace` | The job | Is lent |
//! |---|---|---|
//! | `Waiting` | waits for a message | the earliest deadline that has not passed |
//! | `Working` | has taken one since | the same |
//! | `Behind` | has had one go late since | that, plus the time that a message is given |
//!
//! A job that is behind always has a message that is about to be late, and so would be the most
//! urgent nearly all the time. With the addition, every job with a tighter deadline goes first, and
//! it still gets ahead of looser ones, so that it can catch up.

use std::sync::{Arc, Weak};
use std::task::Wake;
use std::time::Duration;

use slab::Slab;
use smallvec::SmallVec;

use super::{Effect, Effects, Job};
use crate::sys::Lock;
use crate::time::{Agenda, Among, Reminder, Ticket, Time, now};

/// One deadline of a message.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Due {
    pub deadline: Time,
    /// How long the message was given.
    pub length: Duration,
    /// The program has asked for it to be lent even after it has passed.
    pub lasts: bool,
}

/// All that one job is lent by messages. Its lock comes after a channel's, and before the job's.
pub(crate) struct Loans {
    job: Weak<Job>,
    state: Lock<State>,
}

struct State {
    loans: Slab<SmallVec<[(bool, Ticket); 4]>>,
    /// By [`Due::lasts`], each with its loan.
    deadlines: [Agenda<usize>; 2],
    lent: Time,
    pace: Pace,
    /// The least [`Due::length`] since it last had no loan.
    shortest: Option<Duration>,
    reminder: Reminder,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pace {
    Waiting,
    Working,
    Behind,
}

/// What one message lends. Under an internal lock, [`end`](Loan::end) it instead of dropping it.
pub(crate) struct Loan(Option<Arc<Loans>>, usize);

impl Job {
    pub(crate) fn loans(self: &Arc<Self>) -> Arc<Loans> {
        self.links(|links| Arc::clone(links.loans.get_or_insert_with(|| Loans::new(self))))
    }

    /// Has messages lend nothing to the job or its scopes, or lend again.
    pub fn refuse_loans(&self, refuses: bool) {
        if self.set_refuses_loans(refuses) != refuses {
            if let Some(loans) = self.links(|links| links.loans.clone()) {
                Effects::after(|effects| loans.change(effects, |_| ()));
            }
        }
    }

    /// How urgent a claim is that it makes now, and when that lapses. A task that is driven by
    /// messages or other events may claim for one that has not come.
    pub(crate) fn claim_due(&self, horizon: Time) -> Time {
        let (due, response) = (self.due(), self.root().links(|links| links.responds_within));
        if let Some(response) = response.filter(|_| due.is_never() || due < horizon) {
            return horizon + response;
        }
        let loans = self.lineage().find_map(|job| job.links(|links| links.loans.clone()));
        let length = loans.filter(|_| due.is_never()).map(|loans| loans.state.lock().shortest);
        length.map_or(due, |length| horizon + length.unwrap_or_default())
    }
}

impl Loans {
    fn new(job: &Arc<Job>) -> Arc<Self> {
        Arc::new_cyclic(|loans| Self {
            job: Arc::downgrade(job),
            state: Lock::new(State {
                loans: Slab::new(),
                deadlines: Default::default(),
                lent: Time::NEVER,
                pace: Pace::Working,
                shortest: None,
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
        now: Time,
        effects: &mut Effects,
    ) -> Loan {
        let key = self.change(effects, |state| {
            state.shortest = state.shortest.filter(|_| !state.loans.is_empty());
            let key = state.loans.insert(SmallVec::new());
            for Due { deadline, length, lasts } in dues {
                if !deadline.is_never() && (now < deadline || lasts) {
                    state.shortest = state.shortest.into_iter().chain([length]).min();
                    let deadlines = &mut state.deadlines[usize::from(lasts)];
                    state.loans[key].push((lasts, deadlines.insert(deadline, Among::Last, key)));
                }
            }
            key
        });
        Loan(Some(Arc::clone(self)), key)
    }

    /// The job has no message that it can handle.
    pub(crate) fn wait(&self, effects: &mut Effects) {
        self.change(effects, |state| state.pace = Pace::Waiting);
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
    fn first(&self) -> Option<(bool, Ticket)> {
        let first = |lasts: bool| Some((lasts, self.deadlines[usize::from(lasts)].first()?));
        first(false).into_iter().chain(first(true)).min_by_key(|first| first.1.time)
    }

    fn has(&self, (lasts, ticket): (bool, Ticket)) -> bool {
        self.deadlines[usize::from(lasts)].in_slot(ticket.slot).is_some_and(|it| it.0 == ticket)
    }

    fn lends(&self) -> Time {
        let later = self.shortest.filter(|_| self.pace == Pace::Behind).unwrap_or_default();
        (self.deadlines[0].earliest() + later).min(self.deadlines[1].earliest())
    }

    /// Whether all of a loan's deadlines have passed.
    fn is_late(&self, loan: usize) -> bool {
        !self.loans[loan].iter().rev().any(|&ticket| self.has(ticket))
    }

    fn fall_behind_if_late(&mut self, loan: usize) {
        if self.pace == Pace::Working && self.is_late(loan) {
            self.pace = Pace::Behind;
        }
    }
}

impl Wake for Loans {
    fn wake(self: Arc<Self>) {
        let now = now();
        Effects::after(|effects| {
            self.change(effects, |state| {
                state.reminder.has_rung();
                while state.deadlines[0].earliest() <= now {
                    state.deadlines[0].pop().inspect(|&loan| state.fall_behind_if_late(loan));
                }
            });
        });
    }
}

impl Loan {
    /// The job takes up the message.
    pub(crate) fn begin(&self, effects: &mut Effects) {
        let Some(loans) = &self.0 else { return };
        loans.change(effects, |state| {
            if state.is_late(self.1) {
                state.pace = Pace::Behind;
            } else if state.pace == Pace::Waiting {
                state.pace = Pace::Working;
            }
        });
    }

    /// Takes over another loan to the same job.
    pub(crate) fn merge(&mut self, mut other: Self) {
        let same =
            |theirs: &mut Arc<Loans>| self.0.as_ref().is_some_and(|it| Arc::ptr_eq(it, theirs));
        if let Some(loans) = other.0.take_if(same) {
            let state = &mut *loans.state.lock();
            for old @ (lasts, ticket) in state.loans.remove(other.1) {
                if state.has(old) {
                    let deadlines = &mut state.deadlines[usize::from(lasts)];
                    deadlines.remove(ticket);
                    let new = deadlines.insert(ticket.time, Among::Last, self.1);
                    state.loans[self.1].push((lasts, new));
                }
            }
        }
    }

    pub(crate) fn end(&mut self, effects: &mut Effects) {
        let Some(loans) = self.0.take() else { return };
        loans.change(effects, |state| {
            for (lasts, ticket) in state.loans.remove(self.1) {
                state.deadlines[usize::from(lasts)].remove(ticket);
            }
            if state.loans.is_empty() && state.pace == Pace::Behind {
                state.pace = Pace::Working;
            }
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

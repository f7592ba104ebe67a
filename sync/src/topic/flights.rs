//! The messages that are on their way along one chain.
//!
//! A **flight** lasts from when a message is started until no queue or stage has a copy of it, or of
//! anything made from it. So a miss can be counted at the deadline, wherever the message is.

use slab::Slab;

use crate::time::{Agenda, Among, Ticket, Time};

/// Whether a copy makes its flight late by being there at the deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Watch {
    Watched,
    /// Its subscriber has never read, and may turn out to only sample, which ends chains before it.
    Unwatched,
}

#[derive(Default)]
pub(super) struct Flights {
    flights: Slab<Flight>,
    due: Agenda<usize>,
}

struct Flight {
    origin: Time,
    /// By [`Watch`].
    copies: [usize; 2],
    due: Ticket,
    miss: Miss,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Miss {
    Unnoticed,
    /// At the deadline. The first copy to end late is that miss, and each later one is another.
    Counted,
    Reported,
}

/// What the end of a copy calls for.
#[derive(Default)]
pub(super) struct Verdict {
    /// A warning, and a sample of tardiness.
    pub reports: bool,
    /// One more miss.
    pub counts: bool,
    /// A call of the miss handler.
    pub is_first: bool,
}

impl Flights {
    pub(super) fn start(&mut self, origin: Time, deadline: Time, watch: Watch) -> usize {
        let due = self.due.insert(deadline, Among::Last, self.flights.vacant_key());
        let flight = Flight { origin, copies: [0; 2], due, miss: Miss::Unnoticed };
        let flight = self.flights.insert(flight);
        self.add_copy(flight, watch);
        flight
    }

    pub(super) fn origin(&self, flight: usize) -> Time {
        self.flights[flight].origin
    }

    pub(super) fn add_copy(&mut self, flight: usize, watch: Watch) {
        self.flights[flight].copies[watch as usize] += 1;
    }

    pub(super) fn remove_copy(&mut self, flight: usize, watch: Watch) {
        self.flights[flight].copies[watch as usize] -= 1;
        if self.flights[flight].copies == [0; 2] {
            self.due.remove(self.flights.remove(flight).due);
        }
    }

    /// Removes a copy. One that is not an end of the chain is reported only if no other can be.
    pub(super) fn end(&mut self, flight: usize, watch: Watch, late: bool, is_end: bool) -> Verdict {
        let Flight { copies, miss, .. } = &mut self.flights[flight];
        let is_last = copies[Watch::Watched as usize] == 1 && *miss != Miss::Reported;
        let mut verdict = Verdict::default();
        if late && (is_end || is_last) {
            let before = std::mem::replace(miss, Miss::Reported);
            let (counts, is_first) = (before != Miss::Counted, before == Miss::Unnoticed);
            verdict = Verdict { reports: true, counts, is_first };
        }
        self.remove_copy(flight, watch);
        verdict
    }

    pub(super) fn next_deadline(&self) -> Time {
        self.due.earliest()
    }

    /// The origin of a flight that has become late.
    pub(super) fn take_late(&mut self, now: Time) -> Option<Time> {
        while self.due.earliest() < now {
            let flight = &mut self.flights[self.due.pop()?];
            if flight.copies[Watch::Watched as usize] > 0 && flight.miss == Miss::Unnoticed {
                flight.miss = Miss::Counted;
                return Some(flight.origin);
            }
        }
        None
    }
}

//! An event-driven task's budget, as a sporadic server.
//!
//! Time that a job uses comes back one gap after that job's release. With none left, the task is
//! background work until some does. So however its events come, it demands no more by any deadline
//! than a task that keeps to its gap. Moving the deadline instead, as a periodic task's budget does,
//! would let a flood on an idle machine push it far ahead, and leave the task slow long afterwards.

use std::collections::VecDeque;
use std::time::Duration;

use presync_sync::__host::Time;

use super::{Server, Standing};

/// Beyond this many pieces, the last two come back together, at the later time.
const MOST_PIECES: usize = 8;

pub(crate) struct Sporadic {
    response: Duration,
    gap: Duration,
    /// All of the budget, in the order in which it can be used. The first may be empty.
    pieces: VecDeque<Piece>,
    state: State,
}

#[derive(Clone, Copy)]
struct Piece {
    from: Time,
    amount: Duration,
}

#[derive(Clone, Copy)]
enum State {
    Idle,
    /// It uses the first piece, as if its job had been released then.
    Serving(Time),
    Exhausted,
}

impl Sporadic {
    pub(crate) fn new(budget: Duration, gap: Duration, response: Duration) -> Self {
        let mut pieces = VecDeque::with_capacity(MOST_PIECES);
        pieces.push_back(Piece { from: Time::DAWN, amount: budget });
        Self { response, gap, pieces, state: State::Idle }
    }

    pub(crate) fn release(&mut self, at: Time) {
        self.serve(at, at);
    }

    pub(crate) fn finish(&mut self) {
        self.state = State::Idle;
    }

    /// Goes on with the first piece that is not empty, if that is back by `now`.
    fn serve(&mut self, release: Time, now: Time) {
        self.pieces.retain(|piece| !piece.amount.is_zero());
        let release = release.max(self.pieces[0].from);
        self.state = if release <= now { State::Serving(release) } else { State::Exhausted };
        while self.pieces.get(1).is_some_and(|next| next.from <= release) {
            let first = self.pieces.pop_front().expect("there are two");
            self.pieces[0].amount += first.amount;
        }
    }

    /// Takes up to `used` from the first piece, and returns the rest of `used`.
    fn spend(&mut self, used: Duration, release: Time) -> Duration {
        let amount = used.min(self.pieces[0].amount);
        self.pieces[0].amount -= amount;
        let (from, pieces) = (release + self.gap, self.pieces.len());
        match self.pieces.back_mut() {
            _ if amount.is_zero() => {}
            Some(last) if pieces > 1 && (last.from >= from || pieces == MOST_PIECES) => {
                *last = Piece { from: last.from.max(from), amount: last.amount + amount };
            }
            _ => self.pieces.push_back(Piece { from, amount }),
        }
        used - amount
    }
}

impl Server for Sporadic {
    fn charge(&mut self, mut used: Duration, running: bool, now: Time) {
        // What it runs past the end of a piece, before the alarm is heard, comes out of the next.
        for _ in 0..MOST_PIECES {
            match self.state {
                State::Idle => return,
                State::Exhausted => return self.serve(Time::DAWN, now),
                State::Serving(release) => {
                    // Or a job that has long waited for a lock would get every refill since at once.
                    let overdue = now.since(release + self.response);
                    let release = release + overdue;
                    used = self.spend(used, release);
                    // Ending with exactly nothing left is no overrun; going on is.
                    if !self.pieces[0].amount.is_zero() || (used.is_zero() && !running) {
                        return;
                    }
                    self.serve(release, now);
                }
            }
        }
    }

    fn left(&self) -> Duration {
        match self.state {
            State::Serving(_) => self.pieces[0].amount,
            State::Idle | State::Exhausted => Duration::MAX,
        }
    }

    fn next_refill(&self) -> Time {
        match self.state {
            State::Exhausted => self.pieces[0].from,
            State::Idle | State::Serving(_) => Time::NEVER,
        }
    }

    fn standing(&self) -> Standing {
        match self.state {
            State::Idle => Standing::IDLE,
            State::Serving(at) => Standing { deadline: at + self.response, is_overdrawn: false },
            State::Exhausted => Standing { deadline: Time::NEVER, is_overdrawn: true },
        }
    }
}

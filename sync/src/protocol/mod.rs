//! The grant rules, as a state machine that is told the time. It takes no lock and wakes nobody.
//!
//! `docs/protocol.md` numbers the rules. Rule 3, inheritance, is the jobs' own.

mod arbiter;
mod blockers;
mod callers;
mod events;
mod gaps;
mod groups;
mod patience;
mod queue;

pub(crate) use arbiter::{Arbiter, Ask, Entrant, Precedence, Refusal, Standing};
pub(crate) use blockers::Blocker;
pub(crate) use callers::{Caller, Callers, Extent};
pub(crate) use events::Sporadic;
pub use patience::DEFAULT_PATIENCE;
pub(crate) use patience::{Promotion, Wait};
pub(crate) use queue::{Key, Rank};

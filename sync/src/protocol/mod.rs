//! The grant rules, as a state machine that is told the time. It takes no lock and wakes nobody.
//!
//! `docs/protocol.md` numbers the rules. Rule 3, inheritance, is in [`crate::job`].

mod arbiter;
mod holds;
mod patience;
mod queue;

pub(crate) use arbiter::{Arbiter, Ask, Nesting, Refusal, Standing};
pub(crate) use holds::Holds;
pub(crate) use queue::{Key, Rank};

//! Who runs, who is woken and who is paused, as pure functions.

mod cores;
mod pace;
mod roster;

pub(super) use cores::{Plan, Verdict};
pub(super) use pace::History;
pub(crate) use pace::Window;
pub(super) use roster::{Call, Demand, Entry, Roster, Standing};

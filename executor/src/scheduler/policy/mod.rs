//! Who runs, who is woken and who is paused, as pure functions.

mod cores;
mod pace;
mod probation;
mod roster;
mod sites;

pub(super) use cores::{Plan, Verdict};
pub(super) use pace::History;
pub(crate) use pace::Window;
pub(super) use probation::{Probation, SOONEST_LOOK};
pub(super) use roster::{Call, Demand, Entry, Roster, Standing};
pub(super) use sites::Sites;

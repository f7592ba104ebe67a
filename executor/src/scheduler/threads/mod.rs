//! The threads that poll: what each shows the others, its loop, and its sleep.

mod choice;
mod crew;
mod idle;
pub(crate) mod io;
mod pacing;
mod parker;
mod share;
mod slot;
mod worker;

pub(super) use crew::{Crew, Kind, Native};
#[cfg(all(test, presync_loom))]
pub(super) use parker::Parker;
pub(super) use slot::{QueueGuard, Slot};
pub(crate) use worker::Worker;

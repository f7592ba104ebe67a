//! How an urgent job gets a core, and the monitor that watches polls in progress.
//!
//! | Means | Gives | Under |
//! |---|---|---|
//! | Sleeping threads have a short time slice | A core as the job wakes | `Auto` |
//! | A woken thread's affinity is narrowed | The right core | `Auto` |
//! | Surplus polls wait in a signal handler | That core for as long as the job uses it | `Auto` |
//! | Priorities follow deadlines | All three | `RealTime` |

mod gate;
mod guests;
mod libraries;
mod look;
mod means;
mod monitor;
mod pausing;
#[cfg(all(test, target_os = "linux", not(presync_loom)))]
mod pausing_tests;
mod priorities;
mod stalls;
mod steering;
mod turns;
mod watch;

#[cfg(all(test, presync_loom))]
pub(super) use gate::Latch;
pub(super) use gate::{Gate, uninterrupted};
pub(super) use guests::Guests;
pub(super) use means::{Action, Means};
pub(super) use monitor::Schedule;
pub(crate) use monitor::monitor;
pub(super) use steering::Model;

//! Instants, deadlines, and the clock that is either real or simulated.

mod agenda;
mod clock;
mod deadline;
mod errands;
mod instant;
mod reminder;
mod sleep;

pub(crate) use agenda::Ticket;
pub use agenda::{Agenda, Among};
pub use clock::{Alarm, Clock, now};
pub(crate) use clock::{Now, errands, use_clock};
pub use deadline::Deadline;
pub(crate) use errands::{Errand, Errands, Progress};
pub(crate) use instant::AtomicTime;
pub use instant::{Time, from_nanos};
pub(crate) use reminder::Reminder;
pub use sleep::Timer;

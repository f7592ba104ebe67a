//! Instants, deadlines, and the clock that is either real or simulated.

mod agenda;
mod clock;
mod deadline;
mod instant;
mod sleep;

pub use agenda::{Agenda, Among};
pub(crate) use clock::Now;
pub use clock::{Alarm, Clock, now};
pub use deadline::Deadline;
pub(crate) use instant::AtomicTime;
pub use instant::{Time, from_nanos};
pub use sleep::Timer;

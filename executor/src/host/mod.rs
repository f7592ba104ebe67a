//! What every task points to: its runtime's state, and the means to queue, cancel and watch it.

mod budget;
mod claims;
pub(crate) mod context;
mod control;
mod driver;
mod machine;
mod machine_queue;
mod miss;
mod one_thread;
mod overdue;
mod shared;
mod stepper;
mod supervision;

pub(crate) use budget::{Budget, ConstantBandwidth, Metered, Sporadic};
pub(crate) use claims::JobClaims;
pub use context::EnterGuard;
pub(crate) use context::{NO_RUNTIME, current};
pub(crate) use control::{Control, Reason};
pub(crate) use driver::Driver;
pub(crate) use machine::{Machine, with_machine};
pub use miss::{Miss, MissPolicy};
pub(crate) use miss::{MissHandler, Watch};
pub(crate) use one_thread::OneThreadQueue;
pub(crate) use overdue::Unstarted;
pub(crate) use shared::{Backend, Shared, schedule};
pub(crate) use stepper::Stepper;
pub(crate) use supervision::Supervision;

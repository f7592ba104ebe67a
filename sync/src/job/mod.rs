//! Jobs: who has which deadline, who inherits it, and how each job's time is accounted for.

mod account;
mod current;
mod dependency;
mod host;
mod identity;
mod inheritance;
mod ledger;
mod scope;
mod state;

pub use account::{Activation, Outcome};
pub use dependency::Dependency;
pub(crate) use dependency::Loan;
pub use host::{Host, HostGuard, Sample, with_host};
pub(crate) use identity::TaskId;
pub use identity::{TaskInfo, foreign_task};
pub(crate) use inheritance::{Edge, Graph, Ripple, Tie};
pub use ledger::Phase;
pub(crate) use ledger::{Breakdown, LockWait};
pub use scope::{WithDeadline, with_deadline};
pub(crate) use state::Flag;
pub use state::{Job, Rules};

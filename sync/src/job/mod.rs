//! Jobs: who has which deadline, who inherits it, and how each job's time is accounted for.

mod account;
mod awaited;
mod busy;
mod current;
mod dependency;
mod effects;
pub(crate) mod events;
mod host;
mod identity;
mod inheritance;
mod ledger;
mod loans;
mod miss;
mod obstacle;
mod probe;
mod scope;
mod state;

pub use account::{Activation, Outcome, Recurrence};
pub(crate) use awaited::{Awaited, Unpolled};
pub use busy::Busy;
pub use dependency::Dependency;
pub(crate) use effects::{Effect, Effects};
pub use host::{Chore, Host, HostGuard, Sample, Watched, with_host};
pub(crate) use identity::TaskId;
pub use identity::{Subject, TaskInfo, foreign_task};
pub(crate) use inheritance::{Edge, Graph, Tie};
pub use ledger::Phase;
pub(crate) use ledger::{Breakdown, LockWait};
pub(crate) use loans::{Due, Loan, Loans, Waits};
pub use miss::MissPolicy;
pub(crate) use miss::run_handler;
pub(crate) use obstacle::{Kind, LockInfo, Obstacle};
pub use scope::{WithDeadline, with_deadline};
pub(crate) use state::Flag;
pub use state::{Job, Rules};

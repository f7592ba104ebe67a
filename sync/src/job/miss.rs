//! What the program chooses for work that is late.

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::with_host;

/// What happens to a job, or to a [chain's message](crate::topic::Chain::on_miss), that has not
/// finished by its deadline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum MissPolicy {
    /// It goes on, and being late is more urgent than any job that is not. This is the default for
    /// jobs.
    #[default]
    Continue,
    /// It goes on as background work. It still inherits deadlines. This is the default for chains.
    Background,
    /// A job's task is dropped at its next `.await`, and gives `JoinError::is_deadline_missed`. A
    /// message is given to no further stage.
    Cancel,
}

/// Runs a handler of the program's. Its panic goes no further, and the panic hook has reported it.
pub(crate) fn run_handler(mut handler: impl FnMut()) {
    match with_host(|host| host.cloned()) {
        Some(host) => host.run_handler(&mut handler),
        None => _ = catch_unwind(AssertUnwindSafe(handler)),
    }
}

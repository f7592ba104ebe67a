//! Whether a lock's patience can ever let a request go out of turn.
//!
//! Until it first does, a run is the same as one without patience. So if the bounds for such runs
//! leave no request waiting long enough, they hold with patience too.

use super::Flat;
use crate::analysis::sporadic::Sporadic;

/// A task whose request may go out of turn, if each job otherwise ends `slack` before its deadline.
pub(super) fn first_to_lose_it(
    flat: &Flat,
    tasks: &[Sporadic],
    slack: &[i128],
    patience: i128,
) -> Option<usize> {
    (0..tasks.len()).find(|&index| {
        let (task, user, slack) = (tasks[index], &flat.tasks[index], slack[index]);
        // Without slack, all that is known is that a job is in time, however little it runs.
        let wait: i128 = if slack > 0 { task.deadline - task.wcet - slack } else { task.deadline };
        user.requests.iter().any(|request| {
            let sharing = flat.sharing[request.lock];
            // A refused hold is hurried once it has waited from one gap to the next, and has less
            // than twice that left to spare.
            let hurried: bool = sharing.claimants > usize::from(user.announces) && slack < 2 * wait;
            sharing.users > 1 && (wait >= patience || hurried)
        })
    })
}

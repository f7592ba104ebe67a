//! Where ready tasks wait. Each worker has a queue, and no queue is shared by all.

mod hand_off;
mod run_queue;
mod task_queue;

pub(super) use hand_off::{Sender, hand_off};
pub(super) use run_queue::{Found, Locked, RunQueue};
pub(crate) use task_queue::{Runnable, TaskQueue};
pub(super) use task_queue::{history, queue_of, set_history};

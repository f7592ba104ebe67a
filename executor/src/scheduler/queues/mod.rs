//! Where ready tasks wait. Each worker has a queue, and no queue is shared by all.

mod hand_off;
mod run_queue;
mod task_queue;

pub(super) use hand_off::{Sender, hand_off};
pub(super) use run_queue::{Found, Locked, RunQueue};
pub(super) use task_queue::queue_of;
pub(crate) use task_queue::{Runnable, TaskQueue, history, origin, set_history};

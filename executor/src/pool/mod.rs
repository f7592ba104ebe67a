//! The threads that run tasks, and the queues that they take them from.
//!
//! Jobs with deadlines wait in one queue, under the same lock as the [`roster`] of what each thread
//! is running. Background tasks need no global order, and wait in a [`lane`] per worker.

mod balance;
mod idle;
mod lane;
#[cfg(all(test, presync_loom))]
mod loom_tests;
mod parker;
mod priorities;
mod queues;
mod roster;
mod search;
mod seat;
mod share;
mod stall;
mod standby;
mod steering;
mod worker;

pub(crate) use queues::{Origin, Pool, PoolConfig};
pub(crate) use worker::Worker;

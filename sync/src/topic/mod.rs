//! Publish and subscribe, with deadlines that run from a sensor to an actuator.
//!
//! A source [starts](Topic::start) a [`Chain`] with a message. Whoever receives it runs under the
//! chain's deadline while it keeps the [`Message`] and that is on time, and what it publishes meanwhile
//! carries the chain on. The chain ends at a stage that passes it to nobody, and is counted there.
//!
//! ```
//! use presync_sync::topic::{Chain, Topic};
//! use std::time::{Duration, Instant};
//!
//! # tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
//! let braking = Chain::new("braking", Duration::from_secs(30));
//! let (ranges, commands) = (Topic::new("ranges"), Topic::new("commands"));
//! let (mut sensed, mut commanded) = (ranges.subscribe(1), commands.subscribe(1));
//!
//! tokio::spawn(async move {
//!     while let Some(range) = sensed.recv().await {
//!         commands.publish(*range < 2.0).unwrap();
//!     }
//! });
//!
//! let sampled = Instant::now();
//! ranges.start(&braking, sampled, 1.5).unwrap();
//! let brake = commanded.recv().await.unwrap();
//! assert!(*brake && brake.origin() == sampled);
//! drop(brake);
//! assert_eq!(braking.stats().ended, 1);
//! # });
//! ```
//!
//! Topics work on any executor. On tokio, chains are carried and counted, and a stage that is inside
//! a [`with_deadline`](crate::with_deadline) scope also takes the deadline to its locks. On other
//! executors each stage needs such a scope, which is how it is told from its thread's other tasks.

mod chain;
pub(crate) mod desk;
mod events;
mod feed;
mod flights;
mod fuse;
mod inbox;
#[cfg(all(test, presync_loom))]
mod loom_tests;
mod message;
mod pairing;
mod publisher;
mod relay;
mod stage;
mod stamp;
mod subscriber;
mod trail;
mod watchdog;

pub use chain::{Chain, ChainMiss};
pub use feed::Feed;
pub use fuse::{Inputs, fuse, fuse_within};
pub use message::Message;
pub use publisher::{Topic, WeakTopic};
pub use subscriber::Subscriber;
#[doc(no_inline)]
pub use tokio::sync::mpsc::error::{SendError, TryRecvError, TrySendError};

pub use watchdog::Silence;

pub use crate::job::MissPolicy;
pub use crate::stats::ChainStats;

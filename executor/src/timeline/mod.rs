//! Writes what a runtime did as a trace that Perfetto opens.
//!
//! It has a track for each worker with a slice per poll, tracks for each lock's holders and
//! waiters, and a track for each task name with its releases, deadlines and misses. Each task that
//! uses topics has a track of its messages, with arrows from each publisher to its subscribers.
//! `presync profile` makes a task set of it.
//!
//! ```
//! # let path = std::env::temp_dir().join(format!("presync-doc-{}.json", std::process::id()));
//! let timeline = presync_executor::timeline::init(&path)?;
//! // ... run the program, and then drop or finish `timeline` ...
//! assert_eq!(timeline.finish()?.dropped, 0);
//! # std::fs::remove_file(path)?;
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! Workers only add to a bounded buffer, which a thread of its own writes out. When the buffer is
//! full, events are dropped and counted.

mod encoder;
mod lanes;
mod layer;
mod record;
mod writer;

pub use layer::{Builder, Guard, Summary, init};

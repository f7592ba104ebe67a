//! A deterministic runtime on virtual time, for testing deadline logic quickly and exactly.
//!
//! It runs real futures with the real locks, timers and queue order, on simulated processors with
//! full preemption. Polls take no time: [`work`] is how a task spends it. Read the time with
//! [`time::now`](crate::time::now) or [`elapsed`], not `Instant::now`. tokio's channels and the
//! like work; its timers and IO do not.
//!
//! ```
//! use presync_executor::sim::{self, Simulation};
//! use presync_executor::{spawn_with_deadline, time::sleep};
//! use std::time::Duration;
//!
//! let ms = Duration::from_millis;
//! Simulation::new(1).run(async move {
//!     let slow = spawn_with_deadline(ms(100), sim::work(ms(10)));
//!     let urgent = spawn_with_deadline(ms(5), async move {
//!         sleep(ms(2)).await;
//!         sim::work(ms(1)).await;
//!         sim::elapsed()
//!     });
//!     assert_eq!(urgent.await.unwrap(), ms(3));
//!     slow.await.unwrap();
//!     assert_eq!(sim::elapsed(), ms(11));
//! });
//! ```

mod log;
mod replay;
mod schedule;
mod simulation;
mod work;

pub use replay::{Options, simulate};
pub use schedule::{Activity, ChainRecord, ClaimSpan, JobRecord, Schedule, Span};
pub use simulation::{Protocol, Simulation, elapsed};
pub use work::{Work, work};

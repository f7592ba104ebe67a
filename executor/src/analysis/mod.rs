//! Proves, where it can, that a task set meets every deadline under global EDF.
//!
//! Tasks are taken as sporadic: offsets are ignored, and a period is the least time between
//! releases. The proof is about an ideal scheduler, plus the overhead that you state. An ordinary
//! operating system can still make a job late. `docs/analysis.md` has the argument. [`room`] says how
//! much a proved set could grow, and [`remedy`] what would get another proved.
//!
//! ```
//! use presync_executor::analysis::{Options, analyze};
//! use presync_executor::taskset::{Task, TaskSet};
//! use std::time::Duration;
//!
//! let ms = Duration::from_millis;
//! let tasks = vec![Task::periodic("a", ms(10), ms(6)), Task::periodic("b", ms(20), ms(12))];
//! let verdict = analyze(&TaskSet::new(2, tasks), &Options::default())?;
//! assert!(verdict.schedulable);
//! assert_eq!((verdict.tasks[1].response, verdict.min_processors), (Some(ms(12)), Some(2)));
//! # Ok::<(), presync_executor::taskset::InvalidTaskSet>(())
//! ```

pub(crate) mod admission;
mod baruah;
mod bcl;
mod chains;
mod change;
mod density;
mod effort;
mod locks;
mod obstacle;
mod problem;
mod qpa;
mod remedy;
mod report;
mod room;
mod rta;
mod runner;
mod search;
mod sporadic;

pub use admission::{Admissible, AdmissionError};
pub use change::Change;
pub use remedy::{Remedy, remedy};
pub use report::{Analysis, ChainBounds, Options, TaskBounds, Tests, analyze};
pub use room::{Room, room};

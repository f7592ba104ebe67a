//! Building, entering and shutting down a runtime.

mod builder;
mod handle;
mod owner;
mod reactor;
mod shared;
mod threads;

pub use builder::{Builder, Preemption, PreemptionSupport};
pub use handle::Handle;
pub use owner::Runtime;
pub(crate) use shared::{Backend, Shared, schedule};

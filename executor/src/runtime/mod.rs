//! Building, entering and shutting down a runtime.

mod builder;
mod context;
mod handle;
mod local;
mod owner;

mod shared;
mod shutdown;
mod thread_settings;
mod threads;

pub use builder::{Builder, Preemption, PreemptionSupport};
pub use context::EnterGuard;
pub(crate) use context::{NO_RUNTIME, current};
pub use handle::Handle;
pub use owner::Runtime;
pub(crate) use shared::{Backend, Shared, schedule};

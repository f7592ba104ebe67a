//! Building, entering and shutting down a runtime.

mod builder;
mod handle;
mod local;
mod owner;
mod shutdown;
mod thread_settings;
mod threads;

pub use builder::Builder;
pub use handle::Handle;
pub use owner::Runtime;

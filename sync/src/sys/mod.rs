//! What the crate takes from the platform, swapped for loom's models under `--cfg presync_loom`.

mod bell;
mod critical;
#[cfg(all(target_os = "linux", not(presync_loom)))]
mod futex_lock;
mod lazy;
#[cfg(any(not(target_os = "linux"), presync_loom))]
mod portable_lock;
mod process;
mod scoped;
mod signals;
mod site;

pub use bell::Bell;
pub use critical::Critical;
#[cfg(all(target_os = "linux", not(presync_loom)))]
pub use futex_lock::{Lock, LockGuard};
pub(crate) use lazy::LazyArc;
#[cfg(presync_loom)]
pub use loom::sync::atomic;
#[cfg(any(not(target_os = "linux"), presync_loom))]
pub use portable_lock::{Lock, LockGuard};
pub use process::{PerProcess, Process};
pub use scoped::Scoped;
pub use signals::SignalMask;
pub use site::{Site, SiteCell};
#[cfg(not(presync_loom))]
pub use std::sync::atomic;

/// Defines a function that is `const` except under loom, whose atomics are not.
macro_rules! const_fn {
    ($(#[$meta:meta])* $vis:vis fn $($rest:tt)*) => {
        #[cfg(not(presync_loom))]
        $(#[$meta])* $vis const fn $($rest)*
        #[cfg(presync_loom)]
        $(#[$meta])* $vis fn $($rest)*
    };
}
pub(crate) use const_fn;

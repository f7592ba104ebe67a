//! Stands in for `tokio::runtime`.

use std::io;
use std::time::Duration;

pub use presync_executor::{EnterGuard, Handle, Runtime};
#[doc(no_inline)]
pub use tokio::runtime::{Id, RuntimeFlavor, is_rt_shutdown_err};

/// [`presync::Builder`](crate::Builder) in the shape of tokio's, whose methods take `&mut self`.
///
/// ```
/// let mut builder = presync::runtime::Builder::new_multi_thread();
/// builder.worker_threads(2).enable_all();
/// builder.with(|settings| settings.preemption(presync::Preemption::Off));
/// assert_eq!(builder.build()?.block_on(async { 1 + 1 }), 2);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Builder(crate::Builder);

macro_rules! forward {
    ($($name:ident($type:ty);)*) => {$(
        #[doc = concat!("See [`presync::Builder::", stringify!($name), "`](crate::Builder::", stringify!($name), ").")]
        pub fn $name(&mut self, value: $type) -> &mut Self {
            self.with(|settings| settings.$name(value))
        }
    )*};
}

macro_rules! always_on {
    ($($name:ident),*) => {$(
        /// Does nothing: IO and timers are always on.
        pub fn $name(&mut self) -> &mut Self {
            self
        }
    )*};
}

impl Builder {
    /// See [`presync::Builder::new`](crate::Builder::new).
    pub fn new_multi_thread() -> Self {
        Self(crate::Builder::new())
    }

    /// See [`presync::Builder::new_current_thread`](crate::Builder::new_current_thread).
    pub fn new_current_thread() -> Self {
        Self(crate::Builder::new_current_thread())
    }

    /// Changes any of presync's own settings.
    pub fn with(&mut self, change: impl FnOnce(crate::Builder) -> crate::Builder) -> &mut Self {
        self.0 = change(std::mem::take(&mut self.0));
        self
    }

    /// Gives all of the runtime's threads this name.
    pub fn thread_name(&mut self, name: impl Into<String>) -> &mut Self {
        let name: String = name.into();
        self.thread_name_fn(move || name.clone())
    }

    forward! {
        worker_threads(usize);
        max_blocking_threads(usize);
        thread_stack_size(usize);
        thread_keep_alive(Duration);
        thread_name_fn(impl Fn() -> String + Send + Sync + 'static);
        on_thread_start(impl Fn() + Send + Sync + 'static);
        on_thread_stop(impl Fn() + Send + Sync + 'static);
        start_paused(bool);
        name(impl Into<String>);
    }

    always_on!(enable_all, enable_io, enable_time);

    /// See [`presync::Builder::build`](crate::Builder::build).
    pub fn build(&mut self) -> io::Result<Runtime> {
        self.0.build()
    }
}

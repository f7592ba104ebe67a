//! An event that can be raised in tokio's IO driver, so that a wait for sockets returns at once.
//!
//! tokio's own way to look at the sockets and go on is a yield, which also wakes another worker.

use std::os::fd::{AsFd, OwnedFd};

use tokio::net::unix::pipe;

#[derive(Debug)]
pub(crate) struct Doorbell {
    button: OwnedFd,
    /// Outlives the task that reads, so that no ring raises `SIGPIPE`.
    _reader: OwnedFd,
}

impl Doorbell {
    /// `answer` is called after each ring, in a task on the thread that was waiting for sockets.
    pub(crate) fn new(
        tokio: &tokio::runtime::Handle,
        answer: impl Fn() + Send + 'static,
    ) -> Option<Self> {
        let _entered = tokio.enter();
        let (button, rings) = pipe::pipe().ok()?;
        let doorbell = Self {
            button: button.into_nonblocking_fd().ok()?,
            _reader: rings.as_fd().try_clone_to_owned().ok()?,
        };
        tokio.spawn(async move {
            while rings.readable().await.is_ok() {
                match rings.try_read(&mut [0; 64]) {
                    Ok(0) => break,
                    Ok(_) => answer(),
                    Err(_) => {}
                }
            }
        });
        Some(doorbell)
    }

    pub(crate) fn ring(&self) {
        let _ = rustix::io::write(&self.button, &[0]);
    }
}

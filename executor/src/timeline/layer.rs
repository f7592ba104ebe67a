//! Setting a timeline up, and ending it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use presync_sync::__host::SignalMask;
use tracing::{Event, Metadata, Subscriber};
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;

use super::record::Record;
use super::writer::{Buffer, Sink};

/// Records to `path` through a global subscriber that does nothing else. To keep other layers,
/// use [`Builder::layer`].
///
/// # Errors
///
/// If the file cannot be created, or a global subscriber is already set.
pub fn init(path: impl AsRef<Path>) -> io::Result<Guard> {
    Builder::new(path).init()
}

/// Settings for a timeline.
///
/// ```no_run
/// use tracing_subscriber::prelude::*;
/// # use presync_executor::timeline::Builder;
/// # use std::time::Duration;
///
/// let (layer, _guard) = Builder::new("miss.json").flight_recorder(Duration::from_secs(3)).layer()?;
/// tracing_subscriber::registry().with(layer).init();
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    path: PathBuf,
    capacity: usize,
    window: Option<Duration>,
}

impl Builder {
    /// Records everything to `path`.
    pub fn new(path: impl AsRef<Path>) -> Self {
        Self { path: path.as_ref().into(), capacity: 1 << 18, window: None }
    }

    /// How many events can wait for the disk, and how many a flight recorder keeps. The default is
    /// 262,144, at about 250 bytes each.
    pub fn capacity(self, events: usize) -> Self {
        Self { capacity: events, ..self }
    }

    /// Keeps the last `window` in memory, and writes it only when a job misses its deadline.
    ///
    /// For `miss.json` the files are `miss-1.json` to `miss-10.json`, and then the oldest is
    /// overwritten. One is written every half window at most.
    pub fn flight_recorder(self, window: Duration) -> Self {
        Self { window: Some(window), ..self }
    }

    /// The layer, and the guard that keeps it recording. The layer has its own filter. Give other
    /// layers theirs with `with_filter`, for a filter on the whole subscriber would hide its events.
    ///
    /// # Errors
    ///
    /// If the file or the thread cannot be created.
    pub fn layer<S>(self) -> io::Result<(impl Layer<S> + Send + Sync + 'static, Guard)>
    where
        S: Subscriber + for<'a> LookupSpan<'a>,
    {
        let sink = match self.window {
            Some(window) => Sink::flight(&self.path, window, self.capacity)?,
            None => Sink::file(&self.path)?,
        };
        let buffer = Arc::new(Buffer::new(self.capacity));
        let drained = Arc::clone(&buffer);
        let writer = thread::Builder::new().name("presync-timeline".into());
        let writer = SignalMask::block_during(|| writer.spawn(move || drained.drain_into(sink)))?;
        let ours = filter_fn(|metadata: &Metadata<'_>| {
            !metadata.is_span() && metadata.target().starts_with("presync::")
        });
        Ok((
            Recorder(Arc::clone(&buffer)).with_filter(ours),
            Guard { buffer, writer: Some(writer) },
        ))
    }

    /// As [`init`], with these settings.
    ///
    /// # Errors
    ///
    /// As for `init`.
    pub fn init(self) -> io::Result<Guard> {
        let (layer, guard) = self.layer()?;
        tracing::subscriber::set_global_default(tracing_subscriber::registry().with(layer))
            .map_err(|_| {
                io::Error::other(
                    "a global subscriber is already set: add `timeline::Builder::layer` to it",
                )
            })?;
        Ok(guard)
    }
}

struct Recorder(Arc<Buffer>);

impl<S: Subscriber> Layer<S> for Recorder {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if !self.0.closed.load(Relaxed) && self.0.process.is_current() {
            Record::of(event).into_iter().for_each(|record| self.0.push(record));
        }
    }
}

/// Keeps a timeline recording. Dropping it completes the file.
#[derive(Debug)]
#[must_use = "recording stops when this is dropped"]
pub struct Guard {
    buffer: Arc<Buffer>,
    writer: Option<JoinHandle<io::Result<Vec<PathBuf>>>>,
}

/// What a timeline wrote.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Summary {
    /// The files, oldest first.
    pub files: Vec<PathBuf>,
    /// Events for which the buffer had no room.
    pub dropped: u64,
}

impl Guard {
    /// Events for which the buffer has had no room so far.
    pub fn dropped(&self) -> u64 {
        self.buffer.dropped.load(SeqCst)
    }

    /// Stops recording, and waits for the file to be complete.
    ///
    /// # Errors
    ///
    /// If writing failed, then or earlier.
    pub fn finish(mut self) -> io::Result<Summary> {
        self.close().map(|files| Summary { files, dropped: self.dropped() })
    }

    fn close(&mut self) -> io::Result<Vec<PathBuf>> {
        self.buffer.closed.store(true, SeqCst);
        let Some(writer) = self.writer.take() else { return Ok(Vec::new()) };
        if !self.buffer.process.is_current() {
            // The file and the thread are the parent's.
            std::mem::forget(writer);
            return Ok(Vec::new());
        }
        writer.thread().unpark();
        writer.join().unwrap_or_else(|_| Err(io::Error::other("the timeline's thread panicked")))
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        if let Err(error) = self.close() {
            eprintln!("presync: the timeline is incomplete: {error}");
        }
    }
}

//! The buffer that workers add to, and the thread that empties it onto the disk.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use presync_sync::__host::{Lock, Process};

use super::encoder::Encoder;
use super::record::{Kind, Record};

/// Workers do not wake the writer: that would cost them a system call.
const EVERY: Duration = Duration::from_millis(10);
/// A flight recorder keeps this many files, and then overwrites the oldest.
const MAX_RECORDINGS: usize = 10;

#[derive(Debug)]
pub(super) struct Buffer {
    records: Lock<Vec<Record>>,
    capacity: usize,
    pub dropped: AtomicU64,
    /// Set even if the miss's own record is dropped.
    missed: AtomicBool,
    pub closed: AtomicBool,
    pub process: Process,
}

impl Buffer {
    pub(super) fn new(capacity: usize) -> Self {
        let (dropped, missed, closed) = Default::default();
        Self {
            records: Lock::default(),
            capacity,
            dropped,
            missed,
            closed,
            process: Process::current(),
        }
    }

    pub(super) fn push(&self, record: Record) {
        let (miss, mut records) = (record.kind == Kind::Miss, self.records.lock());
        if records.len() < self.capacity {
            records.push(record);
        } else {
            self.dropped.fetch_add(1, SeqCst);
        }
        drop(records);
        if miss {
            self.missed.store(true, SeqCst);
        }
    }

    /// Passes everything to `sink` until the buffer is closed. Returns the files written.
    pub(super) fn drain_into(&self, mut sink: Sink) -> io::Result<Vec<PathBuf>> {
        let (mut batch, mut reported) = (Vec::new(), 0);
        loop {
            let (last, missed) = (self.closed.load(SeqCst), self.missed.swap(false, SeqCst));
            std::mem::swap(&mut *self.records.lock(), &mut batch);
            let dropped = self.dropped.load(SeqCst) - reported;
            reported += dropped;
            let idle = batch.is_empty();
            match &mut sink {
                Sink::File(encoder, _) => {
                    batch.drain(..).try_for_each(|record| encoder.add(&record))?;
                    if dropped > 0 {
                        encoder.dropped(dropped)?;
                    }
                    encoder.flush()?;
                }
                Sink::Flight(recorder) => recorder.add(&mut batch, dropped, missed, last)?,
            }
            if last {
                return match sink {
                    Sink::File(encoder, path) => encoder.finish().map(|()| vec![path]),
                    Sink::Flight(recorder) => Ok(recorder.files),
                };
            }
            std::thread::park_timeout(if idle { EVERY } else { EVERY / 5 });
        }
    }
}

pub(super) enum Sink {
    File(Encoder<BufWriter<File>>, PathBuf),
    Flight(FlightRecorder),
}

impl Sink {
    pub(super) fn file(path: &Path) -> io::Result<Self> {
        Ok(Self::File(create(path)?, path.into()))
    }

    pub(super) fn flight(path: &Path, window: Duration, capacity: usize) -> io::Result<Self> {
        // Found out now, and not at the first miss.
        let folder =
            path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        std::fs::read_dir(folder).map_err(|error| named(error, folder))?;
        let (path, recent, files) = (path.into(), VecDeque::new(), Vec::new());
        Ok(Self::Flight(FlightRecorder {
            path,
            window,
            capacity,
            recent,
            files,
            written: 0,
            wrote_at: None,
            owed: false,
        }))
    }
}

fn create(path: &Path) -> io::Result<Encoder<BufWriter<File>>> {
    Encoder::new(BufWriter::with_capacity(
        1 << 16,
        File::create(path).map_err(|error| named(error, path))?,
    ))
}

fn named(error: io::Error, path: &Path) -> io::Error {
    io::Error::new(error.kind(), format!("cannot write a timeline to {}: {error}", path.display()))
}

pub(super) struct FlightRecorder {
    path: PathBuf,
    window: Duration,
    capacity: usize,
    /// Each record, and how many were dropped after it.
    recent: VecDeque<(Record, u64)>,
    files: Vec<PathBuf>,
    written: usize,
    wrote_at: Option<std::time::Instant>,
    /// There has been a miss since the last recording.
    owed: bool,
}

impl FlightRecorder {
    fn add(
        &mut self,
        batch: &mut Vec<Record>,
        dropped: u64,
        missed: bool,
        last: bool,
    ) -> io::Result<()> {
        self.recent.extend(batch.drain(..).map(|record| (record, 0)));
        self.recent.back_mut().into_iter().for_each(|newest| newest.1 += dropped);
        self.owed |= missed;
        // Misses come in bursts. Waiting half a window leaves the next one its history.
        let rested = self.wrote_at.is_none_or(|at| at.elapsed() >= self.window / 2);
        let miss = self
            .owed
            .then(|| self.recent.iter().rfind(|(record, _)| record.kind == Kind::Miss))
            .flatten();
        let until = miss.or(self.recent.back()).map_or(0, |(record, _)| record.at);
        let from = until.saturating_sub_unsigned(presync_sync::__host::nanos(self.window));
        let due = self.owed && (rested || last);
        while self.recent.front().is_some_and(|(oldest, _)| {
            oldest.at < from || (!due && self.recent.len() > self.capacity)
        }) {
            self.recent.pop_front();
        }
        if due { self.write() } else { Ok(()) }
    }

    fn write(&mut self) -> io::Result<()> {
        let mut name = self.path.file_stem().unwrap_or_default().to_owned();
        name.push(format!("-{}.json", self.written % MAX_RECORDINGS + 1));
        let path = self.path.with_file_name(name);
        let mut encoder = create(&path)?;
        for (record, dropped) in &self.recent {
            encoder.add(record)?;
            if *dropped > 0 {
                encoder.dropped(*dropped)?;
            }
        }
        encoder.finish()?;
        self.files.retain(|file| *file != path);
        self.files.push(path);
        (self.written, self.wrote_at, self.owed) =
            (self.written + 1, Some(std::time::Instant::now()), false);
        Ok(())
    }
}

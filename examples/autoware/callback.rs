//! What a node does when it runs, which is the same on every runtime, and what it measures.

use std::time::{Duration, Instant};

use crate::compute::compute;
use crate::graph::{Name, ms};

/// One unit of work. With the graph's 190 a second, it loads two cores by half.
///
/// It is processor time. The benchmark counts primes instead, and on a shared machine the time for
/// that can double from one second to the next.
pub const W: Duration = ms(5);

/// A message of 4,096 bytes.
#[derive(Clone)]
pub struct Sample {
    sequence: u64,
    /// Of the sensors that it comes from, the last to run.
    source: Source,
    _data: [u8; Self::PADDING],
}

impl Sample {
    const PADDING: usize = 4096 - size_of::<(u64, Source)>();

    /// What a `watch` channel has before its first message.
    pub fn blank() -> Self {
        Self { sequence: 0, source: Source::now(Instant::now()), _data: [0; Self::PADDING] }
    }
}

/// A timer's callback.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Source {
    pub began: Instant,
    pub release: Instant,
}

impl Source {
    pub fn now(release: Instant) -> Self {
        Self { began: Instant::now(), release }
    }
}

pub struct Run {
    pub source: Source,
    pub began: Instant,
    pub ended: Instant,
}

/// A node, or one lane of it.
pub struct Callback {
    pub name: Name,
    pub runs: Vec<Run>,
    /// Gaps in a transform's input.
    pub dropped: u64,
    last_input: u64,
}

impl Callback {
    pub fn new(name: Name) -> Self {
        Self { name, runs: Vec::new(), dropped: 0, last_input: 0 }
    }

    pub fn sense(&mut self, release: Instant) -> Sample {
        self.run(Source::now(release), Duration::ZERO)
    }

    pub fn transform(&mut self, input: &Sample) -> Sample {
        self.dropped += input.sequence - self.last_input - 1;
        self.last_input = input.sequence;
        self.run(input.source, W)
    }

    pub fn fuse(&mut self, first: &Sample, second: &Sample) -> Sample {
        self.run(first.source.max(second.source), W)
    }

    /// `source` is when it took its inputs.
    pub fn plan(&mut self, source: Source) -> Sample {
        self.run(source, W)
    }

    fn run(&mut self, source: Source, work: Duration) -> Sample {
        let began = Instant::now();
        compute(work);
        self.runs.push(Run { source, began, ended: Instant::now() });
        Sample { sequence: self.runs.len() as u64, source, _data: [0; Sample::PADDING] }
    }
}

//! A named path through topics, with one deadline from end to end.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::job::{Host, with_host};
use crate::stats::{ChainSample, ChainStats};
use crate::sys::Lock;

/// A path through topics that is due a fixed time after each message's origin. Clones are the same
/// chain.
#[derive(Clone)]
pub struct Chain(Arc<Shared>);

struct Shared {
    name: Arc<str>,
    deadline: Duration,
    stats: Lock<ChainStats>,
}

impl Chain {
    /// A chain that is due `deadline` after the origin. With `Duration::MAX` it is background work,
    /// and is still measured.
    pub fn new(name: impl Into<Arc<str>>, deadline: Duration) -> Self {
        Self(Arc::new(Shared { name: name.into(), deadline, stats: Lock::default() }))
    }

    /// Its name in metrics and warnings.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// How long after its origin a message is due.
    pub fn deadline(&self) -> Duration {
        self.0.deadline
    }

    /// Its counts so far, on all executors.
    pub fn stats(&self) -> ChainStats {
        self.0.stats.lock().clone()
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Counts here, and in the metrics of the stage's runtime or else of the caller's.
    pub(super) fn record(&self, sample: ChainSample, stage: Option<&Arc<dyn Host>>) {
        self.0.stats.lock().record(sample);
        with_host(|own| stage.or(own).map(|host| host.record_chain(&self.0.name, sample)));
    }
}

impl fmt::Debug for Chain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Chain");
        fields.field("name", &self.name()).field("deadline", &self.deadline()).finish()
    }
}

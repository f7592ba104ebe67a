//! Histograms of durations, and what each lock and chain counts.

use std::fmt;
use std::time::Duration;

use hdrhistogram::Histogram;

/// A histogram of durations, exact to within 1%. Its size is bounded, at about 60 kB.
#[derive(Clone, Default)]
pub struct Distribution(Option<Box<Histogram<u64>>>);

impl Distribution {
    /// Longer durations count as this one, about 146 years.
    const LONGEST: u64 = 1 << 62;

    /// Adds one duration.
    #[inline]
    pub fn record(&mut self, duration: Duration) {
        let nanos = duration.as_nanos().min(Self::LONGEST.into()) as u64;
        self.histogram().record(nanos).expect("the histogram resizes itself");
    }

    /// Adds all of another's durations.
    pub fn merge(&mut self, other: &Self) {
        if let Some(other) = &other.0 {
            self.histogram().add(&**other).expect("the histogram resizes itself");
        }
    }

    #[inline]
    fn histogram(&mut self) -> &mut Histogram<u64> {
        self.0.get_or_insert_with(|| Box::new(Histogram::new(2).expect("two digits are supported")))
    }

    /// How many durations it has.
    pub fn count(&self) -> u64 {
        self.0.as_ref().map_or(0, |histogram| histogram.len())
    }

    /// The duration that `percent` in 100 do not exceed; zero if it is empty.
    pub fn percentile(&self, percent: f64) -> Duration {
        self.read(|histogram| histogram.value_at_percentile(percent))
    }

    /// The mean; zero if it is empty.
    pub fn mean(&self) -> Duration {
        self.read(|histogram| histogram.mean() as u64)
    }

    /// The longest; zero if it is empty.
    pub fn max(&self) -> Duration {
        self.read(Histogram::max)
    }

    fn read(&self, nanos: impl FnOnce(&Histogram<u64>) -> u64) -> Duration {
        Duration::from_nanos(self.0.as_deref().map_or(0, nanos))
    }
}

/// Shows `p50/p99/max`, or `-` if it is empty.
impl fmt::Display for Distribution {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.count() == 0 {
            return f.pad("-");
        }
        let (p50, p99) = (self.percentile(50.0), self.percentile(99.0));
        f.pad(&format!("{p50:.1?}/{p99:.1?}/{:.1?}", self.max()))
    }
}

impl fmt::Debug for Distribution {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Distribution({}, {self})", self.count())
    }
}

/// As `count`, `mean_ns`, `p50_ns`, `p90_ns`, `p99_ns` and `max_ns`.
#[cfg(feature = "serde")]
impl serde::Serialize for Distribution {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeStruct;
        let mut fields = serializer.serialize_struct("Distribution", 6)?;
        fields.serialize_field("count", &self.count())?;
        for (name, value) in [
            ("mean_ns", self.mean()),
            ("p50_ns", self.percentile(50.0)),
            ("p90_ns", self.percentile(90.0)),
            ("p99_ns", self.percentile(99.0)),
            ("max_ns", self.max()),
        ] {
            fields.serialize_field(name, &(value.as_nanos() as u64))?;
        }
        fields.end()
    }
}

/// What one lock has counted. It prints as a table.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct LockStats {
    /// Requests that had to wait.
    pub waits: u64,
    /// Times that a request was refused a free lock, for a claim or for its nest.
    pub refusals: u64,
    /// Grants that patience let through a claim.
    pub forced: u64,
    /// Holds longer than declared.
    pub broken_holds: u64,
    /// Waits longer than the declared tolerance.
    pub broken_tolerances: u64,
    /// Holds that ended after the horizon of a more urgent job's claim.
    pub broken_claims: u64,
    /// Requests that were set aside because their future was no longer polled.
    pub futurelocks: u64,
    /// The waits of granted requests. Kept only by a lock made `with_histograms`.
    pub wait: Distribution,
    /// All holds. Kept only by a lock made `with_histograms`.
    pub hold: Distribution,
}

impl fmt::Display for LockStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows: [(&str, &dyn fmt::Display); 9] = [
            ("waits", &self.waits),
            ("refusals", &self.refusals),
            ("forced", &self.forced),
            ("broken holds", &self.broken_holds),
            ("broken tolerances", &self.broken_tolerances),
            ("broken claims", &self.broken_claims),
            ("futurelocks", &self.futurelocks),
            ("wait p50/p99/max", &self.wait),
            ("hold p50/p99/max", &self.hold),
        ];
        rows.iter().try_for_each(|(name, value)| writeln!(f, "{name:<18} {value}"))
    }
}

/// What one chain has counted. A message that forks is counted at the end of each fork.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
#[non_exhaustive]
pub struct ChainStats {
    /// Messages that were handled to the chain's end.
    pub ended: u64,
    /// Messages that were still on their way at their deadline. Each is counted then, whether it goes
    /// on to end, is lost, or hangs in a stage.
    pub misses: u64,
    /// Messages that never reached the end. The next four are among them. The rest were pushed out by
    /// newer ones, or were left or cut off by a stage that has gone.
    pub lost: u64,
    /// Messages that were dropped for being late, by `skip_stale` or `MissPolicy::Cancel`.
    pub stale: u64,
    /// Messages that were in a task that was shed.
    pub shed: u64,
    /// Messages that found no subscriber, or a full feed.
    pub refused: u64,
    /// Messages that a fusion dropped for lack of a partner.
    pub unpaired: u64,
    /// From origin to end.
    pub latency: Distribution,
    /// How late the misses were.
    pub tardiness: Distribution,
}

/// One measurement of a chain.
#[derive(Clone, Copy, Debug)]
pub enum ChainSample {
    /// With its latency.
    Ended(Duration),
    /// Its deadline has passed.
    Missed,
    /// A message that has missed goes no further, and is this late.
    Late(Duration),
    /// It did not end.
    Lost(Loss),
}

/// Why a message did not reach its chain's end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    PushedOut,
    /// Its stage has gone, or was aborted, or panicked.
    Cancelled,
    Stale,
    Shed,
    Refused,
    Unpaired,
}

impl ChainStats {
    #[doc(hidden)]
    pub fn record(&mut self, sample: ChainSample) {
        match sample {
            ChainSample::Ended(latency) => {
                self.ended += 1;
                self.latency.record(latency);
            }
            ChainSample::Missed => self.misses += 1,
            ChainSample::Late(tardiness) => self.tardiness.record(tardiness),
            ChainSample::Lost(loss) => {
                self.lost += 1;
                match loss {
                    Loss::PushedOut | Loss::Cancelled => {}
                    Loss::Stale => self.stale += 1,
                    Loss::Shed => self.shed += 1,
                    Loss::Refused => self.refused += 1,
                    Loss::Unpaired => self.unpaired += 1,
                }
            }
        }
    }
}

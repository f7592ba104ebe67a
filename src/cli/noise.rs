//! What a real run loses to the host and to the runtime, and its prediction does not.

use std::io::{self, Write};
use std::time::Duration;

use crate::render::time;

/// The unit of `/proc/stat`.
const USER_TICK: Duration = Duration::from_millis(10);

/// Each is `None` where the system does not tell.
#[derive(Clone, Copy)]
pub struct Noise {
    /// For which the host ran something else, summed over all of this machine's cores.
    pub stolen: Option<Duration>,
    /// The process's processor time beyond the set's work, for each job.
    pub overhead: Option<Duration>,
}

/// The counters as a run begins.
pub struct Meter {
    stolen: Option<Duration>,
    used: Option<Duration>,
}

impl Meter {
    pub fn start() -> Self {
        let stat: Option<String> = std::fs::read_to_string("/proc/stat").ok();
        Self { stolen: stat.as_deref().and_then(stolen_in), used: processor_time() }
    }

    /// For a run whose `jobs` have done this much `work` in all.
    pub fn stop(self, work: Duration, jobs: usize) -> Noise {
        let end: Self = Self::start();
        let rise = |from: Option<Duration>, to: Option<Duration>| Some(to?.saturating_sub(from?));
        let overhead: Option<Duration> = rise(self.used, end.used).filter(|_| jobs > 0);
        let overhead = overhead.map(|used| used.saturating_sub(work).div_f64(jobs as f64));
        Noise { stolen: rise(self.stolen, end.stolen), overhead }
    }
}

impl Noise {
    pub fn print(self, out: &mut dyn Write) -> io::Result<()> {
        if let Some(overhead) = self.overhead {
            let overhead: String = time(Duration::from_micros(overhead.as_micros() as u64));
            writeln!(
                out,
                "\nOverhead: {overhead} of processor time for each job, beyond its work."
            )?;
        }
        match self.stolen {
            Some(Duration::ZERO) => {
                writeln!(out, "Stolen by the host: less than {}.", time(USER_TICK))
            }
            Some(stolen) => writeln!(
                out,
                "Stolen by the host: {} over all cores. No runtime can prevent the misses that this causes.",
                time(stolen)
            ),
            None => Ok(()),
        }
    }
}

fn stolen_in(stat: &str) -> Option<Duration> {
    let ticks: u64 =
        stat.lines().next()?.strip_prefix("cpu ")?.split_whitespace().nth(7)?.parse().ok()?;
    Some(Duration::from_millis(ticks.checked_mul(USER_TICK.as_millis() as u64)?))
}

#[cfg(target_os = "linux")]
fn processor_time() -> Option<Duration> {
    rustix::time::clock_gettime(rustix::time::ClockId::ProcessCPUTime).try_into().ok()
}

#[cfg(not(target_os = "linux"))]
fn processor_time() -> Option<Duration> {
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stolen_time_is_the_eighth_column() {
        let stat: &str = "cpu  1 2 3 4 5 6 7 83 9 10\ncpu0 1 2 3 4 5 6 7 40 9 10\n";
        assert_eq!(stolen_in(stat), Some(Duration::from_millis(830)));
        assert_eq!(stolen_in("cpu  1 2 3 4\ncpu0 1 2 3 4\n"), None);
    }
}

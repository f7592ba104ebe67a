//! The workloads in alternating rounds, so that the machine's drift cancels out of each ratio.

use std::sync::LazyLock;
use std::time::Duration;

use presync::{Deadline, Preemption};

use crate::support::runtimes::{Due, NoDeadline, OwnDeadline, Presync, Smol, Tokio, start_presync};
use crate::support::workloads::{ALL, timer_lateness};
use crate::{markdown, percentile, process_time};

pub const ROUNDS: usize = 21;

struct RisingDeadline;
struct SharedDeadline;

impl Due for RisingDeadline {
    fn deadline() -> Deadline {
        Duration::from_secs(60).into()
    }
}

impl Due for SharedDeadline {
    fn deadline() -> Deadline {
        static DUE: LazyLock<Deadline> = LazyLock::new(|| Duration::from_secs(3600).into());
        *DUE
    }
}

/// A contender's nanoseconds per operation, round by round.
#[derive(Default)]
pub struct Times {
    pub wall: Vec<f64>,
    processor: Vec<f64>,
}

impl Times {
    /// The peer's time over this, and in brackets the same for processor time.
    pub fn against(&self, peer: &Self) -> String {
        let processor = ratio(&peer.processor, &self.processor);
        format!("{:.2} ({processor:.2})", ratio(&peer.wall, &self.wall))
    }
}

pub fn race<const N: usize>(
    operations: u32,
    rounds: usize,
    contenders: [&dyn Fn() -> Duration; N],
) -> [Times; N] {
    let each = |time: Duration| time.as_nanos() as f64 / f64::from(operations);
    let mut times = contenders.map(|_| Times::default());
    for _ in 0..rounds {
        for (times, run) in times.iter_mut().zip(contenders) {
            let before = process_time();
            times.wall.push(each(run()));
            times.processor.push(each(process_time() - before));
        }
    }
    times
}

/// The median of the rounds' ratios.
fn ratio(above: &[f64], below: &[f64]) -> f64 {
    percentile(&above.iter().zip(below).map(|(above, below)| above / below).collect::<Vec<_>>(), 50)
}

pub fn table() -> String {
    let (tokio, auto, off) =
        (Tokio::start(), start_presync(Preemption::Auto), start_presync(Preemption::Off));
    let rows = ALL.map(|(name, workload)| {
        let [tokio, deadlines, cooperative, rising, shared, background, smol] = race(
            workload.operations(),
            ROUNDS,
            [
                &|| tokio.block_on(workload.run::<Tokio>()),
                &|| auto.block_on(workload.run::<Presync<OwnDeadline>>()),
                &|| off.block_on(workload.run::<Presync<OwnDeadline>>()),
                &|| auto.block_on(workload.run::<Presync<RisingDeadline>>()),
                &|| auto.block_on(workload.run::<Presync<SharedDeadline>>()),
                &|| auto.block_on(workload.run::<Presync<NoDeadline>>()),
                &|| futures::executor::block_on(workload.run::<Smol>()),
            ],
        );
        let cells = [&deadlines, &rising, &shared, &background, &smol]
            .map(|times| times.against(&tokio))
            .join(" | ");
        let preempting = ratio(&cooperative.wall, &deadlines.wall);
        format!("{name} | {:.0} | {cells} | {preempting:.2}", percentile(&tokio.wall, 50))
    });
    markdown(
        "Work | tokio, ns | presync, deadlines | In spawn order | One deadline | None | smol | `Auto` against `Off`",
        rows,
    )
}

pub fn timers() -> String {
    let (tokio, presync) = (Tokio::start(), start_presync(Preemption::Auto));
    let theirs = tokio
        .block_on(tokio.spawn(timer_lateness(1000, |at| tokio::time::sleep_until(at.into()))))
        .unwrap();
    let ours =
        presync.block_on(presync.spawn(timer_lateness(1000, presync::time::sleep_until))).unwrap();
    let row = |(name, late): (&str, Vec<Duration>)| {
        format!(
            "{name} | {} | {}",
            percentile(&late, 50).as_micros(),
            percentile(&late, 99).as_micros()
        )
    };
    markdown(
        "Runtime | Median lateness, us | p99, us",
        [("tokio", theirs), ("presync", ours)].map(row),
    )
}

/// Must come last: it leaves a global subscriber behind.
pub fn with_timeline() -> String {
    let runtime = start_presync(Preemption::Auto);
    let workloads = [ALL[0], ALL[2], ALL[6], ALL[9]];
    let measure = || {
        workloads.map(|(_, workload)| {
            percentile(
                &race(
                    workload.operations(),
                    3,
                    [&|| runtime.block_on(workload.run::<Presync<OwnDeadline>>())],
                )[0]
                .wall,
                50,
            )
        })
    };
    let plain = measure();
    // A flight recorder takes every event as a file would, without filling the disk.
    let path = std::env::temp_dir().join("presync-bench.json");
    let _timeline = presync::timeline::Builder::new(path)
        .flight_recorder(Duration::from_secs(1))
        .init()
        .unwrap();
    let rows = workloads
        .iter()
        .zip(plain)
        .zip(measure())
        .map(|(((name, _), plain), traced)| format!("{name} | {plain:.0} | {traced:.0}"));
    markdown("Work | No subscriber, ns | Timeline on, ns", rows)
}

/// One workload on one runtime, for a profiler.
pub fn repeat(runtime: &str, name: &str) {
    let workload =
        ALL.iter().find(|workload| workload.0.starts_with(name)).expect("a workload's name").1;
    let (tokio, presync) = (Tokio::start(), start_presync(Preemption::Auto));
    let [times] = race(
        workload.operations(),
        5,
        [&|| match runtime {
            "tokio" => tokio.block_on(workload.run::<Tokio>()),
            "deadlines" => presync.block_on(workload.run::<Presync<OwnDeadline>>()),
            "rising" => presync.block_on(workload.run::<Presync<RisingDeadline>>()),
            "none" => presync.block_on(workload.run::<Presync<NoDeadline>>()),
            _ => panic!("the runtimes are tokio, deadlines, rising and none"),
        }],
    );
    println!("{:.1} ns", percentile(&times.wall, 50));
}

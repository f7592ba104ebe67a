//! A seeded model: the real policy on a virtual clock, among fake queues, threads and cores.
//!
//! Each step of a thread is atomic here, so races between steps are left to the loom models.
//! `PRESYNC_SEEDS=100` runs that many seeds for each machine, and `PRESYNC_SEEDS=7..8` only seed 7.

mod allocations;
mod dispatcher;
mod invariants;
mod kernel;
mod queue;
mod report;
mod threads;
mod workload;
mod world;

use std::ops::Range;
use std::panic::catch_unwind;
use std::time::Duration;

use self::world::{Reached, World};
use crate::scheduler::{Config, Preemption};

/// Cores and workers.
const MACHINES: [(usize, usize); 9] =
    [(1, 1), (2, 2), (2, 1), (4, 4), (4, 2), (16, 16), (16, 11), (64, 64), (64, 24)];

fn seeds() -> Range<u64> {
    let text = std::env::var("PRESYNC_SEEDS").unwrap_or_else(|_| "1".into());
    let (from, to) = text.split_once("..").unwrap_or(("0", &text));
    let number = |text: &str| text.parse().expect("PRESYNC_SEEDS is a count or a range");
    number(from)..number(to)
}

fn explore(preemption: Preemption, pauses: bool) -> Reached {
    let (mut reached, mut failures) = (Reached::default(), Vec::new());
    for (cores, workers) in MACHINES {
        let config = Config {
            workers,
            standbys: if preemption == Preemption::Off { 0 } else { workers + 2 },
            extras: 512,
            keep_alive: Duration::from_millis(5),
            preemption,
            pauses,
            pinned: false,
            spin: Duration::from_micros(50),
            top_priority: 49,
            background_share: None,
            stall_threshold: Duration::from_millis(15),
        };
        for seed in seeds() {
            let run = catch_unwind(move || World::new(config, cores, seed, reached).run());
            let Ok(further) = run else {
                failures.push(format!("seed {seed} with {cores} cores and {workers} workers"));
                break;
            };
            reached = further;
        }
    }
    assert!(failures.is_empty(), "these have failed: {failures:?}");
    println!("{reached:?}");
    let Reached { blocked, hand_offs, pulls, bursts, io_polls, extras, idle, .. } = reached;
    assert!(![blocked, hand_offs, pulls, bursts, extras, idle].contains(&0), "{reached:?}");
    assert_eq!(io_polls > 0, preemption != Preemption::RealTime);
    assert_eq!(reached.preemptions > 0, preemption != Preemption::Off);
    assert_eq!(reached.moves > 0, preemption == Preemption::Auto);
    assert_eq!(reached.pauses > 0, pauses);
    reached
}

#[test]
#[cfg(target_os = "linux")]
fn the_invariants_hold_with_moves() {
    explore(Preemption::Auto, false);
}

#[test]
#[cfg(target_os = "linux")]
fn the_invariants_hold_with_pauses() {
    let reached = explore(Preemption::Auto, true);
    assert!(reached.resumed > 0 && reached.expired > 0, "{reached:?}");
}

#[test]
#[cfg(target_os = "linux")]
fn the_invariants_hold_with_priorities() {
    explore(Preemption::RealTime, false);
}

#[test]
fn the_invariants_hold_without_preemption() {
    explore(Preemption::Off, false);
}

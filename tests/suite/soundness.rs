//! Searches for a task set that the analysis accepts, and that breaks a bound in simulation.

mod case;
mod program;
mod shares;

use fastrand::Rng;

use crate::support::*;
use case::{Case, Family};

fn count(variable: &str, usual: u64) -> u64 {
    std::env::var(variable).map_or_else(|_| (watchdog(), usual).1, |count| count.parse().unwrap())
}

const FAMILIES: [Family; 5] =
    [Family::Lockless, Family::Unannounced, Family::Claims, Family::Credited, Family::Nests];

#[test]
fn random_accepted_sets_keep_their_bounds() {
    let sets = count("PRESYNC_SETS", 900);
    let is_accepted = |&seed: &u64| {
        let case =
            Case::random(FAMILIES[seed as usize % 5], seed % 2 == 1, &mut Rng::with_seed(seed));
        case.delay(0).is_some()
    };
    let accepted = (0..sets).filter(is_accepted).count() as u64;
    say(&format!("{accepted} of {sets} sets accepted"));
    assert!(accepted > sets / 5);
}

/// Each climb changes a set step by step, and keeps what brings one task nearer to its bound.
fn climb(family: Family) {
    let (climbs, mut simulated, mut best) = (count("PRESYNC_CLIMBS", 6), 0, 0.0);
    let steps = if climbs > 6 { 3000 } else { 150 };
    let first: u64 = count("PRESYNC_SEED", 0);
    for seed in first..first + climbs {
        let (rng, as_program) = (&mut Rng::with_seed(seed), seed % 2 == 1);
        // A wide margin makes it seek long delays, where more of the terms are in play.
        let (margin, descent) = ([1, 3, 10][rng.usize(..3)], [0.004, 0.03, 0.1][rng.usize(..3)]);
        let (mut case, mut height, mut peak) = (Case::random(family, as_program, rng), -1.0, 0.0);
        let start = if seed % 3 == 2 { Case::hard } else { Case::random };
        for _ in 0..steps {
            let mut next = if height < 0.0 { start(family, as_program, rng) } else { case.clone() };
            (0..rng.usize(1..4)).for_each(|_| next.change(rng));
            // Ties go by the order of the file, so both ends of it take a turn.
            let task = if (seed + 1) % 4 < 2 { 0 } else { next.tasks.len() - 1 };
            let Some((delay, bound)) = next.delay(task) else { continue };
            simulated += 1;
            let found = delay.div_duration_f64(bound + ms(margin));
            if found >= peak - descent {
                (case, height, peak) = (next, found, found.max(peak));
                best = delay.div_duration_f64(bound.max(ms(2))).max(best);
            }
        }
    }
    say(&format!("{family:?}: {simulated} accepted sets simulated, the closest at {best:.2}"));
    assert!(best > 0.3);
}

#[test]
fn climbing_breaks_no_bound_without_locks() {
    climb(Family::Lockless);
}

#[test]
fn climbing_breaks_no_bound_without_claims() {
    climb(Family::Unannounced);
}

#[test]
fn climbing_breaks_no_bound_with_claims() {
    climb(Family::Claims);
}

#[test]
fn climbing_breaks_no_bound_that_credits_a_claim() {
    climb(Family::Credited);
}

#[test]
fn climbing_breaks_no_bound_with_nests() {
    climb(Family::Nests);
}

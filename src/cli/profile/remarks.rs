//! Comments on a profile as a whole, on a task's locks, and on what a set cannot say.

use std::collections::BTreeSet;
use std::time::Duration;

use super::decode::Facts;
use super::moment::{Name, between, round_up};
use super::series::{Oddity, Seen};
use crate::render::{plural, time};

#[derive(Clone, Default)]
pub struct Remarks {
    pub notes: Vec<String>,
    /// Ways in which a proof of the set may not hold for the program.
    pub warnings: Vec<String>,
}

pub fn about_trace(facts: &Facts, margin: f64) -> Remarks {
    let length: Duration = round_up(between(facts.first.unwrap_or_default(), facts.last));
    let mut notes: Vec<String> = vec![
        format!("Made by `presync profile` from {} of a timeline.", time(length)),
        "Measured maxima are not worst cases: another run, input or machine can take longer. A proof \
         of this set holds only while the program keeps to these figures.".into(),
    ];
    let mut warnings: Vec<String> = Vec::new();
    notes.push(if margin == 1.0 {
        "No margin has been added. `--margin 1.5` makes each run and sleep half as long again."
            .into()
    } else {
        format!("Each run and sleep is {margin} times what was measured.")
    });
    if facts.is_old {
        warnings.push(
            "The timeline is from an earlier release, and lacks processor time, wakes, the ends of \
             jobs, claims, chains and the number of workers. So runs are wall time, periods are \
             least gaps, only sleeps under a lock are seen, tasks of one name count as one, and \
             `processors` is a guess from the threads' names.".into(),
        );
    } else if facts.clocks.contains("wall") {
        warnings.push("Runs are wall time, since processor time is recorded only on Linux.".into());
    } else if facts.clocks.contains("virtual") {
        notes.push("Times are virtual, from a simulation.".into());
    } else {
        notes.push("Runs are processor time, with the cost of tracing. A poll that blocks its thread takes longer than that.".into());
    }
    if facts.workers.len() > 1 {
        warnings.push(
            "The program has several runtimes. All their tasks are put on the smallest.".into(),
        );
    }
    if facts.dropped > 0 {
        warnings.push(format!(
            "The timeline has gaps, in which {} events were dropped. The longest jobs may be among them: raise `timeline::Builder::capacity`.",
            facts.dropped
        ));
    }
    if facts.forced > 0 {
        warnings.push(format!(
            "A lock's patience let {} past a claim. The set's locks never do.",
            plural(facts.forced, "hold")
        ));
    }
    if facts.misses > 0 {
        notes.push(format!("The timeline itself has {}.", plural(facts.misses, "missed deadline")));
    }
    Remarks { notes, warnings }
}

/// `claimed` are the locks that any job claims.
pub fn describe_locks(seen: &Seen, claimed: &BTreeSet<Name>, remarks: &mut Remarks) {
    for (lock, (count, hold)) in &seen.holds {
        let declared: String = hold
            .declared
            .map(|it| format!(", and declared {}", time(round_up(it))))
            .unwrap_or_default();
        remarks.notes.push(format!(
            "It held {lock:?} {}, for at most {} of wall time{declared}.",
            plural(*count, "time"),
            time(round_up(hold.lasted))
        ));
        if claimed.contains(lock) && hold.declared.is_some_and(|it| it < hold.lasted) {
            remarks.warnings.push(format!(
                    "It held {lock:?} for longer than it declared, which can break a claim. The set declares what was measured, and so must the program."
                ));
        }
    }
    if seen.steps.overflowed {
        remarks.warnings.push(
            "It takes more locks than a task of a set can. The later ones count as plain work."
                .into(),
        );
    }
}

pub fn describe(oddity: Oddity) -> &'static str {
    match oddity {
        Oddity::HoldsAcrossJobs => {
            "It keeps a lock past the end of a job. The whole hold is also given as work without a deadline."
        }
        Oddity::InnerDeadline => {
            "A scope inside its jobs has an earlier deadline, which the set leaves out."
        }
        Oddity::OwnClaims => "It calls `claim` on a lock, which the set leaves out.",
        Oddity::Joins => {
            "It waits for another task. That is given as a sleep, which says nothing of how long the other could take, or of the work that it does under this deadline."
        }
        Oddity::NeverPolled => {
            "Its jobs did not run on presync's workers, so their processor time is not known."
        }
    }
}

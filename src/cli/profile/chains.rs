//! Which series are stages of a chain, and what they come after.

use super::moment::Kind;
use super::series::{Findings, Series};

/// How a series is released.
#[derive(Clone)]
pub enum Role {
    /// By its own timer, events or spawns.
    Alone,
    /// By the ends of these series.
    After(Vec<usize>),
    /// By messages, in a way that `after` cannot say, for this reason.
    Loose(String),
}

/// Each series' index and role, with every stage behind its inputs, and otherwise in `order`.
pub fn arrange(findings: &Findings, order: Vec<usize>) -> Vec<(usize, Role)> {
    let mut left: Vec<(usize, Role)> =
        order.into_iter().map(|at| (at, role(&findings.series[at], findings))).collect();
    let (mut arranged, mut placed) = (Vec::new(), vec![false; findings.series.len()]);
    while !left.is_empty() {
        let is_ready = |(_, role): &(usize, Role)| match role {
            Role::After(inputs) => inputs.iter().all(|&input| placed[input]),
            _ => true,
        };
        let next: (usize, Role) = match left.iter().position(is_ready) {
            Some(ready) => left.remove(ready),
            None => (left.remove(0).0, Role::Loose("its messages come round a loop".into())),
        };
        placed[next.0] = true;
        arranged.push(next);
    }
    arranged
}

fn role(Series { kind, seen, .. }: &Series, findings: &Findings) -> Role {
    if seen.fed == 0 || *kind == Kind::Periodic {
        return Role::Alone;
    }
    // An event-driven task's spawn and its end are jobs without a message.
    let spare: usize = if *kind == Kind::EventDriven { 2 * seen.lives.len() } else { 0 };
    if seen.inputs_vary || seen.jobs > seen.fed + spare {
        return Role::Loose("its jobs do not all take messages from the same topics".into());
    }
    let mut inputs: Vec<usize> = Vec::new();
    for name in &seen.inputs {
        match findings.topics.get(name) {
            None => {
                return Role::Loose(format!("the trace does not show who publishes on {name:?}"));
            }
            Some(topic)
                if topic.is_irregular || findings.series[topic.publisher].seen.copies() > 1 =>
            {
                return Role::Loose(format!(
                    "{name:?} has several publishers, or several messages from one job"
                ));
            }
            Some(topic) => inputs.push(topic.publisher),
        }
    }
    inputs.sort_by_key(|&input| (findings.series[input].task, input));
    inputs.dedup();
    Role::After(inputs)
}

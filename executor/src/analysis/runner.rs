//! Runs tests to the depth that is wanted, and keeps track of how they went.

use super::effort::{Effort, Verdict};
use super::sporadic::{ONCE, Sporadic, Wanted};
use super::{Tests, baruah, bcl, density, qpa, rta};

#[derive(Clone, Copy)]
pub(super) enum Depth<'a> {
    /// Each has an effort of its own.
    EveryTest,
    FirstProof(&'a Effort),
}

pub(super) struct Runner<'a> {
    pub processors: usize,
    pub depth: Depth<'a>,
    pub wanted: Wanted,
    /// Whether the coming tests have a chance.
    pub feasible: bool,
    pub proved: bool,
    pub gave_up: bool,
}

impl<'a> Runner<'a> {
    pub(super) fn new(processors: usize, depth: Depth<'a>, wanted: Wanted) -> Self {
        Self { processors, depth, wanted, feasible: true, proved: false, gave_up: false }
    }

    pub(super) fn with_effort<T>(&self, work: impl FnOnce(&Effort) -> T) -> T {
        match self.depth {
            // Further proofs are not worth waiting for.
            Depth::EveryTest if self.proved => work(&Effort::of(Effort::SECOND / 4)),
            Depth::EveryTest => work(&Effort::new()),
            Depth::FirstProof(effort) => work(effort),
        }
    }

    pub(super) fn test(
        &mut self,
        applies: bool,
        test: impl FnOnce(&Effort) -> Verdict,
    ) -> Option<bool> {
        if !applies || (self.proved && self.wanted == Wanted::Proof) {
            return None;
        }
        let verdict: Verdict = if self.feasible { self.with_effort(test) } else { Ok(false) };
        self.proved |= matches!(verdict, Ok(true));
        self.gave_up |= verdict.is_err();
        Some(verdict.unwrap_or(false))
    }

    /// Runs the tests for independent tasks, for releases on multiples of `grid`. Also gives each
    /// task's slack.
    pub(super) fn independent(&mut self, tasks: &[Sporadic], grid: i128) -> (Tests, Vec<i128>) {
        let on_grid = |task: &Sporadic| Sporadic {
            wcet: task.wcet / grid,
            deadline: task.deadline / grid,
            period: if task.period == ONCE { ONCE } else { task.period / grid },
        };
        let tasks: &[Sporadic] = &tasks.iter().map(on_grid).collect::<Vec<Sporadic>>();
        let (m, wanted): (i128, Wanted) = (self.processors as i128, self.wanted);
        let constrained: bool = tasks.iter().all(|task| task.deadline <= task.period);
        let mut slack: Vec<i128> = vec![0; tasks.len()];
        let tests = Tests {
            gfb: self.test(true, |_| Ok(density::test(tasks, m))),
            qpa: self.test(m == 1, |effort| qpa::test(tasks, effort)),
            bcl: self.test(constrained, |effort| bcl::test(tasks, m, effort)),
            bcl_iterative: self.test(constrained, |effort| bcl::iterative(tasks, m, effort)),
            rta: self.test(constrained, |effort| {
                let verdict: Verdict;
                (verdict, slack) = rta::test(tasks, m, wanted, effort);
                verdict
            }),
            baruah: self.test(constrained, |effort| baruah::test(tasks, m, effort)),
            ..Tests::default()
        };
        (tests, slack.into_iter().map(|slack| slack * grid).collect())
    }
}

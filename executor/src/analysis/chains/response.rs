//! Response times from origin to end, for a set in which some tasks are released by others.
//!
//! Follow a job back through the inputs that came last. At each instant along that path, some job of
//! it runs or sleeps, or waits for a lock, or every processor has work that is due no later. The
//! others' work depends on their own responses, so all bounds start small and grow until none does.
//! `docs/analysis.md` has the argument. Times are in nanoseconds.

use std::time::Duration;

use crate::analysis::effort::{Effort, GaveUp};
use crate::analysis::sporadic::{ONCE, nanos, time};
use crate::taskset::TaskSet;
use crate::taskset::graph::Graph;
use crate::taskset::plan::{Action, Plan, PlannedTask, unit};

/// What is known of one task beforehand, with overheads.
struct Stage {
    run: i128,
    sleep: i128,
    /// The time for which a job holds any shared lock, waits aside.
    locked: i128,
    /// For how long a job's claims can keep a free lock from others.
    claimed: i128,
    deadline: i128,
    /// The periods of the fastest and the slowest source that lead to it.
    periods: [i128; 2],
    /// The period and offset of those sources, if they all have the same.
    clock: Option<(i128, i128)>,
    /// The latest deadline on any path to it.
    threshold: i128,
    /// Some task on such a path takes a shared lock.
    is_blocked: bool,
    ends_on_a_wait: bool,
}

/// What the jobs on a path need.
#[derive(Clone, Copy, Default)]
struct Path {
    /// How long after the origin it begins: at a source, or where a fusion may have had to wait.
    entry: i128,
    run: i128,
    sleep: i128,
}

#[derive(Clone, Copy, Default)]
struct Bounds {
    path: Path,
    /// From a job's origin to its end.
    response: i128,
    /// From one job's end to the next one's.
    gap: i128,
    /// From a job's origin to the next one's end.
    replaced: i128,
    /// It has a job for each release of its sources, which ends before the next.
    is_regular: bool,
    blocking: i128,
}

/// One task's bounds.
pub(super) struct Proof {
    pub response: Duration,
    pub blocking: Duration,
}

pub(super) struct Chains<'a> {
    set: &'a TaskSet,
    pub graph: Graph,
    stages: Vec<Stage>,
    /// Bounds are rounded up to multiples of this.
    unit: i128,
}

impl Stage {
    /// As if it were a source.
    fn new(task: &PlannedTask, is_shared: &[bool], longest_hold: i128, overhead: i128) -> Self {
        let (mut run, mut sleep, mut locked, mut held, mut requests) = (overhead, 0, 0, 0, 0);
        for action in &task.actions {
            let (ran, slept) = match action {
                Action::Run(length) => (nanos(*length), 0),
                Action::Sleep(length) => (overhead, nanos(*length)),
                Action::Lock(_) | Action::Unlock(_) | Action::Join(_) => (overhead, 0),
            };
            if matches!(action, Action::Lock(section) if is_shared[section.lock] || section.nested)
            {
                requests += 1;
            }
            held += i32::from(matches!(action, Action::Lock(_)));
            let in_section = held > 0 && requests > 0;
            (run, sleep) = (run + ran, sleep + slept);
            locked += if in_section { ran + slept } else { 0 };
            held -= i32::from(matches!(action, Action::Unlock(_)));
        }
        let period = task.period.map_or(ONCE, nanos);
        let last = task.actions.iter().rfind(|action| !matches!(action, Action::Unlock(_)));
        Self {
            run,
            sleep,
            locked,
            claimed: if task.announce && requests > 0 { run + sleep + longest_hold } else { 0 },
            deadline: nanos(task.deadline),
            periods: [period; 2],
            clock: Some((period, nanos(task.offset))),
            threshold: nanos(task.deadline),
            is_blocked: requests > 0,
            ends_on_a_wait: !matches!(last, Some(Action::Run(_))),
        }
    }

    fn follow<'a>(&mut self, inputs: impl Iterator<Item = &'a Self>) {
        for (at, input) in inputs.enumerate() {
            let [fastest, slowest] = if at == 0 { input.periods } else { self.periods };
            self.periods = [fastest.min(input.periods[0]), slowest.max(input.periods[1])];
            self.clock = input.clock.filter(|&clock| at == 0 || Some(clock) == self.clock);
            self.threshold = self.threshold.max(input.threshold);
            self.is_blocked |= input.is_blocked;
        }
    }
}

impl<'a> Chains<'a> {
    /// For a set that is valid.
    pub(super) fn new(set: &'a TaskSet, overhead: Duration) -> Self {
        let plan = Plan::of_valid(set);
        let is_shared: Vec<bool> = plan.longest_holds().iter().map(|it| it.is_shared()).collect();
        let holds = plan.tasks.iter().flat_map(PlannedTask::sections).map(|section| section.hold);
        let longest_hold = holds.max().map_or(0, nanos);
        let mut stages: Vec<Stage> = Vec::new();
        for (task, node) in plan.tasks.iter().zip(&plan.graph.nodes) {
            let mut stage = Stage::new(task, &is_shared, longest_hold, nanos(overhead));
            stage.follow(node.inputs.iter().map(|&input| &stages[input]));
            stages.push(stage);
        }
        Self { set, graph: plan.graph, stages, unit: unit(set, overhead) as i128 }
    }

    /// A task's own running and sleeping.
    pub(super) fn demand(&self, task: usize) -> Duration {
        time(self.stages[task].run + self.stages[task].sleep)
    }

    pub(super) fn utilisation(&self) -> f64 {
        let periodic = self.stages.iter().filter(|stage| stage.periods[1] != ONCE);
        periodic.map(|stage| stage.run as f64 / stage.periods[1] as f64).sum()
    }

    /// Each task's bounds, or why there are none.
    pub(super) fn prove(&self, processors: usize, effort: &Effort) -> Result<Vec<Proof>, String> {
        let mut bounds = vec![Bounds::default(); self.stages.len()];
        loop {
            let mut grew = false;
            for task in 0..bounds.len() {
                let found = self.bound(task, &bounds, processors, effort).map_err(|GaveUp| {
                    "the analysis of its chains was stopped at its limit of work".to_owned()
                })?;
                self.check(task, found.response, processors)?;
                // Only growth is followed, so that the search ends.
                let response = found.response.max(bounds[task].response);
                grew |= response > bounds[task].response || found.gap > bounds[task].gap;
                bounds[task] = Bounds { response, gap: found.gap.max(bounds[task].gap), ..found };
            }
            if !grew {
                let proof = |it: &Bounds| Proof {
                    response: time(it.response),
                    blocking: time(it.blocking),
                };
                return Ok(bounds.iter().map(proof).collect());
            }
        }
    }

    fn check(&self, task: usize, response: i128, processors: usize) -> Result<(), String> {
        let (stage, node, written) =
            (&self.stages[task], &self.graph.nodes[task], &self.set.tasks[task]);
        // A message lends nothing at its deadline, when its job would still need a processor.
        let late =
            response + i128::from(node.chain.is_some() && stage.ends_on_a_wait) > stage.deadline;
        let (name, deadline) = (&written.name, written.deadline);
        let problem = match node.chain.map(|chain| &self.graph.chains[chain].0) {
            Some(_) if late && stage.clock.is_none() && stage.periods[1] == ONCE => {
                format!("task {name:?} fuses a single job with others, which it may keep waiting")
            }
            Some(chain) if late => {
                format!("chain {chain:?} may not get through task {name:?} within its {deadline:?}")
            }
            None if late => format!("task {name:?} may not end within its {deadline:?}"),
            None if response > stage.periods[0] => {
                format!("task {name:?} may not end before its next release")
            }
            _ => return Ok(()),
        };
        let plural = if processors == 1 { "" } else { "s" };
        Err(format!("no test proves it on {processors} processor{plural}: {problem}"))
    }

    fn bound(
        &self,
        task: usize,
        all: &[Bounds],
        processors: usize,
        effort: &Effort,
    ) -> Result<Bounds, GaveUp> {
        let (stage, inputs) = (&self.stages[task], &self.graph.nodes[task].inputs);
        let most =
            |of: fn(&Bounds) -> i128| inputs.iter().map(|&it| of(&all[it])).max().unwrap_or(0);
        let own = Path { entry: 0, run: stage.run, sleep: stage.sleep };
        let in_step = stage.clock.is_some() && inputs.iter().all(|&input| all[input].is_regular);
        let period = stage.periods[0];
        // The job before it may still be at work as its input comes.
        let jobs = if all[task].response <= period { 1 } else { 2 };
        let path = if inputs.len() <= 1 || (in_step && jobs == 1) {
            Path {
                entry: most(|input| input.path.entry),
                run: most(|input| input.path.run) + jobs * own.run,
                sleep: most(|input| input.path.sleep) + jobs * own.sleep,
            }
        } else {
            // It takes each input's newest, which has not been replaced by then.
            Path { entry: most(|input| input.replaced), ..own }
        };
        let (length, blocking) = self.window(task, path, all, processors, effort)?;
        let response = path.entry + length;
        let is_regular = in_step && response.max(all[task].response) <= period;
        let (gap, replaced) = if is_regular {
            (period + response, period + response)
        } else {
            let gap = most(|input| input.gap) + self.window(task, own, all, processors, effort)?.0;
            (gap, response + gap)
        };
        Ok(Bounds { path, response, gap, replaced, is_regular, blocking })
    }

    /// How long a path to `task` can take, and how much of that is for locks. It is not worked out far
    /// beyond the deadline.
    fn window(
        &self,
        task: usize,
        path: Path,
        all: &[Bounds],
        processors: usize,
        effort: &Effort,
    ) -> Result<(i128, i128), GaveUp> {
        let (stage, processors) = (&self.stages[task], processors as i128);
        let (mut length, mut jobs, mut work) = (path.run + path.sleep, Vec::new(), Vec::new());
        loop {
            effort.spend_steps(8 * all.len())?;
            let mut blocking = 0;
            jobs.clear();
            work.clear();
            for (at, other) in self.stages.iter().enumerate() {
                let response = all[at].response.max(other.run);
                // One is in progress and one is queued, and each other needs a job of every input.
                let fed = self.graph.nodes[at].inputs.iter().map(|&input| jobs[input] + 2).min();
                let released = (response + length - 1) / other.periods[1] + 1;
                jobs.push(fed.map_or(released, |fed: i128| fed.min(released)));
                let span = (response + stage.threshold - other.deadline).max(0);
                let due =
                    span / other.periods[0] * other.run + (span % other.periods[0]).min(other.run);
                // A job that is due later runs on an inherited deadline only inside a section.
                work.push((jobs[at] * other.run).min(due + jobs[at] * other.locked));
                if stage.is_blocked && at != task {
                    blocking += jobs[at] * other.locked + (jobs[at] + 1) * other.claimed;
                }
            }
            let shared = (work.iter().sum::<i128>() - path.run).max(0) + processors - 1;
            work[task] = (work[task] - stage.run).max(0);
            let crowded = (shared / processors).min(filled(&mut work, processors));
            let crowded = (crowded + self.unit - 1) / self.unit * self.unit;
            let next = path.run + path.sleep + blocking + crowded;
            if next <= length || next > stage.deadline {
                return Ok((next.max(length), blocking));
            }
            length = next;
        }
    }
}

/// For how long tasks with so much work can fill all processors. Each fills one at a time.
fn filled(work: &mut [i128], processors: i128) -> i128 {
    work.sort_unstable_by(|a, b| b.cmp(a));
    let mut rest: i128 = work.iter().sum();
    let mut longest = i128::MAX;
    for (left, own) in (1..=processors).rev().zip(work.iter().chain(&[0])) {
        longest = longest.min((rest + left - 1) / left);
        rest -= own;
    }
    longest
}

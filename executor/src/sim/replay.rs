//! Runs a task set's scripts in a simulation.
//!
//! Equal deadlines must go in the set's order, and inheritance must carry that order with it. So
//! one unit of the set's time is as many virtual nanoseconds as there are tasks, and each deadline
//! is moved forward within its unit by the task's position. Timers fire only on whole units.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use presync_sync::__host::{Lock, Rules, Time, Timer, from_nanos, now};
use presync_sync::topic::ChainStats;
use presync_sync::{Claim, Deadline, OwnedMutexGuard};

use super::log::Log;
use super::{ChainRecord, Protocol, Schedule, Simulation, work};
use crate::cell::yield_now;
use crate::task;
use crate::taskset::graph::Graph;
use crate::taskset::plan::{Action, Plan, Section, unit};
use crate::taskset::script::{Event, Locks, Script, Stage};
use crate::taskset::{InvalidTaskSet, TaskSet};

const DEFAULT_TICKS: u32 = 10_000;
/// Keeps every sum of virtual times below a century, which would mean never.
const LONGEST_VIRTUAL_NS: u128 = 1 << 58;

/// How to [`simulate`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Options {
    /// The rules for locks and joins.
    pub protocol: Protocol,
    /// Replaces the set's horizon.
    pub until: Option<Duration>,
    /// How much of the run [`Schedule::spans`] covers; by default none.
    pub detail_until: Duration,
    /// Where that part begins.
    pub detail_from: Duration,
}

impl Options {
    /// The most jobs that one simulation may release.
    pub const MAX_JOBS: u64 = 5_000_000;
    /// The most steps that those jobs may have in all. A request in a nest of more than nine locks
    /// counts as several.
    pub const MAX_STEPS: u64 = TaskSet::MAX_COST;
}

/// Runs a task set under preemptive global EDF, with no overheads.
///
/// ```
/// use presync_executor::sim::{Options, simulate};
/// use presync_executor::taskset::{Task, TaskSet};
/// use std::time::Duration;
///
/// let ms = Duration::from_millis;
/// let set = TaskSet::new(1, vec![Task::periodic("a", ms(4), ms(2)), Task::periodic("b", ms(6), ms(3))]);
/// assert_eq!(simulate(&set, &Options::default())?.misses(), 0);
/// # Ok::<(), presync_executor::taskset::InvalidTaskSet>(())
/// ```
///
/// # Errors
///
/// If the set is invalid, or the run would pass the limits in [`Options`].
pub fn simulate(set: &TaskSet, options: &Options) -> Result<Schedule, InvalidTaskSet> {
    let mut plan = Plan::new(set)?;
    let until =
        options.until.or(set.horizon).unwrap_or((set.tick * DEFAULT_TICKS).min(TaskSet::MAX_TIME));
    let scale = Scale { unit: unit(set, until), ranks: set.tasks.len() as u128 };
    check_limits(set, until, scale).map_err(InvalidTaskSet::of_set)?;
    scale.stretch_plan(&mut plan);

    let rules = Rules { ties_by_own_deadline: true, ..options.protocol.rules() };
    let simulation = Simulation::with_rules(set.processors, rules, scale.ranks as i64, None);
    let host = simulation.enter();
    let (detail, has_claims) =
        (options.detail_from..options.detail_until, options.protocol == Protocol::Presync);
    let log = Log::new(set.tasks.len(), plan.locks.clone(), detail, has_claims);
    let stage = Virtual { locks: Locks::new(&plan), log: Lock::new(log), scale };
    let script = Script::new(plan, stage, START, Time::NEVER);
    // Each task's first poll takes on its deadline and claims, before any of them goes further.
    let spawn = |(index, task): (usize, &crate::taskset::Task)| {
        let builder = task::Builder::new()
            .name(&task.name)
            .deadline(Deadline::from(Time::from_nanos(i64::MIN / 2)));
        (builder.spawn_on(Arc::clone(&script).run(index), simulation.handle()).task().id(), index)
    };
    let indices: BTreeMap<u64, usize> = set.tasks.iter().enumerate().map(spawn).collect();
    drop(host);

    let detail_until = START + scale.stretch(options.detail_until.min(until));
    simulation.drive(
        START + scale.stretch(until),
        || false,
        |from, to, processors| {
            for (processor, job) in processors.iter().enumerate().filter(|_| from <= detail_until) {
                if let Some(job) = job {
                    script.stage.log.lock().ran(
                        indices[&job.number()],
                        processor,
                        scale.shrink(from),
                        scale.shrink(to),
                    );
                }
            }
        },
    );
    let log = std::mem::take(&mut *script.stage.log.lock());
    let chains = Graph::of(set).chains.into_iter().zip(script.chains());
    let chains = chains.map(|((name, deadline), chain)| {
        let ChainStats { misses, lost, .. } = chain.stats();
        ChainRecord { name, deadline, misses, lost }
    });
    Ok(Schedule { chains: chains.collect(), ..log.close(until, from_nanos(scale.unit)) })
}

const START: Time = Time::from_nanos(0);

fn check_limits(set: &TaskSet, until: Duration, scale: Scale) -> Result<(), String> {
    if until.is_zero() || until > TaskSet::MAX_TIME {
        return Err("the horizon must be more than zero, and ten years at most".into());
    }
    let (mut jobs, mut steps, mut longest) = (0, 0, until.max(set.patience.unwrap_or_default()));
    for (task, node) in set.tasks.iter().zip(Graph::of(set).nodes) {
        let span = until.saturating_sub(node.offset).as_nanos();
        let released = node.period.map_or(1, |period| span.div_ceil(period.as_nanos()));
        (jobs, steps) = (jobs + released, steps + released * u128::from(task.cost()));
        let length = task.steps.iter().map(crate::taskset::Step::length).sum();
        longest = task.times().into_iter().chain([length]).fold(longest, Duration::max);
    }
    for (what, count, most) in
        [("jobs", jobs, Options::MAX_JOBS), ("steps", steps, Options::MAX_STEPS)]
    {
        if count > most.into() {
            let nests = set.tasks.iter().any(|task| task.cost() > task.steps.len() as u64);
            let what = if nests && what == "steps" {
                "steps, with the claims of its long nests"
            } else {
                what
            };
            return Err(format!(
                "this would simulate {count} {what}, and the limit is {most}: shorten the horizon"
            ));
        }
    }
    if longest.as_nanos() / scale.unit * scale.ranks > LONGEST_VIRTUAL_NS {
        return Err(format!(
            "times from {} ns to {longest:?} are too far apart to simulate exactly",
            scale.unit
        ));
    }
    Ok(())
}

/// Between the set's time and the simulation's.
#[derive(Clone, Copy, Debug)]
struct Scale {
    unit: u128,
    ranks: u128,
}

impl Scale {
    fn stretch(self, time: Duration) -> Duration {
        from_nanos(time.as_nanos() / self.unit * self.ranks)
    }

    fn shrink(self, time: Time) -> Duration {
        from_nanos(u128::from(time.nanos() as u64 / self.ranks as u64) * self.unit)
    }

    fn stretch_plan(self, plan: &mut Plan) {
        let stretch = |time: &mut Duration| *time = self.stretch(*time);
        plan.patience.iter_mut().for_each(stretch);
        plan.graph.chains.iter_mut().for_each(|chain| stretch(&mut chain.1));
        for task in &mut plan.tasks {
            [&mut task.offset, &mut task.deadline, &mut task.tolerance]
                .into_iter()
                .for_each(stretch);
            task.period
                .iter_mut()
                .chain(task.first_request.iter_mut().map(|next| &mut next.after))
                .for_each(stretch);
            for action in &mut task.actions {
                match action {
                    Action::Run(length) | Action::Sleep(length) => stretch(length),
                    Action::Lock(Section { hold, next, .. }) => {
                        next.iter_mut().map(|next| &mut next.after).chain([hold]).for_each(stretch);
                    }
                    Action::Unlock(_) | Action::Join(_) => {}
                }
            }
        }
    }
}

struct Virtual {
    locks: Locks,
    log: Lock<Log>,
    scale: Scale,
}

impl Stage for Virtual {
    type Guard = OwnedMutexGuard<()>;

    fn work(&self, length: Duration) -> impl Future<Output = ()> + Send {
        work(length)
    }

    async fn sleep_until(&self, at: Time) {
        let mut timer = Timer::new(at);
        std::future::poll_fn(|cx| timer.poll(cx)).await;
    }

    fn dispatch(&self) -> impl Future<Output = ()> + Send {
        yield_now()
    }

    fn lock(
        &self,
        section: &Section,
        tolerance: Duration,
    ) -> impl Future<Output = Self::Guard> + Send {
        self.locks.lock(section, tolerance)
    }

    fn claim(&self, nest: &[usize], horizon: Time) -> Vec<Claim> {
        self.locks.claim(nest, horizon)
    }

    fn urgency(&self, task: usize, deadline: Time) -> Time {
        Time::from_nanos(deadline.nanos() - (self.scale.ranks as i64 - 1 - task as i64))
    }

    fn note(&self, task: usize, event: Event) {
        self.log.lock().note(task, event, self.scale.shrink(now()), |time| self.scale.shrink(time));
    }
}

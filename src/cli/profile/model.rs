//! The task set that a trace's series make, and the comments on it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use presync::taskset::graph::Graph;
use presync::taskset::{Step, Task, TaskSet};
use presync_sync::__host::DEFAULT_PATIENCE;

use super::chains::{self, Role};
use super::decode::Facts;
use super::moment::{At, Chain, Kind, Name, between, round_down, round_up};
use super::pass::{Change, Join, Pass, Span};
use super::remarks::{Remarks, about_trace, describe, describe_locks};
use super::series::{Findings, MAX_NAMES, OTHERS, Oddity, Series};
use crate::render::{plural, round_step, time};

/// Events can come at any instant, so the analysis must not count on a coarse grid.
const TICK: Duration = Duration::from_micros(1);

pub struct Model {
    pub set: TaskSet,
    pub remarks: Remarks,
    /// By task.
    pub comments: Vec<Remarks>,
}

struct Builder {
    model: Model,
    margin: f64,
    /// Offsets count from here.
    start: At,
    /// Each series' task, by index.
    tasks: BTreeMap<usize, usize>,
    names: BTreeSet<String>,
    /// Locks that any job claims.
    claimed: BTreeSet<Name>,
    has_nests: bool,
}

impl Model {
    pub fn new(facts: &Facts, mut findings: Findings, margin: f64) -> Result<Self, String> {
        let cut_counts: Vec<bool> = findings.series.iter_mut().map(|it| it.seen.settle()).collect();
        let mut order: Vec<usize> = (0..findings.series.len()).collect();
        // Equal deadlines go in the order of spawning.
        order.sort_by_key(|&at| if facts.is_old { 0 } else { findings.series[at].task });
        let (background, order): (Vec<usize>, Vec<usize>) =
            order.into_iter().partition(|&at| findings.series[at].kind == Kind::Background);
        let mut roles: Vec<(usize, Role)> = chains::arrange(&findings, order);
        let inputs: BTreeSet<usize> = roles
            .iter()
            .flat_map(|(_, role)| match role {
                Role::After(inputs) => inputs.clone(),
                _ => Vec::new(),
            })
            .collect();
        roles.retain(|(at, _)| findings.series[*at].kind != Kind::Source || inputs.contains(at));
        if roles.is_empty() {
            return Err(
                "no job with a deadline ran in this timeline, so there is nothing to model".into(),
            );
        }

        let seen = || roles.iter().map(|(at, _)| &findings.series[*at].seen);
        let processors: usize =
            facts.workers.first().copied().unwrap_or(facts.named_workers).max(1);
        let mut set = TaskSet::new(processors, Vec::new());
        set.tick = TICK;
        let mut builder = Builder {
            model: Self { set, remarks: about_trace(facts, margin), comments: Vec::new() },
            margin,
            start: seen().filter_map(|seen| seen.first_release).min().unwrap_or_default(),
            tasks: BTreeMap::new(),
            names: BTreeSet::new(),
            has_nests: findings
                .series
                .iter()
                .flat_map(|it| &it.seen.steps.sections)
                .any(|section| section.len() > 2),
            claimed: seen().flat_map(|seen| seen.claimed.iter().cloned()).collect(),
        };
        for (at, role) in &roles {
            builder.add_jobs(*at, &findings, role, inputs.contains(at), cut_counts[*at]);
        }
        builder.check()?;
        builder.add_background(
            background.iter().map(|&at| &findings.series[at]).collect(),
            &findings.background,
        );
        let set: &mut TaskSet = &mut builder.model.set;
        let has_locks: bool =
            set.tasks.iter().flat_map(|task| &task.steps).any(|step| matches!(step, Step::Lock(_)));
        set.patience = has_locks.then_some(DEFAULT_PATIENCE);
        builder.check().map(|()| builder.model)
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let of_tasks = self.set.tasks.iter().zip(&self.comments).flat_map(|(task, remarks)| {
            remarks.warnings.iter().map(|warning| format!("task {:?}: {warning}", task.name))
        });
        self.remarks.warnings.iter().cloned().chain(of_tasks)
    }
}

impl Builder {
    fn check(&self) -> Result<(), String> {
        self.model
            .set
            .validate()
            .map_err(|invalid| format!("its tasks make no task set: {invalid}"))
    }

    fn add_jobs(
        &mut self,
        at: usize,
        findings: &Findings,
        role: &Role,
        has_stages: bool,
        cut_counts: bool,
    ) {
        let series: &Series = &findings.series[at];
        let (seen, mut remarks) = (&series.seen, Remarks::default());
        let mut task: Task = Task::once(&*series.name, TICK, Vec::new());
        match role {
            Role::After(inputs) => self.set_inputs(&mut task, series, inputs, &mut remarks),
            _ => self.set_times(&mut task, series, &mut remarks),
        }
        if let Role::Loose(reason) = role {
            remarks.warnings.push(format!(
                "It is modelled on its own, and its chain's latency is not covered: {reason}."
            ));
        }
        if has_stages && task.after.is_empty() && seen.age >= TICK {
            remarks.warnings.push(format!(
                "Its messages' origins are up to {} before its releases. The set counts from the release, so take that off its stages' deadlines.",
                time(round_up(seen.age))
            ));
        }

        let mut pass: Pass = seen.steps.clone();
        pass.rest.run += seen.between_jobs;
        // A join is for the other task's first job, so it is right only between single jobs.
        let joinable = |name: &Name| {
            let is_single = |it: &Series| {
                it.kind == Kind::Plain && it.seen.jobs + it.seen.cut == 1 && it.seen.fed == 0
            };
            let mut others = findings.series.iter().filter(|it| it.name == *name).peekable();
            is_single(series)
                && *name != series.name
                && others.peek().is_some()
                && others.all(is_single)
        };
        task.steps = self.steps(&pass, joinable);
        if series.kind != Kind::Source {
            remarks.notes.push(format!(
                "Each step is the longest of {}. The most that one job ran in all was {}.",
                plural(seen.jobs, "job"),
                time(round_up(seen.longest_run))
            ));
        }
        if cut_counts {
            remarks.warnings.push("Its longest job was cut off, and may have needed more.".into());
        }
        self.set_claims(&mut task, series, &mut remarks);
        describe_locks(seen, &self.claimed, &mut remarks);
        let joins: usize = task.steps.iter().filter(|step| matches!(step, Step::Join(_))).count();
        let oddities =
            seen.oddities.iter().copied().chain((seen.joins > joins).then_some(Oddity::Joins));
        remarks.warnings.extend(oddities.map(|it| describe(it).to_owned()));

        self.tasks.insert(at, self.model.set.tasks.len());
        let copies: usize = seen.copies();
        self.push(task.clone(), remarks);
        for _ in 1..copies {
            let notes: Vec<String> = vec![format!(
                "One of {copies} tasks of this name that ran side by side, and share their figures."
            )];
            self.push(task.clone(), Remarks { notes, ..Remarks::default() });
        }
    }

    fn set_times(
        &self,
        task: &mut Task,
        Series { kind, seen, .. }: &Series,
        remarks: &mut Remarks,
    ) {
        let gap: Option<Duration> = seen.stated_gap.into_iter().chain(seen.measured_gap).min();
        task.period = gap.map(|gap| round_down(gap).max(TICK));
        task.offset = round_down(between(self.start, seen.first_release.unwrap_or(self.start)));
        let chain =
            seen.chain.as_ref().filter(|_| *kind == Kind::Plain).map(|chain| chain.deadline);
        let deadline: Option<Duration> = chain.or(seen.deadline).or(gap);
        task.deadline =
            round_down(deadline.unwrap_or(2 * seen.steps.total().length() + TICK)).max(TICK);
        let releases: String = plural(seen.jobs + seen.cut, "release");
        remarks.notes.push(match (kind, gap) {
            (Kind::Periodic, _) => format!("Periodic, with {releases}."),
            (Kind::Source, _) => format!(
                "Stands for code outside any job, which published {} on this topic. The period is the least gap between their origins, and the sleep the time from an origin to its publication.",
                plural(seen.jobs, "message")
            ),
            (Kind::EventDriven, _) if seen.stated_gap.is_some() => format!("Event-driven, with {releases}. The period is its least gap."),
            (_, None) => "A single job: the timeline does not show how often it can come.".into(),
            (Kind::EventDriven, _) => format!("Event-driven. It states no least gap, so the period is the least between {releases}."),
            _ => format!("The period is the least gap between {releases}, and nothing keeps the program to it."),
        });
        if let Some(stated) = seen.stated_gap.filter(|&stated| gap < Some(stated)) {
            remarks.warnings.push(format!("It states {} between releases, but some came sooner. The period is the least that was seen.", time(stated)));
        }
    }

    fn set_inputs(
        &self,
        task: &mut Task,
        series: &Series,
        inputs: &[usize],
        remarks: &mut Remarks,
    ) {
        let (tasks, seen) = (&self.model.set.tasks, &series.seen);
        let inputs = || inputs.iter().map(|input| &tasks[self.tasks[input]]);
        task.after = inputs().map(|input| input.name.clone()).collect();
        let inherited: Duration = inputs().map(|input| input.deadline).min().unwrap_or(TICK);
        task.deadline =
            seen.chain.as_ref().map_or(inherited, |it| round_down(it.deadline).max(TICK));
        task.chain =
            seen.chain.as_ref().filter(|it| !it.name.is_empty()).map(|Chain { name, .. }| {
                let clashes = |other: &Task| {
                    other.chain.as_deref() == Some(name) && other.deadline != task.deadline
                };
                if tasks.iter().any(clashes) {
                    format!("{name} ({})", time(task.deadline))
                } else {
                    name.to_string()
                }
            });
        let topics: Vec<String> = seen.inputs.iter().map(|topic| format!("{topic:?}")).collect();
        remarks.notes.push(format!(
            "A stage, which took messages from {} in {}.",
            topics.join(" and "),
            plural(seen.fed, "job")
        ));
        if series.kind == Kind::EventDriven {
            remarks.warnings.push("It also has a response time, which the set leaves out.".into());
        }
    }

    fn set_claims(&self, task: &mut Task, Series { seen, .. }: &Series, remarks: &mut Remarks) {
        task.tolerance =
            seen.holds.values().filter_map(|(_, hold)| hold.tolerance).max().map(round_up);
        let within: Option<Duration> =
            seen.claim_within.filter(|_| seen.unclaimed == 0 && task.after.is_empty());
        let Some(within) = within else {
            if !seen.claimed.is_empty() {
                remarks.warnings.push("Its claims are left out: a set can say only that a task with a period claims its first lock for every job.".into());
            }
            return;
        };
        // A set counts the tolerance from the request, and a program from the release.
        let lead = task.steps.iter().take_while(|step| !matches!(step, Step::Lock(_)));
        let lead: Duration = lead
            .map(|step| match step {
                Step::Run(length) | Step::Sleep(length) => *length,
                _ => Duration::ZERO,
            })
            .sum();
        (task.announce, task.tolerance) = (true, Some(round_up(within).saturating_sub(lead)));
        remarks.notes.push(format!(
            "It claims its first lock for {} after each release. The tolerance is that, less the steps before the lock.",
            time(round_up(within))
        ));
        if seen.claimed != seen.steps.locks().cloned().collect() {
            remarks.warnings.push("`announce` claims just the locks that it takes, and the program claims other ones.".into());
        }
    }

    /// A set has no task without a deadline, so those that can block a job get a far one.
    fn add_background(&mut self, mut left: Vec<&Series>, others: &BTreeSet<Name>) {
        let steps = self.model.set.tasks.iter().flat_map(|task| &task.steps);
        let mut locks: BTreeSet<Name> = steps
            .filter_map(|step| match step {
                Step::Lock(lock) => Some(Name::from(&**lock)),
                _ => None,
            })
            .collect();
        let mut blockers: Vec<&Series> = Vec::new();
        while let Some(at) = left.iter().position(|it| {
            it.seen.steps.overflowed || it.seen.steps.locks().any(|lock| locks.contains(lock))
        }) {
            locks.extend(left[at].seen.steps.locks().cloned());
            blockers.push(left.remove(at));
        }
        let slowest = self
            .model
            .set
            .tasks
            .iter()
            .map(|task| task.deadline.max(task.period.unwrap_or_default()));
        let needed: Duration =
            blockers.iter().map(|it| self.scale(it.seen.steps.total().length())).sum();
        // Far beyond the patience too, or the analysis would have the made-up deadline hurry a hold.
        let longest: Duration = slowest.max().unwrap_or(TICK).max(needed).max(DEFAULT_PATIENCE);
        let far: Duration = round_step(10 * longest, TICK).min(TaskSet::MAX_TIME);
        let can_recur: bool = self.can_meet_sections_again(&blockers);
        for Series { name, seen, .. } in &blockers {
            let mut task: Task = Task::periodic(&**name, far, TICK);
            task.steps = self.steps(&seen.steps, |_| false);
            let mut remarks = Remarks::default();
            remarks.notes.push(format!(
                "Work without a deadline that can keep a job from a lock. Each step is the longest of {}. The period is made up: the proof counts how long a section blocks, and not how often one comes.",
                plural(seen.jobs, "section")
            ));
            describe_locks(seen, &self.claimed, &mut remarks);
            if can_recur {
                remarks.warnings.push("Through a nest, or on an inherited deadline, its sections can delay one job more often than the set says. Make it periodic or event-driven to have them all counted.".into());
            }
            self.push(task, remarks);
        }
        let omitted = others.iter().filter(|&name| blockers.iter().all(|it| it.name != *name));
        let omitted: Vec<String> = omitted.map(|name| format!("{name:?}")).collect();
        if !omitted.is_empty() {
            let more: &str = if omitted.len() > 10 { " and more" } else { "" };
            self.model.remarks.notes.push(format!(
                "Left out, with no job in the timeline and no lock that a job needs: {}{more}.",
                omitted[..omitted.len().min(10)].join(", ")
            ));
        }
    }

    /// Whether one job may be delayed by more sections of `blockers` than one for each request.
    fn can_meet_sections_again(&self, blockers: &[&Series]) -> bool {
        let set: &TaskSet = &self.model.set;
        let is_shared = |step: &Step| {
            let mut locks = blockers.iter().flat_map(|it| it.seen.steps.locks());
            matches!(step, Step::Lock(name) if locks.any(|lock| **lock == **name))
        };
        let lenders = set.tasks.iter().zip(Graph::of(set).nodes);
        let lenders = lenders.filter(|(task, _)| task.steps.iter().any(is_shared));
        let fastest: Option<Duration> = lenders.filter_map(|(_, node)| node.period).min();
        self.has_nests || fastest.is_some_and(|it| set.tasks.iter().any(|task| task.deadline > it))
    }

    fn scale(&self, time: Duration) -> Duration {
        round_up(time.min(TaskSet::MAX_TIME).mul_f64(self.margin))
    }

    fn steps(&self, pass: &Pass, joinable: impl Fn(&Name) -> bool) -> Vec<Step> {
        let run = |time: Duration| (!time.is_zero()).then(|| Step::Run(self.scale(time)));
        let spend = |span: &Span| {
            let (mut steps, mut ran, mut sleep) = (Vec::new(), Duration::ZERO, span.sleep);
            for Join { task, after, waited } in span.joins.iter().filter(|it| joinable(&it.task)) {
                steps.extend(run(after.saturating_sub(ran)));
                steps.push(Step::Join(task.to_string()));
                (ran, sleep) = (*after, sleep.saturating_sub(*waited));
            }
            steps.extend(run(span.run.saturating_sub(ran)));
            steps.extend((!sleep.is_zero()).then(|| Step::Sleep(self.scale(sleep))));
            steps
        };
        let mut steps: Vec<Step> = Vec::new();
        for (span, change) in pass.sections.iter().flatten() {
            steps.extend(spend(span));
            steps.push(match change {
                Change::Lock(lock) => Step::Lock(lock.to_string()),
                Change::Unlock(lock) => Step::Unlock(lock.to_string()),
            });
        }
        steps.extend(spend(&pass.rest));
        if steps.is_empty() { vec![Step::Run(TICK)] } else { steps }
    }

    /// Adds the task under a name that no other has.
    fn push(&mut self, mut task: Task, mut remarks: Remarks) {
        if task.name == OTHERS && self.tasks.len() + 1 >= MAX_NAMES {
            remarks.warnings.push(format!("It stands for all names beyond the first {MAX_NAMES}."));
        }
        let numbered = (2..).map(|number: usize| format!("{} #{number}", task.name));
        let mut names = std::iter::once(task.name.clone()).chain(numbered);
        task.name = names.find(|name| !self.names.contains(name)).expect("they have no end");
        self.names.insert(task.name.clone());
        self.model.set.tasks.push(task);
        self.model.comments.push(remarks);
    }
}

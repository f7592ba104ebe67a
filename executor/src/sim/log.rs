//! Turns what the scripts report into a [`Schedule`].

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use presync_sync::__host::Time;

use super::{Activity, ClaimSpan, JobRecord, Schedule, Span};
use crate::taskset::script::Event;

#[derive(Debug, Default)]
pub(super) struct Log {
    tasks: Vec<TaskLog>,
    locks: Vec<String>,
    detail: Range<Duration>,
    /// Whether the protocol heeds them.
    has_claims: bool,
    spans: Vec<Span>,
    yields: Vec<Span>,
    claims: Vec<ClaimSpan>,
    /// Tasks that wait for a lock.
    waiters: BTreeSet<usize>,
    /// By lock, the horizons of the claims that stand, and their tasks.
    horizons: BTreeMap<usize, BTreeSet<(Duration, usize)>>,
    /// The latest span on each processor.
    latest: BTreeMap<usize, usize>,
    /// When each lock was taken, and by which task.
    held: BTreeMap<usize, (usize, Duration)>,
    last_event: Duration,
}

#[derive(Clone, Debug, Default)]
struct TaskLog {
    jobs: Vec<JobRecord>,
    waiting: Option<(Activity, Duration)>,
    /// The hold that it has asked for.
    hold: Duration,
    claims: Vec<ClaimSpan>,
    /// Its latest in `Log::yields`.
    last_yield: Option<usize>,
}

impl Log {
    pub(super) fn new(
        tasks: usize,
        locks: Vec<String>,
        detail: Range<Duration>,
        has_claims: bool,
    ) -> Self {
        Self {
            tasks: vec![TaskLog::default(); tasks],
            locks,
            detail,
            has_claims,
            ..Self::default()
        }
    }

    pub(super) fn note(
        &mut self,
        task: usize,
        event: Event,
        now: Duration,
        convert: impl Fn(Time) -> Duration,
    ) {
        self.note_yields(now);
        self.last_event = now;
        let log = &mut self.tasks[task];
        match event {
            Event::Next { release, deadline } => {
                let (release, deadline, waited) =
                    (convert(release), convert(deadline), Duration::ZERO);
                log.jobs.push(JobRecord {
                    task,
                    release,
                    deadline,
                    start: None,
                    finish: None,
                    waited,
                    missed: false,
                });
            }
            Event::Started => log.job().start = Some(now),
            Event::Finished => log.job().finish = Some(now),
            Event::Claims { .. } if !self.has_claims => {}
            Event::Claims { lock, horizon } => {
                let horizon = convert(horizon);
                log.claims.push(ClaimSpan { task, lock, from: now, to: now, horizon });
                if now < self.detail.end {
                    self.horizons.entry(lock).or_default().insert((horizon, task));
                }
            }
            Event::Asked(None) => log.waiting = Some((Activity::Joining, now)),
            Event::Asked(Some((lock, hold))) => {
                (log.waiting, log.hold) =
                    (Some((Activity::Waiting(lock), now)), convert(Time::from_nanos(0) + hold));
                self.waiters.extend((now < self.detail.end).then_some(task));
            }
            Event::Granted(lock) => {
                lock.inspect(|_| self.end_claims(task, now));
                self.held.extend(lock.map(|lock| (lock, (task, now))));
                self.end_wait(task, now);
            }
            Event::Unlocked(lock) => self.end_hold(lock, now),
        }
    }

    pub(super) fn ran(&mut self, task: usize, processor: usize, from: Duration, to: Duration) {
        let latest = self.latest.get(&processor).map(|&at| &mut self.spans[at]);
        if let Some(span) = latest.filter(|span| span.task == task && span.to == from) {
            span.to = to;
        } else if self.add_span(task, Activity::Running(processor), from, to) {
            self.latest.insert(processor, self.spans.len() - 1);
        }
    }

    fn add_span(&mut self, task: usize, activity: Activity, from: Duration, to: Duration) -> bool {
        let wanted = from < to && self.is_detailed(from, to);
        self.spans.extend(wanted.then_some(Span { task, activity, from, to }));
        wanted
    }

    fn is_detailed(&self, from: Duration, to: Duration) -> bool {
        from < self.detail.end && self.detail.start < to
    }

    /// Finds who has yielded to a claim since the last event.
    fn note_yields(&mut self, now: Duration) {
        if now <= self.last_event
            || self.horizons.is_empty()
            || !self.is_detailed(self.last_event, now)
        {
            return;
        }
        for &task in &self.waiters {
            let log = &self.tasks[task];
            let Some((activity @ Activity::Waiting(lock), _)) = log.waiting else { continue };
            let is_more_urgent = |&&(_, claimant): &&(Duration, usize)| {
                let holds = || self.held.values().any(|holder| holder.0 == claimant);
                // One that holds a lock may have inherited.
                claimant != task
                    && ((self.tasks[claimant].deadline(), claimant) < (log.deadline(), task)
                        || holds())
            };
            let claims = self.horizons.get(&lock).filter(|_| !self.held.contains_key(&lock));
            let Some(&(horizon, _)) = claims.into_iter().flatten().find(is_more_urgent) else {
                continue;
            };
            let from = horizon.saturating_sub(log.hold).max(self.last_event);
            match log.last_yield.map(|at| &mut self.yields[at]) {
                _ if from >= now => {}
                Some(last) if (last.to, last.activity) == (from, activity) => last.to = now,
                _ => {
                    self.tasks[task].last_yield = Some(self.yields.len());
                    self.yields.push(Span { task, activity, from, to: now });
                }
            }
        }
    }

    fn end_claims(&mut self, task: usize, now: Duration) {
        while let Some(claim) = self.tasks[task].claims.pop() {
            self.horizons
                .entry(claim.lock)
                .and_modify(|all| _ = all.remove(&(claim.horizon, task)));
            if self.is_detailed(claim.from, now.max(claim.horizon)) {
                self.claims.push(ClaimSpan { to: now, ..claim });
            }
        }
    }

    fn end_wait(&mut self, task: usize, now: Duration) {
        self.waiters.remove(&task);
        if let Some((activity, since)) = self.tasks[task].waiting.take() {
            self.tasks[task].job().waited += now - since;
            self.add_span(task, activity, since, now);
        }
    }

    fn end_hold(&mut self, lock: usize, now: Duration) {
        if let Some((task, since)) = self.held.remove(&lock) {
            self.add_span(task, Activity::Holding(lock), since, now);
        }
    }

    /// As in the reference model, a deadlock is declared once every job left is waiting and every
    /// claim is past its deadline, and the run then lasts one more `unit`.
    pub(super) fn close(mut self, until: Duration, unit: Duration) -> Schedule {
        let pending = || {
            self.tasks
                .iter()
                .filter_map(|log| Some((log, log.jobs.last().filter(|job| job.finish.is_none())?)))
        };
        let claimants = pending().filter(|(log, _)| {
            self.has_claims
                && (!log.claims.is_empty()
                    || matches!(log.waiting, Some((Activity::Waiting(_), _))))
        });
        let stuck_at = claimants.map(|(_, job)| job.deadline).fold(self.last_event, Duration::max);
        let all_done = pending().next().is_none();
        let deadlock =
            !all_done && stuck_at < until && pending().all(|(log, _)| log.waiting.is_some());
        let end = match (deadlock, all_done) {
            (true, _) => stuck_at + unit,
            (_, true) => self.last_event,
            _ => until,
        };
        let waits =
            self.tasks.iter().enumerate().filter_map(|(task, log)| Some((task, log.waiting?)));
        let holds =
            self.held.iter().map(|(&lock, &(task, from))| (task, (Activity::Holding(lock), from)));
        let open = waits.chain(holds).map(|(task, (activity, from))| Span {
            task,
            activity,
            from,
            to: end,
        });
        let open: Vec<Span> = open.collect();
        self.note_yields(end);
        for task in 0..self.tasks.len() {
            self.end_wait(task, end);
            self.end_claims(task, end);
        }
        (0..self.locks.len()).for_each(|lock| self.end_hold(lock, end));
        // There may be millions, so this must not grow by doubling.
        let mut jobs =
            Vec::<JobRecord>::with_capacity(self.tasks.iter().map(|log| log.jobs.len()).sum());
        jobs.extend(
            self.tasks.into_iter().flat_map(|log| log.jobs).filter(|job| job.release < until),
        );
        for job in &mut jobs {
            job.missed = job
                .finish
                .map_or(deadlock || job.deadline <= until, |finish| finish > job.deadline);
        }
        self.spans.sort_by_key(|span| (span.from, span.activity, span.task));
        self.claims.sort_by_key(|claim| (claim.from, claim.task, claim.lock));
        let Self { locks, spans, yields, claims, .. } = self;
        Schedule { deadlock, end, jobs, locks, spans, yields, claims, open, chains: Vec::new() }
    }
}

impl TaskLog {
    fn deadline(&self) -> Option<Duration> {
        self.jobs.last().map(|job| job.deadline)
    }

    fn job(&mut self) -> &mut JobRecord {
        self.jobs.last_mut().expect("`Next` comes first")
    }
}

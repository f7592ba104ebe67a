//! Turns what the scripts report into a [`Schedule`].

use std::collections::BTreeMap;
use std::time::Duration;

use presync_sync::__host::Time;

use super::{Activity, JobRecord, Schedule, Span};
use crate::taskset::script::Event;

#[derive(Debug, Default)]
pub(super) struct Log {
    tasks: Vec<TaskLog>,
    locks: Vec<String>,
    detail_until: Duration,
    spans: Vec<Span>,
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
    has_claim: bool,
}

impl Log {
    pub(super) fn new(tasks: usize, locks: Vec<String>, detail_until: Duration) -> Self {
        Self { tasks: vec![TaskLog::default(); tasks], locks, detail_until, ..Self::default() }
    }

    pub(super) fn note(
        &mut self,
        task: usize,
        event: Event,
        now: Duration,
        convert: impl Fn(Time) -> Duration,
    ) {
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
            Event::Claims(has_claim) => log.has_claim = has_claim,
            Event::Asked(lock) => {
                log.waiting = Some((lock.map_or(Activity::Joining, Activity::Waiting), now))
            }
            Event::Granted(lock) => {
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
        let wanted = from < to && from < self.detail_until;
        self.spans.extend(wanted.then_some(Span { task, activity, from, to }));
        wanted
    }

    fn end_wait(&mut self, task: usize, now: Duration) {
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
    pub(super) fn close(mut self, until: Duration, unit: Duration, has_claims: bool) -> Schedule {
        let pending = || {
            self.tasks
                .iter()
                .filter_map(|log| Some((log, log.jobs.last().filter(|job| job.finish.is_none())?)))
        };
        let claimants = pending().filter(|(log, _)| {
            has_claims && (log.has_claim || matches!(log.waiting, Some((Activity::Waiting(_), _))))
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
        (0..self.tasks.len()).for_each(|task| self.end_wait(task, end));
        (0..self.locks.len()).for_each(|lock| self.end_hold(lock, end));
        let mut jobs: Vec<JobRecord> = self
            .tasks
            .into_iter()
            .flat_map(|log| log.jobs)
            .filter(|job| job.release < until)
            .collect();
        for job in &mut jobs {
            job.missed = job
                .finish
                .map_or(deadlock || job.deadline <= until, |finish| finish > job.deadline);
        }
        self.spans.sort_by_key(|span| (span.from, span.activity, span.task));
        Schedule { deadlock, end, jobs, locks: self.locks, spans: self.spans }
    }
}

impl TaskLog {
    fn job(&mut self) -> &mut JobRecord {
        self.jobs.last_mut().expect("`Next` comes first")
    }
}

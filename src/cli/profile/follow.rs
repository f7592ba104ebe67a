//! Follows each task through its moments, and adds its jobs and lock sections to their series.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::moment::{At, Chain, Hold, Kind, Moment, Name, Release, What, between};
use super::pass::{Join, Pass, Span};
use super::series::{Findings, MAX_NAMES, Oddity, Seen, lower};

/// A trace does not say when a task ends, so the idlest are forgotten beyond this many.
pub const MAX_FOLLOWED: usize = 1 << 15;
/// The most claims, joins, inputs or outputs that are noted for one job.
const MAX_PER_JOB: usize = 64;
const UNNAMED: &str = "unnamed";

#[derive(Default)]
pub struct Follower {
    pub findings: Findings,
    /// The trace has no wakes, no ends of jobs and no chains.
    pub is_old: bool,
    tasks: BTreeMap<u64, Box<Task>>,
}

#[derive(Default)]
struct Task {
    id: u64,
    name: Option<Name>,
    /// Its time has been counted up to these readings.
    at: At,
    cpu: Option<Duration>,
    /// How many polls, and how many waits for locks, it is inside.
    polls: u32,
    waits: u32,
    was_polled: bool,
    job: Option<Job>,
    /// From taking a lock until it holds none, whatever jobs begin and end meanwhile.
    section: Option<Held>,
    /// The series and release of its latest job.
    latest: Option<(usize, At)>,
    jobs: usize,
    /// Its place in that series' `lives`.
    life: Option<usize>,
    /// Processor time since that job ended.
    since_job: Duration,
    /// Each one's lock, horizon and job's deadline.
    claims: Vec<(Name, At, At)>,
    published: Vec<Name>,
    oddities: BTreeSet<Oddity>,
}

struct Job {
    series: usize,
    release: Release,
    by_message: bool,
    /// It counts the scopes and messages inside it, and ends with the last.
    depth: u32,
    whole: bool,
    started: bool,
    pass: Pass,
    inputs: BTreeSet<Name>,
}

struct Held {
    pass: Pass,
    holds: Vec<(Name, Hold)>,
    /// A job has all of it among its steps.
    is_in_job: bool,
}

impl Follower {
    pub fn add(&mut self, moment: Moment) {
        if self.tasks.len() >= MAX_FOLLOWED {
            self.forget_idlest();
        }
        let (id, at) = (moment.task, moment.at);
        let task =
            self.tasks.entry(id).or_insert_with(|| Box::new(Task { id, at, ..Task::default() }));
        task.step(moment, &mut self.findings, self.is_old);
    }

    pub fn forget_all(&mut self) {
        for task in std::mem::take(&mut self.tasks).into_values() {
            task.close(&mut self.findings, self.is_old);
        }
    }

    fn forget_idlest(&mut self) {
        let rank = |task: &Task| {
            let is_busy: bool = task.section.is_some() || (task.job.is_some() && !self.is_old);
            (is_busy || task.jobs > 1, task.at, task.id)
        };
        let mut ranks: Vec<(bool, At, u64)> = self.tasks.values().map(|task| rank(task)).collect();
        ranks.sort_unstable();
        for (_, _, id) in &ranks[..ranks.len() / 2] {
            self.tasks.remove(id).expect("it was ranked").close(&mut self.findings, self.is_old);
        }
    }
}

impl Task {
    fn step(&mut self, moment: Moment, findings: &mut Findings, is_old: bool) {
        self.count_run(&moment);
        let Moment { at, name, cpu, what, .. } = moment;
        self.name = name.or(self.name.take());
        match what {
            What::Poll { woken } => {
                if self.polls == 0 {
                    let holds: bool = self.section.is_some();
                    self.sleep_until(woken.or((is_old && holds).then_some(at)));
                    (self.at, self.cpu) = (at, cpu);
                }
                (self.polls, self.was_polled) = (self.polls + 1, true);
                self.job.iter_mut().for_each(|job| job.started = true);
            }
            What::Polled => self.polls = self.polls.saturating_sub(1),
            What::Wait => self.waits += 1,
            What::Waited => {
                self.waits = self.waits.saturating_sub(1);
                self.at = if self.polls == 0 { at } else { self.at };
            }
            What::Release(release) => self.release(release, findings, is_old),
            What::Finish { whole } => {
                if let Some(job) = &mut self.job {
                    (job.depth, job.whole) = (job.depth - 1, whole);
                    if job.depth == 0 {
                        self.end_job(findings);
                    }
                }
            }
            What::Grant { lock, late } => self.grant(&lock, at, late),
            What::Unlock { lock, hold } => self.unlock(lock, hold, at, findings),
            What::Claim { lock, horizon, due: Some(due) } => {
                if self.claims.len() == MAX_PER_JOB {
                    self.claims.remove(0);
                }
                self.claims.push((lock, horizon, due));
            }
            What::Claim { .. } => _ = self.oddities.insert(Oddity::OwnClaims),
            What::Join(other) => {
                if let Some(job) = &mut self.job {
                    findings.series[job.series].seen.joins += 1;
                    let Span { run, joins, .. } = &mut job.pass.rest;
                    let other: Option<Name> = other.filter(|_| joins.len() < MAX_PER_JOB);
                    joins.extend(other.map(|task| Join {
                        task,
                        after: *run,
                        waited: Duration::ZERO,
                    }));
                }
            }
            What::Receive { topic, deadline, chain } => {
                self.receive(Some(topic).filter(|_| !is_old), at, deadline, chain, findings);
            }
            What::Publish { topic, origin } => self.publish(topic, at, origin, findings),
        }
    }

    fn count_run(&mut self, moment: &Moment) {
        let run: Duration = match (self.cpu, moment.cpu, &moment.what) {
            _ if self.polls == 0 => return,
            (Some(before), Some(now), _) => now.saturating_sub(before),
            (None, ..) | (_, None, What::Polled) => between(self.at, moment.at),
            // Another thread has spoken for the task.
            (Some(_), None, _) => return,
        };
        (self.at, self.cpu) = (self.at.max(moment.at), self.cpu.and(moment.cpu));
        match &mut self.job {
            Some(job) => job.pass.rest.run += run,
            None => self.since_job += run,
        }
        self.section.iter_mut().for_each(|held| held.pass.rest.run += run);
    }

    /// A wait for a lock is no sleep: the analysis works that out.
    fn sleep_until(&mut self, until: Option<At>) {
        if let Some(until) = until.filter(|_| self.waits == 0) {
            self.add_sleep(between(self.at, until));
        }
    }

    fn add_sleep(&mut self, sleep: Duration) {
        let job = self.job.iter_mut().filter(|job| job.started || job.pass.holds_any());
        for Span { sleep: slept, joins, .. } in job.map(|job| &mut job.pass.rest) {
            *slept += sleep;
            joins
                .last_mut()
                .into_iter()
                .filter(|it| it.waited.is_zero())
                .for_each(|it| it.waited = sleep);
        }
        self.section.iter_mut().for_each(|held| held.pass.rest.sleep += sleep);
    }

    /// Code that no worker polls, such as a thread's, has only wall time to show for its holds.
    fn count_unpolled(&mut self, at: At) {
        if !self.was_polled {
            self.sleep_until(self.section.as_ref().map(|_| at));
            self.at = at;
        }
    }

    fn grant(&mut self, lock: &Name, at: At, late: bool) {
        let missed: Duration = if late { between(at, self.at) } else { Duration::ZERO };
        self.count_unpolled(if late { at.max(self.at) } else { at });
        let is_in_job: bool = self.job.is_some();
        let held: &mut Held = self.section.get_or_insert_with(|| Held {
            pass: Pass::default(),
            holds: Vec::new(),
            is_in_job,
        });
        held.pass.lock(lock);
        held.pass.rest.sleep += missed;
        held.is_in_job &= !late;
        if let Some(job) = self.job.as_mut().filter(|_| !late) {
            job.pass.lock(lock);
            held.is_in_job &= !job.pass.overflowed;
        }
    }

    fn unlock(&mut self, lock: Name, hold: Hold, at: At, findings: &mut Findings) {
        self.count_unpolled(at);
        if let Some(job) = self.job.as_mut().filter(|job| job.pass.holds_any()) {
            job.pass.unlock(&lock);
            findings.series[job.series].seen.add_hold(lock.clone(), hold);
        }
        let Some(held) = &mut self.section else { return };
        if self.polls == 0 {
            // The guard was dropped for it, or is still there at the end of the trace.
            held.pass.rest.sleep += between(std::mem::replace(&mut self.at, at), at);
        }
        held.pass.unlock(&lock);
        held.holds.truncate(MAX_PER_JOB);
        held.holds.push((lock, hold));
        if !held.pass.holds_any() {
            self.end_section(findings);
        }
    }

    fn end_section(&mut self, findings: &mut Findings) {
        let Some(mut held) = self.section.take().filter(|held| !held.is_in_job) else { return };
        held.pass.unlock_all();
        let name: Name = self.name.clone().unwrap_or_else(|| UNNAMED.into());
        let series: usize = findings.place(name, Kind::Background, self.id);
        let seen: &mut Seen = &mut findings.series[series].seen;
        held.holds.into_iter().for_each(|(lock, hold)| seen.add_hold(lock, hold));
        seen.add_job(held.pass, true);
    }

    fn release(&mut self, release: Release, findings: &mut Findings, is_old: bool) {
        match &mut self.job {
            Some(job) if is_old && job.by_message => {}
            Some(job) if !is_old => {
                job.depth += 1;
                if release.deadline < job.release.deadline {
                    self.oddities.insert(Oddity::InnerDeadline);
                }
            }
            _ => {
                self.end_job(findings);
                let seen: &mut Seen = self.begin_job(release, false, findings);
                lower(&mut seen.deadline, Some(between(release.at, release.deadline)));
            }
        }
    }

    fn receive(
        &mut self,
        topic: Option<Name>,
        at: At,
        deadline: At,
        chain: Option<Chain>,
        findings: &mut Findings,
    ) {
        if let Some(job) = &mut self.job {
            job.depth += 1;
        } else {
            let release = Release { kind: Kind::Plain, at, deadline, gap: None };
            let seen: &mut Seen = self.begin_job(release, true, findings);
            // The message that waited least shows best how long one has.
            seen.deadline = seen.deadline.max(Some(between(at, deadline)));
        }
        let job: &mut Job = self.job.as_mut().expect("begun above");
        if job.by_message {
            job.release.deadline = job.release.deadline.min(deadline);
        }
        job.inputs.extend(topic.filter(|_| job.inputs.len() < MAX_PER_JOB));
        let seen: &mut Seen = &mut findings.series[job.series].seen;
        seen.chain = seen.chain.take().into_iter().chain(chain).min();
    }

    fn publish(&mut self, topic: Name, at: At, origin: At, findings: &mut Findings) {
        let Some((series, release)) = self.latest else {
            let series: usize = findings.place(topic.clone(), Kind::Source, self.id);
            let (seen, mut pass) = (&mut findings.series[series].seen, Pass::default());
            seen.first_release.get_or_insert(origin);
            lower(
                &mut seen.measured_gap,
                seen.last_release.replace(origin).map(|last| apart(last, origin)),
            );
            pass.rest = Span { sleep: between(origin, at), ..Span::default() };
            seen.add_job(pass, true);
            return findings.published(topic, series, false);
        };
        let seen: &mut Seen = &mut findings.series[series].seen;
        seen.age = seen.age.max(between(origin, release));
        let again: bool = self.published.contains(&topic);
        if !again && self.published.len() < MAX_PER_JOB {
            self.published.push(topic.clone());
        }
        findings.published(topic, series, again);
    }

    fn begin_job<'a>(
        &mut self,
        release: Release,
        by_message: bool,
        findings: &'a mut Findings,
    ) -> &'a mut Seen {
        // A spawn or a scope is one of its name's jobs. Any other is one of its own task's.
        let recurs: bool = release.kind != Kind::Plain || by_message;
        let name: Name = self.name.clone().unwrap_or_else(|| {
            if recurs { format!("task {}", self.id).into() } else { UNNAMED.into() }
        });
        let series: usize = findings.place(name, release.kind, self.id);
        let seen: &mut Seen = &mut findings.series[series].seen;
        let own_last: Option<At> = self.latest.filter(|it| it.0 == series).map(|it| it.1);
        let any_last: Option<At> = seen.last_release.replace(release.at);
        let last: Option<At> = match release.kind {
            // The first job was its spawn, and no event.
            Kind::EventDriven if self.jobs == 1 => None,
            _ if recurs => own_last,
            _ => any_last,
        };
        lower(&mut seen.measured_gap, last.map(|last| apart(last, release.at)));
        lower(&mut seen.stated_gap, release.gap);
        seen.first_release.get_or_insert(release.at);
        if own_last.is_none() {
            self.life = (recurs && seen.lives.len() < MAX_NAMES).then_some(seen.lives.len());
            seen.lives.extend(self.life.map(|_| (release.at, release.at)));
        } else if let Some(life) = self.life {
            seen.lives[life].1 = release.at;
            seen.between_jobs = seen.between_jobs.max(self.since_job);
        }
        (self.latest, self.jobs, self.since_job) =
            (Some((series, release.at)), self.jobs + 1, Duration::ZERO);
        self.published.clear();
        let (started, pass, inputs) = (self.polls > 0, Pass::default(), BTreeSet::new());
        self.job =
            Some(Job { series, release, by_message, depth: 1, whole: true, started, pass, inputs });
        seen
    }

    fn end_job(&mut self, findings: &mut Findings) {
        let Some(Job { series, release, whole, mut pass, inputs, .. }) = self.job.take() else {
            return;
        };
        let seen: &mut Seen = &mut findings.series[series].seen;
        if let Some(held) = self.section.as_mut().filter(|_| whole) {
            held.is_in_job = false;
            seen.oddities.insert(Oddity::HoldsAcrossJobs);
        }
        seen.oddities.append(&mut self.oddities);
        seen.oddities
            .extend((whole && !self.was_polled && self.jobs > 1).then_some(Oddity::NeverPolled));
        pass.unlock_all();

        let claims = || self.claims.iter().filter(|claim| claim.2 == release.deadline);
        if seen.claimed.len() < MAX_NAMES {
            seen.claimed.extend(claims().map(|claim| claim.0.clone()));
        }
        if let Some(first) = pass.locks().next() {
            let horizon: Option<At> = claims().filter(|it| it.0 == *first).map(|it| it.1).min();
            lower(&mut seen.claim_within, horizon.map(|horizon| between(release.at, horizon)));
            // The first job's claim may have been made before the trace began.
            seen.unclaimed += usize::from(horizon.is_none() && self.jobs > 1);
        }
        self.claims.retain(|claim| claim.2 > release.deadline);

        // The beginning of the trace may have cut the first job's inputs short.
        if !inputs.is_empty() && whole {
            let began_late: bool = seen.fed == 1 && seen.inputs.is_subset(&inputs);
            let is_part: bool = self.jobs == 1 && inputs.is_subset(&seen.inputs);
            seen.inputs_vary |= seen.fed > 0 && seen.inputs != inputs && !began_late && !is_part;
            seen.fed += 1;
            if !is_part {
                seen.inputs = inputs;
            }
        }
        seen.add_job(pass, whole);
    }

    fn close(mut self, findings: &mut Findings, is_old: bool) {
        let is_only_job: bool = is_old && self.jobs == 1;
        self.job.iter_mut().for_each(|job| job.whole = is_only_job);
        self.end_job(findings);
        self.end_section(findings);
        if self.was_polled && self.jobs == 0 && findings.background.len() < MAX_NAMES {
            findings.background.insert(self.name.unwrap_or_else(|| UNNAMED.into()));
        }
    }
}

/// Releases on different threads can be a little out of order.
fn apart(one: At, other: At) -> Duration {
    Duration::from_nanos(one.abs_diff(other))
}

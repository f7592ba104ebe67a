//! Response-time analysis for sets without nests. It credits claims, and inflates no task.

use super::claims::Claims;
use super::flat::{Request, User};
use super::{Bound, Cause, Charge, Flat, Order};
use crate::analysis::effort::{Effort, GaveUp, Verdict};
use crate::analysis::sporadic::{Sporadic, Wanted, others, refine_slack};

pub(in crate::analysis) struct Responses {
    pub verdict: Verdict,
    /// It holds if any test proves the set.
    pub slack: Vec<i128>,
    /// For each task, what can delay a job. That is too much if it is not proved.
    pub delays: Vec<Bound>,
}

pub(in crate::analysis) fn test(
    flat: &Flat,
    tasks: &[Sporadic],
    processors: usize,
    order: Order,
    wanted: Wanted,
    effort: &Effort,
) -> Responses {
    let mut delays = vec![Bound::default(); tasks.len()];
    let (verdict, slack) = refine_slack(tasks, wanted, |index, slack| {
        effort.afford((tasks.len() - index) * flat.steps)?;
        let job = Job { flat, tasks, slack, index, processors, order, effort };
        let credited = job.credit()?.map(|credit| job.delays(credit)).transpose()?;
        delays[index] = job.delays(Credit::NONE)?.or_less(credited);
        let (task, delay): (Sporadic, i128) = (tasks[index], delays[index].total);
        Ok((delay <= job.room()).then(|| task.deadline - task.wcet - delay))
    });
    Responses { verdict, slack, delays }
}

/// A job of task `index`, among jobs that each end `slack` before their deadline.
#[derive(Clone, Copy)]
struct Job<'a> {
    flat: &'a Flat,
    tasks: &'a [Sporadic],
    slack: &'a [i128],
    index: usize,
    processors: usize,
    order: Order,
    effort: &'a Effort,
}

/// What the claim for a job's first request is worth.
#[derive(Clone, Copy)]
struct Credit {
    /// The most that can be left of a later job's hold at the release, were it never preempted...
    left: i128,
    /// ...which it can have been in this long before the release.
    back: i128,
}

impl Credit {
    const NONE: Self = Self { left: i128::MAX, back: 0 };
}

/// Something that each job of a task does for `time`, between `lead` before its release and its end.
#[derive(Clone, Copy)]
struct Stream {
    task: usize,
    time: i128,
    lead: i128,
    /// Only jobs that are due by the end of an interval this long count.
    due_within: Option<i128>,
}

impl Job<'_> {
    fn own(&self) -> (Sporadic, &User) {
        (self.tasks[self.index], &self.flat.tasks[self.index])
    }

    /// The longest delay that it can bear. A job that outlasted its period would delay the next.
    fn room(&self) -> i128 {
        let task: Sporadic = self.own().0;
        task.deadline.min(task.period) - task.wcet
    }

    fn others(&self) -> impl Iterator<Item = (usize, &User)> {
        others(self.tasks, self.index).map(|(task, _)| (task, &self.flat.tasks[task]))
    }

    /// The other tasks that can have an earlier job unfinished, from `back` before the release.
    fn earlier(&self, back: i128) -> impl Iterator<Item = (usize, &User)> {
        let reach = back + self.own().0.deadline;
        self.others().filter(move |&(task, _)| self.slack[task] < reach)
    }

    /// How much of a stream can fall in a window.
    fn within(&self, Stream { task, time, lead, due_within }: Stream, window: i128) -> i128 {
        let (other, slack) = (self.tasks[task], self.slack[task]);
        if time > other.period {
            return window;
        }
        let stream = Sporadic { wcet: time, deadline: other.deadline + lead, ..other };
        let due = due_within.map_or(window, |reach| stream.carried_demand(reach, slack));
        stream.workload(window, slack).min(due).min(window)
    }

    /// The least that can be proved of the job's delays, or else those that pass its deadline.
    fn delays(&self, credit: Credit) -> Result<Bound, GaveUp> {
        let (task, user) = self.own();
        let (later, waits, rivals) =
            (self.later_holds(credit), self.waits()?, self.rivals(credit.back));
        let before_last_grant: i128 = user.requests.iter().map(|request| request.lead_up).sum();
        // What can account for the job's first `delayed` instants of delay.
        let causes = |delayed: i128| -> Result<Bound, GaveUp> {
            self.effort.spend_steps(self.flat.steps)?;
            let busy = self.busy(&rivals, credit.back + task.wcet - 1 + delayed);
            let waits = waits.iter().map(|&(cause, stream)| {
                cause.costs(self.within(stream, before_last_grant + delayed))
            });
            Ok(waits.chain(later.iter().copied()).chain([Cause::Processors.costs(busy)]).collect())
        };

        let (too_many, mut delayed): (i128, i128) = (self.room() + 1, 1);
        let mut bound: Bound = causes(delayed)?;
        while bound.total >= delayed {
            if delayed >= too_many {
                return Ok(bound);
            }
            // Any count that they cannot fill is a bound, so small steps need not all be taken.
            let stride: i128 = (delayed / 32).max(too_many / 256);
            delayed = bound.total.saturating_add(1).max(delayed + stride).min(too_many);
            bound = causes(delayed)?;
        }
        // The last step may have been longer than it had to be.
        for _ in 0..8 {
            if bound.total + 1 == delayed {
                break;
            }
            delayed = bound.total + 1;
            bound = causes(delayed)?;
        }
        Ok(bound)
    }

    /// For each request, how long a less urgent job that has the lock already can keep it.
    fn later_holds(&self, credit: Credit) -> Vec<Charge> {
        let longest = self.flat.longest_holds(self.others().map(|(task, _)| task));
        let charge = |(at, &Request { lock, .. }): (usize, &Request)| {
            let found = if at == 0 { longest[lock].min(credit.left) } else { longest[lock] };
            Cause::LaterHold { lock }.costs(found)
        };
        // In any order, every section of the others is charged instead.
        let requests = self.own().1.requests.iter().filter(|_| self.order == Order::ByRules);
        requests.enumerate().map(charge).collect()
    }

    /// The locks that the job's waits can lead to. A program's claim can stand while its job waits
    /// for another lock that it takes first.
    fn reach(&self) -> Result<Vec<bool>, GaveUp> {
        let (mut reach, mut grew): (Vec<bool>, bool) = (self.flat.locks_of(self.index), true);
        while std::mem::take(&mut grew) {
            self.effort.spend_steps(self.flat.steps)?;
            for (_, other) in self.earlier(0) {
                for request in other.claimed(&reach) {
                    grew |= !std::mem::replace(&mut reach[request.lock], true);
                }
            }
        }
        Ok(reach)
    }

    /// What else the job's requests can wait for: earlier jobs' sections, and claims.
    fn waits(&self) -> Result<Vec<(Cause, Stream)>, GaveUp> {
        let (reach, due_within) = (self.reach()?, Some(self.own().0.deadline));
        let longest: Vec<i128> = self.flat.longest_holds(0..self.tasks.len());
        // It also waits behind a more urgent request that a claim refuses.
        let refused: Vec<i128> = match self.order {
            Order::ByRules => {
                self.flat.longest_holds(self.earlier(0).map(|(task, _)| task).chain([self.index]))
            }
            Order::Any => longest.clone(),
        };
        let mut waits: Vec<(Cause, Stream)> = Vec::new();
        for (task, other) in self.others() {
            let holding: i128 = other.holding(&reach);
            let claims = Claims::new(self.flat, other, &reach, &refused, &longest);
            let (if_earlier, sections, lent) = match self.order {
                Order::ByRules => (
                    holding + claims.own + claims.passing_first + claims.elsewhere,
                    0,
                    claims.lent + claims.passing_rest,
                ),
                Order::Any => (claims.own, holding, claims.lent),
            };
            let life: i128 = claims.lead + self.tasks[task].deadline - self.slack[task];
            let earlier =
                Stream { task, time: if_earlier.min(life), lead: claims.lead, due_within };
            let of_any_job = |time: i128| Stream { task, time, lead: 0, due_within: None };
            let (claimed, held) = (Cause::Claims { task }, Cause::Sections { task });
            waits.extend([
                (if if_earlier > 2 * (holding - sections) { claimed } else { held }, earlier),
                (held, of_any_job(sections)),
                (claimed, of_any_job(lent)),
            ]);
        }
        waits.retain(|(_, stream)| stream.time > 0);
        Ok(waits)
    }

    /// What can run ahead of the job, in groups that each take one processor at a time: each earlier
    /// task, and the holders of each lock that can pass on an earlier deadline.
    fn rivals(&self, back: i128) -> Vec<Vec<Stream>> {
        let due_within = Some(back + self.own().0.deadline);
        // Patience lends a request the deadline of one that has passed it.
        let mut lends = vec![self.order == Order::Any; self.flat.locks];
        for request in self.earlier(back).flat_map(|(_, other)| &other.requests) {
            lends[request.lock] = true;
        }
        // A holder that has claimed its next lock passes on what it inherits, also from this job.
        for user in self.flat.tasks.iter().filter(|user| user.announces) {
            user.requests.iter().skip(1).for_each(|request| lends[request.lock] = true);
        }
        let mut holders: Vec<Vec<Stream>> = vec![Vec::new(); self.flat.locks];
        for (task, other) in self.others() {
            for request in other.requests.iter().filter(|request| lends[request.lock]) {
                let stream = Stream { task, time: request.running, lead: 0, due_within: None };
                holders[request.lock].push(stream);
            }
        }
        let earlier = self
            .earlier(back)
            .map(|(task, other)| vec![Stream { task, time: other.running, lead: 0, due_within }]);
        earlier.chain(holders.into_iter().filter(|streams| !streams.is_empty())).collect()
    }

    /// For how much of a window the rivals can have every processor.
    fn busy(&self, rivals: &[Vec<Stream>], window: i128) -> i128 {
        if self.tasks.len() <= self.processors || rivals.len() < self.processors {
            return 0;
        }
        let work =
            |group: &Vec<Stream>| group.iter().map(|&stream| self.within(stream, window)).sum();
        let mut work: Vec<i128> = rivals.iter().map(work).collect();
        work.sort_unstable_by(|a, b| b.cmp(a));
        // However much the largest have, the rest must fill the other processors.
        let mut rest: i128 = work.iter().sum();
        (1..=self.processors as i128).rev().zip(work).fold(window, |busy, (left, largest)| {
            let filled = rest / left;
            rest -= largest;
            busy.min(filled)
        })
    }

    /// `None` if the job has no claim, or it is of no use.
    fn credit(&self) -> Result<Option<Credit>, GaveUp> {
        let (task, user) = self.own();
        let Some(first) =
            user.requests.first().filter(|_| user.announces && self.order == Order::ByRules)
        else {
            return Ok(None);
        };
        let hold = self.flat.longest_holds(self.others().map(|(task, _)| task))[first.lock];
        let fits_claim = first.lead_up + user.tolerance + self.flat.overrun;
        // It can also begin just before the job before this one ends, and places the claim.
        let before_claim = task.deadline - self.slack[self.index] - task.period + hold;
        let left = fits_claim.max(before_claim);
        let mut preempted = 0;
        while left < hold && preempted < hold {
            self.effort.spend_steps(self.flat.steps)?;
            let back = hold + preempted;
            match self.busy(&self.rivals(back), back) {
                busy if busy <= preempted => return Ok(Some(Credit { left, back })),
                busy => preempted = busy.max(preempted + preempted / 16),
            }
        }
        Ok(None)
    }
}

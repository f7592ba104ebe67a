//! Response-time analysis for sets without nests. It credits claims, and inflates no task.

use super::flat::{Request, User};
use super::{Bound, Cause, Charge, Flat};
use crate::analysis::sporadic::{Effort, GaveUp, Sporadic, Verdict, others, refine_slack};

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
    effort: &Effort,
) -> Responses {
    let mut delays = vec![Bound::default(); tasks.len()];
    let (verdict, slack) = refine_slack(tasks.len(), |index, slack| {
        let job = Job { flat, tasks, slack, index, processors, effort };
        let credited = job.credit()?.map(|credit| job.delays(credit)).transpose()?;
        delays[index] = job.delays(Credit::NONE)?.or_less(credited);
        Ok(Some(tasks[index].deadline - tasks[index].wcet - delays[index].total)
            .filter(|&slack| slack >= 0))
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
            (self.later_holds(credit), self.waits(), self.rivals(credit.back));
        let before_last_grant: i128 = user.requests.iter().map(|request| request.lead_up).sum();

        let (too_many, mut delayed) = (task.deadline - task.wcet + 1, 1);
        loop {
            self.effort.spend_steps(self.flat.steps)?;
            // Can the job's first `delayed` instants of delay all be accounted for?
            let busy = self.busy(&rivals, credit.back + task.wcet - 1 + delayed);
            let waits = waits.iter().map(|&(cause, stream)| {
                cause.costs(self.within(stream, before_last_grant + delayed))
            });
            let charges = waits.chain(later.iter().copied()).chain([Cause::Processors.costs(busy)]);
            let bound: Bound = charges.collect();
            if bound.total < delayed || delayed >= too_many {
                return Ok(bound);
            }
            // Any count that cannot be is a bound, so small steps need not all be taken.
            delayed = bound.total.saturating_add(1).max(delayed + delayed / 256).min(too_many);
        }
    }

    /// For each request, how long less urgent jobs can use the lock while it waits.
    fn later_holds(&self, credit: Credit) -> Vec<Charge> {
        let user = self.own().1;
        let longest = self.flat.longest_holds(self.others().map(|(task, _)| task));
        let (mut claimed, mut in_all) = (vec![false; self.flat.locks], vec![0; self.flat.locks]);
        for (task, other) in self.others() {
            for &Request { lock, hold, .. } in &other.requests {
                let holds = Stream { task, time: hold, lead: 0, due_within: None };
                in_all[lock] += self.within(holds, self.own().0.deadline);
                claimed[lock] |= other.announces;
            }
        }
        let charge = |(at, &Request { lock, .. }): (usize, &Request)| {
            let found = if at == 0 { longest[lock].min(credit.left) } else { longest[lock] };
            // While it yields to a claim, holds that fit its tolerance go ahead of it.
            let passing = if claimed[lock] { user.tolerance + self.flat.overrun } else { 0 };
            Cause::LaterHold { lock }.costs(found.max(passing.min(in_all[lock])))
        };
        user.requests.iter().enumerate().map(charge).collect()
    }

    /// What else the job's requests can wait for: earlier jobs' sections, and claims.
    fn waits(&self) -> Vec<(Cause, Stream)> {
        let (own, due_within) = (self.flat.locks_of(self.index), Some(self.own().0.deadline));
        // It also waits behind a more urgent request that a claim refuses.
        let refused =
            self.flat.longest_holds(self.earlier(0).map(|(task, _)| task).chain([self.index]));
        let mut waits = Vec::new();
        for (task, other) in self.others() {
            let mut earlier = Stream { task, time: other.holding(&own), lead: 0, due_within };
            let mut claims = other
                .requests
                .iter()
                .map(|request| (other.announces && own[request.lock]).then_some(request));
            let mut cause = Cause::Sections { task };
            if let Some(first) = claims.next().flatten() {
                let declared = (first.lead_up - self.flat.overrun).max(0);
                let lead = (refused[first.lock] - other.tolerance - declared).max(0);
                if lead + first.lead_up > earlier.time {
                    cause = Cause::Claims { task };
                }
                (earlier.time, earlier.lead) = (earlier.time + lead + first.lead_up, lead);
            }
            // These are placed under a lock, so even a later job's can have an earlier deadline.
            let time = claims.flatten().map(|request| request.lead_up).sum();
            waits.extend([
                (cause, earlier),
                (Cause::Claims { task }, Stream { task, time, lead: 0, due_within: None }),
            ]);
        }
        waits.retain(|(_, stream)| stream.time > 0);
        waits
    }

    /// What can run ahead of the job, in groups that each take one processor at a time: each earlier
    /// task, and the holders of each lock that can pass on an earlier deadline.
    fn rivals(&self, back: i128) -> Vec<Vec<Stream>> {
        let due_within = Some(back + self.own().0.deadline);
        let mut lends = vec![false; self.flat.locks];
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
        let Some(first) = user.requests.first().filter(|_| user.announces) else { return Ok(None) };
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

//! From a timeline's slices and marks to moments, and to facts about the whole trace.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use super::follow::{Follower, MAX_FOLLOWED};
use super::moment::{At, Chain, Hold, Kind, Moment, Name, Release, What, between};
use super::order::{Order, Place};
use super::read::Event;
use super::series::Findings;

/// The timeline's sections.
const WORKERS: u64 = 1;
const LOCKS: u64 = 2;

#[derive(Default)]
pub struct Facts {
    /// It is from a release that wrote nothing for profiles.
    pub is_old: bool,
    /// Each runtime's count.
    pub workers: BTreeSet<usize>,
    /// What their polls were measured by.
    pub clocks: BTreeSet<String>,
    /// How many workers the threads' names show.
    pub named_workers: usize,
    pub first: Option<At>,
    pub last: At,
    pub dropped: u64,
    pub misses: usize,
    /// Holds that a lock's patience let through.
    pub forced: usize,
}

#[derive(Default)]
pub struct Decoder {
    facts: Facts,
    /// The title of each track of locks.
    titles: BTreeMap<u64, String>,
    order: Order,
    follower: Follower,
    /// The latest `seq` so far.
    seq: u64,
    /// In old traces, the name of each task that has one.
    names: BTreeMap<u64, Name>,
    /// The oldest give a release's deadline in the next event.
    undated: Option<Event>,
}

fn nanos(micros: f64) -> At {
    (micros * 1000.0).round() as At
}

/// The timeline calls a task without a name by its id.
fn name_in(label: &str) -> Option<Name> {
    let is_id: bool = label.strip_prefix("task ").is_some_and(|id| id.parse::<u64>().is_ok());
    (!is_id && !label.is_empty()).then(|| label.into())
}

impl Decoder {
    pub fn add(&mut self, event: Event) {
        match (event.ph, &*event.name) {
            ('M', _) => self.metadata(event),
            ('X', _) => self.slice(event),
            ('i', "dropped") => {
                self.facts.dropped = self.facts.dropped.saturating_add(event.args.events);
                self.end_stretch();
            }
            ('i', "release") if event.args.deadline_us.is_none() => self.undated = Some(event),
            ('i', "deadline") => {
                if let Some(mut release) = self.undated.take() {
                    release.args.deadline_us = Some(event.ts);
                    self.mark(release);
                }
            }
            ('i', _) => self.mark(event),
            _ => {}
        }
    }

    pub fn finish(mut self) -> (Facts, Findings) {
        self.end_stretch();
        (self.facts, self.follower.findings)
    }

    fn metadata(&mut self, Event { name, pid, tid, args, .. }: Event) {
        if let Some(workers) = args.workers {
            self.facts.workers.insert(workers);
            self.facts.clocks.insert(args.clock);
        } else if name == "thread_name" && pid == LOCKS {
            self.titles.insert(tid, args.name);
        } else if name == "thread_name" && pid == WORKERS {
            // As in "worker 1 (presync-w1)". Standby threads have other names.
            let number: Option<u16> = args
                .name
                .rsplit_once("-w")
                .and_then(|(_, rest)| rest.strip_suffix(')')?.parse().ok());
            let count: usize = number.map_or(0, |number| usize::from(number) + 1);
            self.facts.named_workers = self.facts.named_workers.max(count);
        }
    }

    fn mark(&mut self, event: Event) {
        let (at, args) = (nanos(event.ts), &event.args);
        self.reach(at, at, args.seq);
        let deadline: Option<At> = args.deadline_us.map(nanos);
        self.facts.misses += usize::from(event.name == "miss");
        self.facts.forced += usize::from(event.name == "patience");
        let what: What = match (&*event.name, deadline) {
            ("release", Some(deadline)) => What::Release(Release {
                kind: match &*args.recurs {
                    "periodic" => Kind::Periodic,
                    "event_driven" => Kind::EventDriven,
                    _ => Kind::Plain,
                },
                at: args.release_ns.unwrap_or(at),
                deadline,
                gap: args.period_ns.or(args.least_gap_ns).map(Duration::from_nanos),
            }),
            ("finish", _) => What::Finish { whole: args.outcome == "finished" },
            ("claim", due) => {
                What::Claim { lock: (*args.lock).into(), horizon: args.horizon_ns, due }
            }
            ("join", _) => What::Join(args.joined.as_deref().map(Name::from)),
            _ => return,
        };
        // A release is drawn when it was due, and a late job's comes after what is already written.
        let at: At = self.facts.last;
        let name: Option<Name> = args.task.as_str().and_then(name_in);
        let task: u64 = match args.task.as_str().and_then(|label| label.strip_prefix("task ")) {
            Some(id) if self.facts.is_old => id.parse().unwrap_or_default(),
            _ => args.id,
        };
        let moment = Moment { at, task, name, cpu: args.cpu_ns.map(Duration::from_nanos), what };
        self.push(args.seq.map_or((at, 1), |seq| (seq as i64, 0)), moment);
    }

    fn slice(&mut self, event: Event) {
        let args = &event.args;
        let (from, task) = (nanos(event.ts), args.task.as_u64().unwrap_or_default());
        let to: At = from.saturating_add(nanos(event.dur));
        self.reach(from, to, args.end_seq.or(args.seq));
        let Some((begin, end)) = self.ends_of(&event, between(from, to)) else { return };
        let name: Option<Name> =
            if event.flow_in || event.flow_out { None } else { name_in(&event.name) };
        if let Some(name) = name.clone().filter(|_| self.facts.is_old) {
            if self.names.len() >= MAX_FOLLOWED {
                self.names.pop_first();
            }
            self.names.insert(task, name);
        }
        let (first, last): (Place, Place) = match args.seq {
            Some(seq) => ((seq as i64, 0), (args.end_seq.unwrap_or(self.seq) as i64, 0)),
            // At one instant, what ends comes before a release, and what begins after it.
            None => ((from, 2), (to, if to > from { 0 } else { 2 })),
        };
        let [cpu, end_cpu] = [args.cpu_ns, args.end_cpu_ns].map(|it| it.map(Duration::from_nanos));
        self.push(first, Moment { at: from, task, name: name.clone(), cpu, what: begin });
        if let Some(what) = end {
            self.push(last, Moment { at: to, task, name, cpu: end_cpu, what });
        }
    }

    /// What happens as a slice begins, and as it ends.
    fn ends_of(&self, event: &Event, lasted: Duration) -> Option<(What, Option<What>)> {
        let args = &event.args;
        if event.flow_out {
            let topic: Name = event.name.strip_prefix("publish ")?.into();
            return Some((What::Publish { topic, origin: args.origin_ns? }, None));
        } else if event.flow_in {
            // A message that lends no deadline is background work.
            let deadline: At = nanos(args.deadline_us?);
            let chain =
                args.chain.as_deref().zip(args.chain_deadline_ns).map(|(name, deadline)| Chain {
                    name: name.into(),
                    deadline: Duration::from_nanos(deadline),
                });
            let whole: bool = args.end_seq.is_some() || self.facts.is_old;
            let receive = What::Receive { topic: (*event.name).into(), deadline, chain };
            return Some((receive, Some(What::Finish { whole })));
        } else if event.pid == WORKERS {
            return Some((What::Poll { woken: args.woken_ns }, Some(What::Polled)));
        }
        let (lock, role) =
            args.track.as_ref().or(self.titles.get(&event.tid))?.rsplit_once(": ")?;
        if role.starts_with("waiter") {
            return Some((What::Wait, Some(What::Waited)));
        }
        let [declared, tolerance] =
            [args.declared_ns, args.tolerance_ns].map(|it| it.map(Duration::from_nanos));
        let (lock, late) = (Name::from(lock), args.seq.is_some() && args.seq == args.end_seq);
        let unlock =
            What::Unlock { lock: lock.clone(), hold: Hold { lasted, declared, tolerance } };
        Some((What::Grant { lock, late }, Some(unlock)))
    }

    fn reach(&mut self, from: At, to: At, seq: Option<u64>) {
        let facts: &mut Facts = &mut self.facts;
        facts.first = Some(facts.first.map_or(from, |first| first.min(from)));
        (facts.last, facts.is_old) = (facts.last.max(to), seq.is_none());
        self.seq = self.seq.max(seq.unwrap_or_default());
    }

    fn push(&mut self, place: Place, moment: Moment) {
        if let Some(earliest) = self.order.add(place, moment) {
            self.pass_on(earliest);
        }
    }

    fn pass_on(&mut self, mut moment: Moment) {
        self.follower.is_old = self.facts.is_old;
        // An old release names its task and gives no id, so the name must stand for the task.
        if self.facts.is_old {
            moment.name = moment.name.or_else(|| self.names.get(&moment.task).cloned());
            if let Some(name) = &moment.name {
                let mut hasher = DefaultHasher::new();
                name.hash(&mut hasher);
                moment.task = hasher.finish();
            }
        }
        self.follower.add(moment);
    }

    /// At a gap or the end, from which no task can be followed on.
    fn end_stretch(&mut self) {
        while let Some(moment) = self.order.take() {
            self.pass_on(moment);
        }
        self.follower.forget_all();
    }
}

//! Everything that is true in one run, and the loop that takes it from one event to the next.

use std::collections::VecDeque;
use std::time::Duration;

use presync_sync::__host::Time;

use super::invariants::Faults;
use super::queue::{Queue, Task};
use super::workload::Random;
use crate::scheduler::Config;
use crate::scheduler::policy::{Caller, Event, Kind, Pace, Policy, Poll, ThreadId, Wanted};

/// How often the runs have come to each state that the invariants are about.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reached {
    pub preemptions: u64,
    pub moves: u64,
    pub pauses: u64,
    pub resumed: u64,
    /// Pauses that ran to their limit.
    pub expired: u64,
    /// Events at which a poll had slept for so long that it must have lost its worker.
    pub blocked: u64,
    pub hand_offs: u64,
    pub pulls: u64,
    pub bursts: u64,
    pub io_polls: u64,
    pub extras: u64,
    pub idle: u64,
}

/// A part of a poll, or of a guest's work.
#[derive(Clone, Copy, Debug)]
pub(super) enum Step {
    Work(Duration),
    Sleep(Duration),
    Wake,
    Checkpoint,
    /// It enters `block_in_place`.
    Block,
    Return,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Doing {
    Gone,
    Parked,
    Spinning,
    /// It has been woken or called, and has yet to answer.
    Waking,
    Working,
    Sleeping,
    /// It waits at the end of `block_in_place`.
    Held,
}

#[derive(Debug)]
pub(super) struct Thread {
    pub kind: Kind,
    pub doing: Doing,
    /// When it stops doing that, unless that is work.
    pub until: Time,
    pub steps: VecDeque<Step>,
    /// The processor time that its step still needs.
    pub left: Duration,
    pub task: Option<Task>,
    /// When its poll first went to sleep, and when it last did.
    pub slept: Option<(Time, Time)>,

    // What the kernel knows.
    pub core: usize,
    pub used: Duration,
    /// It gets one part in this many of a core, or none if that is zero.
    pub sharers: u32,
    pub paused_until: Option<Time>,
    /// Another program has its core.
    pub robbed_until: Option<Time>,

    // Its slot.
    pub poll: Poll,
    pub location: Option<(usize, Time)>,
    pub wanted: Wanted,

    // Its poller.
    pub home: usize,
    pub pace: Pace,
    pub handed: Option<Task>,
    pub woken: u32,
    pub aside: bool,
    /// When it last answered a call, or went idle.
    pub since: Time,
}

impl Thread {
    pub(super) fn is_running(&self) -> bool {
        self.doing == Doing::Working && self.paused_until.is_none()
    }

    /// Whether it is in a poll of the pool's, and has not given up its worker.
    pub(super) fn is_polling(&self) -> bool {
        self.task.is_some() && !self.aside && self.kind != Kind::Guest
    }
}

pub(super) struct World {
    pub config: Config,
    pub cores: usize,
    pub now: Time,
    pub random: Random,
    pub policy: Policy,
    pub queues: Vec<Queue>,
    pub threads: Vec<Thread>,
    /// When the monitor next wakes.
    pub alarm: Time,
    pub tasks_made: u64,
    pub last_socket_event: Time,
    pub allocations: u64,
    pub faults: Faults,
    pub reached: Reached,
}

impl World {
    pub(super) fn new(config: Config, cores: usize, seed: u64, reached: Reached) -> Self {
        let now = Time::from_nanos(0);
        let mut world = Self {
            config,
            cores,
            now,
            random: Random::new(seed << 16 | (cores << 8 | config.workers) as u64),
            policy: Policy::new(config, now),
            queues: (0..config.workers).map(|_| Queue::new()).collect(),
            threads: Vec::new(),
            alarm: Time::NEVER,
            tasks_made: 0,
            last_socket_event: Time::DAWN,
            allocations: 0,
            faults: Faults::default(),
            reached,
        };
        world.policy.set_cores(&(0..cores).collect());
        (0..config.threads()).for_each(|id| _ = world.join(Kind::Permanent, Some(id)));
        for kind in [Kind::Io, Kind::Io, Kind::Guest, Kind::Guest, Kind::Guest] {
            world.join(kind, None);
        }
        world.decide(Caller::default(), 0);
        world
    }

    pub(super) fn join(&mut self, kind: Kind, number: Option<ThreadId>) -> ThreadId {
        let id =
            self.policy.join(self.now, if kind == Kind::Io { Kind::Guest } else { kind }, number);
        let thread = Thread {
            kind,
            doing: Doing::Parked,
            until: Time::NEVER,
            steps: VecDeque::new(),
            left: Duration::ZERO,
            task: None,
            slept: None,
            core: self.random.below(self.cores),
            used: Duration::ZERO,
            sharers: 0,
            paused_until: None,
            robbed_until: None,
            poll: Poll::new(Time::DAWN, Time::NEVER, false),
            location: None,
            wanted: Wanted::default(),
            home: id % self.config.workers,
            pace: Pace::FRESH,
            handed: None,
            woken: 0,
            aside: false,
            since: self.now,
        };
        if id == self.threads.len() {
            self.threads.push(thread)
        } else {
            self.threads[id] = thread
        }
        if kind == Kind::Io {
            self.handle(Event::Idle(id));
        }
        id
    }

    /// Disturbs the runtime for a while, and then lets it run dry.
    pub(super) fn run(mut self) -> Reached {
        let (mut left, mut disturbance) = (self.disturbances(), self.now);
        loop {
            let (at, thread) = self.next_thread_event();
            let next = at.min(self.alarm).min(disturbance);
            if next.is_never() {
                break;
            }
            self.pass_time(next);
            // What was wrong after the last event has stayed so until now.
            self.check_lags();
            if next == at {
                self.advance(thread);
            } else if next == self.alarm {
                self.look();
            } else {
                self.disturb();
                left -= 1;
                disturbance = if left == 0 { Time::NEVER } else { self.now + self.gap(left) };
            }
            self.check();
        }
        self.check_end();
        self.reached.preemptions += self.policy.preemptions();
        self.reached
    }
}

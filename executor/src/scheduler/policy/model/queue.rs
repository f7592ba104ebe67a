//! A worker's fake queue, which follows `queues/run_queue.rs`.

use std::collections::BTreeMap;

use presync_sync::__host::Time;

use crate::scheduler::constants::MOST_PULLED;
use crate::scheduler::policy::{History, Queued, Rank, Waiting};

#[derive(Clone, Copy, Debug)]
pub(super) struct Task {
    pub number: u64,
    pub deadline: Time,
    pub history: History,
    /// What its polls are really like, whatever its history says.
    pub long: bool,
}

#[derive(Debug)]
pub(super) struct Queue {
    pub tasks: BTreeMap<(Rank, u64), Task>,
    pub waiting: Option<Waiting>,
    pub long_poll: Time,
    last_turn: Time,
}

impl Queue {
    pub(super) fn new() -> Self {
        Self { tasks: BTreeMap::new(), waiting: None, long_poll: Time::DAWN, last_turn: Time::DAWN }
    }

    pub(super) fn peek(&self) -> Option<(Rank, History)> {
        self.tasks.first_key_value().map(|(key, task)| (key.0, task.history))
    }

    pub(super) fn push(&mut self, task: Task, now: Time) -> Queued {
        self.last_turn = now.max(Time::from_nanos(self.last_turn.nanos() + 1));
        let is_first = self.insert(task, self.last_turn) == self.peek().expect("it is queued").0;
        Queued { deadline: task.deadline, is_first, is_alone: self.tasks.len() == 1 }
    }

    pub(super) fn insert(&mut self, task: Task, turn: Time) -> Rank {
        let rank = Rank { deadline: task.deadline, turn };
        self.tasks.insert((rank, task.number), task);
        self.summarise();
        rank
    }

    pub(super) fn remove(&mut self, position: usize) -> Option<(Task, Time)> {
        let key = *self.tasks.keys().nth(position)?;
        let task = self.tasks.remove(&key)?;
        self.summarise();
        Some((task, key.0.turn))
    }

    pub(super) fn give(&mut self, bar: Rank) -> Vec<(Task, Time)> {
        let most = self.tasks.len().div_ceil(2).min(MOST_PULLED);
        let next = || self.waiting.filter(|it| it.first < bar).and_then(|_| self.remove(0));
        std::iter::from_fn(next).take(most).collect()
    }

    fn summarise(&mut self) {
        self.waiting = self.peek().map(|(first, _)| Waiting { first, tasks: self.tasks.len() });
    }
}

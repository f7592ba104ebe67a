//! What the seed decides: the tasks, what their polls do, and what happens to the runtime.

use std::collections::VecDeque;
use std::time::Duration;

use presync_sync::__host::Time;

use super::queue::Task;
use super::world::{Doing, Step, Thread, World};
use crate::scheduler::constants::{BRIEF, BURST, LONGEST_PAUSE, STUCK_AFTER, WARY_FOR};
use crate::scheduler::policy::{Caller, Event, History, Kind, News, Poll, ThreadId, Waker};

/// SplitMix64.
pub(super) struct Random(u64);

impl Random {
    pub(super) fn new(seed: u64) -> Self {
        Self(seed)
    }

    pub(super) fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let bits = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((bits ^ (bits >> 31)) % limit as u64) as usize
    }

    pub(super) fn one_in(&mut self, cases: usize) -> bool {
        self.below(cases) == 0
    }

    pub(super) fn micros(&mut self, least: usize, most: usize) -> Duration {
        Duration::from_nanos((1000 * least + self.below(1000 * (most - least))) as u64)
    }
}

impl World {
    pub(super) fn disturbances(&self) -> usize {
        300 + 3 * self.config.workers
    }

    /// The time to the next disturbance. Spells of overload alternate with quiet ones.
    pub(super) fn gap(&mut self, left: usize) -> Duration {
        let overload = left / (25 + 4 * self.config.workers) % 2 == 1;
        // A policy that has been surprised looks more often for a while, which could hide a fault.
        if !overload && self.random.one_in(10 + self.config.workers) {
            return 2 * WARY_FOR;
        }
        self.random.micros(0, if overload { 800 } else { 8000 }) / self.config.workers as u32
    }

    fn deadline(&mut self) -> Time {
        match self.random.below(8) {
            0..3 => Time::NEVER,
            // Equal deadlines.
            3 => Time::from_nanos((self.now.nanos() | ((1 << 23) - 1)) + 1),
            _ => self.now + self.random.micros(100, 30_000),
        }
    }

    pub(super) fn new_task(&mut self, brief: bool) -> Task {
        let long = !brief && self.random.one_in(2);
        let history = match self.random.below(10) {
            0 => History::default(),
            // So a few that are long come as a surprise.
            1 => History::default().after(BRIEF),
            _ => History::default().after(if long { 2 * BRIEF } else { BRIEF }),
        };
        self.tasks_made += 1;
        Task { number: self.tasks_made, deadline: self.deadline(), history, long }
    }

    /// A poll wakes less than one task on average, so that each run ends.
    pub(super) fn script(&mut self, task: Task) -> VecDeque<Step> {
        use Step::{Block, Checkpoint, Return, Sleep, Wake, Work};
        let random = &mut self.random;
        let wakes = [0, 0, 0, 0, 0, 0, 1, 1, 2][random.below(9)];
        let mut steps = VecDeque::from(vec![Wake; wakes]);
        let (work, sleep) = (Work(random.micros(100, 3000)), Sleep(random.micros(500, 14_000)));
        match random.below(100) {
            _ if !task.long => steps.push_back(Work(random.micros(1, 60))),
            0..8 => steps.extend([work, sleep, work]),
            8..14 => steps.extend([Block, sleep, Return, work]),
            14..17 => steps.extend([Block, work, Wake, Return]),
            17..21 => steps.extend([Sleep(random.micros(50, 600)), Work(BRIEF * 3)].repeat(5)),
            21..29 => steps.extend([work, Checkpoint].repeat(3)),
            29..36 => steps.push_back(Work(LONGEST_PAUSE + random.micros(0, 10_000))),
            36 => steps.extend([Wake].repeat(BURST as usize + 4).into_iter().chain([work])),
            // Without preemption, only so long a sleep costs a poll its worker.
            37 if self.cores <= 2 && self.config.standbys == 0 => {
                steps.push_back(Sleep(STUCK_AFTER + STUCK_AFTER / 10));
            }
            38..50 => steps.extend([work, Wake, work]),
            _ => steps.push_back(work),
        }
        steps
    }

    fn any_thread(&mut self, which: impl Fn(&Thread) -> bool) -> Option<ThreadId> {
        let ids = Vec::from_iter((0..self.threads.len()).filter(|&id| which(&self.threads[id])));
        ids.get(self.random.below(ids.len().max(1))).copied()
    }

    pub(super) fn disturb(&mut self) {
        let core = self.random.below(self.cores);
        match self.random.below(20) {
            0..5 => {
                let (_, news) = self.push();
                self.announce(news, Caller::default(), core);
            }
            5..9 => self.fire_timers(core),
            9..12 => {
                if let Some(id) =
                    self.any_thread(|it| it.kind == Kind::Io && it.doing == Doing::Parked)
                {
                    let (task, news) = self.push();
                    self.offer(id, task, news);
                }
            }
            12..14 => self.change_queued_deadline(core),
            14..16 => self.change_running_deadline(core),
            16 => self.start_guest(),
            17 => {
                if let Some(id) = self.any_thread(Thread::is_running) {
                    self.threads[id].robbed_until = Some(self.now + self.random.micros(20, 3000));
                }
            }
            _ => {
                if let Some(id) = self.any_thread(Thread::is_running) {
                    self.threads[id].core = core;
                }
            }
        }
    }

    fn push(&mut self) -> (Task, News) {
        let (task, worker) = (self.new_task(false), self.random.below(self.config.workers));
        (task, self.queues[worker].push(task, self.now).news(Waker::Other, self.policy.signs()))
    }

    fn fire_timers(&mut self, core: usize) {
        let volunteer = self.any_thread(|it| it.wanted.timers && it.doing == Doing::Parked);
        let mut news = self.push().1;
        while self.random.one_in(3) {
            self.push();
            news = News::Change;
        }
        let caller = Caller { volunteer, urgent: true, dense: false };
        let Some(id) = volunteer else { return self.announce(news, caller, core) };
        self.threads[id].doing = Doing::Waking;
        self.locate(id);
        self.announce(news, caller, self.threads[id].core);
        self.await_call(id);
    }

    fn change_queued_deadline(&mut self, core: usize) {
        let (worker, position) = (self.random.below(self.config.workers), self.random.below(3));
        let Some((task, _)) = self.queues[worker].remove(position) else { return };
        let task = Task { deadline: self.deadline(), ..task };
        let by = self.any_thread(|it| it.is_running() && it.is_polling());
        let by = by.filter(|_| self.random.one_in(2));
        let waker = by.map_or(Waker::Other, |id| self.waker(id));
        let news = self.queues[worker].push(task, self.now).news(waker, self.policy.signs());
        self.announce(news, Caller::default(), by.map_or(core, |id| self.threads[id].core));
    }

    fn change_running_deadline(&mut self, core: usize) {
        let Some(id) = self.any_thread(|thread| thread.task.is_some()) else { return };
        let poll = Poll { deadline: self.deadline(), ..self.threads[id].poll };
        self.threads[id].task.as_mut().expect("it polls").deadline = poll.deadline;
        self.show(id, poll);
        let news = match self.config.is_real_time() {
            true => News::Change,
            false => News::of_new_deadline(poll, self.policy.signs()),
        };
        self.announce(news, Caller::default(), core);
    }

    /// A call of `spawn_blocking`, or work that a registered thread begins without a word.
    fn start_guest(&mut self) {
        let guest = self.any_thread(|it| it.kind == Kind::Guest && it.doing == Doing::Parked);
        let Some(id) = guest.filter(|_| self.config.moves()) else { return };
        let (work, sleep) = (self.random.micros(100, 8000), self.random.micros(50, 4000));
        self.place(id, None);
        self.work(id, work);
        self.threads[id].steps = [Step::Sleep(sleep), Step::Work(work)].into();
        self.threads[id].slept = None;
        self.threads[id].poll = Poll::background(self.now);
        if self.random.one_in(2) {
            let task = self.new_task(false);
            self.threads[id].task = Some(task);
            self.show(id, Poll::new(self.now, task.deadline, false));
            self.report(id, Event::CallBegan, Caller::default());
        }
    }
}

//! What the fake threads do, which follows `threads/`.

use std::time::Duration;

use presync_sync::__host::Time;

use super::queue::Task;
use super::world::{Doing, Step, World};
use crate::scheduler::constants::{BRIEF, BURST, LONGEST_RETURN, ORDER_LAG};
use crate::scheduler::policy::{Caller, Event, Kind, News, Poll, Rank, Survey, ThreadId, Waker};

impl World {
    /// The thread has come to the end of whatever it was doing.
    pub(super) fn advance(&mut self, id: ThreadId) {
        let thread = &mut self.threads[id];
        if thread.paused_until.take().is_some() {
            return self.reached.expired += 1;
        } else if thread.robbed_until.take().is_some() {
            return;
        }
        thread.until = Time::NEVER;
        match thread.doing {
            Doing::Parked | Doing::Spinning | Doing::Waking => self.await_call(id),
            Doing::Working => self.step(id),
            Doing::Sleeping => {
                if self.random.one_in(3) {
                    self.place(id, None);
                }
                self.step(id);
            }
            Doing::Held => {
                self.work(id, Duration::ZERO);
                self.report(id, Event::Returned, Caller::default());
            }
            Doing::Gone => unreachable!("it has no events"),
        }
    }

    pub(super) fn await_call(&mut self, id: ThreadId) {
        while self.threads[id].wanted.call.is_some() {
            if self.answer(id) {
                return;
            }
            self.check_in(id);
        }
        let (thread, config) = (&mut self.threads[id], &self.config);
        let end =
            if thread.kind == Kind::Extra { thread.since + config.keep_alive } else { Time::NEVER };
        (thread.doing, thread.until) = match thread.since + config.spin {
            _ if end <= self.now => (Doing::Gone, Time::NEVER),
            until if thread.wanted.spin && self.now < until => (Doing::Spinning, until),
            _ => (Doing::Parked, end),
        };
        if thread.doing == Doing::Gone {
            thread.location = None;
            self.handle(Event::Left(id));
            self.decide(Caller::default(), self.threads[id].core);
        }
    }

    fn check_in(&mut self, id: ThreadId) {
        (self.threads[id].doing, self.threads[id].since) = (Doing::Waking, self.now);
        self.report(id, Event::Idle, Caller::volunteer(id));
    }

    fn answer(&mut self, id: ThreadId) -> bool {
        let thread = &mut self.threads[id];
        thread.home = thread.wanted.call.expect("it is called").worker;
        (thread.pace, thread.since) = (thread.pace.resumed(self.now), self.now);
        let from = thread.wanted.check_in_from;
        let started = self.take(id, from).is_some();
        if started {
            self.check_start(id);
            self.report(id, Event::Started, Caller::default());
        }
        started
    }

    /// Begins the next poll, unless that is due at `from` or later. Says whether it has scanned.
    fn take(&mut self, id: ThreadId, from: Option<Time>) -> Option<bool> {
        let (home, kind) = (self.threads[id].home, self.threads[id].kind);
        let next = self.queues[home].peek();
        let scans = self.threads[id].pace.must_scan(next, self.now);
        if scans {
            self.scan(id, next.map(|next| next.0));
        }
        let (rank, past) = self.queues[home].peek()?;
        if from.is_some_and(|from| rank.deadline >= from) || (kind == Kind::Io && !past.is_brief())
        {
            return None;
        }
        let (task, _) = self.queues[home].remove(0)?;
        self.show(
            id,
            Poll::new(self.now, rank.deadline, self.threads[id].pace.expects_brief(past)),
        );
        let steps = self.script(task);
        let thread = &mut self.threads[id];
        (thread.task, thread.steps, thread.woken, thread.slept) = (Some(task), steps, 0, None);
        self.reached.io_polls += u64::from(kind == Kind::Io);
        self.work(id, Duration::from_micros(1));
        Some(scans)
    }

    pub(super) fn show(&mut self, id: ThreadId, poll: Poll) {
        let thread = &mut self.threads[id];
        thread.poll = poll;
        if thread.kind != Kind::Guest {
            let brief = poll.expected_brief || poll.in_burst;
            self.queues[thread.home].long_poll = if brief { Time::DAWN } else { poll.deadline };
        }
    }

    fn first_elsewhere(&self, home: usize) -> Option<(Rank, usize)> {
        let others = self.queues.iter().enumerate().filter(|(worker, _)| *worker != home);
        others.filter_map(|(worker, queue)| Some((queue.waiting?.first, worker))).min()
    }

    fn scan(&mut self, id: ThreadId, next: Option<Rank>) {
        let (home, bar) = (self.threads[id].home, self.threads[id].pace.bar(next));
        if let Some((_, worker)) = self.first_elsewhere(home) {
            for (task, turn) in self.queues[worker].give(bar) {
                self.queues[home].insert(task, turn);
                self.reached.pulls += 1;
            }
        }
        let left = self.first_elsewhere(home).map(|first| first.0);
        self.threads[id].pace.scanned(bar, left, self.now);
        self.locate(id);
    }

    fn survey(&self, home: usize) -> Survey {
        let others = self.queues.iter().enumerate().filter(|(worker, _)| *worker != home);
        Survey {
            first: self.queues.iter().filter_map(|queue| Some(queue.waiting?.first)).min(),
            latest_long_poll: others.map(|(_, queue)| queue.long_poll).max().unwrap_or(Time::DAWN),
        }
    }

    pub(super) fn work(&mut self, id: ThreadId, time: Duration) {
        let thread = &mut self.threads[id];
        (thread.doing, thread.left, thread.until) = (Doing::Working, time, Time::NEVER);
    }

    fn step(&mut self, id: ThreadId) {
        self.work(id, Duration::ZERO);
        let thread = &mut self.threads[id];
        match thread.steps.pop_front() {
            Some(Step::Work(time)) => thread.left = time,
            Some(Step::Sleep(time)) => {
                (thread.doing, thread.until) = (Doing::Sleeping, self.now + time);
                thread.slept = Some((thread.slept.map_or(self.now, |it| it.0), self.now));
            }
            Some(Step::Wake) => self.schedule(id),
            Some(Step::Checkpoint) => {
                if self.steps_aside(id) {
                    self.end_poll(id, true);
                }
            }
            Some(Step::Block) => {
                thread.aside = true;
                let home = thread.home;
                for other in 0..self.threads.len() {
                    if self.threads[other].home == home {
                        self.collect(other);
                    }
                }
                self.report(id, Event::Blocking, Caller::default());
            }
            Some(Step::Return) => {
                thread.aside = false;
                self.report(id, Event::Returning, Caller::volunteer(id));
                let thread = &mut self.threads[id];
                if thread.wanted.held {
                    (thread.doing, thread.until) = (Doing::Held, self.now + LONGEST_RETURN);
                }
            }
            None if thread.kind == Kind::Guest => {
                thread.doing = Doing::Parked;
                if thread.task.take().is_some() {
                    self.report(id, Event::CallEnded, Caller::default());
                }
            }
            None if thread.task.is_none() => {
                thread.doing = Doing::Parked;
                self.report(id, Event::Idle, Caller::default());
            }
            None => {
                let again = self.random.one_in(6);
                self.end_poll(id, again);
            }
        }
    }

    pub(super) fn steps_aside(&self, id: ThreadId) -> bool {
        let thread = &self.threads[id];
        let first = self.queues[thread.home].waiting.map(|waiting| waiting.first.deadline);
        let mut rivals = first.into_iter().chain(thread.handed.map(|task| task.deadline));
        thread.wanted.outranked || rivals.any(|deadline| deadline < thread.poll.deadline)
    }

    fn end_poll(&mut self, id: ThreadId, again: bool) {
        let (thread, now) = (&mut self.threads[id], self.now);
        let (task, home) = (thread.task.take().expect("it polls"), thread.home);
        let queue = &mut self.queues[home];
        thread.pace = thread.pace.polled(thread.poll, task.history, now);
        queue.long_poll = Time::DAWN;
        let history = task.history.after(now.since(thread.poll.began));
        let again = again.then_some(Task { history, ..task });
        thread.handed.take().into_iter().chain(again).for_each(|task| _ = queue.push(task, now));

        let (is_io, from) = (thread.kind == Kind::Io, thread.wanted.check_in_from);
        let goes_on = !is_io || now < thread.since + ORDER_LAG;
        match goes_on.then(|| self.take(id, from)).flatten() {
            Some(true) => {
                let news = self.survey(home).news(self.threads[id].poll, self.policy.signs());
                self.announce(news, Caller::default(), self.threads[id].core);
            }
            Some(false) => {}
            None if is_io => self.return_to_tokio(id),
            None => {
                self.check_in(id);
                self.await_call(id);
            }
        }
    }

    /// Queues the task that a thread has handed off.
    pub(super) fn collect(&mut self, id: ThreadId) {
        let thread = &mut self.threads[id];
        if let Some(task) = thread.handed.take() {
            self.queues[thread.home].push(task, thread.poll.began);
        }
    }

    pub(super) fn waker(&self, id: ThreadId) -> Waker {
        let thread = &self.threads[id];
        match thread.aside {
            false if thread.poll.expected_brief => Waker::Brief,
            false if thread.woken > BURST => Waker::Burst,
            _ => Waker::Other,
        }
    }

    fn schedule(&mut self, id: ThreadId) {
        self.threads[id].woken += 1;
        let in_burst = self.threads[id].woken + self.threads[id].steps.len() as u32 > BURST;
        let (task, waker, signs) = (self.new_task(in_burst), self.waker(id), self.policy.signs());
        let thread = &mut self.threads[id];
        let (home, poll, core) = (thread.home, thread.poll, thread.core);
        if waker.hands_off(signs, thread.woken, || self.queues[home].waiting.is_none()) {
            thread.handed = Some(task);
            return self.reached.hand_offs += 1;
        }
        let now = if waker == Waker::Brief { poll.began } else { self.now };
        if waker == Waker::Burst && !poll.in_burst {
            self.show(id, Poll { in_burst: true, ..poll });
            self.reached.bursts += 1;
        }
        self.collect(id);
        let news = self.queues[home].push(task, now).news(waker, signs);
        self.announce(news, Caller::default(), core);
    }

    /// A socket has woken a task on an IO thread.
    pub(super) fn offer(&mut self, id: ThreadId, task: Task, news: News) {
        self.place(id, None);
        self.threads[id].doing = Doing::Waking;
        if task.history.is_brief() {
            let last = std::mem::replace(&mut self.last_socket_event, self.now);
            let dense = self.now.since(last) < BRIEF;
            if dense || news != News::None {
                self.report(id, Event::Idle, Caller { dense, ..Caller::volunteer(id) });
            }
        } else {
            self.announce(news, Caller::default(), self.threads[id].core);
        }
        if self.threads[id].wanted.call.is_none() || !self.answer(id) {
            self.return_to_tokio(id);
        }
    }

    fn return_to_tokio(&mut self, id: ThreadId) {
        let library = if self.random.one_in(10) { 3000 } else { 10 };
        let time = self.random.micros(1, library);
        self.threads[id].steps.clear();
        self.work(id, time);
        self.report(id, Event::Foreign, Caller::default());
    }
}

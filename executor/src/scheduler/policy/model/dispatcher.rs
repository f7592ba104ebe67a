//! How the policy is told and obeyed, which follows `dispatcher.rs` and `threads/monitor.rs`.

use std::time::Duration;

use presync_sync::__host::Time;

use super::allocations;
use super::kernel::WAKE_UP;
use super::world::{Doing, World};
use crate::scheduler::constants::BRIEF;
use crate::scheduler::policy::{Caller, Event, Kind, News, Order, ThreadId};

impl World {
    pub(super) fn handle(&mut self, event: Event) {
        self.allocations += allocations::during(|| self.policy.handle(self.now, event));
    }

    pub(super) fn locate(&mut self, id: ThreadId) {
        self.threads[id].location = Some((self.threads[id].core, self.now));
    }

    pub(super) fn report(&mut self, id: ThreadId, event: fn(ThreadId) -> Event, caller: Caller) {
        self.locate(id);
        self.handle(event(id));
        self.decide(caller, self.threads[id].core);
    }

    pub(super) fn announce(&mut self, news: News, caller: Caller, core: usize) {
        match news {
            News::None => return,
            News::Kept => self.handle(Event::Kept),
            News::Change | News::Overdue => {}
        }
        self.decide(Caller { urgent: caller.urgent || news == News::Overdue, ..caller }, core);
    }

    fn observe(&mut self) {
        let Self { policy, queues, threads, now, .. } = self;
        self.allocations += allocations::during(|| {
            for (worker, queue) in queues.iter().enumerate() {
                policy.handle(*now, Event::Queue(worker, queue.waiting));
            }
            for (id, thread) in threads.iter_mut().enumerate() {
                if policy.is_polling(id) {
                    policy.handle(*now, Event::Polling(id, thread.poll));
                }
                if let Some((core, at)) = thread.location {
                    policy.handle(*now, Event::Located(id, core, at));
                }
            }
        });
    }

    /// `core` is where the caller runs.
    pub(super) fn decide(&mut self, caller: Caller, core: usize) {
        self.observe();
        self.allocations += allocations::during(|| self.policy.decide(self.now, caller));
        for (id, thread) in self.threads.iter_mut().enumerate() {
            thread.wanted = self.policy.wanted(id);
            if thread.doing == Doing::Spinning && !thread.wanted.spin {
                thread.until = self.now;
            }
        }
        self.follow_orders(core);
    }

    fn follow_orders(&mut self, core: usize) {
        let can = |order: &Order| order.core().is_none_or(|it| it == core);
        while let Some((id, order)) = self.policy.take_order(can) {
            self.check_order(id, order);
            self.carry_out(id, order);
        }
        let at_once = self.policy.orders().next().is_some() || self.policy.needs_thread();
        let at = if at_once { self.now + WAKE_UP } else { Time::NEVER };
        // No look is free, so two are never at one instant.
        self.alarm = self.alarm.min(at).min(self.policy.next_look().max(self.now + WAKE_UP / 4));
    }

    pub(super) fn look(&mut self) {
        let sent_to = self.policy.orders().find_map(Order::core);
        let core = sent_to.or_else(|| self.policy.monitor_cores()?.iter().next());
        let core = core.unwrap_or_else(|| self.random.below(self.cores));
        self.follow_orders(core);
        for id in 0..self.threads.len() {
            if self.threads[id].handed.is_some() && self.threads[id].poll.began + BRIEF < self.now {
                self.collect(id);
            }
        }
        self.observe();
        self.time_jobs(Event::Timed);
        let chosen = self.policy.choose_sights(self.now);
        for &id in &chosen {
            self.sight(id).into_iter().for_each(|it| self.handle(Event::Sighted(id, it, self.now)));
        }
        self.handle(Event::Looked);
        self.policy.take_relief();
        self.policy.take_stall(self.now);
        self.alarm = Time::NEVER;
        self.decide(Caller::default(), core);
        if !chosen.is_empty() {
            self.time_jobs(Event::Retimed);
        }
        if self.policy.needs_thread() {
            self.handle(Event::Starting);
            let id = self.join(Kind::Extra, None);
            self.threads[id].until = self.now + self.config.keep_alive;
            self.reached.extras += 1;
            self.decide(Caller::default(), self.threads[id].core);
        }
    }

    fn time_jobs(&mut self, event: fn(ThreadId, Duration, Time) -> Event) {
        for id in self.policy.choose_timings() {
            self.handle(event(id, self.threads[id].used, self.now));
        }
    }
}

//! How a thread learns the length of a task's polls, and what it expects of the next.

use std::time::Duration;

use presync_sync::__host::Job;

use super::Worker;
use crate::scheduler::now;
use crate::scheduler::policy::History;

impl Worker {
    /// The history by which to judge this task's next poll.
    #[inline]
    pub(in crate::scheduler) fn expected(&self, task: &Job) -> History {
        match History::of(task) {
            own if own.is_unknown() => self.pool().sites.if_long(task.site()).unwrap_or(own),
            own => own,
        }
    }

    /// Whether a poll of this task is expected to be brief.
    #[inline]
    pub(super) fn expects_brief(&self, task: &Job) -> bool {
        let history = self.expected(task);
        history.is_brief() || (history.is_unknown() && self.window.get().is_brisk())
    }

    /// Lends out the calling thread's worker, if that is what polls `task`.
    #[inline]
    fn if_polling(task: &Job, note: impl FnOnce(&Self)) {
        Self::with(|worker| {
            worker.filter(|worker| worker.slot().task() == task.number()).map(note)
        });
    }

    /// Called as a poll of `task` returns `Pending`, to learn how long its polls take.
    #[inline]
    pub(crate) fn note_suspended(task: &Job) {
        Self::if_polling(task, |worker| match worker.poll_so_far() {
            Some(poll) => worker.learn(task, poll).save(task),
            None if History::of(task).is_unknown() => History::BRIEF.save(task),
            None => {}
        });
    }

    /// Called once `task` has run its last code.
    #[inline]
    pub(crate) fn note_finished(task: &Job) {
        Self::if_polling(task, |worker| {
            worker.ending.set(true);
            if worker.teaches_site(task) {
                worker.poll_so_far().map(|poll| worker.learn(task, poll));
            }
        });
    }

    /// A job's first poll is its spawn site's to remember.
    #[inline]
    fn teaches_site(&self, task: &Job) -> bool {
        History::of(task).is_unknown() && !self.slot().deadline().is_never()
    }

    /// `None` for an untimed poll, unless the monitor has seen it go on.
    #[inline]
    fn poll_so_far(&self) -> Option<Duration> {
        let overran = || self.slot().has_overrun().then(|| self.slot().stamp());
        self.timed_from.get().or_else(overran).map(|began| now().since(began))
    }

    /// The task's history with one more poll. Its spawn site may learn from that too.
    #[inline(never)]
    fn learn(&self, task: &Job, poll: Duration) -> History {
        // On a shared core, about half of that time was another poll's.
        let shared = !self.expected(task).is_long() && self.pool().signs.crowded.get();
        let add_poll = |old: History| match shared {
            true => old.after(poll / 2),
            false => old.after(poll).with_length(poll, self.slot().was_suspected()),
        };
        if self.teaches_site(task) {
            self.pool().sites.learn(task.site(), add_poll);
        }
        add_poll(History::of(task))
    }
}

#[cfg(all(test, not(presync_loom)))]
mod tests {
    use std::time::Instant;

    use super::*;

    #[test]
    fn a_new_job_is_expected_to_be_long_if_those_from_its_site_were() {
        let runtime =
            crate::Builder::new().worker_threads(1).pause_by_signal(false).build().unwrap();
        let job = || async {
            let began = Instant::now();
            while began.elapsed() < Duration::from_millis(2) {}
            let expected = |job: &Job| Worker::with(|worker| worker.unwrap().expected(job));
            Job::with_current(|job| expected(job.unwrap()).is_long())
        };
        let limit = Duration::from_secs(100);
        let is_long = |job| runtime.block_on(async { crate::time::timeout(limit, job).await });
        let here = [(); 3].map(|()| is_long(runtime.spawn_with_deadline(limit, job())));
        let elsewhere = is_long(runtime.spawn_with_deadline(limit, job()));
        assert_eq!(here.map(|long| long.unwrap().unwrap()), [false, false, true]);
        assert!(!elsewhere.unwrap().unwrap());
    }
}

//! What each thread is running, and what global EDF therefore allows.

use presync_sync::__host::Time;

/// Later than every deadline, and earlier than background.
const LAST_DEADLINE: Time = Time::from_nanos(i64::MAX - 1);

#[derive(Debug)]
pub(super) struct Roster {
    /// The deadline of each thread's poll. Workers come first, then standby threads.
    running: Box<[Option<Time>]>,
    busy: usize,
    workers: usize,
}

impl Roster {
    pub(super) fn new(workers: usize, threads: usize) -> Self {
        Self { running: vec![None; threads].into(), busy: 0, workers }
    }

    #[inline]
    pub(super) fn get(&self, thread: usize) -> Option<Time> {
        self.running[thread]
    }

    #[inline]
    pub(super) fn set(&mut self, thread: usize, deadline: Option<Time>) {
        self.busy -= usize::from(self.running[thread].is_some());
        self.busy += usize::from(deadline.is_some());
        self.running[thread] = deadline;
    }

    pub(super) fn deadlines(&self) -> impl Iterator<Item = Time> {
        self.running.iter().flatten().copied()
    }

    /// As many polls are in progress as there are workers, so another would have to preempt.
    #[inline]
    pub(super) fn is_full(&self) -> bool {
        self.busy >= self.workers
    }

    /// Whether a task with this deadline would be among the `workers` most urgent.
    #[inline]
    pub(super) fn admits(&self, deadline: Time) -> bool {
        !self.is_full()
            || self.deadlines().filter(|&running| running <= deadline).count() < self.workers
    }

    /// Polls with a later deadline than this are surplus, and should end as soon as they can.
    #[inline]
    pub(super) fn surplus_after(&self) -> Time {
        if self.busy <= self.workers {
            return Time::NEVER;
        }
        self.deadlines().filter(|&running| !self.admits(running)).fold(LAST_DEADLINE, Time::min)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn roster(workers: usize, deadlines: &[i64]) -> Roster {
        let mut roster = Roster::new(workers, deadlines.len() + workers);
        for (thread, &deadline) in deadlines.iter().enumerate() {
            roster.set(thread, Some(Time::from_nanos(deadline)));
        }
        roster
    }

    #[test]
    fn only_a_strictly_more_urgent_job_preempts() {
        let full = roster(2, &[10, 30]);
        assert!(full.admits(Time::from_nanos(29)));
        assert!(!full.admits(Time::from_nanos(30)));
        assert!(!roster(1, &[i64::MAX]).admits(Time::NEVER));
        assert!(roster(2, &[10]).admits(Time::NEVER));
    }

    #[test]
    fn the_least_urgent_polls_are_the_surplus() {
        assert_eq!(roster(2, &[10, 30]).surplus_after(), Time::NEVER);
        assert_eq!(roster(2, &[30, 10, 20]).surplus_after(), Time::from_nanos(20));
        assert!(roster(1, &[i64::MAX, i64::MAX]).surplus_after() < Time::NEVER);
    }
}

//! The polls in progress, and what global EDF therefore allows.

use presync_sync::__host::Time;

/// What a thread on the roster is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// It holds a place.
    Placed,
    /// Its poll was found blocked. It has its place again once it runs.
    Blocked,
    /// It is in `block_in_place`.
    Aside,
    /// It is one of tokio's, with libraries' tasks, and has not been at them for long.
    Library,
    /// It is one of tokio's, in a long poll of a library's task.
    LongLibrary,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub thread: usize,
    /// Tells this stay on the roster from the thread's others.
    pub serial: u64,
    pub standing: Standing,
    // Threads change these three without the pool's lock, so they are read again when they matter.
    pub deadline: Time,
    pub brief: bool,
    pub core: Option<usize>,
    /// At the monitor's last look it was not asleep in a call of its own.
    pub wants_core: bool,
    pub paused: bool,
    /// It outranks the others for a moment, in case one of them spins on a lock that it holds.
    pub on_turn: bool,
}

/// What waits in the queues.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Demand {
    pub jobs: usize,
    pub earliest: Time,
    pub background: bool,
    /// A brief poll's end will do for a job that outranks it.
    pub patient: bool,
}

/// Whether a sleeping thread is to be woken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Call {
    Nobody,
    ToFreePlace,
    ToPreempt,
    /// Nobody, unless a brief poll goes on for long.
    Later,
}

#[derive(Debug)]
pub(crate) struct Roster {
    pub entries: Vec<Entry>,
    places: usize,
    standbys: usize,
    /// How many polls get a core to themselves.
    pub cores: usize,
    placed: usize,
    /// Threads that have been woken for a task, and have yet to take one.
    pub called: usize,
    /// The deadline of the job that one of them is about to take.
    pub incoming: Time,
    serials: u64,
}

impl Entry {
    /// Whether it is in the way of others on a core.
    pub(crate) fn contends(&self) -> bool {
        self.wants_core && self.standing != Standing::Library
    }
}

impl Roster {
    pub(crate) fn new(places: usize, standbys: usize, cores: usize) -> Self {
        let entries = Vec::with_capacity(2 * places + standbys + 1);
        Self {
            entries,
            places,
            standbys,
            cores: cores.min(places),
            placed: 0,
            called: 0,
            incoming: Time::NEVER,
            serials: 0,
        }
    }

    #[inline]
    pub(crate) fn get(&mut self, thread: usize) -> Option<&mut Entry> {
        self.entries.iter_mut().find(|entry| entry.thread == thread)
    }

    #[inline]
    pub(crate) fn standing(&self, thread: usize) -> Option<Standing> {
        self.entries.iter().find(|entry| entry.thread == thread).map(|entry| entry.standing)
    }

    /// Adds the thread, changes its standing, or with `None` removes it.
    #[inline]
    pub(crate) fn stand(&mut self, thread: usize, standing: Option<Standing>) {
        let at = self.entries.iter().position(|entry| entry.thread == thread);
        self.placed -=
            usize::from(at.is_some_and(|at| self.entries[at].standing == Standing::Placed));
        self.placed += usize::from(standing == Some(Standing::Placed));
        match (at, standing) {
            (Some(at), Some(standing)) => self.entries[at].standing = standing,
            (Some(at), None) => _ = self.entries.swap_remove(at),
            (None, Some(standing)) => {
                self.serials += 1;
                self.entries.push(Entry {
                    thread,
                    serial: self.serials,
                    standing,
                    deadline: Time::NEVER,
                    brief: false,
                    core: None,
                    wants_core: true,
                    paused: false,
                    on_turn: false,
                });
            }
            (None, None) => {}
        }
    }

    pub(crate) fn placed(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.standing == Standing::Placed)
    }

    #[inline]
    pub(crate) fn free_places(&self) -> usize {
        self.places.saturating_sub(self.placed)
    }

    /// Some polls are surplus.
    #[inline]
    pub(crate) fn is_overfull(&self) -> bool {
        self.placed > self.places
    }

    /// More polls want a core than can have one to themselves.
    #[inline]
    pub(crate) fn is_crowded(&self) -> bool {
        self.may_be_crowded() && self.contenders() > self.cores
    }

    /// It is, or would be if polls that sleep were to wake.
    #[inline]
    pub(crate) fn may_be_crowded(&self) -> bool {
        self.entries.len() > self.cores
    }

    pub(crate) fn has_sleeper(&self) -> bool {
        self.entries.iter().any(|entry| !entry.wants_core)
    }

    /// A poll is asleep that would take a core from a job, were it to wake unseen.
    pub(crate) fn has_sleeping_rival(&self) -> bool {
        let at_risk = |job: &Entry| job.wants_core && !job.brief && !job.deadline.is_never();
        self.may_be_crowded() && self.has_sleeper() && self.placed().any(at_risk)
    }

    pub(crate) fn contenders(&self) -> usize {
        self.entries.iter().filter(|entry| entry.contends()).count()
    }

    /// The core of the job that is more urgent than all other polls, if any is paused.
    pub(crate) fn cleared_core(&self) -> Option<usize> {
        let running = || self.entries.iter().filter(|entry| entry.contends() && !entry.paused);
        let first = running().min_by_key(|entry| entry.deadline)?;
        let alone = running().filter(|entry| entry.deadline == first.deadline).count() == 1;
        first.core.filter(|_| alone && self.entries.iter().any(|entry| entry.paused))
    }

    /// Whether a task with this deadline, on `thread`, would be among the most urgent.
    #[inline]
    pub(crate) fn admits(&self, deadline: Time, thread: Option<usize>) -> bool {
        let ahead = self
            .placed()
            .filter(|entry| Some(entry.thread) != thread && entry.deadline <= deadline);
        self.placed < self.places || ahead.count() < self.places
    }

    /// Just before the deadline of the most urgent surplus poll, or never.
    #[inline]
    pub(crate) fn surplus_after(&self) -> Time {
        if !self.is_overfull() {
            return Time::NEVER;
        }
        let surplus =
            self.placed().filter(|entry| !self.admits(entry.deadline, Some(entry.thread)));
        let first = surplus.map(|entry| entry.deadline).fold(Time::NEVER, Time::min);
        Time::from_nanos(first.nanos().saturating_sub(1))
    }

    #[inline]
    pub(crate) fn call(&self, demand: Demand) -> Call {
        if self.called < self.free_places() {
            // A thread that takes a background task calls the next, if there are more.
            let needed = demand.jobs > self.called || (demand.background && self.called == 0);
            return if needed { Call::ToFreePlace } else { Call::Nobody };
        }
        let room = self.called == 0 && self.placed < self.places + self.standbys;
        if !room || demand.jobs == 0 || !self.admits(demand.earliest, None) {
            return Call::Nobody;
        }
        let soon = self.placed().any(|entry| {
            entry.brief && entry.deadline > demand.earliest && !entry.paused && entry.wants_core
        });
        if soon && demand.patient { Call::Later } else { Call::ToPreempt }
    }
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub(crate) const BACKGROUND: i64 = i64::MAX;

    /// Thread i polls with the i-th deadline, on core i.
    pub(crate) fn roster(places: usize, deadlines: &[i64]) -> Roster {
        let mut roster = Roster::new(places, 2, places);
        for (thread, &deadline) in deadlines.iter().enumerate() {
            roster.stand(thread, Some(Standing::Placed));
            let entry = roster.get(thread).unwrap();
            (entry.deadline, entry.core) = (Time::from_nanos(deadline), Some(thread));
        }
        roster
    }

    fn job(deadline: i64) -> Demand {
        Demand { jobs: 1, earliest: Time::from_nanos(deadline), background: false, patient: true }
    }

    #[test]
    fn only_a_strictly_more_urgent_job_preempts_and_only_so_many() {
        assert_eq!(roster(2, &[10, 30]).call(job(29)), Call::ToPreempt);
        assert_eq!(roster(2, &[10, 30]).call(job(30)), Call::Nobody);
        assert_eq!(roster(2, &[10]).call(job(99)), Call::ToFreePlace);
        assert_eq!(roster(1, &[40, 30, 20]).call(job(10)), Call::Nobody);
    }

    #[test]
    fn a_brief_poll_is_waited_for_only_if_the_job_outranks_it() {
        let mut full = roster(2, &[10, 30]);
        full.entries[0].brief = true;
        assert_eq!([20, 5].map(|due| full.call(job(due))), [Call::ToPreempt, Call::Later]);
        assert_eq!(full.call(Demand { patient: false, ..job(5) }), Call::ToPreempt);
    }

    #[test]
    fn a_blocked_poll_frees_its_place_and_a_called_thread_fills_it() {
        let (mut full, background) =
            (roster(1, &[10]), Demand { jobs: 0, background: true, ..job(BACKGROUND) });
        assert_eq!(full.call(background), Call::Nobody);
        full.stand(0, Some(Standing::Blocked));
        assert_eq!(full.call(background), Call::ToFreePlace);
        full.called = 1;
        assert_eq!(full.call(background), Call::Nobody);
    }

    #[test]
    fn the_least_urgent_polls_are_the_surplus() {
        assert_eq!(roster(2, &[10, 30]).surplus_after(), Time::NEVER);
        assert_eq!(roster(2, &[30, 10, 20]).surplus_after(), Time::from_nanos(29));
        assert!(roster(1, &[BACKGROUND; 2]).surplus_after() < Time::NEVER);
    }
}

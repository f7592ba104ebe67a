//! Which polls get a core to themselves, and which are paused for that.

use presync_sync::__host::Time;

use super::{Entry, Roster};
use crate::os::Cores;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Run,
    /// It is wanted, and shares a core with another that is.
    Move,
    Pause,
}

/// A verdict for each entry of a roster. It is kept, so that making one allocates nothing.
#[derive(Debug)]
pub(crate) struct Plan {
    pub verdicts: Vec<Verdict>,
    /// The cores of the wanted polls that stay where they are.
    pub taken: Cores,
    order: Vec<usize>,
}

impl Plan {
    pub(crate) fn new(entries: usize) -> Self {
        Self {
            verdicts: Vec::with_capacity(entries),
            taken: Cores::NONE,
            order: Vec::with_capacity(entries),
        }
    }

    /// `starter` has yet to begin its poll, so if it collides with another, it is the one to move.
    pub(crate) fn make(&mut self, roster: &Roster, starter: Option<usize>) {
        let entries = &roster.entries;
        self.verdicts.clear();
        self.verdicts.resize(entries.len(), Verdict::Run);
        self.order.clear();
        self.order.extend((0..entries.len()).filter(|&at| entries[at].contends()));
        self.order.sort_unstable_by_key(|&at| (rank(&entries[at]), entries[at].paused, at));
        self.taken = Cores::NONE;
        let earliest =
            self.order.iter().map(|&at| entries[at].deadline).fold(Time::NEVER, Time::min);

        // A core is kept for a job that is on its way, or another would move onto it.
        let displaced = self
            .order
            .get(roster.cores - 1)
            .is_some_and(|&last| roster.incoming < rank(&entries[last]));
        let wanted = roster.cores.min(self.order.len()) - usize::from(displaced);
        self.prefer_own_cores(entries, wanted);
        self.order[..wanted].sort_unstable_by_key(|&at| {
            (Some(entries[at].thread) == starter, entries[at].deadline)
        });
        for &at in &self.order[..wanted] {
            if core(&entries[at]).is_some_and(|core| !self.taken.insert(core))
                && !earliest.is_never()
            {
                self.verdicts[at] = Verdict::Move;
            }
        }
        // Sharing cores is the kernel's business while no job could gain.
        let turn = entries.iter().any(|entry| entry.on_turn) && !earliest.is_never();
        for &at in &self.order[wanted..] {
            if entries[at].deadline > earliest || turn {
                self.verdicts[at] = Verdict::Pause;
            }
        }
    }

    /// Among equals, wants those that are on a core which no more urgent poll is on.
    fn prefer_own_cores(&mut self, entries: &[Entry], wanted: usize) {
        let mut taken = Cores::NONE;
        for next in 0..wanted {
            let first = rank(&entries[self.order[next]]);
            let mut equals =
                self.order[next..].iter().take_while(|&&at| rank(&entries[at]) == first);
            let alone =
                equals.position(|&at| core(&entries[at]).is_some_and(|core| !taken.contains(core)));
            self.order[next..=next + alone.unwrap_or(0)].rotate_right(1);
            core(&entries[self.order[next]]).map(|core| taken.insert(core));
        }
    }
}

fn rank(entry: &Entry) -> Time {
    if entry.on_turn { Time::DAWN } else { entry.deadline }
}

fn core(entry: &Entry) -> Option<usize> {
    entry.core.filter(|_| !entry.paused)
}

#[cfg(test)]
mod tests {
    use super::super::Standing;
    use super::super::roster::tests::{BACKGROUND, roster};
    use super::Verdict::{Move, Pause, Run};
    use super::*;

    /// With the last thread on core 0.
    fn crowd(places: usize, deadlines: &[i64]) -> Roster {
        let mut roster = roster(places, deadlines);
        roster.entries.last_mut().unwrap().core = Some(0);
        roster
    }

    fn verdicts(roster: &Roster, starter: Option<usize>) -> Vec<Verdict> {
        let mut plan = Plan::new(0);
        plan.make(roster, starter);
        plan.verdicts
    }

    #[test]
    fn of_equal_polls_the_one_on_the_jobs_core_is_paused() {
        assert_eq!(verdicts(&crowd(2, &[BACKGROUND, BACKGROUND, 5]), None), [Pause, Run, Run]);
    }

    #[test]
    fn two_wanted_polls_do_not_share_a_core() {
        let roster = crowd(2, &[20, 30, 5]);
        assert_eq!(verdicts(&roster, None), [Move, Pause, Run]);
        assert_eq!(verdicts(&roster, Some(2)), [Run, Pause, Move]);
    }

    #[test]
    fn a_job_does_not_move_onto_the_core_that_another_is_coming_to() {
        let mut roster = crowd(2, &[20, 30, 5]);
        roster.incoming = Time::from_nanos(6);
        assert_eq!(verdicts(&roster, Some(2)), [Pause, Pause, Run]);
    }

    #[test]
    fn nothing_is_paused_unless_a_more_urgent_job_is_using_a_core() {
        assert_eq!(verdicts(&crowd(1, &[BACKGROUND; 2]), None), [Run; 2]);
        assert_eq!(verdicts(&crowd(1, &[5, 5]), None), [Run; 2]);
        let mut waiting = crowd(1, &[BACKGROUND, 5]);
        (waiting.entries[0].paused, waiting.entries[1].wants_core) = (true, false);
        assert_eq!(verdicts(&waiting, None), [Run; 2]);
    }

    #[test]
    fn a_paused_polls_turn_is_taken_from_the_least_urgent() {
        let mut roster = crowd(2, &[5, 20, 30]);
        (roster.entries[2].paused, roster.entries[2].on_turn) = (true, true);
        assert_eq!(verdicts(&roster, None), [Run, Pause, Run]);
    }

    #[test]
    fn a_librarys_poll_is_paused_only_once_it_is_long() {
        let mut roster = crowd(1, &[BACKGROUND, 5]);
        for (standing, verdict) in [(Standing::Library, Run), (Standing::LongLibrary, Pause)] {
            roster.stand(0, Some(standing));
            assert_eq!(verdicts(&roster, None), [verdict, Run]);
        }
    }
}

//! The bound on blocking without nests or announced claims, where a holder that inherits takes just
//! the place of the job that waits for it.

use super::{Bound, Cause, Charge, Flat};
use crate::analysis::sporadic::{Sporadic, others};

/// For a job of task `index`. Only the deadlines and periods of `tasks` are used.
pub(super) fn bound(flat: &Flat, tasks: &[Sporadic], index: usize, processors: usize) -> Bound {
    let (window, requests) = (tasks[index].deadline, &flat.tasks[index].requests);
    if requests.is_empty() {
        return Bound::default();
    }
    // On one processor that never idles, a later job can only have begun before this one's release.
    let began_before = processors == 1 && !flat.has_sleeps;
    let later = others(tasks, index).filter(|(_, other)| !began_before || other.deadline > window);
    let longest = flat.longest_holds(later.map(|(task, _)| task));
    let later = requests.iter().map(|request| request.lock);
    let later = later.map(|lock| Cause::LaterHold { lock }.costs(longest[lock]));

    let own = flat.locks_of(index);
    // The most urgent job of all has no earlier one to wait for.
    let earlier = others(tasks, index).filter(|_| processors > 1);
    let (inside, mut carried): (Vec<Charge>, Vec<Charge>) = earlier
        .map(|(task, other)| {
            let sections = Sporadic { wcet: flat.tasks[task].holding(&own), ..other };
            let (cause, inside) = (Cause::Sections { task }, sections.demand(window));
            (cause.costs(inside), cause.costs(sections.carried_demand(window, 0) - inside))
        })
        .unzip();
    // Of the jobs released before it, fewer than m are left by the time that it can be blocked.
    carried.sort_unstable_by_key(|charge| -charge.time);
    later.chain(inside).chain(carried.into_iter().take(processors - 1)).collect()
}

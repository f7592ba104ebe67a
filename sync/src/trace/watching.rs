//! Which events about locks a subscriber wants.

use crate::__wanted as wanted;

#[inline]
pub(crate) fn console_listens() -> bool {
    cfg!(feature = "console") && wanted!("runtime::resource::state_update", TRACE)
}

/// Whether every request that has to wait must be reported.
#[inline]
pub(crate) fn watches_waits() -> bool {
    wanted!("presync::lock", DEBUG) || watches_locks()
}

/// Whether every request must be reported.
#[inline]
pub(crate) fn watches_locks() -> bool {
    wanted!("presync::lock", TRACE) || console_listens()
}

/// Which of the events that cost something to prepare are wanted.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Watching {
    pub locks: bool,
    pub refusals: bool,
    pub warnings: bool,
}

#[inline]
pub(crate) fn watching() -> Watching {
    Watching {
        locks: watches_locks(),
        refusals: wanted!("presync::lock", DEBUG),
        warnings: wanted!("presync::lock", WARN),
    }
}

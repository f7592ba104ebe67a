//! The preemption that a runtime asks for, and the one that it gets.

/// What happens when an urgent job is ready and every worker is inside a less urgent poll.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Preemption {
    /// A standby thread starts the job, and on Linux 6.12 or later takes a core at once. Less urgent
    /// threads are moved to other cores, so that with c cores the c - 1 most urgent jobs have one
    /// each. It needs no privilege, and sends no signal [unless asked](crate::Builder::pause_by_signal).
    #[default]
    Auto,
    /// A standby thread starts the job, with `SCHED_FIFO` priorities in deadline order and no signal.
    /// It needs Linux, and `CAP_SYS_NICE` or an `RLIMIT_RTPRIO`.
    RealTime,
    /// The job waits for a poll to end or reach a [`checkpoint`](crate::checkpoint). The runtime
    /// makes no call that changes a thread's scheduling.
    Off,
}

/// The preemption that a runtime really has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PreemptionSupport {
    /// None.
    Cooperative,
    /// Standby threads, which may have to compete for a core as any thread does: that can take
    /// milliseconds. The kernel is older than 6.12, or threads cannot be seen or moved.
    OrdinaryThreads,
    /// Standby threads with a short time slice, which the kernel prefers as they wake. Less urgent
    /// threads are moved off their cores.
    ShortSlices,
    /// `SCHED_FIFO` priorities.
    RealTime,
    /// As `ShortSlicesAndPauses`, on a kernel without short time slices.
    Pauses,
    /// As `ShortSlices`, and a thread that has no core to move to is paused.
    ShortSlicesAndPauses,
}

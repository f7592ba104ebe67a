//! The preemption that a runtime asks for, and the one that it gets.

/// What happens when an urgent job is ready and every worker is inside a less urgent poll.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Preemption {
    /// A standby thread starts the job, and on Linux 6.12 or later takes a core at once. If the job
    /// is long, the poll that it displaced is [paused](crate::Builder::pause_by_signal). It needs no privilege.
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
    /// Standby threads, which compete for a core as any thread does: that can take milliseconds.
    OrdinaryThreads,
    /// Standby threads with a short time slice, which the kernel prefers as they wake.
    ShortSlices,
    /// `SCHED_FIFO` priorities.
    RealTime,
    /// As `OrdinaryThreads`, and once a job has a core, it has all of it.
    Pauses,
    /// As `ShortSlices`, and once a job has a core, it has all of it.
    ShortSlicesAndPauses,
}

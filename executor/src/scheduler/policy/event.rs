//! What the policy is told, and what it answers.

use std::time::Duration;

use presync_sync::__host::Time;

use super::share::Origin;
use crate::os::{Cores, Priority, Sighting};

/// Threads that the pool always has come first: the workers', and then the standby threads.
pub(crate) type ThreadId = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// One of the pool's own threads, which lasts as long as the pool.
    Permanent,
    /// One that was started in the place of a blocked thread, and ends when it is not needed.
    Extra,
    /// One of tokio's workers.
    Io,
    /// Any other thread that must keep off jobs' cores. It never polls for the pool.
    Guest,
}

/// A thread's latest poll, or a guest's blocking call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Poll {
    /// This also tells one poll from the next.
    pub began: Time,
    pub deadline: Time,
    pub origin: Origin,
    pub expected_brief: bool,
    /// It is long, and has made many tasks ready.
    pub in_burst: bool,
}

impl Poll {
    #[inline]
    pub(crate) fn new(began: Time, deadline: Time, expected_brief: bool) -> Self {
        Self { began, deadline, origin: Origin::Task, expected_brief, in_burst: false }
    }

    /// Code that has no deadline, and might be brief.
    pub(crate) fn background(began: Time) -> Self {
        Self::new(began, Time::NEVER, true)
    }
}

/// A queued task's position. The lowest goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank {
    pub deadline: Time,
    /// About when it was queued. No two in one queue are the same.
    pub turn: Time,
}

impl Rank {
    pub(crate) const LAST: Self = Self { deadline: Time::NEVER, turn: Time::NEVER };
}

/// A queue that is not empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Waiting {
    pub first: Rank,
    pub tasks: usize,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Event {
    /// A worker's queue is now like this.
    Queue(usize, Option<Waiting>),
    /// A brief poll has left a task in its queue, without calling a thread for it.
    Kept,
    /// A thread that was called has begun to poll.
    Started(ThreadId),
    /// A thread is in this poll.
    Polling(ThreadId, Poll),
    /// A thread was on this core at this time.
    Located(ThreadId, usize, Time),
    /// A thread is about to sleep, unless it is called. An IO thread waits for sockets.
    Idle(ThreadId),
    /// An IO thread has woken or stopped polling for us, or an idle thread runs a miss handler.
    Foreign(ThreadId),
    /// A guest has begun a call of `spawn_blocking`.
    CallBegan(ThreadId),
    CallEnded(ThreadId),
    /// The IO thread that was called is not coming.
    Recalled,
    /// A poll has entered `block_in_place`.
    Blocking(ThreadId),
    /// A poll is at the end of `block_in_place`, and asks to go on.
    Returning(ThreadId),
    /// It goes on, whatever the answer.
    Returned(ThreadId),
    /// The processor time that a thread had used by this time.
    Timed(ThreadId, Duration, Time),
    /// The same at the end of a look, which may itself have had that thread's core.
    Retimed(ThreadId, Duration, Time),
    /// What the kernel said of a thread at this time.
    Sighted(ThreadId, Sighting, Time),
    /// A thread could not be moved.
    Unmovable(ThreadId),
    /// The monitor has reported all that it saw in one look.
    Looked,
    /// The monitor is starting a thread.
    Starting,
    /// That has failed.
    NotStarted,
    Left(ThreadId),
    Stop,
}

/// Who asks for a decision.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Caller {
    /// The caller, if it is idle and can poll. Calling it costs no wake-up.
    pub volunteer: Option<ThreadId>,
    /// No job is to wait for a brief poll to end.
    pub urgent: bool,
    /// The volunteer is an IO thread that events wake so often that it had better have a worker.
    pub dense: bool,
}

impl Caller {
    pub(crate) fn volunteer(id: ThreadId) -> Self {
        Self { volunteer: Some(id), ..Self::default() }
    }
}

/// A thread is to take a worker, and poll.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Call {
    pub worker: usize,
    pub preempts: bool,
}

/// What the policy wants of a thread until further notice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Wanted {
    pub call: Option<Call>,
    /// It must give up its worker, and ask the policy, unless its next task is due before this.
    pub check_in_from: Option<Time>,
    /// Its poll should yield at its next checkpoint.
    pub outranked: bool,
    /// Its poll must wait at the end of `block_in_place`.
    pub held: bool,
    /// While idle, it keeps its core.
    pub spin: bool,
    /// While idle, it waits for the next timer.
    pub timers: bool,
    pub paused: bool,
    /// `None` leaves the thread's priority alone.
    pub priority: Option<Priority>,
}

/// Something to do to a thread, once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Order {
    /// Move a paused thread to this core before it resumes. Any thread may do this.
    Shift(usize),
    Resume,
    /// Give a sleeping IO thread a short time slice, so that it wins a core when a socket wakes it.
    Hasten,
    /// Wake it, on one of these cores if any are given.
    Wake(Option<Cores>),
    /// Only a thread on its present core may do this. Any other could lose its own core to the moved
    /// thread, or wait for it, while that runs with a narrow affinity.
    Move {
        from: usize,
        to: usize,
    },
    /// Pause it, for at most this long.
    Pause(Duration),
}

impl Order {
    /// The core on which it must be carried out, if any.
    pub(crate) fn core(&self) -> Option<usize> {
        if let Self::Move { from, .. } = self { Some(*from) } else { None }
    }
}

/// What a poller may read without the policy's lock, to know whether the policy must be told.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Signs {
    /// A worker has no thread.
    pub free: bool,
    /// A look is due within a millisecond.
    pub watched: bool,
    /// More threads can run than there are cores.
    pub contested: bool,
}

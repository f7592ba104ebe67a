//! Every number that the scheduler is tuned by, with its reason.
//!
//! Measurements are from two-core virtual machines with Linux 6.18 and 7.3.

use std::time::Duration;

/// A poll is brief if it takes no longer than this. Waking a thread takes 30 to 50 us, and a woken
/// thread keeps its core for a short time slice, so a brief poll is worth neither a wake-up nor a move.
pub(crate) const BRIEF: Duration = Duration::from_micros(80);

/// A task counts as long if two of this many latest polls were. One alone is usually a brief poll
/// that lost its core.
pub(super) const POLLS_REMEMBERED: u32 = 16;

/// How often a thread that makes brief polls scans the other workers' queues.
pub(super) const SCAN: Duration = Duration::from_micros(40);

/// How long a job can wait while less urgent brief polls run: [`SCAN`] and [`BRIEF`], with a margin.
/// An IO thread also goes back to the sockets after this long.
pub(crate) const ORDER_LAG: Duration = Duration::from_micros(200);

/// The most tasks that one scan takes from another queue, which bounds how long that is locked.
pub(super) const MOST_PULLED: usize = 64;

/// A poll that has made this many tasks ready no longer has a thread preempt for each.
pub(super) const BURST: u32 = 32;

/// The time between looks while tasks rely on polls being brief. At [`QUICK_LOOK`] the looks took a
/// tenth from message passing.
pub(super) const KEEP_LOOK: Duration = Duration::from_millis(1);

/// The time between looks while a job may be losing its core.
pub(super) const QUICK_LOOK: Duration = Duration::from_micros(400);

/// The time between looks while a thread takes short naps on a job's core. It can be moved only while
/// it is awake, and looks this close together catch one that works for 200 us at a time.
pub(super) const NAP_LOOK: Duration = Duration::from_micros(100);

/// The time between looks while any other poll is in progress.
pub(super) const SLOW_LOOK: Duration = Duration::from_millis(4);

/// After a poll that should have been brief was found long, looks at its kind stay quick for this long.
pub(super) const WARY_FOR: Duration = Duration::from_secs(5);

/// One look asks the kernel about this many running threads, and as many sleeping ones.
pub(super) const MOST_SIGHTED: usize = 16;

/// A poll that is found asleep for this long gives up its worker. A wait for a contended
/// `std::sync::Mutex` is usually shorter.
pub(super) const BLOCKED_AFTER: Duration = Duration::from_millis(1);

/// The same where the runtime does not preempt, or cannot see its threads. It only breaks deadlocks.
pub(super) const STUCK_AFTER: Duration = Duration::from_secs(1);

/// Without `/proc`, a thread counts as asleep once it has used no processor time for this long.
/// That is five scheduler ticks at 250 Hz, so one that only waits for a core seldom does.
pub(super) const STILL_FOR: Duration = Duration::from_millis(20);

/// A poll that returns from `block_in_place` waits while this many others, for each worker, go first.
/// Beside 14 running threads on two cores a job missed 15% of its deadlines, and beside four, 5%.
pub(super) const MOST_POLLS: usize = 2;

/// It goes on after this long anyway, since those polls may be spinning until it does.
pub(super) const LONGEST_RETURN: Duration = Duration::from_millis(100);

/// A pause ends by itself after this long, so a job that spins on a paused poll's lock goes on. The
/// poll then runs until the next look, which takes at most 4% from a longer job.
pub(super) const LONGEST_PAUSE: Duration = Duration::from_millis(10);

/// tokio puts a task that another wakes in a slot that no other thread can take from, where a long
/// poll of ours would trap it. It stops using that slot after this many such wakes in a row.
pub(super) const HOPS: u8 = 3;

/// Beside jobs that keep every worker busy, background tasks get a window this often. A task waits
/// for two of these at most, which heartbeats and keep-alives tolerate.
pub(super) const SHARE_PERIOD: Duration = Duration::from_millis(100);

/// The part of that period that a window lasts for, unless the program says otherwise.
pub(super) const DEFAULT_SHARE: f64 = 0.05;

/// A job has time to spare if it is due more than this long after a window's end. It is ten windows,
/// so that even one window takes little from such a job.
pub(super) const SPARE: Duration = Duration::from_millis(50);

/// A task is heavy if two of its last four polls took longer than this: a few such polls fill a window.
pub(crate) const HEAVY: Duration = Duration::from_millis(1);

/// No window opens while this many polls, for each worker, have outlasted earlier ones. Each has a
/// thread, and a stream of new tasks with endless polls would otherwise add more every second.
pub(super) const MOST_OVERRUNS: usize = 8;

/// After light tasks have filled this many windows in a row, heavy tasks go first in the next.
pub(super) const MOST_FILLED: u32 = 4;

/// The longest that the light and the heavy lane are left out of windows. A light task that overruns
/// becomes heavy, and the others are not to blame. A poll may also seem long because the process was stopped.
pub(super) const MOST_DEBT: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(60)];

/// A background task that jobs keep waiting for this long is named in a warning.
pub(super) const STARVING: Duration = Duration::from_secs(1);

/// While a subscriber is stuck, warnings beyond this many are dropped. That bounds the memory.
pub(super) const MOST_WARNINGS: usize = 1024;

//! Linux system calls. rustix has no `sched_setattr`, nor another thread's processor clock.
#![allow(unsafe_code)]

use std::io;
use std::num::NonZeroU64;
use std::time::Duration;

use rustix::mm::{MlockAllFlags, mlockall};
use rustix::thread::{
    CpuSet, Pid, gettid, sched_getaffinity, sched_setaffinity, set_current_timer_slack,
};

use super::Priority;

/// The least that the kernel accepts. On waking, a thread with a shorter slice than the running
/// one's may preempt it (Linux 6.12 and later).
const SHORT_SLICE_NS: u64 = 100_000;
/// Threads that a task starts must not inherit our settings.
const RESET_ON_FORK: u64 = libc::SCHED_FLAG_RESET_ON_FORK as u64;

/// The first version of the kernel's `struct sched_attr`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
struct Attributes {
    size: u32,
    policy: u32,
    flags: u64,
    nice: i32,
    priority: u32,
    runtime: u64,
    deadline: u64,
    period: u64,
}

const SIZE: u32 = size_of::<Attributes>() as u32;

#[derive(Clone, Copy, Debug)]
pub(crate) struct ThreadId {
    id: libc::pid_t,
    /// Kept, because lowering it again would need a privilege.
    nice: i32,
}

impl ThreadId {
    pub(crate) fn current() -> Self {
        let nice = own_attributes().map_or(0, |attributes| attributes.nice);
        Self { id: gettid().as_raw_nonzero().get(), nice }
    }

    pub(crate) fn affinity(self) -> Option<Affinity> {
        sched_getaffinity(Pid::from_raw(self.id)).ok().map(Affinity)
    }

    /// Says whether it worked.
    pub(crate) fn set_affinity(self, affinity: &Affinity) -> bool {
        sched_setaffinity(Pid::from_raw(self.id), &affinity.0).is_ok()
    }

    pub(crate) fn set_priority(self, priority: Priority) -> io::Result<()> {
        let (policy, priority) = match priority {
            Priority::Ordinary => (libc::SCHED_OTHER, 0),
            Priority::Fifo(level) => (libc::SCHED_FIFO, level.into()),
        };
        let policy = policy as u32;
        set_attributes(
            self.id,
            Attributes { policy, priority, nice: self.nice, ..Default::default() },
        )
    }
}

/// The cores that a thread may run on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Affinity(CpuSet);

impl Affinity {
    /// Leaves out these cores in turn, while another is left. `None` if that changes nothing.
    pub(crate) fn without(self, cpus: impl Iterator<Item = usize>) -> Option<Self> {
        let mut rest = self.0;
        for cpu in cpus.filter(|&cpu| cpu < CpuSet::MAX_CPU) {
            if rest.count() > 1 {
                rest.unset(cpu);
            }
        }
        (rest.count() < self.0.count()).then_some(Self(rest))
    }
}

pub(crate) fn current_cpu() -> Option<usize> {
    // SAFETY: the call takes no arguments. rustix's wrapper is missing on some architectures.
    unsafe { libc::sched_getcpu() }.try_into().ok()
}

fn set_attributes(thread: libc::pid_t, attributes: Attributes) -> io::Result<()> {
    let attributes = Attributes { size: SIZE, flags: RESET_ON_FORK, ..attributes };
    // SAFETY: the kernel reads `size` bytes from a live struct of that size.
    let status =
        unsafe { libc::syscall(libc::SYS_sched_setattr, thread, &raw const attributes, 0) };
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn own_attributes() -> Option<Attributes> {
    let mut attributes = Attributes::default();
    // SAFETY: the kernel writes at most `SIZE` bytes, and any bytes are a valid `Attributes`.
    let status = unsafe { libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, SIZE, 0) };
    (status == 0).then_some(attributes)
}

/// Asks for a short time slice for this thread, and says whether the kernel gave it.
pub(crate) fn shorten_slice() -> bool {
    let ordinary = own_attributes().filter(|old| old.policy == libc::SCHED_OTHER as u32);
    ordinary.is_some_and(|old| set_attributes(0, Attributes { runtime: SHORT_SLICE_NS, ..old }).is_ok())
        // Older kernels accept the request and ignore it.
        && own_attributes().is_some_and(|new| new.runtime == SHORT_SLICE_NS)
}

/// Stops the kernel from letting this thread's timed waits run 50 us late.
pub(crate) fn tighten_timers() {
    let _ = set_current_timer_slack(NonZeroU64::new(1));
}

pub(crate) fn pin_to(cpus: &[usize]) -> io::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().filter(|&&cpu| cpu < CpuSet::MAX_CPU).for_each(|&cpu| set.set(cpu));
    Ok(sched_setaffinity(None, &set)?)
}

pub(crate) fn lock_memory() -> io::Result<()> {
    Ok(mlockall(MlockAllFlags::CURRENT | MlockAllFlags::FUTURE)?)
}

/// One thread's processor time, readable from any thread.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CpuClock(libc::clockid_t);

impl CpuClock {
    pub(crate) fn current() -> Self {
        let mut clock = libc::CLOCK_MONOTONIC;
        // SAFETY: the thread is the caller, and the pointer is to a live `clockid_t`.
        unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &raw mut clock) };
        Self(clock)
    }

    /// Zero once the thread has ended.
    pub(crate) fn read(self) -> Duration {
        // SAFETY: `timespec` is plain integers, for which zero is valid.
        let mut time: libc::timespec = unsafe { std::mem::zeroed() };
        // SAFETY: the pointer is to a live `timespec`; a stale clock is only an error.
        unsafe { libc::clock_gettime(self.0, &raw mut time) };
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }
}

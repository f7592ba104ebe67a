//! Linux's calls for threads. rustix has no `sched_setattr`, nor another thread's processor clock.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::io;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags};
use rustix::mm::{MlockAllFlags, mlockall};
use rustix::thread::{current_timer_slack, gettid, set_current_timer_slack};

use super::{Cores, Priority, Sighting, Slice, Usage};

/// The shorter the slice, the likelier a woken thread is to get a core at once. But it must last until
/// the thread has cleared that core, and with 100 us, the least that is allowed, it often did not.
const SHORT_SLICE_NS: u64 = 250_000;
/// Threads that a task starts must not inherit a real-time priority.
const RESET_ON_FORK: u64 = libc::SCHED_FLAG_RESET_ON_FORK as u64;
const ORDINARY: u32 = libc::SCHED_OTHER as u32;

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

/// A thread of this process, as any of its threads can act on it.
#[derive(Clone, Debug)]
pub(crate) struct Thread {
    id: libc::pid_t,
    pub clock: CpuClock,
    /// Its `stat` file in `/proc`, whose numbers may be those of another namespace.
    stat: Option<Arc<CStr>>,
}

impl Thread {
    pub(crate) fn current() -> Self {
        let folder = std::fs::read_link("/proc/thread-self").ok();
        let stat = folder.and_then(|it| CString::new(format!("/proc/{}/stat", it.display())).ok());
        let id = gettid().as_raw_nonzero().get();
        Self { id, clock: CpuClock::current(), stat: stat.map(Arc::from) }
    }

    /// It does not allocate: a paused thread may have the allocator's lock.
    pub(crate) fn sight(&self) -> io::Result<Sighting> {
        let path = self.stat.as_deref().ok_or(io::ErrorKind::NotFound)?;
        let file = rustix::fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty())?;
        let mut buffer = [0; 1024];
        let length = rustix::io::read(&file, &mut buffer)?;
        // The second field is the name, in brackets. The third is the state, and the 39th the core.
        let after_name = buffer[..length].rsplit(|&byte| byte == b')').next().unwrap_or_default();
        let mut fields = std::str::from_utf8(after_name).unwrap_or("").split_ascii_whitespace();
        let runnable = fields.next().ok_or(io::ErrorKind::InvalidData)? == "R";
        Ok(Sighting { runnable, core: fields.nth(35).and_then(|core| core.parse().ok()) })
    }

    pub(crate) fn affinity(&self) -> io::Result<Cores> {
        let mut cores = Cores::NONE;
        // SAFETY: the kernel writes at most the given size, and any bits are a valid set.
        let status = unsafe {
            libc::syscall(
                libc::SYS_sched_getaffinity,
                self.id,
                size_of_val(&cores.0),
                &raw mut cores.0,
            )
        };
        if status > 0 { Ok(cores) } else { Err(io::Error::last_os_error()) }
    }

    pub(crate) fn set_affinity(&self, cores: &Cores) -> io::Result<()> {
        set_affinity(self.id, cores)
    }

    pub(crate) fn set_priority(&self, priority: Priority) -> io::Result<()> {
        let (policy, priority) = match priority {
            Priority::Ordinary => (ORDINARY, 0),
            Priority::Fifo(level) => (libc::SCHED_FIFO as u32, level.into()),
        };
        // Lowering it would need a privilege, and `sched_getattr` shows 0 for a real-time thread.
        // SAFETY: the call takes no pointer.
        let nice = unsafe { libc::getpriority(libc::PRIO_PROCESS as _, self.id as libc::id_t) };
        self.set_attributes(Attributes {
            policy,
            priority,
            nice,
            flags: RESET_ON_FORK,
            ..Attributes::default()
        })
    }

    /// Leaves alone a thread that is not ordinary, and all else about one that is.
    pub(crate) fn set_slice(&self, slice: Slice) {
        let runtime = if slice == Slice::Short { SHORT_SLICE_NS } else { 0 };
        if let Some(old) = self.attributes().filter(|old| old.policy == ORDINARY) {
            // So that `Preemption::Off` makes no such call.
            if slice == Slice::Default && old.runtime != SHORT_SLICE_NS {
                return;
            }
            let _ = self.set_attributes(Attributes { runtime, ..old });
        }
    }

    /// Older kernels accept the request for one, and ignore it.
    pub(crate) fn has_short_slice(&self) -> bool {
        self.attributes().is_some_and(|now| now.policy == ORDINARY && now.runtime == SHORT_SLICE_NS)
    }

    fn set_attributes(&self, attributes: Attributes) -> io::Result<()> {
        let attributes = Attributes { size: SIZE, ..attributes };
        // SAFETY: the kernel reads `size` bytes from a live struct of that size.
        check(unsafe { libc::syscall(libc::SYS_sched_setattr, self.id, &raw const attributes, 0) })
    }

    fn attributes(&self) -> Option<Attributes> {
        let mut attributes = Attributes::default();
        // SAFETY: the kernel writes at most `SIZE` bytes, and any bytes are a valid `Attributes`.
        let status = unsafe {
            libc::syscall(libc::SYS_sched_getattr, self.id, &raw mut attributes, SIZE, 0)
        };
        check(status).ok().map(|()| attributes)
    }
}

fn check(status: libc::c_long) -> io::Result<()> {
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

fn set_affinity(thread: libc::pid_t, cores: &Cores) -> io::Result<()> {
    // SAFETY: the kernel reads at most the given size from a live array of that size.
    check(unsafe {
        libc::syscall(
            libc::SYS_sched_setaffinity,
            thread,
            size_of_val(&cores.0),
            &raw const cores.0,
        )
    })
}

pub(crate) fn pin_to(cpus: &[usize]) -> io::Result<()> {
    set_affinity(0, &cpus.iter().copied().collect())
}

#[inline]
pub(crate) fn current_core() -> Option<usize> {
    // SAFETY: the call takes no arguments. rustix's wrapper is missing on some architectures.
    unsafe { libc::sched_getcpu() }.try_into().ok()
}

/// The processor's cycle counter, where that is cheap to read.
#[inline]
pub(crate) fn cycles() -> Option<u64> {
    #[cfg(all(target_arch = "x86_64", not(presync_loom), not(miri)))]
    // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
    return Some(unsafe { std::arch::x86_64::_rdtsc() });
    #[allow(unreachable_code)]
    None
}

impl Usage {
    pub(crate) fn now() -> Option<Self> {
        // SAFETY: `rusage` is plain integers, for which zero is valid, and the pointer is to a live one.
        let (status, usage) = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            (libc::getrusage(libc::RUSAGE_THREAD, &raw mut usage), usage)
        };
        let (at, processor) = (Instant::now(), CpuClock::current().read());
        let (sleeps, preempted) = (usage.ru_nvcsw, usage.ru_nivcsw);
        (status == 0).then_some(Self { at, processor, sleeps, preempted })
    }
}

/// Runs a timed wait that the kernel may not end 50 us late, as it otherwise would. The setting is
/// put back, since threads and processes that a task starts would inherit it.
pub(crate) fn punctually(wait: impl FnOnce()) {
    let slack = current_timer_slack().ok().and_then(NonZeroU64::new);
    let _ = set_current_timer_slack(NonZeroU64::new(1));
    wait();
    let _ = set_current_timer_slack(slack);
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

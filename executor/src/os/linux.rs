//! Linux's calls for threads. rustix has no `sched_setattr`, nor another thread's processor clock.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::io;
use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use rustix::mm::{MlockAllFlags, mlockall};
use rustix::thread::{futex, gettid, set_current_timer_slack};

use super::{Cores, Priority, Sighting, Slice};

/// The least that the kernel accepts.
const SHORT_SLICE_NS: u64 = 100_000;
/// Threads that a task starts must not inherit our settings.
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
    pub(super) id: libc::pid_t,
    pub clock: CpuClock,
    /// Its folder in `/proc`, whose numbers may be those of another namespace.
    folder: Option<Arc<Folder>>,
}

#[derive(Debug)]
struct Folder {
    stat: CString,
    status: CString,
}

impl Folder {
    fn current() -> Option<Arc<Self>> {
        let folder = std::fs::read_link("/proc/thread-self").ok()?;
        let file = |name: &str| CString::new(format!("/proc/{}/{name}", folder.display())).ok();
        Some(Arc::new(Self { stat: file("stat")?, status: file("status")? }))
    }
}

/// It does not allocate: a paused thread may have the allocator's lock.
fn read<'a>(path: &CStr, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    let file = rustix::fs::open(path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty()).ok()?;
    let length = rustix::io::read(&file, &mut *buffer).ok()?;
    Some(&buffer[..length])
}

impl Thread {
    pub(crate) fn current() -> Self {
        let id = gettid().as_raw_nonzero().get();
        Self { id, clock: CpuClock::current(), folder: Folder::current() }
    }

    /// How often it has gone to sleep. `None` without `/proc`.
    pub(crate) fn sleeps(&self) -> Option<u64> {
        let mut buffer = [0; 8192];
        let mut lines =
            read(&self.folder.as_ref()?.status, &mut buffer)?.rsplit(|&byte| byte == b'\n');
        let count = lines.find_map(|line| line.strip_prefix(b"voluntary_ctxt_switches:"))?;
        std::str::from_utf8(count).ok()?.trim().parse().ok()
    }

    /// `None` without `/proc`.
    pub(crate) fn sight(&self) -> Option<Sighting> {
        let mut buffer = [0; 1024];
        let line = read(&self.folder.as_ref()?.stat, &mut buffer)?;
        // The second field is the name, in brackets. The third is the state, and the 39th the core.
        let after_name = line.rsplit(|&byte| byte == b')').next()?;
        let mut fields = std::str::from_utf8(after_name).ok()?.split_ascii_whitespace();
        Some(Sighting { runnable: fields.next()? == "R", core: fields.nth(35)?.parse().ok()? })
    }

    pub(crate) fn affinity(&self) -> Option<Cores> {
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
        (status > 0).then_some(cores)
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
        self.set_attributes(Attributes { policy, priority, nice, ..Attributes::default() })
    }

    /// Leaves alone a thread that is not ordinary.
    pub(crate) fn set_slice(&self, slice: Slice) {
        let runtime = if slice == Slice::Short { SHORT_SLICE_NS } else { 0 };
        if let Some(old) = self.attributes().filter(|old| old.policy == ORDINARY) {
            let _ = self.set_attributes(Attributes { runtime, ..old });
        }
    }

    /// Older kernels accept the request for one, and ignore it.
    pub(crate) fn has_short_slice(&self) -> bool {
        self.attributes().is_some_and(|now| now.policy == ORDINARY && now.runtime == SHORT_SLICE_NS)
    }

    fn set_attributes(&self, attributes: Attributes) -> io::Result<()> {
        let attributes = Attributes { size: SIZE, flags: RESET_ON_FORK, ..attributes };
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

/// [`Thread::sleeps`] of the caller, at a small part of the cost.
pub(crate) fn own_sleeps() -> Option<u64> {
    // SAFETY: `rusage` is plain integers, for which zero is valid, and the pointer is to a live one.
    let (status, usage) = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        (libc::getrusage(libc::RUSAGE_THREAD, &raw mut usage), usage)
    };
    usage.ru_nvcsw.try_into().ok().filter(|_| status == 0)
}

/// Stops the kernel from letting this thread's timed waits run 50 us late.
pub(crate) fn tighten_timers() {
    let _ = set_current_timer_slack(NonZeroU64::new(1));
}

pub(crate) fn lock_memory() -> io::Result<()> {
    Ok(mlockall(MlockAllFlags::CURRENT | MlockAllFlags::FUTURE)?)
}

/// Sleeps while `word` is `value`. Says whether `limit` ran out. A signal handler may call it.
#[cfg_attr(presync_loom, allow(dead_code))]
pub(crate) fn wait_while(word: &AtomicU32, value: u32, limit: Duration) -> bool {
    let limit = limit.try_into().ok();
    futex::wait(word, futex::Flags::PRIVATE, value, limit.as_ref())
        == Err(rustix::io::Errno::TIMEDOUT)
}

#[cfg_attr(presync_loom, allow(dead_code))]
pub(crate) fn wake(word: &AtomicU32) {
    let _ = futex::wake(word, futex::Flags::PRIVATE, 1);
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

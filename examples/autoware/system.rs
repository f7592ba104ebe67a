//! What the example asks of the system. Elsewhere than on Linux it does without.

pub use imp::*;

#[cfg(target_os = "linux")]
mod imp {
    use std::time::Duration;

    use rustix::thread::{CpuSet, gettid, sched_getaffinity, sched_setaffinity};
    use rustix::time::{ClockId, clock_gettime};

    /// Keeps this thread, and those that it starts, to this many cores.
    pub fn confine(cores: usize) {
        let (allowed, mut kept) = (sched_getaffinity(None).unwrap(), CpuSet::new());
        let cpus = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu));
        cpus.take(cores).for_each(|cpu| kept.set(cpu));
        sched_setaffinity(None, &kept).unwrap();
    }

    /// Gives this thread the lowest ordinary priority, which needs no privilege.
    pub fn be_nice() {
        rustix::process::setpriority_process(Some(gettid()), 19).unwrap();
    }

    pub fn process_time() -> Option<Duration> {
        clock_gettime(ClockId::ProcessCPUTime).try_into().ok()
    }
}

#[cfg(not(target_os = "linux"))]
mod imp {
    use std::time::Duration;

    pub fn confine(_: usize) {}

    pub fn be_nice() {}

    pub fn process_time() -> Option<Duration> {
        None
    }
}

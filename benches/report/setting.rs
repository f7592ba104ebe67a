//! What a measure of preemption runs on: the runtime's mode, its cores, and who else wants them.

use std::process::{Child, Command, Stdio};

use presync::Preemption;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

#[derive(Clone, Copy)]
pub enum Mode {
    Off,
    Auto,
    AutoWithPauses,
    RealTime,
}

impl Mode {
    /// `None` if the mode is not permitted.
    pub fn start(self, workers: usize) -> Option<presync::Runtime> {
        let builder = presync::Builder::new().worker_threads(workers);
        let builder = match self {
            Self::Off => builder.preemption(Preemption::Off),
            Self::Auto => builder,
            Self::AutoWithPauses => builder.pause_by_signal(true),
            Self::RealTime => builder.preemption(Preemption::RealTime),
        };
        builder.build().ok()
    }
}

/// Keeps `run`, and the threads and programs that it starts, to this many cores.
pub fn on_cores<T: Send>(cores: usize, run: impl FnOnce() -> T + Send) -> T {
    let (allowed, mut kept) = (sched_getaffinity(None).unwrap(), CpuSet::new());
    (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).take(cores).for_each(|c| kept.set(c));
    let confined = || {
        sched_setaffinity(None, &kept).unwrap();
        run()
    };
    std::thread::scope(|scope| scope.spawn(confined).join().unwrap())
}

/// Another process, which uses one whole core until this is dropped.
pub struct BusyProgram(Child);

impl BusyProgram {
    pub fn start() -> Self {
        let program = std::env::current_exe().unwrap();
        Self(Command::new(program).arg("--busy").stdin(Stdio::piped()).spawn().unwrap())
    }

    /// The process itself. It ends with its input, which closes however the report ends.
    pub fn child() {
        std::thread::spawn(|| {
            loop {
                std::hint::black_box(());
            }
        });
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
    }
}

impl Drop for BusyProgram {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

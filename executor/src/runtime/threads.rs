//! Starts a runtime's threads, each with the scheduling that its role needs.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread;

use presync_sync::__host::HostGuard;

use super::{Builder, Preemption, PreemptionSupport, Shared};
use crate::os::{self, Priority, ThreadId};
use crate::pool::{PoolConfig, Worker};

#[derive(Clone, Copy)]
enum Role {
    Worker(usize),
    Standby,
    /// The timer and IO threads, which make jobs ready.
    Waker,
}

/// Sets up the calling thread, and says what preemption that gives.
fn adopt(role: Role, settings: &Builder) -> io::Result<PreemptionSupport> {
    os::tighten_timers();
    if let Some(cpus) = &settings.cpus {
        let cpus = match role {
            Role::Worker(index) => std::slice::from_ref(&cpus[index % cpus.len()]),
            _ => cpus,
        };
        os::pin_to(cpus)
            .map_err(|error| explain(error, &format!("could not pin a thread to CPU {cpus:?}")))?;
    }
    Ok(match (settings.preemption, role) {
        (Preemption::RealTime, _) => {
            let top = settings.priority;
            let level = if matches!(role, Role::Waker) { top } else { top - 1 };
            ThreadId::current().set_priority(Priority::Fifo(level)).map_err(|error| {
                let advice = format!(
                    "Preemption::RealTime needs SCHED_FIFO up to priority {top}. Grant it with \
                     `setcap cap_sys_nice+ep PROGRAM`, `ulimit -r {top}` (rtprio in limits.conf), \
                     LimitRTPRIO={top} in systemd or `--cap-add=SYS_NICE` in a container; or use \
                     Preemption::Auto, which needs no privilege"
                );
                explain(error, &advice)
            })?;
            PreemptionSupport::RealTime
        }
        (Preemption::Auto, Role::Standby | Role::Waker) if os::shorten_slice() => {
            PreemptionSupport::ShortSlices
        }
        (Preemption::Auto, _) => PreemptionSupport::OrdinaryThreads,
        (Preemption::Off, Role::Waker) => {
            // Timers and sockets are still served promptly beside busy workers.
            os::shorten_slice();
            PreemptionSupport::Cooperative
        }
        (Preemption::Off, _) => PreemptionSupport::Cooperative,
    })
}

pub(super) fn explain(error: io::Error, context: &str) -> io::Error {
    io::Error::new(error.kind(), format!("{context}: {error}"))
}

/// The threads of one runtime.
pub(super) struct Threads {
    /// Disconnects when the last thread that runs tasks has ended.
    pub ended: mpsc::Receiver<()>,
    pub handles: Vec<thread::JoinHandle<()>>,
}

impl Threads {
    pub(super) fn none() -> Self {
        Self { ended: mpsc::channel().1, handles: Vec::new() }
    }

    /// On an error, the threads started so far are left in `self` for shutdown.
    pub(super) fn start(
        &mut self,
        settings: &Builder,
        config: PoolConfig,
        shared: &Arc<Shared>,
        tokio: &tokio::runtime::Handle,
    ) -> io::Result<PreemptionSupport> {
        let (report, reports) = mpsc::channel();
        let alive;
        (alive, self.ended) = mpsc::channel();
        let threads = config.workers + config.standbys;
        for index in 0..=threads {
            let (role, name) = match index {
                _ if index < config.workers => (Role::Worker(index), format!("w{index}")),
                _ if index < threads => (Role::Standby, format!("s{}", index - config.workers)),
                _ => (Role::Waker, "timer".into()),
            };
            let mut thread =
                thread::Builder::new().name(format!("{}-{name}", settings.thread_name));
            if let Some(bytes) = settings.stack_size {
                thread = thread.stack_size(bytes);
            }
            let (settings, shared, tokio, report) =
                (settings.clone(), Arc::clone(shared), tokio.clone(), report.clone());
            let alive = (index < threads).then(|| alive.clone());
            let run = move || {
                let _host = HostGuard::enter(Arc::clone(&shared) as _);
                let support = adopt(role, &settings);
                let worker = alive.as_ref().map(|_| Worker::new(Arc::clone(&shared), index));
                let _ = report.send((index, support));
                drop((report, settings));
                match worker {
                    Some(worker) => worker.run(&tokio),
                    None => {
                        let _tokio = tokio.enter();
                        shared.drive_timers();
                    }
                }
                drop(alive);
            };
            self.handles.push(
                thread.spawn(run).map_err(|error| explain(error, "could not start a thread"))?,
            );
        }
        if settings.tokio.is_none() {
            let (settings, report) = (settings.clone(), report.clone());
            tokio.spawn(
                async move { report.send((usize::MAX, adopt(Role::Waker, &settings))).is_ok() },
            );
        }
        drop(report);
        let mut support = PreemptionSupport::Cooperative;
        for (index, result) in reports {
            let reported = result?;
            if index == config.workers && config.standbys > 0
                || reported == PreemptionSupport::RealTime
            {
                support = reported;
            }
        }
        Ok(support)
    }
}

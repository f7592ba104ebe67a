//! Starts a runtime's threads, each with the scheduling that its role needs.

use std::io;
use std::sync::{Arc, mpsc};
use std::thread;

use presync_sync::__host::{Host, Lock};

use super::{Backend, Builder, EnterGuard, Preemption, PreemptionSupport, Shared};
use crate::os::{self, Priority, ThreadId};
use crate::pool::Worker;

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
    if let Some(cpus) = &settings.threads.cpus {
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

pub(super) fn no_thread(error: io::Error) -> io::Error {
    explain(error, "could not start a thread")
}

/// The threads of one runtime.
pub(super) struct Threads {
    /// Disconnects when the last thread that runs tasks has ended. Locked only to be `Sync`.
    pub ended: Lock<mpsc::Receiver<()>>,
    pub handles: Vec<thread::JoinHandle<()>>,
}

impl Threads {
    pub(super) fn none() -> Self {
        Self { ended: Lock::new(mpsc::channel().1), handles: Vec::new() }
    }

    /// On an error, the threads started so far are left in `self` for shutdown.
    pub(super) fn start(
        &mut self,
        settings: &Builder,
        shared: &Arc<Shared>,
    ) -> io::Result<PreemptionSupport> {
        let (report, reports) = mpsc::channel();
        let (alive, ended) = mpsc::channel();
        self.ended = Lock::new(ended);
        let (workers, threads) = match &shared.backend {
            Backend::Threads(pool) => (pool.workers(), pool.threads()),
            _ => (0, 0),
        };
        let tokio = shared.tokio_for("start");
        for index in 0..threads + usize::from(!shared.clock().is_simulated()) {
            let (role, name) = match index {
                _ if index < workers => (Role::Worker(index), format!("w{index}")),
                _ if index < threads => (Role::Standby, format!("s{}", index - workers)),
                _ => (Role::Waker, "timer".into()),
            };
            let thread = settings.threads.builder(&name);
            let (settings, shared, tokio, report) =
                (settings.clone(), Arc::clone(shared), tokio.clone(), report.clone());
            let alive = (index < threads).then(|| alive.clone());
            let run = move || {
                let _entered = EnterGuard::new(&shared);
                let support = adopt(role, &settings);
                let worker = alive.as_ref().map(|_| Worker::new(Arc::clone(&shared), index));
                let _ = report.send((index, support));
                drop(report);
                settings.threads.started(&shared);
                match worker {
                    Some(worker) => worker.run(&tokio),
                    None => shared.drive_timers(),
                }
                settings.threads.stopping();
                drop(alive);
            };
            self.handles.push(thread.spawn(run).map_err(no_thread)?);
        }
        if settings.tokio.is_none() && workers > 0 {
            let (settings, report) = (settings.clone(), report.clone());
            tokio.spawn(
                async move { report.send((usize::MAX, adopt(Role::Waker, &settings))).is_ok() },
            );
        }
        drop(report);
        let mut support = PreemptionSupport::Cooperative;
        for (index, result) in reports {
            let reported = result?;
            if index == workers && threads > workers || reported == PreemptionSupport::RealTime {
                support = reported;
            }
        }
        Ok(support)
    }
}

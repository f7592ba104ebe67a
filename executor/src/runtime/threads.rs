//! Starts a runtime's own threads, each with the scheduling that its role needs.

use std::cell::Cell;
use std::sync::{Arc, RwLock, mpsc};
use std::time::Duration;
use std::{io, thread};

use presync_sync::__host::{Host, Lock, SignalMask};

use super::Builder;
use crate::host::{Backend, EnterGuard, Shared};
use crate::os::{self, Priority};
use crate::scheduler::{Preemption, monitor, own, wakes};

#[derive(Clone, Copy)]
enum Role {
    Timer,
    Monitor,
    /// The first are the workers, then come the standby threads, and then those started later.
    Poller(usize),
}

pub(super) fn explain(error: io::Error, context: &str) -> io::Error {
    io::Error::new(error.kind(), format!("{context}: {error}"))
}

pub(super) fn no_thread(error: io::Error) -> io::Error {
    explain(error, "could not start a thread")
}

/// Finds out whether this many threads can run at once.
pub(super) fn try_starting(settings: &Builder, count: usize) -> io::Result<()> {
    let gate = RwLock::new(());
    thread::scope(|scope| {
        let closed = gate.write();
        let start = |_| settings.threads.sized().spawn_scoped(scope, || drop(gate.read()));
        let started: io::Result<Vec<_>> = (0..count).map(start).collect();
        drop(closed);
        started.map_err(no_thread)?.into_iter().for_each(|thread| drop(thread.join()));
        Ok(())
    })
}

type Handles = Arc<Lock<Vec<thread::JoinHandle<()>>>>;

/// The threads of one runtime.
pub(super) struct Threads {
    /// Disconnects when the last thread that polls, or starts those that do, has ended. Locked only
    /// to be `Sync`.
    ended: Lock<mpsc::Receiver<()>>,
    handles: Handles,
}

/// All that a thread needs to start.
#[derive(Clone)]
struct Starter {
    settings: Arc<Builder>,
    shared: Arc<Shared>,
    alive: mpsc::Sender<()>,
    handles: Handles,
    /// That of the thread that built the runtime.
    signals: SignalMask,
}

impl Threads {
    pub(super) fn none() -> Self {
        Self { ended: Lock::new(mpsc::channel().1), handles: Handles::default() }
    }

    /// On an error, the threads started so far are left in `self` for shutdown.
    pub(super) fn start(&mut self, settings: &Builder, shared: &Arc<Shared>) -> io::Result<()> {
        let (alive, ended) = mpsc::channel();
        self.ended = Lock::new(ended);
        let starter = Starter {
            settings: Arc::new(settings.clone()),
            shared: Arc::clone(shared),
            alive,
            handles: Arc::clone(&self.handles),
            signals: SignalMask::current(),
        };
        let mut roles = Vec::from_iter((!shared.clock().is_simulated()).then_some(Role::Timer));
        if let Backend::Threads(pool) = &shared.backend {
            shared.spawner.get_or_init(|| crate::cell::start_chore);
            roles.push(Role::Monitor);
            roles.extend((0..pool.config().threads()).map(Role::Poller));
        }
        // One at a time, since each builds on those before it.
        for role in roles {
            let (report, outcome) = mpsc::channel();
            starter.spawn(role, Some(report))?;
            outcome.recv().unwrap_or(Ok(()))?;
        }
        Ok(())
    }

    /// Says whether they have ended.
    pub(super) fn await_pollers(&self, limit: Duration) -> bool {
        self.ended.lock().recv_timeout(limit) == Err(mpsc::RecvTimeoutError::Disconnected)
    }

    /// Also waits for the destructors of their thread-locals.
    pub(super) fn join(self) {
        let handles = std::mem::take(&mut *self.handles.lock());
        handles.into_iter().for_each(|thread| drop(thread.join()));
    }
}

impl Starter {
    fn workers(&self) -> usize {
        self.shared.workers()
    }

    fn spawn(&self, role: Role, report: Option<mpsc::Sender<io::Result<()>>>) -> io::Result<()> {
        let name = match role {
            Role::Timer => "timer".into(),
            Role::Monitor => "monitor".into(),
            Role::Poller(number) if number < self.workers() => format!("w{number}"),
            Role::Poller(number) => format!("s{}", number - self.workers()),
        };
        let (starter, thread) = (self.clone(), self.settings.threads.builder(&name));
        let thread = SignalMask::block_during(|| thread.spawn(move || starter.run(role, report)));
        let (thread, mut handles) = (thread.map_err(no_thread)?, self.handles.lock());
        handles.retain(|thread| !thread.is_finished());
        handles.push(thread);
        Ok(())
    }

    fn run(self, role: Role, report: Option<mpsc::Sender<io::Result<()>>>) {
        let (shared, settings) = (Arc::clone(&self.shared), Arc::clone(&self.settings));
        let _entered = EnterGuard::new(&shared);
        let outcome = self.adopt(role);
        let ready = move || report.map(|report| report.send(outcome));
        match role {
            Role::Timer => {
                // It outlives the others, to time out whatever their last polls wait for.
                drop(self);
                if let Backend::Threads(pool) = &shared.backend {
                    wakes::attend(pool);
                }
                ready();
                settings.threads.around(&shared, || shared.drive_timers());
            }
            Role::Monitor => {
                let (pool, started) = (shared.pool(), Cell::new(0));
                monitor::attend(pool);
                ready();
                let start = || {
                    let number = pool.config().threads() + started.replace(started.get() + 1);
                    self.spawn(Role::Poller(number), None).is_ok()
                };
                let embedded = shared.tokio.get().filter(|_| settings.tokio.is_none());
                settings.threads.around(&shared, || monitor::run(pool, embedded, start));
            }
            Role::Poller(number) => {
                let (pool, tokio) = (shared.pool(), shared.tokio_for("a worker"));
                let permanent = Some(number).filter(|&number| number < pool.config().threads());
                self.signals.apply();
                ready();
                let run = || own::run(pool, permanent, tokio, || shared.drop_tasks());
                settings.threads.around(&shared, run);
                drop(self.alive);
            }
        }
    }

    /// Sets up the calling thread.
    fn adopt(&self, role: Role) -> io::Result<()> {
        if let Some(cpus) = &self.settings.threads.cpus {
            let cpus = match role {
                Role::Poller(number) if number < self.workers() => {
                    std::slice::from_ref(&cpus[number % cpus.len()])
                }
                _ => cpus,
            };
            os::pin_to(cpus).map_err(|error| {
                explain(error, &format!("could not pin a thread to CPU {cpus:?}"))
            })?;
        }
        let top = self.settings.priority;
        match (self.settings.preemption, role) {
            // The pool gives priorities to those that poll.
            (Preemption::Off | Preemption::Auto, _) | (_, Role::Poller(_)) => Ok(()),
            (Preemption::RealTime, _) => {
                os::Thread::current().set_priority(Priority::Fifo(top)).map_err(|error| {
                    let advice = format!(
                        "Preemption::RealTime needs SCHED_FIFO up to priority {top}. Grant it with \
                     `setcap cap_sys_nice+ep PROGRAM`, `ulimit -r {top}` (rtprio in limits.conf), \
                     LimitRTPRIO={top} in systemd or `--cap-add=SYS_NICE` in a container; or use \
                     Preemption::Auto, which needs no privilege"
                    );
                    explain(error, &advice)
                })
            }
        }
    }
}

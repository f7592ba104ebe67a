//! A simulation that its caller runs.

use std::fmt;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use presync_sync::__host::{Clock, Host, HostGuard, Job, Rules, Time, now};
use tokio::task::coop::unconstrained;

use crate::host::{Backend, Machine, Shared, Stepper, with_machine};
use crate::metrics::Metrics;
use crate::runtime::Handle;
use crate::scheduler::Share;
use crate::task;

/// More polls than this at one instant mean a task that spins.
const MAX_POLLS_AT_ONCE: u64 = 20_000_000;

/// The rules that locks follow in a simulation. The other two are there for comparison.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// All of presync's.
    #[default]
    Presync,
    /// Deadline order and inheritance, without claims, holds or nests.
    Inherit,
    /// Arrival order and no inheritance, as tokio's locks.
    Fifo,
}

impl Protocol {
    pub(super) fn rules(self) -> Rules {
        Rules {
            ignore_deadlines: self == Self::Fifo,
            ignore_claims: self != Self::Presync,
            ..Rules::default()
        }
    }
}

/// Shows the name that the command line uses.
impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Presync => "presync",
            Self::Inherit => "inherit",
            Self::Fifo => "fifo",
        })
    }
}

/// A simulated runtime. Dropping it drops its tasks. See the [module](super).
#[derive(Debug)]
pub struct Simulation {
    handle: Handle,
    /// Timers fire at the next multiple of this many nanoseconds.
    resolution: i64,
}

/// The virtual time since the current simulation began.
///
/// # Panics
///
/// Outside a simulation.
#[track_caller]
pub fn elapsed() -> Duration {
    let start = with_machine(|machine| machine.map(|machine| machine.start));
    now().since(start.expect("`sim::elapsed` works only in a `Simulation`"))
}

impl Simulation {
    /// A simulation with this many processors.
    ///
    /// # Panics
    ///
    /// If that is zero.
    #[track_caller]
    pub fn new(processors: usize) -> Self {
        Self::with_protocol(processors, Protocol::Presync)
    }

    /// As [`Simulation::new`], with other rules for locks and joins.
    #[track_caller]
    pub fn with_protocol(processors: usize, protocol: Protocol) -> Self {
        Self::with_rules(processors, protocol.rules(), 1, Some(Share::simulated(processors, None)))
    }

    #[track_caller]
    pub(super) fn with_rules(
        processors: usize,
        rules: Rules,
        resolution: i64,
        share: Option<Share>,
    ) -> Self {
        assert!(processors > 0, "a simulation needs at least one processor");
        // The same start for every simulation, so that runs and their events repeat exactly.
        let start = Time::from_nanos(0);
        let machine = Machine::new(processors, start, rules.ties_by_own_deadline, share);
        let shared = Shared::new(
            Clock::simulated(start).into(),
            Backend::Simulated(Box::new(machine)),
            0,
            rules,
            None,
        );
        Self { handle: Handle::new(shared), resolution }
    }

    /// Runs `future` as a background task until it ends. Tasks that it leaves behind go on in
    /// later calls.
    ///
    /// # Panics
    ///
    /// With the future's own panic; if it waits for something that no task or timer will bring; or
    /// if tasks keep waking each other without time moving.
    #[track_caller]
    pub fn run<F>(&mut self, future: F) -> F::Output
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        let mut main = task::Builder::new().spawn_on(future, &self.handle);
        self.drive(Time::NEVER, || main.is_finished(), |_, _, _| {});
        match poll_once(Pin::new(&mut main)) {
            Poll::Ready(Ok(output)) => output,
            Poll::Ready(Err(error)) if error.is_panic() => {
                std::panic::resume_unwind(error.into_panic())
            }
            Poll::Ready(Err(error)) => panic!("{error}"),
            Poll::Pending => {
                panic!("the simulation is stuck: no task can run, and no timer is pending")
            }
        }
    }

    /// Lets `duration` of virtual time pass.
    pub fn run_for(&mut self, duration: Duration) {
        let until = self.shared().clock().now() + duration;
        self.drive(until, || false, |_, _, _| {});
    }

    /// For spawning tasks from outside it.
    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// The virtual time since it began.
    pub fn elapsed(&self) -> Duration {
        self.shared().clock().now().since(self.machine().start)
    }

    /// What it has counted, as a runtime would.
    pub fn metrics(&self) -> Metrics {
        self.handle.metrics()
    }

    fn shared(&self) -> &Arc<Shared> {
        self.handle.shared()
    }

    fn machine(&self) -> &Machine {
        self.shared().machine()
    }

    pub(super) fn enter(&self) -> HostGuard {
        HostGuard::enter(Arc::clone(self.shared()) as _)
    }

    /// Runs until `until`, until `done`, or until nothing more can happen. `observe` is told who
    /// has each processor from one time to another.
    pub(super) fn drive(
        &self,
        until: Time,
        done: impl Fn() -> bool,
        mut observe: impl FnMut(Time, Time, &[Option<Arc<Job>>]),
    ) {
        let _host = self.enter();
        let (mut stepper, clock) =
            (Stepper::new(self.shared(), self.resolution), self.shared().clock());
        // Under `#[tokio::test]`, tokio's yield budget would run out and never be renewed.
        let simulate = async {
            let mut polls = 0;
            while !done() && clock.now() < until {
                let now = clock.now();
                if stepper.poll_next() {
                    polls += 1;
                    assert!(
                        polls < MAX_POLLS_AT_ONCE,
                        "virtual time cannot move: a task spins without `sim::work`"
                    );
                } else if !stepper.move_time(until, &mut observe) {
                    return;
                } else if clock.now() > now {
                    polls = 0;
                }
            }
        };
        let _ = poll_once(pin!(simulate));
    }
}

fn poll_once<F: Future>(future: Pin<&mut F>) -> Poll<F::Output> {
    pin!(unconstrained(future)).poll(&mut Context::from_waker(Waker::noop()))
}

impl Drop for Simulation {
    fn drop(&mut self) {
        let _host = self.enter();
        self.shared().drop_tasks();
        self.shared().clock().close();
    }
}

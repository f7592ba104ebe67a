//! Spending simulated processor time.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use presync_sync::__host::{Busy, Job};

use crate::cell::JoinHandle;
use crate::host::with_machine;
use crate::task::spawn;

/// Spends `amount` of processor time, during which the task can be preempted.
///
/// # Panics
///
/// When polled outside a simulation.
pub fn work(amount: Duration) -> Work {
    Work { amount, begun: None, helper: None, busy: None }
}

/// The future of [`work`]. Dropping it gives up the rest.
#[derive(Debug)]
#[must_use = "futures do nothing unless awaited"]
pub struct Work {
    amount: Duration,
    /// The task's number and the work's.
    begun: Option<(u64, u64)>,
    /// Does the work for the future of `block_on`, which has no processor of its own.
    helper: Option<JoinHandle<()>>,
    busy: Option<Busy>,
}

impl Future for Work {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let polled = self.advance(cx);
        Job::with_current(|job| Busy::mark(&mut self.busy, job.filter(|_| polled.is_pending())));
        polled
    }
}

impl Work {
    fn advance(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let task = Job::with_current(|job| job.map(|job| job.number()));
        with_machine(|machine| {
            let (machine, task) =
                machine.zip(task).expect("`sim::work` runs only in a `Simulation`");
            if self.helper.is_some() || (self.begun.is_none() && !machine.knows(task)) {
                let amount = self.amount;
                let helper = self.helper.get_or_insert_with(|| spawn(work(amount)));
                return Pin::new(helper).poll(cx).map(drop);
            }
            match self.begun {
                Some((owner, id)) if owner == task => {
                    if machine.refresh_work(task, id, cx.waker().clone()).is_ok() {
                        return Poll::Pending;
                    }
                    self.amount = Duration::ZERO;
                }
                Some((owner, id)) => {
                    self.amount =
                        machine.remove_work(owner, id).map_or(Duration::ZERO, |rest| rest.0)
                }
                None => {}
            }
            self.begun = (!self.amount.is_zero())
                .then(|| (task, machine.add_work(task, self.amount, cx.waker().clone())));
            if self.begun.is_some() { Poll::Pending } else { Poll::Ready(()) }
        })
    }
}

impl Drop for Work {
    fn drop(&mut self) {
        self.helper.iter().for_each(JoinHandle::abort);
        if let Some((task, id)) = self.begun {
            drop(with_machine(|machine| machine?.remove_work(task, id)));
        }
    }
}

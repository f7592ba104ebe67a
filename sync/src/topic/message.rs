//! A received message, whose life is the time for which it is being handled.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Instant;

use super::desk::{Handler, Held};
use super::events;
use super::stamp::{Stage, Stamp, Visit};
use crate::job::{Effects, Host, Job, Loan};
use crate::time::{Deadline, Time, now};

/// A received value, which it dereferences to.
///
/// While it lives, the task that received it runs under its deadline, and what that task publishes
/// carries its origin, its deadline and its chains. So keep it until the result is published, and
/// no longer: `*subscriber.recv().await?` lets go at once, and one that is stored keeps its task
/// urgent. To keep the value, [`split`](Message::split) it off.
///
/// A task that holds several runs under the earliest deadline, and carries all of them on, at a cost
/// for each. Scopes that run side by side in one task keep theirs apart.
#[must_use = "dropping a message ends its handling"]
pub struct Message<T> {
    value: T,
    origin: Time,
    deadline: Time,
    /// `None` if it was only sampled.
    handling: Option<Handling>,
}

struct Handling {
    handler: Handler,
    slot: usize,
    /// It ends after the accounts, for a task that loses its deadline may lose its core too.
    loan: Loan,
}

impl<T> Message<T> {
    pub(super) fn handled(value: T, visit: Visit, loan: Loan, handler: Handler) -> Self {
        let Stamp { origin, deadline, .. } = visit.hop.stamp;
        let handling = Handling { slot: handler.put(visit, false), handler, loan };
        Self { value, origin, deadline, handling: Some(handling) }
    }

    pub(super) fn sampled(value: T, stamp: &Stamp) -> Self {
        Self { value, origin: stamp.origin, deadline: stamp.deadline, handling: None }
    }

    /// When its data came into being. After a fusion, that of the oldest input with a deadline, if
    /// any has one.
    pub fn origin(&self) -> Instant {
        self.origin.instant()
    }

    /// When it is due at the end of its chain. `None` if it is background work.
    pub fn deadline(&self) -> Option<Deadline> {
        (!self.deadline.is_never()).then(|| self.deadline.into())
    }

    /// The value, and the rest of the message, which goes on being handled until it is dropped.
    ///
    /// ```
    /// # use presync_sync::topic::{Subscriber, Topic};
    /// async fn sort(mut input: Subscriber<Vec<u8>>, output: Topic<Vec<u8>>) {
    ///     while let Some(message) = input.recv().await {
    ///         let (mut bytes, _handling) = message.split();
    ///         bytes.sort();
    ///         let _ = output.publish(bytes);
    ///     }
    /// }
    /// ```
    pub fn split(self) -> (T, Message<()>) {
        let Self { value, origin, deadline, handling } = self;
        (value, Message { value: (), origin, deadline, handling })
    }

    /// Makes the calling task the one that handles it, in place of the one that received it.
    ///
    /// ```
    /// # use presync_sync::topic::{Subscriber, Topic};
    /// # use tokio::spawn;
    /// async fn in_parallel(mut input: Subscriber<u32>, output: Topic<u32>) {
    ///     while let Some(mut message) = input.recv().await {
    ///         let output = output.clone();
    ///         // On presync, `spawn_with_deadline(message.deadline(), ..)` also starts it in time.
    ///         spawn(async move {
    ///             message.adopt();
    ///             output.publish(*message + 1)
    ///         });
    ///     }
    /// }
    /// ```
    pub fn adopt(&mut self) {
        let Some(handling) = &mut self.handling else { return };
        let Held { mut visit, passed_on, .. } = handling.handler.remove(handling.slot);
        let handler = Handler::current();
        quietly(|| events::handled(&visit));
        visit.stage =
            Arc::new(Stage { task: handler.task(), topic: Arc::clone(&visit.stage.topic) });
        quietly(|| events::receive(&visit, now()));
        (handling.slot, handling.handler) = (handler.put(visit, passed_on), handler);
        Effects::after(|effects| {
            handling.loan.set_borrower(handling.handler.job.as_ref(), effects)
        });
    }
}

impl Drop for Handling {
    fn drop(&mut self) {
        let Held { visit, passed_on, .. } = self.handler.remove(self.slot);
        events::handled(&visit);
        if !passed_on && !visit.hop.stamp.trails.is_empty() {
            // An aborted task of ours is dropped outside its polls.
            let cut_off =
                |job: &Arc<Job>| job.host().is_some_and(|host| host.is_cut_off(job.root()));
            let aborted =
                self.handler.job.as_ref().is_some_and(cut_off) && !self.handler.is_current();
            let end = if aborted || std::thread::panicking() { End::Cut } else { End::Handled };
            end_chains(&visit, end, self.handler.host());
        }
    }
}

/// A subscriber's panic must not leave a message without its place on a desk.
fn quietly(event: impl FnOnce()) {
    let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(event));
}

/// Why a message goes no further.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Handled,
    Stale,
    /// Its task was aborted, or panicked.
    Cut,
}

/// Counts the message in each of its chains, and reports those that are late.
pub(super) fn end_chains(visit: &Visit, end: End, host: Option<&Arc<dyn Host>>) {
    let now = now();
    for trail in &visit.stamp_at(now).trails {
        if let Some(tardiness) = trail.count(end == End::Handled, now, host) {
            events::miss(trail, &visit.stage, end, now.since(trail.origin), tardiness);
        }
    }
}

impl<T> Deref for Message<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Message<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

impl<T: fmt::Debug> fmt::Debug for Message<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Message");
        fields.field("value", &self.value).field("origin", &self.origin());
        fields.field("deadline", &self.deadline()).finish()
    }
}

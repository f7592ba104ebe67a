//! A received message, whose life is the time for which it is being handled.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::time::Instant;

use smallvec::{SmallVec, smallvec};

use super::chain::End;
use super::desk::Onward;
use super::events;
use super::stage::{Stage, Visit};
use super::stamp::{Hop, Stamp};
use crate::job::{Effects, Loan, Outcome, Waits};
use crate::stats::Loss;
use crate::time::{Deadline, Time, now};

/// A received value, which it dereferences to.
///
/// While it lives, the task that received it runs under its deadline until that passes, and what
/// that task publishes carries its origin, its deadline and its chains. So keep it until the result
/// is published, and no longer: `*subscriber.recv().await?` lets go at once, and one that is kept
/// past its deadline is a miss. To keep the value, [`split`](Message::split) it off.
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
    stage: Arc<Stage>,
    /// Its place on the stage's desk. `None` is that of a plain message.
    slot: Option<usize>,
    /// It ends after the accounts, for a task that loses its deadline may lose its core too.
    loan: Option<Loan>,
}

impl<T> Message<T> {
    pub(super) fn handled(value: T, visit: Visit, loan: Option<Loan>) -> Self {
        let (Stamp { origin, deadline, .. }, stage) = (&visit.hop.stamp, Arc::clone(&visit.stage));
        let (origin, deadline) = (*origin, *deadline);
        loan.as_ref().inspect(|loan| Effects::after(|effects| loan.begin(effects)));
        let handling = Handling { slot: Some(stage.desk.put(visit, Onward::Nothing)), stage, loan };
        Self { value, origin, deadline, handling: Some(handling) }
    }

    /// One that `stage` holds plainly.
    #[inline]
    pub(super) fn plain(value: T, origin: Time, stage: &Arc<Stage>) -> Self {
        let handling = Handling { stage: Arc::clone(stage), slot: None, loan: None };
        Self { value, origin, deadline: Time::NEVER, handling: Some(handling) }
    }

    pub(super) fn sampled(value: T, &Stamp { origin, deadline, .. }: &Stamp) -> Self {
        Self { value, origin, deadline, handling: None }
    }

    /// When its data came into being. After a fusion, that of the oldest input with a deadline, if
    /// any has one.
    pub fn origin(&self) -> Instant {
        self.origin.instant()
    }

    /// The origin of each input of the fusion that made it, in the order of the inputs. Any other
    /// message gives its own.
    pub fn origins(&self) -> impl ExactSizeIterator<Item = Instant> + use<T> {
        let held = self.handling.as_ref().and_then(|it| Some(it.stage.desk.origins(it.slot?)));
        let inputs = held.filter(|inputs| !inputs.is_empty());
        inputs.unwrap_or_else(|| smallvec![self.origin]).into_iter().map(Time::instant)
    }

    /// When it is due at the end of its chain. `None` if it is background work.
    pub fn deadline(&self) -> Option<Deadline> {
        (!self.deadline.is_never()).then(|| self.deadline.into())
    }

    /// The value, and the rest of the message, which goes on being handled until it is dropped.
    /// Give the rest a name: `_` drops it at once, which ends its chain, with a warning.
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
        let stage = Stage::current(&handling.stage.label.topic);
        let (mut visit, onward) = match handling.slot {
            Some(slot) => handling.stage.desk.remove(slot),
            None => {
                handling.stage.desk.remove_plain();
                (Visit::new(Hop::plain(self.origin, now()), &stage), Onward::Nothing)
            }
        };
        quietly(|| events::handled(&visit));
        visit.stage = Arc::clone(&stage);
        quietly(|| events::adopt(&visit));
        let loans = stage.loans.as_ref().filter(|_| !visit.hop.stamp.deadline.is_never());
        let dues: SmallVec<[_; 4]> = visit.hop.stamp.dues().collect();
        (handling.slot, handling.stage) = (Some(stage.desk.put(visit, onward)), Arc::clone(&stage));
        handling.loan =
            loans.map(|loans| Effects::after(|effects| loans.add(dues, Waits::No, now(), effects)));
    }
}

impl Drop for Handling {
    #[inline]
    fn drop(&mut self) {
        match self.slot {
            Some(slot) => end(&self.stage, slot),
            None => self.stage.desk.remove_plain(),
        }
    }
}

fn end(stage: &Stage, slot: usize) {
    let (visit, onward) = stage.desk.remove(slot);
    quietly(|| events::handled(&visit));
    visit.end(|visit| end_of(visit, onward));
}

/// What has become of a message that is being dropped.
fn end_of(Visit { hop, stage, .. }: &Visit, onward: Onward) -> End {
    match (onward, Outcome::of_dropped_task()) {
        (Onward::PassedOn, _) => End::PassedOn,
        (_, Some(Outcome::Shed)) => End::Lost(Loss::Shed),
        (_, Some(Outcome::Cancelled)) => End::Lost(Loss::Cancelled),
        _ if std::thread::panicking() => End::Lost(Loss::Cancelled),
        (Onward::Refused, _) => End::Lost(Loss::Refused),
        (Onward::Nothing, _) => {
            match hop.stamp.trails.first().map(|trail| &trail.chain) {
                Some(chain) if stage.desk.caller_forgot_to_adopt() => events::broken(chain),
                chain => stage.desk.set_ended(chain.cloned()),
            }
            End::Handled
        }
    }
}

/// A subscriber's panic must not leave a message without its place on a desk, or uncounted.
#[inline]
fn quietly(event: impl FnOnce()) {
    let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(event));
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

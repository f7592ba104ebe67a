//! The waiter core beneath every lock. A request takes the cheapest path that will do:
//!
//! | Path | When | Files |
//! |---|---|---|
//! | A seat | Nobody waits. | [`seat`] |
//! | The plain queue | No waiter has a deadline, or on a mutex all have the same, and nothing is declared or claimed. | [`plain`], [`equals`] |
//! | The protocol | Otherwise, until the lock is next idle. | [`step_up`], and then an [`Operation`] |
//!
//! It reports to an [`Observer`], and knows nothing of what that does.

mod claim;
mod core;
mod equals;
mod grant;
mod learning;
mod lease;
mod line;
mod nest;
mod observer;
mod offers;
mod operation;
mod party;
mod plain;
mod request;
mod seat;
mod step_up;
mod terms;
mod ticket;

pub(crate) use self::core::{Core, Front};
pub use claim::{Claim, Claimable};
pub(crate) use grant::Holding;
pub(crate) use nest::{Branch, Plan};
pub(crate) use observer::{Event, Observer};
pub(crate) use operation::{Operation, State};
pub(crate) use party::Requester;
pub(crate) use plain::{Node, STUCK_AFTER};
pub(crate) use request::{Asked, Manner, Step};
pub(crate) use seat::{Seat, Sharing};
pub use terms::Closed;
pub(crate) use terms::{Denied, Terms};
pub(crate) use ticket::Ticket;

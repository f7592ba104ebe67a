//! The semaphore's two kinds of permit.

use std::fmt;
use std::sync::Arc;

use tokio::sync::AcquireError;

use super::Semaphore;
use crate::locks::access::{Grant, Held};
use crate::locks::tokio_compat::closed;
use crate::waiters::Closed;

/// Permits of a [`Semaphore`], given back on drop.
#[clippy::has_significant_drop]
#[must_use = "the permits are given back when this is dropped"]
pub struct SemaphorePermit<'a> {
    held: Held<&'a Semaphore>,
    permits: usize,
}

/// Permits of a [`Semaphore`] in an `Arc`, given back on drop.
#[clippy::has_significant_drop]
#[must_use = "the permits are given back when this is dropped"]
pub struct OwnedSemaphorePermit {
    held: Held<Arc<Semaphore>>,
    permits: usize,
}

macro_rules! permit {
    ([$($lifetime:lifetime)?] $permit:ident, $source:ty, $semaphore:ty) => {
        impl<$($lifetime)?> $permit<$($lifetime)?> {
            #[inline]
            pub(super) fn new(held: Held<$source>) -> Self {
                Self { permits: held.granted(), held }
            }

            /// Keeps the permits out of the semaphore for good.
            pub fn forget(self) {
                self.held.forget();
            }

            /// Takes over `other`'s permits. Panics if they are of another semaphore, or if the
            /// sum overflows.
            #[track_caller]
            pub fn merge(&mut self, other: Self) {
                let same = std::ptr::eq::<Semaphore>(&**self.held.lock(), &**other.held.lock());
                // Programs test for tokio's messages.
                assert!(same, "merging permits from different semaphore instances");
                self.permits = self.permits.checked_add(other.permits).expect("number of permits overflowed");
                self.held.merge(other.held);
            }

            /// Moves `n` permits to a new value, if there are that many.
            pub fn split(&mut self, n: usize) -> Option<Self> {
                self.permits = self.permits.checked_sub(n)?;
                Some(Self { held: self.held.split(n), permits: n })
            }

            /// The semaphore that the permits are of.
            pub fn semaphore(&self) -> &$semaphore {
                self.held.lock()
            }

            /// How many permits it has.
            pub fn num_permits(&self) -> usize {
                self.permits
            }
        }

        impl<$($lifetime)?> Grant for Result<$permit<$($lifetime)?>, AcquireError> {
            type Lock = $source;

            #[inline]
            fn grant(held: Result<Held<Self::Lock>, Closed>) -> Self {
                held.map($permit::new).map_err(|Closed| closed())
            }
        }

        impl<$($lifetime)?> fmt::Debug for $permit<$($lifetime)?> {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.debug_struct(stringify!($permit)).field("permits", &self.permits).finish()
            }
        }
    };
}

permit!(['a] SemaphorePermit, &'a Semaphore, Semaphore);
permit!([] OwnedSemaphorePermit, Arc<Semaphore>, Arc<Semaphore>);

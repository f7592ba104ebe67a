//! What a guard keeps, to say which holding is its own.

/// A [`Whereabouts`] in one word, for copying a guard just after writing half of one stalls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket(pub(super) usize);

/// Where a holding began. If it has moved since, that place says where to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Whereabouts {
    /// Its permits have gone elsewhere.
    Nowhere,
    /// The lock's own seat.
    Front,
    Lease,
    Seat(usize),
    Plain(usize),
    Protocol(usize),
}

impl Ticket {
    pub(crate) const NONE: Self = Self::to(Whereabouts::Nowhere);
    pub(crate) const FRONT: Self = Self::to(Whereabouts::Front);

    #[inline]
    pub(super) const fn to(place: Whereabouts) -> Self {
        Self(match place {
            Whereabouts::Nowhere => 0,
            Whereabouts::Front => 1 << 2,
            Whereabouts::Lease => 2 << 2,
            Whereabouts::Seat(index) => index << 2 | 1,
            Whereabouts::Plain(index) => index << 2 | 2,
            Whereabouts::Protocol(index) => index << 2 | 3,
        })
    }

    #[inline]
    pub(super) fn place(self) -> Whereabouts {
        match (self.0 & 0b11, self.0 >> 2) {
            (1, index) => Whereabouts::Seat(index),
            (2, index) => Whereabouts::Plain(index),
            (3, index) => Whereabouts::Protocol(index),
            (_, 1) => Whereabouts::Front,
            (_, 2) => Whereabouts::Lease,
            _ => Whereabouts::Nowhere,
        }
    }
}

//! Remembers which kinds of request have quick handlers.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use http::Request;
use pin_project::pin_project;
use presync_sync::__host::now;

use crate::scheduler::{BRIEF, HEAVY};

/// Kinds that fall in one slot count as one kind.
const SLOTS: usize = 1024;

/// What a long poll and a heavy poll add to a kind's score. A brief poll takes off one. On a busy
/// machine, a few brief polls in a hundred lose their cores and seem long.
const LONG_COST: u16 = 8;
const HEAVY_COST: u16 = 500;

/// A kind is quick while its score is at most this. One heavy poll is soon forgiven, for it is usually
/// a brief one that lost its core. With one in a hundred, a kind is never quick.
const QUICK: u16 = HEAVY_COST - 8;

/// A score for each kind of request. A new kind starts as after one heavy poll.
#[derive(Debug)]
pub(super) struct Paces([AtomicU16; SLOTS]);

impl Paces {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self([const { AtomicU16::new(HEAVY_COST) }; SLOTS]))
    }

    /// Requests are of one kind if their methods and paths are the same, apart from numbers and ids.
    pub(super) fn of<B>(self: &Arc<Self>, request: &Request<B>) -> Pace {
        let is_name = |segment: &&str| {
            let digits = segment.bytes().filter(u8::is_ascii_digit).count();
            digits * 3 < segment.len() || segment.starts_with('v')
        };
        let names = request.uri().path().split('/').map(|it| if is_name(&it) { it } else { "" });
        let names = names.chain([request.method().as_str()]);
        let bytes = names.flat_map(|name| name.bytes().chain([b'/']));
        let hash =
            bytes.fold(0_usize, |hash, byte| hash.wrapping_mul(31).wrapping_add(byte.into()));
        Pace(Arc::clone(self), hash % SLOTS)
    }
}

/// One kind's slot.
#[derive(Debug)]
pub(super) struct Pace(Arc<Paces>, usize);

impl Pace {
    fn score(&self) -> &AtomicU16 {
        &self.0.0[self.1]
    }

    pub(super) fn is_quick(&self) -> bool {
        self.score().load(Relaxed) <= QUICK
    }

    pub(super) fn time<F>(self, handler: F) -> Timed<F> {
        Timed { handler, pace: self }
    }
}

/// A handler whose polls count for or against its kind.
#[pin_project]
pub(super) struct Timed<F> {
    #[pin]
    handler: F,
    pace: Pace,
}

impl<F: Future> Future for Timed<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let (this, began) = (self.project(), now());
        let polled = this.handler.poll(cx);
        let length = now().since(began);
        let _ = this.pace.score().fetch_update(Relaxed, Relaxed, |score| match length {
            _ if length > HEAVY => Some(score.min(HEAVY_COST) + HEAVY_COST),
            _ if length > BRIEF => Some((score + LONG_COST).min(2 * HEAVY_COST)),
            _ => score.checked_sub(1),
        });
        polled
    }
}

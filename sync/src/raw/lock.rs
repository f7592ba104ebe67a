//! A lock without its data: the word, the core behind it, and the passage between them.

use std::sync::Arc;
use std::time::Duration;

use super::core::{Core, Operation};
use super::word::{LazyCore, Sharing, Word};
use super::{Terms, Ticket};
use crate::effects::Effects;
use crate::job::Job;
use crate::stats::LockStats;
use crate::sys::{Site, SiteCell, const_fn};
use crate::trace;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Mutex,
    RwLock,
    /// Never uses the word, since its permits are counted and their number changes.
    Semaphore,
}

/// The part that all locks share.
#[derive(Debug)]
pub struct RawLock {
    word: Word,
    core: LazyCore,
    /// Where the holder of the word took it.
    holder_site: SiteCell,
    created: Site,
    /// The initial permits above two bits of `Kind`, which keeps a mutex at five words.
    shape: usize,
}

impl RawLock {
    const_fn! {
        pub(crate) fn new(kind: Kind, permits: usize, created: Site) -> Self {
            Self {
                word: Word::new(),
                core: LazyCore::new(),
                holder_site: SiteCell::new(created),
                created,
                shape: permits << 2 | kind as usize,
            }
        }
    }

    #[inline]
    pub(crate) fn kind(&self) -> Kind {
        match self.shape & 0b11 {
            0 => Kind::Mutex,
            1 => Kind::RwLock,
            _ => Kind::Semaphore,
        }
    }

    #[inline]
    pub(crate) fn initial_permits(&self) -> usize {
        self.shape >> 2
    }

    /// How many permits a reader or a sole holder has.
    #[inline]
    pub(crate) fn permits_for(&self, sharing: Sharing) -> u32 {
        if sharing == Sharing::Exclusive { self.initial_permits() as u32 } else { 1 }
    }

    #[inline]
    pub(super) fn core(&self) -> &Arc<Core> {
        self.core.get_or_init(|| Core::new(self.kind(), self.initial_permits(), self.created))
    }

    /// Whether a request on these terms could take the word now.
    #[inline]
    pub(super) fn is_uncontended(&self, terms: &Terms) -> bool {
        self.word.is_free()
            && terms.is_plain()
            && self.kind() != Kind::Semaphore
            && !trace::watches_locks()
    }

    /// The uncontended path.
    #[inline]
    pub(super) fn take_word(&self, terms: &Terms, job: Option<&Arc<Job>>) -> Option<Ticket> {
        let sharing = if terms.permits == self.permits_for(Sharing::Exclusive) {
            Sharing::Exclusive
        } else {
            Sharing::Shared
        };
        (self.is_uncontended(terms) && self.word.try_take(job, sharing, terms.owned)).then(|| {
            self.holder_site.set(terms.site);
            Ticket::WORD
        })
    }

    #[inline]
    pub(super) fn is_plainly_taken(&self) -> bool {
        self.word.is_exclusive()
    }

    /// Ends a holding.
    #[inline]
    pub(crate) fn release(&self, ticket: Ticket) {
        if !(ticket == Ticket::WORD && self.word.try_release()) && ticket != Ticket::NONE {
            self.release_in_core(ticket);
        }
    }

    #[inline(never)]
    fn release_in_core(&self, ticket: Ticket) {
        if ticket == Ticket::WORD && self.core().lease.release() {
            return;
        }
        self.operate(|lock| {
            let permits = lock.end_holding(ticket);
            lock.state.arbiter.add_permits(permits);
        });
    }

    /// Runs an operation on the core, which has the truth meanwhile.
    #[inline]
    pub(crate) fn operate<R>(&self, run: impl FnOnce(&mut Operation<'_>) -> R) -> R {
        Effects::after(|effects| self.operate_in(effects, run))
    }

    #[inline]
    pub(super) fn operate_in<R>(
        &self,
        effects: &mut Effects,
        run: impl FnOnce(&mut Operation<'_>) -> R,
    ) -> R {
        self.core().operate_in(effects, |lock| {
            if let Some(holder) = self.word.surrender() {
                lock.adopt(self.permits_for(holder.sharing), holder, self.holder_site.get());
            }
            let result = run(lock);
            if lock.is_idle() && self.kind() != Kind::Semaphore {
                self.word.reclaim();
            }
            result
        })
    }

    /// Keeps the truth in the core for good, where holds are measured and claims can reach it.
    pub(super) fn measured_core(&self) -> &Arc<Core> {
        if !self.core().is_measured() {
            self.operate(|lock| lock.start_measuring());
        }
        self.core()
    }

    pub(crate) fn set_name(&self, name: Arc<str>) {
        self.operate(|lock| lock.state.info.name = Some(name));
    }

    pub(crate) fn set_patience(&self, patience: Duration) {
        self.operate(|lock| lock.state.arbiter.set_patience(patience));
    }

    pub(crate) fn keep_histograms(&self) {
        self.measured_core().operate(|lock| lock.state.keeps_histograms = true);
    }

    pub(crate) fn stats(&self) -> LockStats {
        self.core.get().map(|core| core.peek(|state| state.stats.clone())).unwrap_or_default()
    }
}

impl Drop for RawLock {
    fn drop(&mut self) {
        // Claims keep the core alive, and would go on lending to the job of a forgotten guard.
        if let Some(core) = self.core.get() {
            core.operate(|lock| lock.evict_holders());
        }
    }
}

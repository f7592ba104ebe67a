//! Puts a thread on a chosen core, by narrowing its affinity and widening it again.
//!
//! A thread or process inherits its parent's affinity. So a sleeping thread widens its own before it
//! runs any code of the program's, and a running thread's is widened as soon as it has moved.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use presync_sync::__host::Critical;

use crate::os::{self, Cores};

/// Why a thread was not moved.
#[derive(Debug)]
pub(crate) enum Refusal {
    /// The program has kept it off that core.
    Pinned,
    System(std::io::Error),
}

pub(crate) struct Affinity {
    thread: os::Thread,
    /// It is a worker's thread under `pin_to_cpus`, and so stays wherever it is put.
    pinned: bool,
    /// The process was given a mask, as by `taskset`.
    has_mask: AtomicBool,
    /// Others only try this lock, since its holder may be waiting for a core.
    state: Mutex<State>,
}

#[allow(clippy::large_enum_variant, reason = "a wake-up must not allocate")]
enum State {
    Awake,
    /// It may be narrowed until it wakes.
    Asleep(Option<Narrowed>),
    /// Its id may now be another thread's.
    Gone,
}

struct Narrowed {
    to: Cores,
    /// What it had, if the program had given it an affinity of its own.
    own: Option<Cores>,
}

impl Affinity {
    pub(crate) fn new(thread: os::Thread, pinned: bool) -> Self {
        Self { thread, pinned, has_mask: AtomicBool::new(false), state: Mutex::new(State::Awake) }
    }

    /// Moves a thread that is running, or waiting for a core, or that `meanwhile` wakes.
    ///
    /// `model` is a thread that is never narrowed, and so shows what the process may use.
    pub(crate) fn move_to(
        &self,
        core: usize,
        model: &os::Thread,
        meanwhile: impl FnOnce(),
    ) -> Result<(), Refusal> {
        let _unpaused = Critical::enter();
        if let Ok(State::Awake) = self.state.try_lock().as_deref() {
            let narrowed = self.narrow(&Cores::from_iter([core]), model)?;
            meanwhile();
            narrowed.inspect(|narrowed| self.widen(narrowed, model));
        }
        Ok(())
    }

    /// Has a thread that is inside [`Affinity::asleep`] wake on one of `cores`.
    pub(crate) fn steer(&self, cores: &Cores, model: &os::Thread) {
        let _unpaused = Critical::enter();
        if let Ok(State::Asleep(narrowed)) = self.state.try_lock().as_deref_mut() {
            narrowed.as_ref().inspect(|narrowed| self.widen(narrowed, model));
            // One that differs from the model may be in the middle of a change by `taskset`, which
            // putting its old affinity back would undo.
            let follows = self.pinned || self.thread.affinity().ok() == model.affinity().ok();
            *narrowed = follows.then(|| self.narrow(cores, model).ok()).flatten().flatten();
        }
    }

    /// Called by the thread itself, around its sleep.
    pub(crate) fn asleep(&self, model: &os::Thread, sleep: impl FnOnce()) {
        *self.lock() = State::Asleep(None);
        sleep();
        let _unpaused = Critical::enter();
        let mut state = self.lock();
        if let State::Asleep(Some(narrowed)) = std::mem::replace(&mut *state, State::Awake) {
            self.widen(&narrowed, model);
        }
    }

    /// Called by the thread itself, before it ends.
    pub(crate) fn retire(&self) {
        *self.lock() = State::Gone;
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns what must be undone, if anything.
    fn narrow(&self, cores: &Cores, model: &os::Thread) -> Result<Option<Narrowed>, Refusal> {
        let had = self.thread.affinity().map_err(Refusal::System)?;
        let mut to = cores.within(&had);
        if self.pinned && to.len() == 0 {
            to = cores.iter().take(1).collect();
        }
        if to.len() == 0 {
            return Err(Refusal::Pinned);
        }
        if to == had {
            return Ok(None);
        }
        let own = Some(had).filter(|had| model.affinity().ok().as_ref() != Some(had));
        // If the caller's time slice is over, the kernel notices as it moves a thread, and takes the
        // core before the caller can widen that thread. Reading this clock has it notice now.
        os::CpuClock::current().read();
        self.thread.set_affinity(&to).map_err(Refusal::System)?;
        Ok((!self.pinned).then_some(Narrowed { to, own }))
    }

    fn widen(&self, narrowed: &Narrowed, model: &os::Thread) {
        if let Some(own) = &narrowed.own {
            // Unless somebody else has changed it meanwhile.
            if self.thread.affinity().is_ok_and(|now| now == narrowed.to) {
                let _ = self.thread.set_affinity(own);
            }
            return;
        }
        // Linux remembers a mask, and would keep the thread within it when its cpuset grows. So one
        // is named only if the model turns out to have one. That is read last, for it may be changing.
        let named = self.has_mask.load(Relaxed).then(|| model.affinity().ok()).flatten();
        let mut mask = named.unwrap_or(Cores::ALL);
        while self.thread.set_affinity(&mask).is_ok() {
            match (self.thread.affinity(), model.affinity()) {
                (Ok(now), Ok(wanted)) if now != wanted && mask != wanted => mask = wanted,
                _ => break,
            }
        }
        self.has_mask.store(mask != Cores::ALL, Relaxed);
    }
}
